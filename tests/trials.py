"""Simulated trials, and shorthand for studies of them."""

import numpy as np
import pandas as pd

import missing_pipeline as mp


def simulate(subjects=120, visits=3, arms=("P", "T"), dropout=0.15, gaps=0.0, effect=1.0, seed=0):
    """Wide data with a baseline, a sex, an order-1 outcome and dropout that depends on the latest value."""
    random = np.random.default_rng(seed)
    arm = np.arange(subjects) % len(arms)
    frame = pd.DataFrame({"id": np.arange(1, subjects + 1), "arm": np.array(arms)[arm]})
    frame["sex"] = random.choice(["F", "M"], subjects)
    frame["base"] = random.normal(10, 2, subjects)
    residual, present = np.zeros(subjects), np.ones(subjects, dtype=bool)
    for j in range(1, visits + 1):
        present &= random.random(subjects) >= dropout * (1 + np.tanh(residual)) * (j > 1 or visits == 1)
        residual = 0.7 * residual + random.normal(size=subjects)
        seen = present & ((random.random(subjects) >= gaps) | (j == visits))
        frame[f"v{j}"] = np.where(seen, 0.5 * frame["base"] + effect * arm * j / visits + residual, np.nan)
    return frame


def visits_of(frame):
    return [name for name in frame if name[0] == "v" and name[1:].isdigit()]


def study_of(frame, *analyses, **settings):
    defaults = {"subject": "id", "arm": "arm", "reference": "P", "baseline": "base", "visits": visits_of(frame)}
    imputation = {"m": 20, "mc_share": 0.5} | settings.pop("imputation", {})
    return mp.Study(**defaults | settings, imputation=imputation, analyses=analyses)


def analyze(frame, *analyses, **settings):
    return mp.analyze(frame, study_of(frame, *analyses, **settings))


def to_long(frame, keep_missing=False):
    visits = visits_of(frame)
    long = frame.melt([name for name in frame if name not in visits], visits, "visit", "y")
    return long if keep_missing else long.dropna(subset="y").reset_index(drop=True)


def row(estimates, term="T - P", **where):
    """The one row with this term and these values; without a visit, the last visit's."""
    chosen = estimates[estimates["term"] == term]
    for column, value in ({"subgroup": None} | where).items():
        if column in chosen:
            chosen = chosen[chosen[column].isna() if value is None else chosen[column] == value]
    if "visit" in chosen and chosen["visit"].notna().any():
        chosen = chosen[chosen["visit"] == chosen["visit"].iloc[-1]]
    assert len(chosen) == 1, chosen
    return chosen.iloc[0]
