"""A first study for a table, from its column names and shape. ADaM's names come first."""

import json
import re
from dataclasses import dataclass

import numpy as np

from missing_pipeline.errors import InputError
from missing_pipeline.sources.labels import factorize, find, natural_key
from missing_pipeline.sources.table import Table
from missing_pipeline.stages.ingest.assemble import CONTROL

Value = str | list[str] | dict[str, str]

_NAMES = {
    "subject": [
        "USUBJID",
        "SUBJID",
        r"(subj(ect)?|patient|participant|pt)[ _.]?(id|no|num(ber)?)?",
        "id",
        r".*[_ .]id",
    ],
    "arm": ["TRT01P", "TRTP", "TRT01A", "TRTA", "ARM", r"trt|treat(ment)?([ _.]?(arm|group))?|therapy|group|drug"],
    "visit": ["AVISIT", "VISIT", "AVISITN", "VISITNUM", r"visit.*|week|month|cycle|time([ _.]?point)?|period|day"],
    "outcome": ["CHG", r"change.*", "AVAL", r"outcome|value|score|result|response|y"],
    "baseline": ["BASE", r"base.*|bas[_.]?val|.*[_ .](bl|base(line)?)|bl"],
}
_POPULATIONS = ("FASFL", "ITTFL", "MITTFL", "EFFFL", "RANDFL")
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


def guess_study(table: Table, subject_table: Table | None) -> dict[str, Guess]:
    """Settings by key."""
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
            control = next((label for label in arms if CONTROL.search(label) or label in ("P", "C", "0")), None)
            if arms:
                guesses["reference"] = Guess(
                    control or arms[0],
                    f"{'looks like the control' if control else 'the first'} of {', '.join(arms[:8])}",
                )
    columns = [c for c in columns if "arm" not in guesses or c != guesses["arm"].value]
    numeric = [column for column in columns if _is_numeric(table, column)]
    baseline = _named("baseline", numeric)
    is_long = len(factorize(table.cells(subject))[1]) < 0.8 * len(table)
    if (visit := _named("visit", columns)) and (is_long or visit.upper() == "AVISIT"):
        guesses |= _long(table, visit, baseline, [c for c in numeric if c not in (visit, baseline)])
    else:
        labelled = [c for c in columns if c not in numeric and 1 < len(factorize(table.cells(c))[1]) <= 20]
        guesses |= _wide(baseline, [column for column in numeric if column != baseline], labelled)
    if where := _filters(table, subject_table):
        parameters = table.labels("PARAMCD")[1] if "PARAMCD" in where else ()
        others = f"; the parameters are {', '.join(parameters[:12])}" if len(parameters) > 1 else ""
        guesses["where"] = Guess(where, f"ADaM's flags{others}")
    return guesses


def _long(table: Table, visit: str, baseline: str | None, numeric: list[str]) -> dict[str, Guess]:
    guesses = {"visit": Guess(visit, f"by its name; it holds {', '.join(table.labels(visit)[1][:12])}")}
    if numeric:
        outcome = _named("outcome", numeric)
        guesses["outcome"] = Guess(outcome or numeric[-1], "by its name" if outcome else "the last column of numbers")
        if outcome and baseline and re.fullmatch(r"(?i)chg|change.*|aval", outcome):
            scale = "raw" if outcome.upper() == "AVAL" else "change"
            guesses["outcome_scale"] = Guess(scale, "by the outcome's name")
    labels = table.labels(visit)[1]
    if baseline:
        guesses["baseline"] = Guess(baseline, "by its name")
    elif (position := find("baseline", labels)) is not None:
        guesses["baseline"] = Guess(labels[position], "the rows of that visit")
    return guesses


def _wide(baseline: str | None, numeric: list[str], labelled: list[str]) -> dict[str, Guess]:
    families: dict[str, list[str]] = {}
    for column in numeric:
        if re.search(r"\d", column):
            families.setdefault(re.sub(r"\d+", "0", column.casefold()), []).append(column)
    visits = sorted(sorted([[], *families.values()], key=len)[-1], key=natural_key)
    visits = visits if len(visits) > 1 or baseline else []
    if not visits and (outcome := _named("outcome", numeric)):
        visits = [outcome]
    if not visits:
        return {
            "covariates": Guess(
                (numeric + labelled)[:100], "no visits are evident: the columns of numbers or of few labels"
            )
        }
    guesses = {"visits": Guess(visits, "numbered columns; each subject has one row")}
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
