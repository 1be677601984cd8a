"""Long data: which rows are planned visits, in which order, and the outcomes spread across them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from missing_pipeline import notices
from missing_pipeline.errors import InputError
from missing_pipeline.formula.expression import Column
from missing_pipeline.sources.labels import cell_text, find, natural_key
from missing_pipeline.sources.table import Table
from missing_pipeline.stages.ingest.records import Records, Rows
from missing_pipeline.stages.ingest.variables import read_variable, warn_of_missing_codes
from missing_pipeline.stats.arrays import Integers, Mask
from missing_pipeline.study.study import MOST_VISITS

_DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "wk": 7, "month": 30.4375, "year": 365.25}
_UNITS = ("part phase", "period p course cycle c year y", "month m", "week wk w", "visit v", "day d", "hour h")
_RANKS = {word: rank for rank, words in enumerate(_UNITS) for word in words.split()}
_BEFORE = {"screening": -np.inf, "baseline": -1e9}
# Visits at no fixed time: they gather values from different weeks, mostly of those who left.
_UNPLANNED = re.compile(
    r"(?i)unsch|unplanned|terminat|discontinu|withdraw|end ?point|end of|last |locf|minimum|maximum|^(uns|et|eot|eos)\b"
)


def spread_visits(records: Records) -> tuple[tuple[str, ...], dict[str, Column]]:
    """The visits in order, and the outcome at each. A baseline that is a visit's rows is among the outcomes."""
    study, table = records.study, records.data.table
    assert study.visit
    assert study.outcome
    codes, labels = table.labels(study.visit)
    usable = records.analysed_rows() & _not_derived(table, records)
    from_rows = study.baseline is not None and study.baseline not in records
    baseline = find(study.baseline or "", labels) if from_rows else None
    if from_rows and baseline is None:
        raise InputError(table.lacks(study.baseline or "", "baseline"))
    if "ABLFL" in table and study.baseline:
        flagged = table.matches("ABLFL", ["Y"])
        if baseline is not None:
            # A flagged baseline counts whatever its analysis flag, and wins over other rows of that visit.
            has_flag = np.bincount(records.data.subject[flagged], minlength=len(records.subjects)) > 0
            usable = flagged | (usable & ~((codes == baseline) & has_flag[records.data.subject]))
            codes = np.where(flagged, baseline, codes)
        elif not study.visits:
            usable &= ~flagged
    if study.visits:
        visits = study.visits
        listed = [find(visit, labels) for visit in visits]
        if None not in listed:
            planned = [code for code in listed if code is not None]
            warn_of_disorder(visits, _stated_times(table, study.visit, codes, planned, list(visits)))
    else:
        present = np.unique(codes[usable & (codes >= 0)]).tolist()
        names = _names_of_numbers(table, study.visit, np.where(usable, codes, -1), labels)
        before = [code for code in present if study.baseline and names[code].casefold() in _BEFORE]
        planned = [c for c in present if c != baseline and c not in before and not _UNPLANNED.search(names[c])]
        visits = _in_order(table, study.visit, codes, labels, planned)
        warn_of_missing_codes(study.visit, visits, "a visit", study)
    wanted = [visit for visit in visits if from_rows or visit != study.baseline]
    if from_rows and study.baseline not in wanted:
        wanted.append(study.baseline or "")
    positions = [find(label, wanted) for label in labels]
    slots = np.array([-1 if position is None else position for position in [*positions, None]])[codes]
    _account_for(table, records, usable & (slots < 0), codes, labels)
    usable &= slots >= 0
    rows = Rows(table.take(usable), records.data.subject[usable])
    if not len(rows.table):
        raise InputError(
            f"{table.name}, column '{study.visit}': no row is at a planned visit. "
            f"Set `visits` from those in the data: {', '.join(labels[:20])}."
        )
    _refuse_mixed_parameters(rows.table)
    cells = slots[usable] * len(records.subjects) + rows.subject
    records.refuse_repeats(rows, cells, "subject and visit")
    outcome = read_variable(rows.table, study.outcome, study, outcome=True)
    spread = np.full((len(wanted), 1, len(records.subjects)), np.nan)
    spread.reshape(-1)[cells] = outcome.values[0]
    return visits, {visit: Column(values, outcome.levels) for visit, values in zip(wanted, spread, strict=True)}


def _names_of_numbers(table: Table, column: str, codes: Integers, labels: Sequence[str]) -> Sequence[str]:
    """Where the visit is AVISITN or VISITNUM, what AVISIT or VISIT mostly calls each number. Otherwise its label."""
    companion = re.sub(r"(?i)N(UM)?$", "", column)
    if companion == column or companion not in table or len(labels) > 10 * MOST_VISITS:
        return labels
    named, names = table.labels(companion)
    counts = (np.bincount(named[(codes == code) & (named >= 0)]) for code in range(len(labels)))
    return [names[count.argmax()] if len(count) else label for count, label in zip(counts, labels, strict=True)]


def _not_derived(table: Table, records: Records) -> Mask:
    """ADaM marks rows that were already imputed, as by LOCF, with a DTYPE."""
    if "DTYPE" not in table or find("DTYPE", records.study.where) is not None:
        return np.ones(len(table), dtype=bool)
    observed = table.matches("DTYPE", ["", "NA", "."])
    if not observed.all():
        kinds = ", ".join(table.take(~observed).labels("DTYPE")[1])
        notices.warn(
            f"{table.name}: {(~observed).sum()} derived rows (DTYPE {kinds}) are left out, so that only observed "
            'values are analysed. To choose for yourself, set where: {DTYPE: ["", ...]}.'
        )
    return observed


