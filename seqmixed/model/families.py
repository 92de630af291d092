"""The distributions of an outcome, each with its canonical link."""

from typing import Literal, TypeAlias, get_args

import numpy as np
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


def variance_of(family: str, mean: Array) -> Array:
    """The variance function, which is also the mean's derivative by the linear predictor."""
    if family == "binomial":
        return mean * (1 - mean)
    return mean if family == "poisson" else np.ones_like(mean)


def working_residuals(family: str, outcome: Array, predictor: Array) -> Array:
    """The residuals on the scale of the linear predictor."""
    mean = mean_of(family, predictor)
    return (outcome - mean) / variance_of(family, mean)
