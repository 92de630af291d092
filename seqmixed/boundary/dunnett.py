"""Dunnett's (1955) p-value of the largest of several comparisons with one control.

The comparisons share the control's error, so given that error they are independent, and one
integral over it serves any number of them. P-values are returned as normal deviates.
"""

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from seqmixed.boundary.tails import FARTHEST, z_of_tail
from seqmixed.result import Array

_STEP = 0.2  # of the trapezoid rule, which converges geometrically on such integrands
_NODES = np.arange(-40, 41) * _STEP
_HIGHEST = (
    0.99  # loading; a higher one would need a finer rule, and a lower one is on the safe side
)
_TABLE = np.concatenate([np.arange(-8, 8, 0.25), np.arange(8, FARTHEST + 1, 1.5)])


def loadings(correlation: Array, present: Array) -> Array:
    """By trial and comparison, its correlation with the error that the ``present`` ones share.

    For independent arms, the product of two loadings is the comparisons' correlation. Covariates
    disturb that slightly. The loadings are then lowered until no product exceeds its correlation,
    which by Slepian's inequality can only raise a p-value.
    """
    size = present.shape[1]
    pairs = present[:, :, None] & present[:, None] & ~np.eye(size, dtype=bool)
    logs = np.where(pairs, np.log(np.clip(correlation, 1e-12, 1)), 0)
    count = present.sum(axis=1, keepdims=True)
    # Least squares for log r_ij = l_i + l_j. Two comparisons get equal loadings.
    own = logs.sum(axis=2)
    total = own.sum(axis=1, keepdims=True) / np.maximum(2 * (count - 1), 1)
    fitted = np.where(count > 2, (own - total) / np.maximum(count - 2, 1), own / 2)
    fitted = np.minimum(fitted, np.log(_HIGHEST))
    excess = np.where(pairs, fitted[:, :, None] + fitted[:, None] - logs, 0).max(axis=(1, 2))
    return np.exp(fitted - excess[:, None] / 2) * present


def dunnett_deviate(largest: Array, loading: Array, members: Array) -> Array:
    """By trial, the deviate of the probability that any of the ``members`` passes ``largest``.

    ``loading`` and ``members`` are trials by comparisons, and ``loading`` may have one row for all
    trials. With no member the p-value is 1.
    """
    count = members.sum(axis=1)
    deviate = np.where(count > 0, largest, -FARTHEST)
    several = np.flatnonzero(count > 1)
    if len(loading) > 1 or len(several) <= len(_TABLE):
        own = np.broadcast_to(loading, members.shape)[several]
        deviate[several] = _integral(largest[several], own, members[several])
        return deviate
    # Many trials with one correlation: a table for each set of members is quicker.
    codes = members[several] @ (1 << np.arange(members.shape[1]))
    for code in np.unique(codes):
        rows = several[codes == code]
        table = _integral(_TABLE, loading, members[rows[:1]])
        deviate[rows] = CubicSpline(_TABLE, table)(np.maximum(largest[rows], _TABLE[0]))
    return deviate


def _integral(largest: Array, loading: Array, members: Array) -> Array:
    """The integral over the shared error, on nodes about its likeliest value."""
    count = members.sum(axis=1)
    centre = largest * (loading * members).sum(axis=1) / count
    shared = centre[:, None] + _NODES  # trials by nodes
    log_none = np.zeros(shared.shape)  # of the probability that no member passes
    for column in np.flatnonzero(members.any(axis=0)):
        own = loading[:, column, None]
        distance = (largest[:, None] - own * shared) / np.sqrt(1 - own**2)
        log_none += special.log_ndtr(distance) * members[:, column, None]
    weight = _STEP * np.exp(-(shared**2) / 2) / np.sqrt(2 * np.pi)
    passes = -(weight * np.expm1(log_none)).sum(axis=1)
    stays = (weight * np.exp(log_none)).sum(axis=1)
    deviate = np.where(passes < 0.5, z_of_tail(passes), -z_of_tail(stays))
    return np.clip(deviate, -FARTHEST, largest)
