"""The limits of Wald's sequential probability ratio test."""

import numpy as np
from numpy.typing import ArrayLike

from seqmixed.result import Array


def wald_limits(alpha: ArrayLike, beta: ArrayLike) -> tuple[Array, Array]:
    """The lower and upper limit on the log likelihood ratio, for these two error rates."""
    alpha, beta = np.asarray(alpha), np.asarray(beta)
    return np.log(beta / (1 - alpha)), np.log((1 - beta) / alpha)


def crossing(log_ratio: Array, lower: float, upper: float) -> Array:
    """1 at or above the upper limit, -1 at or below the lower, and otherwise (or for NaN) 0."""
    return (log_ratio >= upper).astype(int) - (log_ratio <= lower)
