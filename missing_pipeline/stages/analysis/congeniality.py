"""Cautions where an analysis asks for something that the imputation model does not hold."""

from itertools import product

from missing_pipeline import notices
from missing_pipeline.formula.parse import Term, term_name
from missing_pipeline.stages.analysis.context import Context
from missing_pipeline.stages.analysis.datasets import ARM, EXTRA, Names
from missing_pipeline.stages.analysis.targets import formula_of, visits_of
from missing_pipeline.study.analysis import Analysis

_EFFECT = "Imputed values ignore it, which pulls its estimate towards zero"


def warn_of_gaps_in_model(context: Context, analysis: Analysis, method: str) -> None:
    names, trial = context.names, context.trial
    formula, by_arm = formula_of(analysis, names), context.study.imputation.covariance == "by_arm"

    def warn(what: str, remedy: str) -> None:
        notices.warn(f"Analysis '{analysis.name}' uses {what}, which the imputation model lacks. {_EFFECT}. {remedy}")

    for name in analysis.columns:
        if names.place(name) == EXTRA:
            warn(f"'{name}'", "List it under `auxiliary`.")
    for term in formula.terms:
        places = {names.place(name) for factor in term for name in factor.names}
        if len(term) > 1 and len(places) > 1 and not (by_arm and ARM in places and len(places) == 2):
            remedy = "Set covariance: by_arm." if ARM in places else "Add the product to the data, under `auxiliary`."
            warn(f"the interaction '{term_name(term)}'", remedy)
        elif len(term) == 1 and _is_curved(term, names):
            warn(f"the non-linear term '{term_name(term)}'", "Add it to the data as a column, under `auxiliary`.")
    for smooth in formula.smooths:
        warn(f"the curve of 's({smooth.text})'", "Add the square of its variable to the data, under `auxiliary`.")
    if analysis.subgroups and len(trial.panel.arms) > 1 and not by_arm:
        warn("the interaction of the arm with its subgroups", "Set covariance: by_arm.")
    if method in ("antedependence", "zhang") and analysis.formula:
        first = trial.panel.first_visit
        for visit, late, early in product(visits_of(analysis, names), formula.response.names, formula.predictors):
            late_place, early_place = names.place(late, visit), names.place(early, visit)
            if min(late_place, early_place) >= first and trial.baseline not in (late_place, early_place):
                lags = context.order().likeliest[max(late_place, early_place) - first]
                if abs(late_place - early_place) > lags:
                    notices.warn(
                        f"Analysis '{analysis.name}' relates '{late}' to '{early}', which are further apart than the "
                        f"imputation model's order of {lags}. Their association is imputed only through the visits "
                        "between them. Set order: unstructured if it is of interest."
                    )


def _is_curved(term: Term, names: Names) -> bool:
    factor, panel = term[0], names.trial.panel
    continuous = [name for name in factor.names if (j := names.place(name)) >= 0 and not panel.levels[j]]
    return not factor.is_linear_in(continuous)
