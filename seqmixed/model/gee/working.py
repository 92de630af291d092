"""The working correlation, estimated as in geepack.

It minimises the squared gaps between the model's correlations and the products of Pearson
residuals over their mean square, summed over all pairs of rows within subjects.
"""

import numpy as np

from seqmixed.result import Array

ITERATIONS = 100
TOLERANCE = 1e-9  # the largest change of a linear predictor at which a fit has converged
_CERTAIN = 1e-9  # a variance below this share of the largest belongs to a mean at its limit
_LARGEST = 0.999
_START = np.linspace(-0.95, 0.95, 39)


def at_their_limit(variance: Array, seen: Array) -> Array:
    """Which of the rows ``seen`` are separated, from their variances. The last axis is rows.

    Once one mean is at its limit, so are those that follow it closely.
    """
    largest = (variance * seen).max(axis=-1, keepdims=True)
    certain = seen & (variance < _CERTAIN * np.clip(largest, 1e-5, 1))
    following = variance < 1e4 * (variance * certain).max(axis=-1, keepdims=True)
    return np.asarray(certain | (seen & following))


def correlations(structure: str | None, correlation: Array | float, lags: Array) -> Array:
    """The working correlation at these lags, which count visits."""
    if structure == "ar1":
        return np.asarray(correlation) ** lags
    return np.where(lags == 0, 1.0, 0.0 if structure is None else correlation)


def estimate_correlation(structure: str | None, products: Array, pairs: Array) -> Array:
    """By trial, from the sums of scaled products and the numbers of pairs (trials by lags from 1).

    The answer is kept where every subject's matrix is positive definite.
    """
    if structure is None or not pairs.shape[1]:
        return np.zeros(len(pairs))
    if structure != "ar1":
        mean = products.sum(axis=1) / np.maximum(pairs.sum(axis=1), 1)
        longest = pairs.shape[1] - (pairs[:, ::-1] > 0).argmax(axis=1)
        return np.clip(mean, -_LARGEST / longest, _LARGEST)
    lags = np.arange(1, pairs.shape[1] + 1)
    powers = _START[:, None] ** lags
    # Less a constant, the sum of squares is sum(pairs * rho^2lag - 2 * products * rho^lag).
    squares = pairs @ (powers**2).T - 2 * products @ powers.T
    rho = _START[::-1][squares[:, ::-1].argmin(axis=1), None]  # of equal ones, the positive
    for _ in range(30):  # Gauss-Newton steps
        slope = lags * rho ** (lags - 1)
        gap = ((products - pairs * rho**lags) * slope).sum(axis=1, keepdims=True)
        step = gap / np.maximum((pairs * slope**2).sum(axis=1, keepdims=True), 1e-12)
        rho = np.clip(rho + np.clip(step, -0.05, 0.05), -_LARGEST, _LARGEST)
        if np.abs(step).max() < 1e-12:
            break
    return np.where(pairs.any(axis=1), rho[:, 0], 0.0)
