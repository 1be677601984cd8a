"""The order of visits in time: as the file states it, or as their labels make evident."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from missing_pipeline import notices
from missing_pipeline.errors import InputError
from missing_pipeline.sources.labels import cell_text, find, natural_key
from missing_pipeline.sources.table import Table
from missing_pipeline.stats.arrays import Integers
from missing_pipeline.study.study import MOST_VISITS

_DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "wk": 7, "month": 30.4375, "year": 365.25}
_UNITS = ("part phase", "period p course cycle c year y", "month m", "week wk w", "visit v", "day d", "hour h")
_RANKS = {word: rank for rank, words in enumerate(_UNITS) for word in words.split()}
BEFORE = {"screening": -np.inf, "baseline": -1e9}


def in_order(table: Table, column: str, codes: Integers, labels: Sequence[str], planned: list[int]) -> tuple[str, ...]:
    if len(planned) > MOST_VISITS:
        raise InputError(
            f"{table.name}, column '{column}' has {len(planned)} visits, and the limit is {MOST_VISITS}. "
            "Use the column of planned visits, or list `visits`."
        )
    names = [labels[code] for code in planned]
    for times in (stated_times(table, column, codes, planned, names), _times_in_labels(names)):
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


def stated_times(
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
    counted = [name for name in names if name.casefold() not in BEFORE]
    parts = [re.fullmatch(r"(\D*?)[ _]*((?:(?<!\w)-)?\d+(?:\.\d+)?) *(\D*)", name.casefold()) for name in counted]
    units = [(part[1] + part[3]).strip(" _-").removesuffix("s") for part in parts if part]
    if len(units) == len(counted) and (len(set(units)) == 1 or set(units) <= set(_DAYS)):
        times = [float(part[2]) * _DAYS.get(unit, 1) for part, unit in zip(parts, units, strict=True) if part]
    elif _sort_by_their_numbers(counted):
        times = [sorted(counted, key=natural_key).index(name) for name in counted]
    else:
        return None
    by_name = dict(zip(counted, times, strict=True))
    return [by_name[name] if name in by_name else BEFORE[name.casefold()] for name in names]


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