def _refuse_mixed_parameters(table: Table) -> None:
    if "PARAMCD" in table and len(parameters := table.labels("PARAMCD")[1]) > 1:
        raise InputError(
            f"{table.name} holds several parameters: {', '.join(parameters[:20])}. "
            f"Choose one, as in where: {{PARAMCD: {parameters[0]}}}."
        )


def _account_for(table: Table, records: Records, outside: Mask, codes: Integers, labels: Sequence[str]) -> None:
    """Say which rows are at no planned visit. Baseline rows repeat the baseline column, and need no word."""
    study = records.study
    assert study.visit
    assert study.outcome
    if "AVISITN" not in table and not study.visits:
        nameless = outside & (codes < 0)
        nameless[nameless] = ~np.isnan(table.take(nameless).numbers(study.outcome).values)
        fault = "there is an outcome but no visit. Fill it in, or list `visits` to leave such rows out."
        table.complain(nameless, study.visit, fault)
    left = {
        labels[code] if code >= 0 else "(empty)": count
        for code, count in zip(*np.unique(codes[outside], return_counts=True), strict=True)
        if code < 0 or not (study.baseline and labels[code].casefold() == "baseline")
    }
    if left:
        listed = ", ".join(f"{label} ({count})" for label, count in list(left.items())[:10])
        notices.warn(
            f"{table.name}, column '{study.visit}': {sum(left.values())} rows are at no planned visit and are left "
            f"out: {listed}. To analyse a visit, list it under `visits`."
        )


def _in_order(table: Table, column: str, codes: Integers, labels: Sequence[str], planned: list[int]) -> tuple[str, ...]:
    if len(planned) > MOST_VISITS:
        raise InputError(
            f"{table.name}, column '{column}' has {len(planned)} visits, and the limit is {MOST_VISITS}. "
            "Use the column of planned visits, or list `visits`."
        )
    names = [labels[code] for code in planned]
    for times in (_stated_times(table, column, codes, planned, names), _times_in_labels(names)):
        if times is not None and len(set(times)) == len(names):
            return tuple(name for _, name in sorted(zip(times, names, strict=True)))
    raise InputError(
        f"{table.name}, column '{column}': the order of the visits is not evident from their labels "
        f"({', '.join(names[:20])}). List them in order under `visits`."
    )


def warn_of_disorder(visits: Sequence[str], stated: list[float] | None = None) -> None:
    """Where the listed order contradicts that which the data state, or else that of the labels."""
    times = stated or _times_in_labels(list(visits))
    if times and times != sorted(times):
        notices.warn(
            f"`visits` is used in the order given, {', '.join(visits)}, which does not look like that of time."
        )


def _stated_times(
    table: Table, column: str, codes: Integers, planned: list[int], names: list[str]
) -> list[float] | None:
    """The order that the file states: by AVISITN or VISITNUM, by value labels, or as ordered categories."""
    for companion in (f"{column}N", f"{column}NUM"):
        if companion in table:
            times = pd.Series(table.numbers(companion).values).groupby(codes).median().reindex(planned)
            if times.notna().all():
                return times.tolist()
    dtype, named = table.cells(column).dtype, table.labels_of_codes(column)
    stated = [named[code] for code in sorted(named)]
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        stated = [cell_text(label) for label in dtype.categories]
    positions = [position for name in names if (position := find(name, stated)) is not None]
    return [float(position) for position in positions] if len(positions) == len(names) else None


def _times_in_labels(names: list[str]) -> list[float] | None:
    if len(names) == 1:
        return [0.0]
    counted = [name for name in names if name.casefold() not in _BEFORE]
    parts = [re.fullmatch(r"(\D*?)[ _]*((?:(?<!\w)-)?\d+(?:\.\d+)?) *(\D*)", name.casefold()) for name in counted]
    units = [(part[1] + part[3]).strip(" _-").removesuffix("s") for part in parts if part]
    if len(units) == len(counted) and (len(set(units)) == 1 or set(units) <= set(_DAYS)):
        times = [float(part[2]) * _DAYS.get(unit, 1) for part, unit in zip(parts, units, strict=True) if part]
    elif _sort_by_their_numbers(counted):
        times = [sorted(counted, key=natural_key).index(name) for name in counted]
    else:
        return None
    by_name = dict(zip(counted, times, strict=True))
    return [by_name[name] if name in by_name else _BEFORE[name.casefold()] for name in names]


def _sort_by_their_numbers(names: list[str]) -> bool:
    """Labels with several numbers do if the first is the largest unit, as in Cycle 2 Day 8 and ISO dates, or if it
    makes no difference which is. Day 8 Cycle 1, Q4 2024 and other dates do not."""
    if len({re.sub(r"\d+", "0", name.casefold()) for name in names}) != 1 or re.match(r"\d\d?\D", names[0]):
        return False
    if any(re.search(r"\d,\d", name) for name in names):
        # The comma could mark decimals, thousands or a second number.
        return False
    numbers = [tuple(map(int, re.findall(r"\d+", name))) for name in names]
    words = [word.strip(" _-,/()") for word in re.findall(r"(\D*)\d+", names[0].casefold())]
    ranks = [_RANKS.get(word, -1) for word in words]
    return (
        sorted(numbers) == sorted(numbers, key=lambda own: own[::-1])
        or re.match(r"\d{4}\D", names[0]) is not None
        or (-1 not in ranks and ranks == sorted(set(ranks)))
    )
