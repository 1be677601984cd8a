"""Which combinations of a regression's coefficients `estimates` reports, and under which names."""

from collections.abc import Sequence

import numpy as np

from missing_pipeline.formula.design import Coding
from missing_pipeline.stages.analysis.datasets import ARM, Datasets
from missing_pipeline.stages.analysis.rows import Term, arm_terms
from missing_pipeline.stats.arrays import Floats
from missing_pipeline.study.analysis import Analysis


class Reported:
    """Treatment contrasts, then an ANCOVA's means or a formula's coefficients. `arms` is empty without the arm."""

    def __init__(self, analysis: Analysis, coding: Coding, arms: Sequence[str], data: Datasets) -> None:
        formula, self._means = coding.formula, analysis.model == "ancova"
        self.terms = arm_terms(arms, "contrast")
        if self._means:
            self.terms += arm_terms(arms or data.panel.arms, "mean")
        of_arm = [
            t for t, term in enumerate(formula.terms) if any(data.names.place(n) == ARM for f in term for n in f.names)
        ]
        plain = (
            formula.intercept and len(of_arm) == 1 and len(term := formula.terms[of_arm[0]]) == 1 and term[0].is_factor
        )
        self._own = [j for j, t in enumerate(coding.term_of) if not self._means and not (plain and t in of_arm)]
        self.terms += [Term(coding.names[j], "coefficient") for j in self._own]

    def rows(self, means: Floats, coefficients: Floats) -> Floats:
        """(b, t, k), from each arm's average design (b, arms, k) and the rows (k, k) that give the coefficients."""
        parts = [means[:, 1:] - means[:, :1], *([means] if self._means else [])]
        own = coefficients[self._own]
        return np.concatenate([*parts, np.broadcast_to(own, (len(means), *own.shape))], axis=1)
