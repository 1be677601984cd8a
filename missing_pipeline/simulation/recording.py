"""From a complete simulated trial to the data that a cut of it would hold."""

from dataclasses import replace

import numpy as np

from missing_pipeline.simulation.events import Events
from missing_pipeline.simulation.missingness import Missingness, Process
from missing_pipeline.stages.trial import Trial
from missing_pipeline.stats.censoring import ABOVE, BELOW, Censoring
from missing_pipeline.stats.panel import Panel


class Recording:
    """Applies the observed trial's detection limits, missingness and events."""

    def __init__(self, trial: Trial, process: Process) -> None:
        self._limits = trial.panel.censoring.limits if trial.panel.censoring else None
        # Leaving may depend on what was recorded, which for a censored value is its limit.
        self._missingness = Missingness(trial.analysing(trial.panel.at_limits()), process)
        self._events = Events(trial, trial.events) if trial.events else None

    def draw(self, trial: Trial, random: np.random.Generator) -> Trial:
        panel = self._censored(trial.panel)
        missing, ongoing = self._missingness.draw(panel.at_limits(), random)
        values = np.asfortranarray(np.where(missing, np.nan, panel.values))
        panel = replace(panel, values=values, censoring=panel.censoring and panel.censoring.without(missing))
        trial = replace(trial, panel=panel, ongoing=ongoing)
        return replace(trial, events=self._events.draw(trial, random)) if self._events else trial

    def _censored(self, panel: Panel) -> Panel:
        if self._limits is None:
            return panel
        lower, upper = self._limits.T
        side = np.select([panel.values <= lower, panel.values >= upper], [BELOW, ABOVE], 0)
        values = np.asfortranarray(np.where(side, np.nan, panel.values))
        return replace(panel, values=values, censoring=Censoring.of(side, self._limits))
