"""The analysis stage."""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module

import numpy as np
import pandas as pd

from missing_pipeline import notices
from missing_pipeline.errors import InputError, Problem, raise_any
from missing_pipeline.stages import guard as g
from missing_pipeline.stages.analysis.context import Context
from missing_pipeline.stages.analysis.rows import ESTIMATES, JOINT_TESTS, TIPPING_POINTS, Findings
from missing_pipeline.stages.imputation.plan import Plan
from missing_pipeline.stages.imputation.stage import Imputations
from missing_pipeline.stages.trial import ASSUMPTIONS, Trial
from missing_pipeline.stats.arrays import FitError
from missing_pipeline.study.analysis import Analysis
from missing_pipeline.study.covariate_methods import LEAST_SQUARES
from missing_pipeline.study.study import Study

BY_EVENT = "by event, else "
FIRST_AUTO_M, MOST_AUTO_M = 50, 10_000

# By model, or else by `missing`. A module is imported when a study uses it, which keeps start-up short.
_WAYS = {
    "mmrm": "mmrm.analyse_mmrm",
    "impute": "imputed.analyse_imputed",
    "complete_case": "observed.analyse_observed",
    "locf": "observed.analyse_observed",
    "conditional_mean": "conditional_mean.analyse_conditional_means",
    "likelihood": "likelihood.analyse_likelihood",
} | dict.fromkeys(LEAST_SQUARES, "least_squares.analyse_least_squares")


def _way(analysis: Analysis) -> Callable[[Context, Analysis], Findings]:
    module, function = _WAYS.get(analysis.model, _WAYS.get(analysis.missing, "")).split(".")
    way: Callable[[Context, Analysis], Findings] = getattr(import_module(f"{__package__}.{module}"), function)
    return way


def analyses_of(trial: Trial, study: Study) -> tuple[Analysis, ...]:
    """A cross-sectional study that lists no analysis gets the mean of each continuous variable."""
    continuous = [name for name, levels in zip(trial.panel.names, trial.panel.levels, strict=True) if not levels]
    return study.resolved_analyses or tuple(Analysis(name=name, formula=f"`{name}` ~ 1") for name in continuous)


def follows_events(trial: Trial, analysis: Analysis) -> bool:
    """Does the events table give some subjects another assumption than the analysis's own?"""
    filled = analysis.missing in ("impute", "conditional_mean") and analysis.assume != "retrieved_dropout"
    if not (trial.events and filled and analysis.events != "ignore"):
        return False
    return not np.isin(trial.events.assumption, (-1, ASSUMPTIONS.index(analysis.assume))).all()


def _warn_of_reading(trial: Trial, analysis: Analysis) -> None:
    """Where a right number is likely to be taken for another."""
    if len(trial.panel.arms) < 2 and trial.adjusted_for and not analysis.formula:
        notices.warn(
            "With one group, an adjusted mean is that of subjects with these very baselines and covariates, and its "
            f"interval is too narrow for a population's mean. For that, add the formula `{trial.outcome} ~ 1`."
        )
    if follows_events(trial, analysis) and analysis.assume != "mar":
        plain, own = (Plan.of(trial, assume, analysis.events).assumption for assume in ("mar", analysis.assume))
        if np.array_equal(plain, own):
            notices.warn(
                f"Analysis '{analysis.name}': assume: {analysis.assume} applies to nobody, since every dropout has an "
                "assumption in `events`. To apply it to all, add `events: ignore`."
            )


def pool_analyses(context: Context) -> g.Tables:
    """Every analysis is tried, so that one error lists all that fail."""
    results: list[Findings] = []
    problems: list[Problem] = []
    for analysis in analyses_of(context.trial, context.study):
        if analysis.missing == "impute":
            # Outside the handler: a failure here is the study's, and would otherwise be listed once an analysis.
            context.imputations()
        try:
            if context.trial.panel.censoring:
                import_module(f"{__package__}.censored").check_censoring(context, analysis)
            results.append(_way(analysis)(context, analysis))
            _warn_of_reading(context.trial, analysis)
            if follows_events(context.trial, analysis):
                for row in results[-1].estimates:
                    row["assume"] = f"{BY_EVENT}{analysis.assume}"
        except (InputError, FitError) as error:
            failure = error if isinstance(error, InputError) else InputError(f"{error}. Simplify the model.")
            problems += failure.within(f"Analysis '{analysis.name}'").problems
    raise_any(problems)
    estimates = g.build((row for found in results for row in found.estimates), ESTIMATES)
    if (share := monte_carlo_share(estimates)) > context.study.imputation.mc_limit:
        notices.warn(
            f"The Monte Carlo error is up to {share:.0%} of the standard error, so another seed would give noticeably "
            "different estimates. Raise imputation.m, or set m: auto."
        )
    return {
        "estimates": estimates,
        "tipping_points": g.build((row for found in results for row in found.tipping_points), TIPPING_POINTS),
        "joint_tests": g.build((row for found in results for row in found.joint_tests), JOINT_TESTS),
    }


def monte_carlo_share(estimates: pd.DataFrame) -> float:
    """The largest Monte Carlo error as a share of its standard error."""
    return float(np.max(estimates["mc_error"].to_numpy() / estimates["std_error"].to_numpy(), initial=0.0))


def impute_enough(context: Context, impute: Callable[[int], Imputations]) -> Imputations:
    """For `m: auto`. The error falls with the root of m, and each larger set begins with the smaller one."""
    study, m = context.study, FIRST_AUTO_M
    imputed = [
        a.model_copy(update={"tipping_point": {}, "joint_tests": ()})
        for a in analyses_of(context.trial, study)
        if a.missing == "impute"
    ]
    pilot = study.model_copy(update={"analyses": tuple(imputed)})
    while True:
        with notices.collect() as cautions:
            imputations = impute(m)
        with notices.collect():
            trial_run = replace(context, study=pilot, imputations=lambda found=imputations: found)  # type: ignore[misc]
            share = monte_carlo_share(pool_analyses(trial_run)["estimates"]) if imputed else 0.0
        if share <= study.imputation.mc_limit or m >= MOST_AUTO_M:
            for caution in cautions:
                notices.warn(caution.text, caution.private)
            return imputations
        m = min(10 * int(np.ceil(0.11 * m * (share / study.imputation.mc_limit) ** 2)), MOST_AUTO_M)
