"""A first study for a table, from its column names and shape. ADaM's names come first."""

import json
import re
from dataclasses import dataclass

import numpy as np

from missing_pipeline.errors import InputError
from missing_pipeline.sources.labels import factorize, natural_key
from missing_pipeline.sources.table import Table
from missing_pipeline.stages.ingest.assemble import likely_control

Value = str | list[str] | dict[str, str]

_NAMES = {
    "subject": [
        "USUBJID",
        "SUBJID",
        r"(subj(ect)?|patient|participant|pt|record)[ _.]?(id|no|num(ber)?)?",
        "id",
        r".*[_ .]id",
    ],
    "arm": [
        "TRT01P",
        "TRTP",
        "TRT01A",
        "TRTA",
        "ARM",
        r"trt|treat(ment)?([ _.]?(arm|group))?|therapy|group|drug|allocat.*|randomi[sz]ed.*",
    ],
    "visit": [
        "AVISIT",
        "VISIT",
        "AVISITN",
        "VISITNUM",
        r"visit(?!.*(date|dt)).*|week|month|cycle|time([ _.]?point)?|period|day|redcap_event_name",
    ],
    "outcome": ["CHG", r"change.*", "AVAL", r"outcome|value|score|result|response|y|follow[ _-]?up|post"],
    "baseline": ["BASE", r"base.*|bas[_.]?val|.*[_ .](bl|base(line)?)|bl"],
}
_POPULATIONS = ("FASFL", "ITTFL", "MITTFL", "EFFFL", "RANDFL")
_TIME_ZERO = r"\D*0+\D*"
_COVARIATES = r"(?i)age|sex|gender|site.*|region.*|poolinv|strat.*"


@dataclass(frozen=True)
class Guess:
    value: Value
    reason: str

    @property
    def text(self) -> str:
        """As YAML."""
        return yaml_text(self.value)


def yaml_text(value: Value) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{yaml_text(key)}: {yaml_text(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(yaml_text, value))}]"
    plain = re.fullmatch(r"[\w./][\w./ -]*", value) and value != "null"
    return value if plain else json.dumps(value, ensure_ascii=not value.isprintable())


def _named(role: str, columns: list[str]) -> str | None:
    return next((c for pattern in _NAMES[role] for c in columns if re.fullmatch(pattern, c, re.IGNORECASE)), None)


def _is_numeric(table: Table, column: str) -> bool:
    parsed = table.numbers(column)
    return bool((~np.isnan(parsed.values)).sum() > parsed.unreadable.sum())


def covariate_candidates(table: Table) -> list[str]:
    return [column for column in table.header if re.fullmatch(_COVARIATES, column)]


def guess_study(table: Table, subject_table: Table | None, doubts: list[str]) -> dict[str, Guess]:
    """Settings by key. Adds to `doubts` what the user should look at."""
    columns = [column for column in table.header if column and table.header.count(column) == 1]
    if not columns or not len(table):
        raise InputError(f"{table.name} has no rows of data under distinct column names. Export it again.")
    subject = _named("subject", columns)
    if subject is None and (factorize(table.cells(columns[0]))[0] < 0).any():
        raise InputError(f"{table.name} has no column that identifies subjects. Add one, called id, and try again.")
    guesses = {"subject": Guess(subject or columns[0], "by its name" if subject else "the first column")}
    columns.remove(subject := subject or columns[0])
    for holder in filter(None, (subject_table, table)):
        if "arm" not in guesses and (arm := _named("arm", list(holder.header))):
            guesses["arm"] = Guess(arm, f"by its name, in {holder.name}")
            arms = (table if arm in table else holder).labels(arm)[1]
            control = likely_control(arms) or next((label for label in arms if label in ("P", "C", "0")), None)
            if arms:
                guesses["reference"] = Guess(
                    control or arms[0],
                    f"{'looks like the control' if control else 'the first'} of {', '.join(arms[:8])}",
                )
    if "arm" not in guesses:
        doubts.append("No column is named like an arm, so the study has one group. If it has arms, set `arm`.")
    columns = [c for c in columns if "arm" not in guesses or c != guesses["arm"].value]
    numeric = [column for column in columns if _is_numeric(table, column)]
    baseline = _named("baseline", numeric)
    is_long = len(factorize(table.cells(subject))[1]) < 0.8 * len(table)
    if (visit := _named("visit", columns)) and (is_long or visit.upper() == "AVISIT"):
        others = [c for c in columns if c not in (visit, baseline)]
        outcome = _named("outcome", [c for c in others if c in numeric]) or _named("outcome", others)
        guesses |= _long(table, visit, baseline, outcome, [c for c in others if c in numeric])
    else:
        labelled = [c for c in columns if c not in numeric and 1 < len(factorize(table.cells(c))[1]) <= 20]
        guesses |= _wide(numeric, labelled, doubts)
    if where := _filters(table, subject_table):
        parameters = table.labels("PARAMCD")[1] if "PARAMCD" in where else ()
        choices = f"; the parameters are {', '.join(parameters[:12])}" if len(parameters) > 1 else ""
        guesses["where"] = Guess(where, f"ADaM's flags{choices}")
    return guesses


