"""The noncentral t distribution as a normal deviate, accurate in both far tails.

With ``S`` the root of a chi-square variable over its degrees of freedom, the lower tail is the
mean of ``Phi(t S - shift)``. The smaller tail is integrated over ``log S`` in logarithms, by the
trapezoid rule on a grid that is fine at the integrand's single peak and widens away from it.
``scipy.stats.nct`` gives 0, 1 or NaN for tails that large effects in large samples reach.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from seqmixed.result import Array

_GRID = np.linspace(-1, 1, 129)
_CHUNK = 2_000


def z_of_noncentral_t(t: ArrayLike, df: ArrayLike, shift: ArrayLike) -> Array:
    """The normal deviate with the same lower tail as ``t``, at noncentrality ``shift``."""
    parts = np.broadcast_arrays(*(np.asarray(part, dtype=float) for part in (t, df, shift)))
    value, nu, centre = (part.ravel() for part in parts)
    side = np.where(value <= centre, 1.0, -1.0)
    z = np.empty(len(value))
    for start in range(0, len(z), _CHUNK):
        at = slice(start, start + _CHUNK)
        tail = _log_lower_tail(side[at] * value[at], nu[at], side[at] * centre[at])
        z[at] = side[at] * special.ndtri_exp(tail)
    return z.reshape(parts[0].shape)


def _peak(t: Array, df: Array, shift: Array) -> Array:
    """The ``log S`` at which the integrand is largest, by bisection on its slope."""
    u, step = np.zeros(len(t)), 32.0
    for _ in range(40):
        s = np.exp(u)
        hazard = np.sqrt(2 / np.pi) / special.erfcx((shift - t * s) / np.sqrt(2))
        step /= 2
        u += np.copysign(step, t * s * hazard + df * (1 - s * s))
    return u


def _log_lower_tail(t: Array, df: Array, shift: Array) -> Array:
    peak = _peak(t, df, shift)
    width = 1 / np.sqrt(df + (df + t * t) * np.exp(2 * peak))  # from a bound on the curvature
    reach = np.arcsinh((32 / df + 9 / np.sqrt(df)) / width)
    x = reach[:, None] * _GRID
    u = peak[:, None] + width[:, None] * np.sinh(x)
    logs = special.log_ndtr(t[:, None] * np.exp(u) - shift[:, None])
    logs += df[:, None] * (u - np.expm1(2 * u) / 2)
    top = logs.max(axis=1)
    area = (np.exp(logs - top[:, None]) * np.cosh(x)).sum(axis=1)
    half = df / 2
    constant = np.log(2) + half * (np.log(half) - 1) - special.gammaln(half)
    return constant + top + np.log(area * width * reach * (_GRID[1] - _GRID[0]))
