"""The least-squares methods for missing covariates, by the settings that each takes."""

from typing import Literal, get_args

Little = Literal["buck", "iterated_buck", "fitted_least_squares", "weighted_least_squares", "combined_least_squares"]
Biased = Literal[
    "weighted_adjusted",
    "available_case",
    "zero_order",
    "first_order",
    "modified_first_order",
    "nearest_neighbour",
    "mixed",
    "weighted_mixed",
]
LeastSquares = Literal[Little, Biased]

BIASED: tuple[str, ...] = get_args(Biased)
LEAST_SQUARES: tuple[str, ...] = get_args(LeastSquares)
# Those for which Little (6.3) gives approximate standard errors.
WEIGHTED = ("iterated_buck", "weighted_least_squares", "combined_least_squares")
MIXED = ("mixed", "weighted_mixed")
