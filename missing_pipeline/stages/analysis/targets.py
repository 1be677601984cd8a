"""What one analysis fits: its formula, at which visits, in which subgroups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from missing_pipeline import notices
from missing_pipeline.errors import InputError
from missing_pipeline.formula.expression import MOST_LEVELS, Expression
from missing_pipeline.formula.parse import Formula
from missing_pipeline.stages.analysis.datasets import ARM, OUTCOME, Datasets, Names
from missing_pipeline.stats.arrays import Integers
from missing_pipeline.study.analysis import Analysis


@dataclass(frozen=True, eq=False)
class Target:
    """One fit of an analysis. `rows` is None for all subjects, and `visit` for a model that is not by visit."""

    formula: Formula
    visit: int | None = None
    label: str | None = None
    subgroup: str | None = None
    rows: Integers | None = None

    @property
    def place(self) -> str:
        """For messages."""
        return " ".join(
            filter(None, [self.label and f"at visit '{self.label}'", self.subgroup and f"in {self.subgroup}"])
        )


def formula_of(analysis: Analysis, names: Names) -> Formula:
    """An ANCOVA's formula is the outcome on the arm, the baseline and the covariates."""
    trial = names.trial
    if analysis.parsed:
        return analysis.parsed
    columns = [trial.arm_column] if len(trial.panel.arms) > 1 and trial.arm_column else []
    columns += [trial.panel.names[j] for j in trial.adjusted_for]
    return Formula(Expression.column(trial.outcome), tuple((Expression.column(name),) for name in columns))


def visits_of(analysis: Analysis, names: Names) -> list[int | None]:
    trial = names.trial
    if all(names.place(name) != OUTCOME for name in formula_of(analysis, names).names):
        if analysis.visits:
            raise InputError(f"`visits` has no effect, because the formula does not name '{trial.outcome}'. Remove it.")
        return [None]
    chosen = sorted({trial.visit_index(label, "visits") for label in analysis.visits})
    if chosen and chosen[0] not in trial.follow_up:
        raise InputError("`visits` lists the baseline, which is not analysed as an outcome.")
    return list(chosen or trial.follow_up)


def targets_of(analysis: Analysis, names: Names) -> list[Target]:
    visits, trial = visits_of(analysis, names), names.trial
    return [
        Target(formula, visit, None if visit is None else trial.visits[visit], subgroup, rows)
        for subgroup, rows, formula in _subgroups(analysis, names)
        for visit in visits
    ]


def _subgroups(analysis: Analysis, names: Names) -> Iterator[tuple[str | None, Integers | None, Formula]]:
    formula = formula_of(analysis, names)
    yield None, None, formula
    for name in analysis.subgroups:
        if names.place(name) in (ARM, OUTCOME, *range(names.trial.panel.first_visit, len(names.trial.panel.names))):
            raise InputError(f"subgroups: '{name}' is the arm or an outcome. A subgroup is defined before treatment.")
        column = Datasets(names, names.trial.panel).column(name)
        values = column.values[0]
        distinct = np.unique(values[~np.isnan(values)])
        if len(distinct) > min(MOST_LEVELS, len(values) / 2):
            raise InputError(f"subgroups: '{name}' has {len(distinct)} different values. Group them in the data.")
        if absent := int(np.isnan(values).sum()):
            notices.warn(
                f"Analysis '{analysis.name}': {absent} subjects have no '{name}', and are in none of its subgroups."
            )
        # Within a subgroup its own column is constant, so it leaves every term. Alone, it was an intercept.
        rests = [tuple(factor for factor in term if not _only(factor, name, names)) for term in formula.terms]
        terms = tuple(sorted({frozenset(rest): rest for rest in rests if rest}.values(), key=len))
        within = replace(formula, terms=terms, intercept=formula.intercept or () in rests)
        for value in distinct:
            label = column.levels[int(value)] if column.levels else f"{value:.15g}"
            yield f"{name} = {label}", np.flatnonzero(values == value), within


def _only(factor: Expression, name: str, names: Names) -> bool:
    return {names.spelling(other) for other in factor.names} == {names.spelling(name)}