def _long(table: Table, visit: str, baseline: str | None, outcome: str | None, numeric: list[str]) -> dict[str, Guess]:
    guesses = {"visit": Guess(visit, f"by its name; it holds {', '.join(table.labels(visit)[1][:12])}")}
    if outcome or numeric:
        guesses["outcome"] = Guess(outcome or numeric[-1], "by its name" if outcome else "the last column of numbers")
        if outcome and baseline and re.fullmatch(r"(?i)chg|change.*|aval", outcome):
            scale = "raw" if outcome.upper() == "AVAL" else "change"
            guesses["outcome_scale"] = Guess(scale, "by the outcome's name")
    labels = table.labels(visit)[1]
    if baseline:
        guesses["baseline"] = Guess(baseline, "by its name")
    elif start := next((label for label in labels if re.fullmatch(f"(?i)baseline|{_TIME_ZERO}", label)), None):
        guesses["baseline"] = Guess(start, "the rows of that visit")
    return guesses


def _wide(numeric: list[str], labelled: list[str], doubts: list[str]) -> dict[str, Guess]:
    baselines = [column for column in numeric if _named("baseline", [column])]
    families: dict[str, list[str]] = {}
    for column in numeric:
        if re.search(r"\d", column) and column not in baselines:
            families.setdefault(re.sub(r"\d+", "0", column.casefold()), []).append(column)
    visits = sorted(sorted([[], *families.values()], key=len)[-1], key=natural_key)
    visits = visits if len(visits) > 1 or baselines else []
    if not visits and (outcome := _named("outcome", numeric)):
        visits = [outcome]
    if not visits:
        reason = "no visits are evident: the columns of numbers or of few labels"
        return {"covariates": Guess((numeric + labelled)[:100], reason)}
    stem = re.split(r"[\d_ .]", visits[0].casefold())[0]
    related = [column for column in numeric if stem and re.split(r"[\d_ .]", column.casefold())[0] == stem]
    baseline = _named("baseline", related)
    if not baseline and len(visits) > 1 and re.fullmatch(_TIME_ZERO, visits[0]):
        baseline, *visits = visits
    baseline = baseline or _named("baseline", baselines)
    if left := [column for column in related if column not in (*visits, baseline)]:
        doubts.append(f"{', '.join(left[:12])} may be visits too. If so, add them to `visits`, in order of time.")
    guesses = {"visits": Guess(visits, "by their names; each subject has one row")}
    return guesses | ({"baseline": Guess(baseline, "by its name")} if baseline else {})


def _filters(table: Table, subject_table: Table | None) -> dict[str, str]:
    where = {}
    if "PARAMCD" in table and (found := table.labels("PARAMCD"))[1]:
        where["PARAMCD"] = found[1][int(np.bincount(found[0] + 1)[1:].argmax())]
    flags = [("ANL01FL",), _POPULATIONS]
    for choices in flags:
        holders = [
            (flag, holder) for holder in filter(None, (subject_table, table)) for flag in choices if flag in holder
        ]
        if flag := next((flag for flag, holder in holders if holder.matches(flag, ["Y"]).any()), None):
            where[flag] = "Y"
    return where
