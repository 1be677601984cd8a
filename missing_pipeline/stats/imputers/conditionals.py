"""The models of chained equations. Each draws one variable's missing values, in b chains at once."""

import numpy as np

from missing_pipeline.stats.arrays import FitError, Floats, Integers
from missing_pipeline.stats.categorical import fit_categories, multinomial, proportional_odds
from missing_pipeline.stats.censoring import draw_beyond
from missing_pipeline.stats.linalg import COLLINEAR, dependent_columns, inverse_factor, restrict

_DONORS = 5


class Conditional:
    """`observed` holds the variable's values, or its codes."""

    def __init__(self, observed: Floats) -> None:
        self.observed = observed
        # Predictors that the observed subjects could not tell from the others in some chain.
        self.aliased: set[int] = set()

    def draw(self, seen: Floats, wanted: Floats, random: np.random.Generator) -> Floats:
        """Values (b, missing), from the predictors of the observed (b, k, n) and of the missing subjects."""
        raise NotImplementedError


class Linear(Conditional):
    """Bayesian linear regression (Rubin 1987, p. 167)."""

    def draw(self, seen: Floats, wanted: Floats, random: np.random.Generator) -> Floats:
        _, drawn, spread = self._posterior(seen, self.observed, random)
        mean = (drawn[:, None] @ wanted)[:, 0] + self.observed.mean()
        return np.asarray(mean + spread * random.standard_normal(mean.shape))

    def _posterior(self, seen: Floats, values: Floats, random: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """From values (n,) or (b, n): the estimate (b, k), a draw (b, k) and the drawn residual deviation (b, 1)."""
        response, gram = values - self.observed.mean(), seen @ seen.mT
        used = ~dependent_columns(gram)
        self.aliased |= set(np.flatnonzero(~used.all(0)).tolist())
        factor = inverse_factor(restrict(gram, used)) * used[:, None]
        projection = (factor @ (seen @ response[..., None]))[..., 0]
        total = np.vecdot(response, response)
        squares = total - np.vecdot(projection, projection)
        if (squares <= COLLINEAR * total).any():
            raise FitError("the other variables determine it exactly")
        spread = np.sqrt(squares / random.chisquare(seen.shape[2] - used.sum(1)))[:, None]
        shifted = projection + spread * random.standard_normal(projection.shape)
        return (projection[:, None] @ factor)[:, 0], (shifted[:, None] @ factor)[:, 0], spread


class CensoredLinear(Linear):
    """Censored regression: the values last drawn beyond a limit join the observed ones in the fit.

    `side` and `limit` run along the variable's missing cells, the side being 0 for one that is simply missing.
    """

    def __init__(self, observed: Floats, side: Integers, limit: Floats) -> None:
        super().__init__(observed)
        self._cells = np.flatnonzero(side)
        self._side, self._limit = side[self._cells], limit[self._cells]
        self._latest = self._limit

    def draw(self, seen: Floats, wanted: Floats, random: np.random.Generator) -> Floats:
        known = np.hstack([np.broadcast_to(v, (len(seen), v.shape[-1])) for v in (self.observed, self._latest)])
        _, drawn, spread = self._posterior(np.concatenate([seen, wanted[..., self._cells]], axis=2), known, random)
        mean = (drawn[:, None] @ wanted)[:, 0] + self.observed.mean()
        values: Floats = mean + spread * random.standard_normal(mean.shape)
        self._latest = draw_beyond(mean[:, self._cells], spread, self._limit, self._side, random)
        values[:, self._cells] = self._latest
        return values


class MeanMatching(Linear):
    """Takes the value of one of the five donors whose fitted means are nearest the drawn prediction."""

    def draw(self, seen: Floats, wanted: Floats, random: np.random.Generator) -> Floats:
        estimate, drawn, _ = self._posterior(seen, self.observed, random)
        fitted, predicted = (estimate[:, None] @ seen)[:, 0], (drawn[:, None] @ wanted)[:, 0]
        order = np.argsort(fitted, axis=1)
        ranked = np.take_along_axis(fitted, order, axis=1)
        donors, chains = min(_DONORS, len(self.observed)), np.arange(len(ranked))[:, None]
        place = np.array([np.searchsorted(row, target) for row, target in zip(ranked, predicted, strict=True)])
        # The nearest donors are a run in the sorted order. Slide it right while that brings it closer.
        last = len(self.observed) - donors
        start = np.clip(place - donors, 0, last)
        for _ in range(donors):
            beyond = ranked[chains, np.minimum(start + donors, len(self.observed) - 1)]
            start += (start < last) & (beyond - predicted < predicted - ranked[chains, start])
        chosen = start + random.integers(donors, size=start.shape)
        for chain in np.flatnonzero((ranked[:, 1:] == ranked[:, :-1]).any(1)):
            # With categorical predictors many donors tie, and each of them must have the same chance.
            row, value = ranked[chain], ranked[chain, chosen[chain]]
            chosen[chain] = random.integers(np.searchsorted(row, value), np.searchsorted(row, value, side="right"))
        return np.asarray(self.observed[order[chains, chosen]])


class Multinomial(Conditional):
    """Parameters are drawn from the normal approximation to their posterior."""

    _model = staticmethod(multinomial)
    _estimate: Floats | None = None

    def draw(self, seen: Floats, wanted: Floats, random: np.random.Generator) -> Floats:
        present, codes = np.unique(self.observed, return_inverse=True)
        if len(present) == 1:
            return np.full((len(wanted), wanted.shape[2]), present[0])
        self._estimate, factor = fit_categories(self._model, seen, codes, len(present), self._estimate)
        drawn = self._estimate + (random.standard_normal(self._estimate.shape)[:, None] @ factor)[:, 0]
        below = np.cumsum(self._model(drawn, wanted, len(present))[:, :-1], axis=1)
        return np.asarray(present[(random.random((len(wanted), 1, wanted.shape[2])) > below).sum(1)])


class Ordinal(Multinomial):
    _model = staticmethod(proportional_odds)


MODELS: dict[str, type[Conditional]] = {
    "linear": Linear,
    "pmm": MeanMatching,
    "logistic": Multinomial,
    "multinomial": Multinomial,
    "ordinal": Ordinal,
}
