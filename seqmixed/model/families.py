"""The distributions of an outcome, each with its canonical link."""

from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from seqmixed.result import Array

FamilyName: TypeAlias = Literal["normal", "binomial", "poisson"]
FAMILIES: tuple[str, ...] = get_args(FamilyName)
WORKING_STRUCTURES = ("compound-symmetry", "ar1")


def mean_of(family: str, predictor: Array) -> Array:
    """The mean that belongs to a linear predictor."""
    if family == "binomial":
        return special.expit(predictor)
    return np.exp(predictor) if family == "poisson" else predictor


def link_of(family: str, mean: Array) -> Array:
    """The linear predictor that belongs to a mean."""
    if family == "binomial":
        return special.logit(mean)
    return np.log(mean) if family == "poisson" else mean


def variance_of(family: str, mean: Array) -> Array:
    """The variance function, which is also the mean's derivative by the linear predictor."""
    if family == "binomial":
        return mean * (1 - mean)
    return mean if family == "poisson" else np.ones_like(mean)


def working_residuals(family: str, outcome: Array, predictor: Array) -> Array:
    """The residuals on the scale of the linear predictor."""
    mean = mean_of(family, predictor)
    return (outcome - mean) / variance_of(family, mean)


def ratios(estimate: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> dict[str, Array]:
    """The columns that show differences of logarithms as ratios."""
    with np.errstate(over="ignore"):
        values = np.exp(np.array([estimate, lower, upper], dtype=float))
    return dict(zip(("ratio", "ratio_lower", "ratio_upper"), values, strict=True))
