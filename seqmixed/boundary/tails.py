"""Carry a nominal level between the normal, t, chi-square and F distributions.

Boundaries are kept as the normal deviate with the same upper tail probability. The quantiles
come from the incomplete beta function of the tail itself: ``scipy.stats.f.isf`` can form
``1 - p``, which loses the levels of early looks.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from seqmixed.result import Array

FARTHEST = 37.5  # the normal tail underflows beyond this
_NORMAL_DF = 1e8  # more degrees of freedom than this count as infinite


def z_of_tail(tail: ArrayLike) -> Array:
    """The normal deviate with this upper tail probability."""
    return -special.ndtri(np.clip(tail, 0.0, 1.0))


def _f_of_tail(tail: Array, rank: int, df: ArrayLike) -> Array:
    finite = np.minimum(df, _NORMAL_DF)
    x = special.betaincinv(finite / 2, rank / 2, tail)
    with np.errstate(divide="ignore", over="ignore"):
        exact = finite * (1 - x) / (rank * x)
    return np.where(finite < _NORMAL_DF, exact, special.chdtri(rank, tail) / rank)


def f_of_z(z: ArrayLike, rank: int, df: ArrayLike) -> Array:
    """The F value whose upper tail equals that of ``z``; chi-square / rank at infinite ``df``."""
    return _f_of_tail(special.ndtr(-np.asarray(z)), rank, df)


def z_of_f(f: ArrayLike, rank: int, df: ArrayLike) -> Array:
    """The inverse of `f_of_z`, kept finite."""
    finite = np.minimum(df, _NORMAL_DF)
    f = np.maximum(f, 0.0)
    tail = np.where(
        finite < _NORMAL_DF, special.fdtrc(rank, finite, f), special.chdtrc(rank, rank * f)
    )
    return np.clip(z_of_tail(tail), -FARTHEST, FARTHEST)


def t_of_z(z: ArrayLike, df: ArrayLike) -> Array:
    """The t value whose tail equals that of ``z``."""
    z = np.asarray(z, dtype=float)
    size = np.sqrt(_f_of_tail(2 * special.ndtr(-np.abs(z)), 1, df))
    return np.where(np.asarray(df) < _NORMAL_DF, np.copysign(size, z), z)


def z_of_t(t: ArrayLike, df: ArrayLike) -> Array:
    """The inverse of `t_of_z`, kept finite."""
    t = np.asarray(t, dtype=float)
    finite = np.minimum(df, _NORMAL_DF)
    z = np.copysign(z_of_tail(special.stdtr(finite, -np.abs(t))), t)
    return np.clip(np.where(finite < _NORMAL_DF, z, t), -FARTHEST, FARTHEST)
