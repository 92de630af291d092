"""How unevenly simulated trials shared their subjects (Cerutti 1998, section 4.1).

Both measures are functions of two averages over the trials. Each takes those averages and their
2 by 2 Monte Carlo covariance, and returns the measure with its error by the delta method.
"""

import numpy as np

from seqmixed.result import Array

_NO_SPREAD = 1e-4  # below this many subjects, a standard deviation is rounding error


def averages(first: Array, second: Array) -> tuple[Array, Array]:
    """The averages of two values per trial, and the covariance of those averages."""
    values = np.array([first, second], float)
    return values.mean(axis=1), np.cov(values, ddof=0) / len(first)


def relative_difference(means: Array, cov: Array) -> tuple[float, float]:
    """RD of equation (4.1.7), from the better arm's excess of subjects and the subjects in all.

    It is the ratio of the two averages, as in Cerutti's tables.
    """
    excess, total = means
    ratio = excess / total
    return float(ratio), _error(np.array([1, -ratio]) / total, cov)


def spread(means: Array, cov: Array) -> tuple[float, float]:
    """The standard deviation of a count, from the count and its square."""
    mean, mean_square = means
    sd = float(np.sqrt(max(mean_square - mean**2, 0)))
    if sd <= _NO_SPREAD:
        return sd, 0.0
    return sd, _error(np.array([-mean, 0.5]) / sd, cov)


def _error(gradient: Array, cov: Array) -> float:
    return float(np.sqrt(max(gradient @ cov @ gradient, 0)))
