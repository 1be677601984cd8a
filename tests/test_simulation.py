"""The seeded part of docs/validation.md, and the `simulate` command."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import missing_pipeline as mp
from missing_pipeline.simulation.missingness import Missingness, Process
from missing_pipeline.simulation.study import simulate_study
from missing_pipeline.stages.ingest.stage import ingest
from missing_pipeline.stats.chain import Regressions
from tests.commands import Project
from tests.trials import analyze, row, simulate, study_of
from validation.grid import Cell, GapScenario

pytestmark = pytest.mark.filterwarnings("ignore::missing_pipeline.AnalysisWarning")

# About four in five drop out, so that most of the uncertainty is about the parameters.
HEAVY = Cell(200, "order 1", gaps=False, m=10, hazard=0.0)


def lowest_coverage(replicates):
    return 0.95 - 3 * np.sqrt(0.95 * 0.05 / replicates)


def test_intervals_cover_under_heavy_dropout():
    assert all(found["coverage"] > lowest_coverage(150) for found in HEAVY.performance(150))


def test_that_check_fails_without_the_parameter_draw(monkeypatch):
    draw = Regressions.draw_parameters
    monkeypatch.setattr(Regressions, "draw_parameters", lambda self, z, x: draw(self, 0 * z, 0 * x + self.residual_df))
    assert HEAVY.performance(150)[0]["coverage"] < lowest_coverage(150)


def test_gaps_leave_the_slope_unbiased_where_zhangs_method_does_not():
    ours, zhang = GapScenario().performance(120)
    assert abs(ours["bias"]) < 3 * ours["bias_mc_error"]
    assert ours["coverage"] > lowest_coverage(120)
    # The errata measured a mean slope of 0.714.
    assert zhang["bias"] == pytest.approx(0.714 - 0.8, abs=4 * zhang["bias_mc_error"])


def test_simulate_knows_the_truth_and_finds_a_biased_analysis(tmp_path):
    analyses = [{"visits": ["v3"]}, {"name": "locf", "missing": "locf", "visits": ["v3"]}]
    project = Project(
        tmp_path, frame := simulate(150, effect=1.5), *analyses, imputation={"m": 5, "order": "unstructured"}
    )
    table = project.table("simulate", "--replicates", 60, "--workers", 1, "--dropout", "mar", "--rate", 0.4)
    imputed, locf = (row(table, analysis=name) for name in ("ancova", "locf"))
    assert imputed["truth"] == pytest.approx(
        row(analyze(frame, {"model": "mmrm"}, imputation={"order": 2}).estimates)["estimate"], abs=1e-5
    )
    assert abs(imputed["bias"]) < 3 * imputed["bias_mc_error"]
    assert locf["bias"] < -4 * locf["bias_mc_error"]
    assert imputed["type_1_error"] < 0.15 < 0.9 < imputed["power"]
    assert imputed["coverage_mc_error"] == pytest.approx(np.sqrt(imputed["coverage"] * (1 - imputed["coverage"]) / 59))
    assert not project.home.exists()


def test_workers_do_not_change_a_simulation(tmp_path):
    project = Project(tmp_path, None, {"visits": ["v3"]})
    first, second = (project.table("simulate", "--replicates", 4, "--workers", workers) for workers in (1, 2))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize(("kind", "expected"), [("mcar", [0, 0]), ("mar", [1, 0]), ("mnar", [0, 1]), ("fitted", None)])
def test_dropout_processes(kind, expected):
    whole, observed = simulate(20_000, visits=2, dropout=0), simulate(20_000, visits=2, dropout=0.2)
    trial, complete = (ingest({"data": frame}, study_of(frame)).trial for frame in (observed, whole))
    left = Missingness(trial, Process(kind)).draw(complete.panel, np.random.default_rng(0))[:, -1]
    assert left.mean() == pytest.approx(observed["v2"].isna().mean(), abs=0.01)
    if expected:
        found = (
            smf.logit("left ~ v1 + v2", whole.assign(left=left * 1)).fit(disp=0).params[1:] * whole[["v1", "v2"]].std()
        )
    else:
        masks = (left, observed["v2"].isna())
        found, expected = (
            smf.logit("left ~ base + v1", whole.assign(left=m * 1)).fit(disp=0).params[1:] for m in masks
        )
    np.testing.assert_allclose(found, expected, atol=0.1)


def test_failed_replicates_are_counted():
    frame = simulate(60, dropout=0.3)
    study = study_of(frame, {"visits": ["v3"]}, imputation={"m": 3})
    with pytest.warns(UserWarning, match="an analysis failed"):
        table = simulate_study(ingest({"data": frame}, study).trial, study, Process(), 12, 12, None, 1)
    assert 0 < table["failed"][0] == 12 - table["replicates"][0]


def test_a_cross_sectional_study_can_be_simulated():
    frame = simulate(200, visits=2, dropout=0.3)
    study = study_of(frame, {"formula": "v1 ~ v2 + base"}, visits=[], baseline=None, imputation={"m": 5})
    table = simulate_study(ingest({"data": frame}, study).trial, study, Process(), 30, None, None, 1)
    assert (table["bias"].abs() < 3.5 * table["bias_mc_error"]).all()
    assert table["type_1_error"].isna().all()


def test_a_complete_response_keeps_its_treatment_effect():
    frame = simulate(200, visits=2, dropout=0.2, effect=4)
    study = study_of(frame, {"formula": "v1 ~ arm + v2"}, visits=[], baseline=None, imputation={"m": 5})
    table = simulate_study(ingest({"data": frame}, study).trial, study, Process(), 4, None, None, 1)
    assert row(table)["truth"] == pytest.approx(row(mp.analyze(frame, study).estimates)["estimate"], abs=0.15)


def test_simulated_values_keep_to_the_studys_bounds():
    frame = simulate(80)
    frame[["v1", "v2", "v3"]] = frame[["v1", "v2", "v3"]].clip(3, 8)
    study = study_of(frame, {}, imputation={"m": 3, "bounds": [3, 8]})
    assert not simulate_study(ingest({"data": frame}, study).trial, study, Process(), 3, None, None, 1)["failed"].any()
