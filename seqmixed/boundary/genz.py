"""Exit probabilities of several statistics, by Genz's (1992) separation of variables.

A look's exit is split into the disjoint events "statistic h is the first to cross now". That
statistic is integrated first, so its tail is exact and the quasi-Monte Carlo points only
estimate a conditional probability: tiny levels keep their relative accuracy. Every array has a
leading axis of trials.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from seqmixed.boundary.tails import FARTHEST, t_of_z
from seqmixed.result import Array

_DEPENDENT = 1e-10  # a conditional variance below this is zero
_BLOCK = 2**16  # trials times points held at once, to stay in the cache


@lru_cache(maxsize=8)
def _sobol(dimensions: int, points: int) -> Array:
    scale = 2.0**30
    digits = (qmc.Sobol(dimensions, scramble=False).random(points).T * scale).astype(np.uint64)
    # A fixed digital shift from a bit generator's raw stream is the same in every version.
    shift = np.random.PCG64(1998).random_raw(dimensions) >> np.uint64(34)
    return ((digits ^ shift[:, None]) + 0.5) / scale


def sobol(dimensions: int, points: int) -> Array:
    """One fixed, digitally shifted Sobol set, with a row for each dimension."""
    return _sobol(-(-dimensions // 32) * 32, points)[:dimensions]


def semidefinite_factor(correlation: Array) -> Array:
    """Cholesky factors, with a zero column for each variable that earlier ones determine."""
    try:
        factor = np.linalg.cholesky(correlation)
        if np.einsum("...ii->...i", factor).min() ** 2 > _DEPENDENT:
            return factor
    except np.linalg.LinAlgError:
        pass
    factor = np.zeros_like(correlation)
    for i in range(correlation.shape[-1]):
        rest = correlation[:, i:, i] - (factor[:, i:, :i] @ factor[:, i, :i, None])[..., 0]
        free = rest[:, :1] > _DEPENDENT
        factor[:, i:, i] = np.where(free, rest / np.sqrt(np.where(free, rest[:, :1], 1)), 0)
    return factor


class Event:
    """The first of ``order`` crosses upwards while the other variables stay within limits."""

    def __init__(self, correlation: Array, order: Array) -> None:
        self.order = order
        self.factor = semidefinite_factor(correlation[:, order[:, None], order])
        # A dependent variable becomes one more limit on the last free variable it involves.
        involved = np.abs(self.factor) > 1e-7
        anchors = len(order) - 1 - np.argmax(involved[..., ::-1], axis=-1)
        if (anchors == anchors[0]).all():
            self.anchors, self.kind = anchors[:1], np.zeros(len(anchors), int)
        else:
            self.anchors, kind = np.unique(anchors, axis=0, return_inverse=True)
            self.kind = kind.ravel()

    def probability(
        self, trials: Array, low: Array, high: Array, points: int, scales: "Scales | None"
    ) -> Array:
        """For the chosen trials, given their limits on every variable as normal deviates."""
        low, high = low[:, self.order], high[:, self.order]
        result = special.ndtr(-high[:, 0])
        if len(self.order) == 1:
            return result
        for rows, anchors in self._blocks(trials, points):
            limits = np.stack([low[rows], high[rows]])
            limits[1, :, 0] = np.clip(limits[1, :, 0], -FARTHEST, FARTHEST)
            scale = weight = None
            if scales is not None:
                limits, scale, weight = scales.tilted(trials[rows], limits, points)
            inside = _inside(self.factor[trials[rows]], anchors, limits, points, scale)
            result[rows] *= np.average(inside, axis=1, weights=weight)
        return result

    def _blocks(self, trials: Array, points: int) -> Iterator[tuple[Array, Array]]:
        step = max(_BLOCK // points, 1)
        for kind, anchors in enumerate(self.anchors):
            rows = np.flatnonzero(self.kind[trials] == kind)
            for first in range(0, len(rows), step):
                yield rows[first : first + step], anchors


class Scales:
    """The common denominator that makes normal statistics multivariate t, for each trial."""

    def __init__(self, df: Array) -> None:
        self.df = df
        self._chi_square: dict[int, Array] = {}

    def tilted(self, trials: Array, limits: Array, points: int) -> tuple[Array, Array, Array]:
        """Limits on the t scale, then denominators and weights given that the first crosses."""
        if points not in self._chi_square:
            distinct, index = np.unique(self.df, return_inverse=True)
            quantiles = 2 * special.gammaincinv(distinct[:, None] / 2, sobol(1, points))
            self._chi_square[points] = quantiles[index]
        df = self.df[trials, None]
        limits = np.clip(t_of_z(limits, df), -1e100, 1e100)
        first = limits[1, :, :1]
        tilt = np.maximum(first, 0) ** 2
        scale = np.sqrt(self._chi_square[points][trials] / (df + tilt))
        return limits, scale, np.exp(special.log_ndtr(-first * scale) + tilt * scale**2 / 2)


def _inside(
    factor: Array, anchors: Array, limits: Array, points: int, scale: Array | None
) -> Array:
    """At each point, the probability that the others stay inside, given that the first crosses."""
    free = np.flatnonzero(anchors == np.arange(len(anchors)))
    factor = factor[:, :, free]
    uniform = sobol(len(free) + 1, points)[0 if scale is None else 1 :]
    values = np.empty((len(factor), len(free), points))
    inside = np.ones((len(factor), points))
    for column, variable in enumerate(free):
        rows = np.flatnonzero(anchors == variable)
        low, high = limits[:, :, rows, None] * (1.0 if scale is None else scale[:, None])
        slope = factor[:, rows, column, None]
        if column == 0:
            tail = special.ndtr(-np.minimum(high[:, 0], FARTHEST))
            values[:, 0] = -special.ndtri(np.maximum(uniform[0] * tail, 1e-320))
            twins = slope[:, 1:] * values[:, :1]
            inside *= ((low[:, 1:] < twins) & (twins < high[:, 1:])).all(axis=1)
            continue
        centre = factor[:, rows, :column] @ values[:, :column]
        low, high = (low - centre) / slope, (high - centre) / slope
        if len(rows) > 1:
            low, high = np.where(slope > 0, low, high), np.where(slope > 0, high, low)
        start = special.ndtr(low.max(axis=1))
        width = np.maximum(special.ndtr(high.min(axis=1)) - start, 0)
        inside *= width
        if column + 1 < len(free):
            level = np.clip(start + uniform[column] * width, 1e-300, 1 - 1e-16)
            values[:, column] = special.ndtri(level)
    return inside
