"""Shifts of the values imputed after a subject's event or dropout. Gaps and pending visits are not shifted."""

from collections.abc import Mapping

import numpy as np

from missing_pipeline import notices
from missing_pipeline.errors import InputError
from missing_pipeline.stages.imputation.plan import Plan
from missing_pipeline.stages.trial import Trial
from missing_pipeline.stats.arrays import Floats
from missing_pipeline.study.analysis import Analysis


def shift_of(trial: Trial, plan: Plan, analysis: Analysis, delta: Mapping[str, float | Mapping[str, float]]) -> Floats:
    """The amount (cells,) to add to each imputed cell. In a study without arms, the one key is `all`."""
    panel = plan.panel
    if panel.levels[-1]:
        raise InputError("a delta is added to a continuous outcome, and this one is categorical.")
    by_visit = np.zeros((max(len(panel.arms), 1), panel.visits))
    for label, amounts in delta.items():
        everyone = label.casefold() == "all" and "all" not in map(str.casefold, panel.arms)
        arm = slice(None) if everyone else trial.arm_index(label, "delta")
        for named, amount in amounts.items() if isinstance(amounts, Mapping) else [(None, amounts)]:
            by_visit[arm, slice(None) if named is None else trial.visit_index(named, "delta")] += amount
    before = np.pad(np.cumsum(by_visit, axis=1), ((0, 0), (1, 0)))
    shift = np.zeros(panel.cells)
    for visit in range(panel.visits):
        rows = panel.missing_rows[panel.first_visit + visit]
        arms, start = panel.arm[rows], plan.departure[rows]
        added = before[arms, visit + 1] - before[arms, start] if analysis.cumulative else by_visit[arms, visit]
        shift[panel.cells_of(panel.first_visit + visit)] = np.where(start <= visit, added, 0.0)
    if panel.censoring:
        # A censored value was measured, and a shift could carry it across its limit.
        shift[panel.censored.T[panel.missing.T]] = 0.0
    if by_visit.any() and not shift.any():
        notices.warn(
            f"Analysis '{analysis.name}': no value is imputed after dropout in {', '.join(delta)}, "
            "so its delta changes nothing."
        )
    return shift
