"""Can these analyses be trusted on this trial? Its own model says what is true, and replicates say how they do."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from missing_pipeline import notices
from missing_pipeline.simulation import engine
from missing_pipeline.simulation.engine import Key, Row
from missing_pipeline.simulation.missingness import Process
from missing_pipeline.simulation.population import Population
from missing_pipeline.simulation.recording import Recording
from missing_pipeline.stages.analysis.stage import analyses_of, pool_analyses
from missing_pipeline.stages.pipeline import Output, Pipeline, given
from missing_pipeline.stages.trial import Trial
from missing_pipeline.stats.execution import stream
from missing_pipeline.study.analysis import Analysis
from missing_pipeline.study.study import Study

_MOST_M = 100


@dataclass(frozen=True)
class _Replicate:
    population: Population
    recording: Recording
    study: Study
    null: bool

    def __call__(self, random: np.random.Generator) -> tuple[dict[Key, Row], list[str]]:
        trial = self.recording.draw(self.population.draw(random, self.null), random)
        return engine.analyse_replicate(trial, self.study, random)


def _simulated(trial: Trial, study: Study, m: int | None) -> Study:
    """The study without what is not simulated: tipping points and joint tests."""
    analyses = analyses_of(trial, study)
    if trial.events:
        notices.warn(
            "Simulated intercurrent events do not change a subject's outcomes, so `truth` and `power` are those of "
            "subjects who keep following the fitted model."
        )
    m = m or (_MOST_M if study.imputation.m == "auto" else min(study.imputation.m, _MOST_M))
    return study.model_copy(
        update={
            "analyses": tuple(a.model_copy(update={"tipping_point": {}, "joint_tests": ()}) for a in analyses),
            "imputation": study.imputation.model_copy(update={"m": m}),
        }
    )


def _without_missing_data(analysis: Analysis) -> Analysis:
    model = "ancova" if analysis.model == "mmrm" else analysis.model
    return analysis.model_copy(update={"model": model, "missing": "complete_case", "standard_errors": "model"})


def _truths(population: Population, study: Study, seed: int) -> pd.DataFrame:
    """Contrasts and coefficients. An arm's mean is reported only where an analysis has nothing else."""
    complete = study.model_copy(update={"analyses": tuple(map(_without_missing_data, study.analyses))})
    random = stream(seed, "truth")
    with notices.collect():
        table = pool_analyses(engine.pipeline_on(population.large(random), complete, random).context)["estimates"]
    level = table["kind"].isin(["mean", "risk"])
    # A smooth is reported at its own sample's percentiles, so no two replicates estimate the same thing.
    comparable = ~table["kind"].isin(["ratio", "smooth"])
    return table[(~level | level.groupby(table["analysis"]).transform("all")) & comparable]


def simulate_study(
    trial: Trial, study: Study, process: Process, replicates: int, subjects: int | None, m: int | None, seed: int
) -> pd.DataFrame:
    """One row an estimate. The truth is what the analysis would estimate if nothing were missing."""
    study = _simulated(trial, study, m)
    population = Population(Pipeline(study, {"observations": given(Output({}, trial=trial))}), subjects)
    recording, truths = Recording(trial, process), _truths(population, study, seed)
    tested = truths["kind"].isin(["contrast", "risk_difference"]) & (truths["null_value"] == 0)
    results: dict[bool, list[dict[Key, Row]]] = {True: []}
    for null in (False, True) if tested.any() else (False,):
        purpose = "trials without an effect" if null else "trials"
        found = engine.replicates_of(_Replicate(population, recording, study, null), replicates, seed, purpose)
        results[null] = [rows for rows, _ in found]
        if failures := Counter(reason for _, reasons in found for reason in reasons):
            notices.warn(
                f"In {sum(bool(reasons) for _, reasons in found)} of {replicates} {purpose}, an analysis failed and "
                f"counts in none of its figures. Most often: {failures.most_common(1)[0][0]}"
            )
    rows = []
    for truth, has_null in zip(truths.to_dict("records"), tested, strict=True):
        key = engine.key_of(truth)
        rows.append(
            engine.performance(results[False], key, truth["estimate"])
            | dict(engine.with_error("type_1_error", engine.rejections(results[True], key) if has_null else []))
            | dict(engine.with_error("power", engine.rejections(results[False], key)))
        )
    return pd.DataFrame(rows)
