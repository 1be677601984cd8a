"""One entry of `analyses:`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from missing_pipeline.formula.parse import Formula, parse_expression, parse_formula
from missing_pipeline.study.base import Label, Labels, Number, Settings
from missing_pipeline.study.covariate_methods import LEAST_SQUARES, MIXED, WEIGHTED, LeastSquares
from missing_pipeline.study.imputation import Method

Assumption = Literal["mar", "jump_to_reference", "copy_reference", "copy_increments", "last_mean"]
Missing = Literal["impute", "complete_case", "locf", "conditional_mean", "likelihood", LeastSquares]

_GENERALISED = ("logistic", "poisson", "gamma")
_BY_FORMULA = ("linear", *_GENERALISED, "additive")

# The values of `missing` that each option has a meaning for. Elsewhere it is refused, never ignored.
_FILLED = ("impute", "conditional_mean")
_ROWS = ("impute", "complete_case", "locf")
_APPLIES = {
    "assume": _FILLED,
    "delta": _FILLED,
    "tipping_point": _FILLED,
    "method": ("impute",),
    "joint_tests": _ROWS,
    "standard_errors": (*_ROWS, *WEIGHTED),
    "weights": (*_ROWS, "conditional_mean"),
    "resampling": ("conditional_mean", *LEAST_SQUARES),
    "resamples": ("conditional_mean", *LEAST_SQUARES),
    "repair": MIXED,
}


class Analysis(Settings):
    """A model, and how it deals with missing values."""

    name: Label
    """Names the analysis in `estimates`."""
    model: Literal["ancova", "mmrm", "linear", "logistic", "poisson", "gamma", "additive"] = "ancova"
    """ancova and mmrm use the study's arm, baseline and covariates. The others take `formula`."""
    formula: str | None = None
    """Such as `y ~ arm + baseline`. One that names the outcome is fitted at each visit."""
    missing: Missing = "impute"
    """How missing values are dealt with."""
    visits: Labels = ()
    """Report these visits only."""
    method: Method | None = None
    """Impute for this analysis by another method than the study's."""
    assume: Assumption | Literal["retrieved_dropout"] = "mar"
    """What happens after dropout, for subjects who have no assumption in the events table."""
    events: Literal["apply", "discard", "ignore"] = "apply"
    """Apply the events table, also discard the values observed after an event, or ignore the table."""
    delta: dict[Label, Number | dict[Label, Number]] = Field(default_factory=dict)
    """Added to values imputed after dropout: by arm, or by arm and visit."""
    cumulative: bool = False
    """Deltas add up over the visits since dropout."""
    tipping_point: Annotated[dict[Label, tuple[Number, Number]], Field(max_length=2)] = Field(default_factory=dict)
    """The range of deltas to search, for one arm or two."""
    weights: str | None = None
    """A column or expression of weights, inversely proportional to the variance."""
    standard_errors: Literal["model", "sandwich", "hc0", "hc1", "hc2", "hc3", "approximate"] = "model"
    """`sandwich` is HC3. `approximate` replaces the bootstrap by Little's weighted sums of squares."""
    subgroups: Labels = ()
    """Also fit the model within each level of these columns."""
    confidence: Annotated[float, Field(ge=0.5, lt=1)] = 0.95
    """The level of the intervals; one minus it is the level of the tests."""
    alternative: Literal["two_sided", "less", "greater"] = "two_sided"
    """The direction in which a treatment contrast is tested."""
    margin: Annotated[Number, Field(gt=0)] | None = None
    """The non-inferiority margin: a difference, a risk difference, or for poisson and gamma a ratio."""
    joint_tests: Labels = ()
    """Terms whose coefficients are tested together. Join several with +."""
    df: Literal["satterthwaite", "kenward_roger"] = "satterthwaite"
    """The small-sample method of an MMRM."""
    resampling: Literal["jackknife", "bootstrap"] = "jackknife"
    """Where the standard errors of conditional mean imputation come from."""
    resamples: Annotated[int, Field(ge=20, le=100_000)] = 1000
    """The number of bootstrap samples."""
    repair: Literal["first_order", "zero_order"] = "first_order"
    """How a mixed estimator fills in covariates: from the other covariates, or by their means."""
    knots: Annotated[int, Field(ge=4, le=50)] = 10
    """The most knots of each smooth in an additive model."""

    @model_validator(mode="before")
    @classmethod
    def _implied(cls, data: Any) -> Any:
        if isinstance(data, dict):
            model = data.get("model") or ("linear" if data.get("formula") else "ancova")
            data = data | {"model": model, "name": data.get("name") or model}
            if model == "mmrm" and data.get("missing") is None:
                data["missing"] = "likelihood"
            if data.get("missing") in LEAST_SQUARES and data.get("standard_errors") != "approximate":
                data["resampling"] = data.get("resampling") or "bootstrap"
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        cause = "model: mmrm" if self.model == "mmrm" else f"missing: {self.missing}"
        problems = [
            f"`{key}` has no effect with {cause}. Remove it."
            for key in self.changed(*_APPLIES)
            if self.missing not in _APPLIES[key]
        ]
        problems += [message for wrong, message in self._rules() + self._covariate_rules() if wrong]
        if problems:
            raise ValueError("\n".join(problems))
        return self

    def _rules(self) -> list[tuple[object, str]]:
        by_formula, linear = self.model in _BY_FORMULA, self.model in ("ancova", "linear")
        return [
            (by_formula and not self.formula, f"model: {self.model} needs a `formula`."),
            (self.formula and not by_formula, f"model: {self.model} takes no `formula`. Use model: linear."),
            (self.parsed and self.parsed.smooths and self.model != "additive", "s(...) needs model: additive."),
            (
                self.model == "mmrm" and self.missing != "likelihood",
                "An MMRM is fitted to the observed data by likelihood. Remove `missing`.",
            ),
            (self.changed("df") and self.model != "mmrm", "`df` goes with model: mmrm."),
            (
                self.missing == "conditional_mean" and not linear,
                "Conditional means are valid for model: ancova or linear only. Use missing: impute.",
            ),
            (
                self.missing == "conditional_mean" and self.changed("resamples") and self.resampling != "bootstrap",
                "`resamples` goes with resampling: bootstrap.",
            ),
            (self.cumulative and not (self.delta or self.tipping_point), "`cumulative` needs a delta to add up."),
            (
                any(low >= high for low, high in self.tipping_point.values()),
                "A tipping_point range is [low, high], with low below high.",
            ),
            (
                self.margin and self.alternative == "two_sided",
                "`margin` needs the direction of benefit: alternative: less or greater.",
            ),
            (
                self.margin and self.model == "logistic" and self.margin >= 1,
                "A logistic model's margin is a risk difference, such as 0.1.",
            ),
            (
                self.margin and self.model in ("poisson", "gamma") and self.margin <= 1,
                f"A {self.model} model's margin is a ratio above 1, such as 1.25.",
            ),
            (self.weights and not self.weight_columns, "`weights` names no column."),
        ]

    def _covariate_rules(self) -> list[tuple[object, str]]:
        """For additive models, and the methods that fit without imputing."""
        method, additive, approximate = self.missing, self.model == "additive", self.standard_errors == "approximate"
        by_squares, adjusted, formula = method in LEAST_SQUARES, method == "weighted_adjusted", self.parsed
        return [
            (
                (by_squares or method == "likelihood") and not adjusted and self.model in _GENERALISED,
                f"missing: {method} is for a linear model. Use missing: impute or weighted_adjusted.",
            ),
            (
                adjusted and self.model in ("ancova", "linear"),
                "For a linear model, weighted_adjusted is missing: iterated_buck. Use that.",
            ),
            (
                adjusted and self.model == "logistic" and self.margin,
                "weighted_adjusted gives no risk difference for `margin` to apply to. Use missing: impute.",
            ),
            (by_squares and formula and not formula.intercept, f"missing: {method} needs the formula's intercept."),
            (
                by_squares and not approximate and self.resampling != "bootstrap",
                f"missing: {method} takes its standard errors from the bootstrap. Remove `resampling`.",
            ),
            (
                by_squares and approximate and self.changed("resampling", "resamples"),
                "standard_errors: approximate draws no samples. Remove `resampling` and `resamples`.",
            ),
            (
                method in (*_ROWS, *WEIGHTED)
                and self.changed("standard_errors")
                and approximate != (method in WEIGHTED),
                f"standard_errors: approximate, and no other, goes with missing: {', '.join(WEIGHTED)}.",
            ),
            (additive and method not in _ROWS, f"model: additive takes missing: {', '.join(_ROWS)}."),
            (
                additive and formula and not (formula.smooths and formula.intercept),
                "model: additive needs an intercept and a smooth, as in y ~ arm + s(age).",
            ),
            *(
                (additive, f"`{key}` is not available with model: additive. Remove it.")
                for key in self.changed("joint_tests", "tipping_point", "standard_errors")
            ),
            (self.changed("knots") and not additive, "`knots` goes with model: additive."),
        ]

    @property
    def parsed(self) -> Formula | None:
        return parse_formula(self.formula) if self.formula else None

    @property
    def weight_columns(self) -> tuple[str, ...]:
        return parse_expression(self.weights).names if self.weights else ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the analysis itself names."""
        named = self.parsed.names if self.parsed else ()
        return tuple(dict.fromkeys((*named, *self.weight_columns, *self.subgroups)))
