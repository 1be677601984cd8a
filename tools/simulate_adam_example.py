"""Writes the simulated ADaM example: `python tools/simulate_adam_example.py`. No real subject is in it."""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent.parent / "assets" / "adam_simulated"
CUTS = ("2025-06-30", "2025-09-30", "2026-01-31")
WEEKS = (2, 4, 8, 12)
EFFECTS = {"Placebo": 0.0, "Low Dose": -1.8, "High Dose": -3.6}
SUBJECTS = 180


def simulate():
    random = np.random.default_rng(2025)
    subjects, rows = [], []
    for number in range(SUBJECTS):
        arm = list(EFFECTS)[number % 3]
        start = pd.Timestamp("2025-01-06") + pd.Timedelta(days=int(number * 280 / SUBJECTS))
        subject = {"STUDYID": "SIMULATED", "USUBJID": f"SIM-{number + 1:03}", "TRT01P": arm, "ITTFL": "Y"}
        subject |= {"SEX": random.choice(["F", "M"]), "AGE": random.integers(20, 70), "RANDDT": start}
        base = round(random.normal(24, 4))
        visits, residual, reason, left = [("Baseline", 0, base)], 0.0, None, None
        for week in WEEKS:
            if random.random() < 0.06 * (1 + np.tanh(residual / 4)):
                reason = random.choice(["ADVERSE EVENT", "LACK OF EFFICACY", "LOST TO FOLLOW-UP"])
                left = start + pd.Timedelta(days=7 * week - 5)
                break
            residual = 0.7 * residual + random.normal(0, 3)
            value = round(base - 0.3 * (base - 24) + (EFFECTS[arm] - 5) * np.sqrt(week / 12) + residual)
            if week == WEEKS[-1] or random.random() > 0.04:
                visits.append((f"Week {week}", week, value))
        subjects.append(subject | {"DCSREAS": reason, "EOSDT": left or start + pd.Timedelta(weeks=WEEKS[-1])})
        for visit, week, value in visits:
            row = {"USUBJID": subject["USUBJID"], "PARAMCD": "SCORE", "AVISIT": visit, "AVISITN": week}
            row |= {"ADT": start + pd.Timedelta(weeks=week), "AVAL": value, "BASE": base}
            rows.append(row | {"CHG": value - base if week else None, "ABLFL": None if week else "Y", "ANL01FL": "Y"})
    return pd.DataFrame(subjects), pd.DataFrame(rows).astype({"CHG": "Int64"})


def main():
    subjects, records = simulate()
    for cut in CUTS:
        known, seen = subjects[subjects["RANDDT"] <= cut].copy(), records[records["ADT"] <= cut].copy()
        ended = known["EOSDT"] <= cut
        known["EOSSTT"] = np.select([~ended, known["DCSREAS"].notna()], ["ONGOING", "DISCONTINUED"], "COMPLETED")
        known["DCSREAS"] = known["DCSREAS"].where(ended)
        if cut == CUTS[0]:
            # A typing error that the next cut corrects, so that `diff` has one to show.
            seen.loc[seen.index[seen["AVISITN"] == 4][0], ["AVAL", "CHG"]] += 6
        known.drop(columns="EOSDT").to_csv(FOLDER / "subjects" / f"adsl_{cut}.csv", index=False)
        seen.to_csv(FOLDER / "cuts" / f"adqs_{cut}.csv", index=False)


if __name__ == "__main__":
    main()
