"""Plots of who is missing, and of what was observed and imputed."""

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from missing_pipeline.report import drawing
from missing_pipeline.report.drawing import BLUE, GREEN, GREY, ORANGE, short
from missing_pipeline.stages.imputation.stage import Imputations
from missing_pipeline.stages.mechanism.dropout import risk_sets
from missing_pipeline.stages.trial import Trial

# A mean of fewer subjects would all but give away their values.
FEWEST = 3
MOST_PATTERNS = 20

_STATES = {
    "O": ("Observed", BLUE),
    "G": ("Gap", ORANGE),
    "D": ("Dropout", "#DDDDDD"),
    "P": ("Not due yet", "#FFFFFF"),
    "M": ("Missing", "#DDDDDD"),
    "C": ("Censored", GREEN),
}


def pattern_map(trial: Trial, patterns: pd.DataFrame) -> str:
    counts = (
        patterns.groupby("pattern")["subjects"].sum().sort_values(ascending=False, kind="stable").head(MOST_PATTERNS)
    )
    axes = drawing.canvas(0.2 * len(counts) + 0.9 + 0.4 * (len(counts) < 4), left=0.9, bottom=0.4)
    cells = [(x, y, letter) for y, pattern in enumerate(counts.index) for x, letter in enumerate(pattern)]
    boxes = [
        [(x - 0.47, y - 0.42), (x + 0.47, y - 0.42), (x + 0.47, y + 0.42), (x - 0.47, y + 0.42)] for x, y, _ in cells
    ]
    colours = [_STATES[letter][1] for _, _, letter in cells]
    axes.add_collection(PolyCollection(boxes, facecolors=colours, edgecolors=GREY, linewidths=0.4))
    names = trial.visits or trial.panel.names
    drawing.label_categories(axes, names)
    axes.set_yticks(range(len(counts)), [f"{count:,}" for count in counts])
    axes.set(xlim=(-0.5, len(names) - 0.5), ylim=(len(counts) - 0.5, -0.5), ylabel="Subjects")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    present = [state for letter, state in _STATES.items() if any(letter in pattern for pattern in counts.index)]
    handles = [Patch(facecolor=colour, edgecolor=GREY) for _, colour in present]
    drawing.legend(axes, handles, [name for name, _ in present])
    return drawing.svg(axes.figure)


def dropout_curves(trial: Trial) -> str:
    """Kaplan and Meier's estimate, in which a subject whose visit is not due yet is censored."""
    risks, arms = list(risk_sets(trial)), trial.panel.arms or ("All",)
    axes, handles = drawing.canvas(2.6), []
    for code in range(len(arms)):
        own = trial.panel.arm == code
        hazards = [risk.leaves[own].sum() / max((risk.leaves | risk.stays)[own].sum(), 1) for risk in risks]
        remaining = 100 * np.cumprod([1.0, *(1 - hazard for hazard in hazards)])
        handles += axes.plot(remaining, drawstyle="steps-post", **drawing.series(code))
    drawing.label_categories(axes, ["Start", *(trial.visits[risk.visit] for risk in risks)])
    axes.set(xlabel="Visit", ylabel="Still on study (%)")
    drawing.legend(axes, handles, arms)
    return drawing.svg(axes.figure)


def mean_profiles(trial: Trial, imputations: Imputations) -> str:
    panel, arms = trial.panel, trial.panel.arms or ("All",)
    imputed = sum(block.sum(0) for block in imputations.blocks) / imputations.m + np.zeros(panel.cells)
    axes, handles = drawing.canvas(3.0), []
    for code in range(len(arms)):
        observed, filled = [], []
        for j in range(panel.first_visit, len(panel.names)):
            seen = panel.values[(panel.arm == code) & ~panel.missing[:, j], j]
            drawn = imputed[panel.cells_of(j)][panel.arm[panel.missing_rows[j]] == code]
            observed.append(seen.mean() if len(seen) >= FEWEST else np.nan)
            filled.append(drawn.mean() if len(drawn) >= FEWEST else np.nan)
        handles += axes.plot(observed, **drawing.series(code))
        axes.plot(filled, linestyle="--", markerfacecolor="white", **drawing.series(code))
    handles += [Line2D([], [], color=GREY, marker="o"), Line2D([], [], color=GREY, marker="o", ls="--", mfc="white")]
    drawing.label_categories(axes, trial.visits)
    axes.set(xlabel="Visit", ylabel=f"Mean {short(trial.outcome, 24)}")
    drawing.legend(axes, handles, [*arms, "Observed", "Imputed"])
    return drawing.svg(axes.figure)
