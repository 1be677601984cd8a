"""Complete trials drawn from a study's fitted model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from missing_pipeline.errors import InputError
from missing_pipeline.formula.expression import Column
from missing_pipeline.stages.imputation.scale import Scale
from missing_pipeline.stages.order_selection import refuse_unsupported
from missing_pipeline.stages.pipeline import Pipeline
from missing_pipeline.stages.trial import Trial
from missing_pipeline.stats.arrays import Floats, Integers
from missing_pipeline.stats.chain import accumulate
from missing_pipeline.stats.linalg import inverse_factor
from missing_pipeline.stats.model import Model

_LARGE = 100_000


class Population:
    """Complete covariates are resampled from all subjects, as randomisation would assign them. Everything else is
    drawn from the ML fit under the study's order."""

    def __init__(self, pipeline: Pipeline, subjects: int | None) -> None:
        self._trial = trial = pipeline.trial
        if trial.panel.visits and trial.panel.levels[-1]:
            raise InputError("simulate draws continuous outcomes, and this one is categorical.")
        if trial.panel.censoring:
            raise InputError("simulate does not draw values beyond a detection limit, and these data have some.")
        settings = pipeline.study.imputation
        self._scale = Scale(trial, settings, trial.panel.with_commonest_categories())
        self._model = model = Model.of(self._scale.fitted, settings.covariance == "by_arm")
        if not model.chained:
            raise InputError("simulate needs an outcome, or a continuous variable with missing values, to draw.")
        orders = pipeline.order().likeliest
        refuse_unsupported(model, orders)
        self._fits = [
            group.likelihood.fit(model.predictors(orders, g)).parameters for g, group in enumerate(model.groups)
        ]
        self._size = subjects or trial.panel.subjects
        # An evenly spaced choice keeps the trial's allocation ratio at any size.
        self._arm = np.sort(trial.panel.arm)[(2 * np.arange(self._size) + 1) * trial.panel.subjects // (2 * self._size)]

    def _donors(self, arm: int) -> Integers:
        """The subjects whose complete variables an arm's subjects take.

        Without visits, one of those may be the response, so each arm keeps its own. One group's mean is estimated
        at its own covariates, so those are the same every time.
        """
        panel = self._trial.panel
        if not panel.visits:
            return np.flatnonzero(panel.arm == arm)
        return np.arange(self._size) % panel.subjects if len(panel.arms) < 2 else np.arange(panel.subjects)

    def draw(self, random: np.random.Generator, null: bool) -> Trial:
        """Under the `null`, every arm has the reference arm's outcomes."""
        panel, sizes = self._trial.panel, np.bincount(self._arm)
        rows = np.concatenate([random.choice(self._donors(0 if null else arm), n) for arm, n in enumerate(sizes)])
        if panel.visits and len(panel.arms) < 2:
            rows = self._donors(0)
        return self._complete(rows, self._arm, random.standard_normal((len(self._model.chained), self._size)), null)

    def large(self, random: np.random.Generator) -> Trial:
        """Every donor many times, with noise of exactly the right moments. A linear model fitted to it gives the
        true values exactly, and any other model does so closely."""
        shares = np.bincount(self._arm) / self._size
        donors = [self._donors(code) for code in range(len(shares))]
        copies = [
            np.tile(own, max(round(share * _LARGE / len(own)), 1)) for own, share in zip(donors, shares, strict=True)
        ]
        rows, arm = np.concatenate(copies), np.repeat(np.arange(len(copies)), [len(own) for own in copies])
        noise = random.standard_normal((len(self._model.chained), len(rows)))
        for code in range(len(copies)):
            design, own = self._model.design(rows[arm == code], code).T, noise[:, arm == code].T
            design /= np.where(design.any(0), np.abs(design).max(0), 1)
            own -= design @ np.linalg.lstsq(design, own)[0]
            noise[:, arm == code] = inverse_factor(own.T @ own / len(own)) @ own.T
        return self._complete(rows, arm, noise, null=False)

    def _complete(self, rows: Integers, arm: Integers, noise: Floats, null: bool) -> Trial:
        model, trial = self._model, self._trial
        values = np.asfortranarray(model.panel.values[rows])
        for code in np.unique(arm).tolist():
            own, acting = np.flatnonzero(arm == code), 0 if null else code
            fit = self._fits[model.group_of(acting)]
            shocks = np.sqrt(fit.residual_variance)[:, None] * noise[:, own]
            drawn = fit.mean_coefficients() @ model.design(rows[own], acting) + accumulate(fit.lags) @ shocks
            values[own[:, None], model.chained] = drawn.T + model.centre[model.chained]
        for j in {*self._scale.powers, *model.chained}:
            self._scale.restore(j, values[:, j])
        panel = replace(trial.panel, values=values, arm=arm).without_unused_levels()
        extras = {name: Column(column.values[:, rows], column.levels) for name, column in trial.extras.items()}
        subjects = pd.Index(np.arange(len(rows))).astype("str")
        return replace(
            trial, subjects=subjects, panel=panel, ongoing=np.zeros(len(rows), bool), events=None, extras=extras
        )
