"""Normal statistics that cross a bound as often as noncentral t and F statistics do.

Bounds are normal deviates, which the real test turns into t or F values of the same level.
"""

import numpy as np
from scipy import stats
from scipy.optimize import brentq

from seqmixed.boundary.tails import f_of_z, t_of_z, z_of_tail


def t_shrinkage(mean: float, boundary: float, df: float) -> float:
    """The factor on a positive mean at which a normal crosses the boundary as often as t does."""
    if np.isinf(df) or np.isinf(boundary):
        return 1.0
    critical = float(t_of_z(boundary, df))
    approximate = 1 / np.sqrt(1 + critical**2 / (2 * df))
    if mean < 1e-3 or abs(mean * approximate - boundary) > 5:  # where scipy's tails are unsure
        return float(approximate)
    return float((boundary - z_of_tail(stats.nct.sf(critical, df, mean))) / mean)


def f_shrinkage(noncentrality: float, boundary: float, rank: int, df: float) -> float:
    """The factor on the effects at which a chi-square crosses the boundary as often as F does."""
    if np.isinf(df) or np.isinf(boundary) or not 1e-3 < noncentrality < 1e3:
        return 1.0
    power = stats.ncf.sf(f_of_z(boundary, rank, df), rank, df, noncentrality)
    critical = rank * f_of_z(boundary, rank, np.inf)

    def gap(factor: float) -> float:
        return stats.ncx2.sf(critical, rank, factor**2 * noncentrality) - power

    return brentq(gap, 1e-3, 1) if gap(1e-3) < 0 < gap(1) else 1.0


def deviate_below(mean: float, bound: float, df: float) -> float:
    """The normal deviate of the chance that t, with this noncentrality, falls below the bound."""
    mirrored = bound if mean >= 0 else -bound
    return bound - mean * t_shrinkage(abs(mean), mirrored, df)
