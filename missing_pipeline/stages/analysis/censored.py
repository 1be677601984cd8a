"""Which analyses can use values that lie beyond a detection limit."""

import numpy as np

from missing_pipeline import notices
from missing_pipeline.errors import InputError
from missing_pipeline.stages.analysis.context import Context
from missing_pipeline.stages.analysis.observed import used_names
from missing_pipeline.stages.analysis.targets import Target, formula_of, visits_of
from missing_pipeline.stages.imputation.plan import Plan
from missing_pipeline.study.analysis import Analysis


def check_censoring(context: Context, analysis: Analysis) -> None:
    """Refuse a method that would take censored values as missing at random, and say where they are left out."""
    trial, names = context.trial, context.names
    censored = Plan.of(trial, events=analysis.events).panel.censored
    named = used_names(analysis, Target(formula_of(analysis, names)))
    own = {place for visit in visits_of(analysis, names) for name in named if (place := names.place(name, visit)) >= 0}
    count = int(censored[:, sorted(own)].sum())
    honours = analysis.missing in ("impute", "likelihood") and analysis.model != "mmrm"
    if honours or analysis.missing == "complete_case":
        if count:
            part = "the complete-case result beside it" if honours else "it"
            notices.warn(
                f"Analysis '{analysis.name}': {part} leaves out {count} values that are beyond a detection limit. "
                "They are not missing at random, so that result may be badly biased."
                + ("" if honours else " Use missing: likelihood or impute.")
            )
        return
    # These read other columns than the formula's.
    if analysis.missing in ("buck", "iterated_buck"):
        own |= {j for j, role in enumerate(trial.roles) if role != "variable"}
    elif analysis.missing == "conditional_mean":
        own = set(range(len(trial.roles)))
    elif analysis.missing == "locf" or analysis.model == "mmrm":
        own |= {*range(trial.panel.first_visit, len(trial.roles)), *trial.adjusted_for}
    for j in sorted(own & set(np.flatnonzero(censored.any(0)).tolist())):
        method = "an MMRM" if analysis.model == "mmrm" else f"missing: {analysis.missing}"
        raise InputError(
            f"the {trial.panel.describe(j)} has values beyond a detection limit, which {method} would take as "
            "missing at random. Use missing: impute, or model: ancova or linear with missing: likelihood."
        )
