"""Exit probabilities of several statistics, by Genz's (1992) separation of variables.

A look's exit is split into the disjoint events "statistic h is the first to cross now". That
statistic is integrated first, so its tail is exact and the quasi-Monte Carlo points only
estimate a conditional probability: tiny levels keep their relative accuracy. Every array has a
leading axis of trials.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from seqmixed.boundary.tails import FARTHEST, t_of_z
from seqmixed.result import Array

_DEPENDENT = 1e-10  # a conditional variance below this is zero
_BLOCK = 2**15  # trials times points held at once, to stay in the cache
_C1, _C3, _C5 = 0.7977141, 0.03680408, -0.0003171259  # least squares fit for `_rough_cdf`


@lru_cache(maxsize=8)
def _sobol(dimensions: int, points: int) -> Array:
    scale = 2.0**30
    digits = (qmc.Sobol(dimensions, scramble=False).random(points).T * scale).astype(np.uint64)
    # A fixed digital shift from a bit generator's raw stream is the same in every version.
    shift = np.random.PCG64(1998).random_raw(dimensions) >> np.uint64(34)
    return ((digits ^ shift[:, None]) + 0.5) / scale


def sobol(dimensions: int, points: int) -> Array:
    """One fixed, digitally shifted Sobol set, with a row for each dimension."""
    rounded_up = 32 * math.ceil(dimensions / 32)  # so that nearby sizes share a cached set
    return _sobol(rounded_up, points)[:dimensions]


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
        self,
        trials: Array,
        low: Array,
        high: Array,
        points: int,
        scales: "Scales | None",
        rough: bool,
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
            inside = _inside(self.factor[trials[rows]], anchors, limits, points, scale, rough)
            result[rows] *= inside.mean(axis=1) if weight is None else np.average(inside, 1, weight)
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
        # A far tail of t comes mostly from small denominators. So they are drawn from a narrower
        # chi-square, and weighted back (importance sampling). Both are trials by points.
        tilt = np.maximum(first, 0) ** 2
        scale = np.sqrt(self._chi_square[points][trials] / (df + tilt))
        return limits, scale, np.exp(special.log_ndtr(-first * scale) + tilt * scale**2 / 2)


def _rough_cdf(x: Array) -> Array:
    """The normal distribution function to 2e-5, from vector instructions alone."""
    x = np.minimum(np.maximum(x, -7), 7)
    square = x * x
    return 0.5 + 0.5 * np.tanh(x * (_C1 + square * (_C3 + square * _C5)))


def _rough_quantile(level: Array) -> Array:
    """The inverse of `_rough_cdf`: a guess and one Newton step."""
    y = np.arctanh((2 * level - 1) * (1 - 2e-7))
    x = y / np.sqrt(np.sqrt(_C1**4 + 0.11 * y * y))
    square = x * x
    gap = x * (_C1 + square * (_C3 + square * _C5)) - y
    return x - gap / (_C1 + square * (3 * _C3 + square * (5 * _C5)))


def _quantile(level: Array) -> Array:
    return special.ndtri(np.clip(level, 1e-300, 1 - 1e-16))


def _inside(
    factor: Array, anchors: Array, limits: Array, points: int, scale: Array | None, rough: bool
) -> Array:
    """At each point, the probability that the others stay inside, given that the first crosses.

    The variables are ``factor`` times independent normals. Each of those is drawn in turn within
    the interval that the earlier ones leave it, and the result is the product of the intervals'
    probabilities (Genz 1992).

    ``factor`` is trials by variables by variables, and ``limits`` (low, high) by trials by
    variables. ``scale``, the denominator of t statistics, is trials by points, as is the result.
    """
    cdf, quantile = (_rough_cdf, _rough_quantile) if rough else (special.ndtr, _quantile)
    kind = np.float32 if rough else np.float64
    free = np.flatnonzero(anchors == np.arange(len(anchors)))
    uniform = sobol(len(free) + 1, points)[0 if scale is None else 1 :]
    tail = special.ndtr(-np.minimum(limits[1, :, :1] * (1 if scale is None else scale), FARTHEST))
    values = np.empty((len(factor), len(free), points), kind)  # trials by free variables by points
    values[:, 0] = -special.ndtri(np.maximum(uniform[0] * tail, 1e-320))
    # Each variable's limits, as limits on the free variable that it is anchored to.
    slope = factor[:, np.arange(len(anchors)), anchors]
    limits = np.where(slope > 0, limits, limits[::-1]) / slope
    limits = np.clip(limits, -1e30, 1e30).astype(kind)[..., None]
    factor, uniform = (factor[:, :, free] / slope[..., None]).astype(kind), uniform.astype(kind)
    spread: Array | None = None if scale is None else scale[:, None].astype(kind)
    inside = np.ones((len(factor), points), kind)
    for column, variable in enumerate(free):
        alone = len(free) == len(anchors)
        rows = slice(variable, variable + 1) if alone else np.flatnonzero(anchors == variable)
        # (low, high) by trials by the variables anchored here by points.
        ends = limits[:, :, rows] if spread is None else limits[:, :, rows] * spread
        if column == 0:  # the first variable's twins
            inside *= ((ends[0] < values[:, :1]) & (values[:, :1] < ends[1]))[:, 1:].all(axis=1)
            continue
        ends = ends - factor[:, rows, :column] @ values[:, :column]
        tightest = ends[:, :, 0] if alone else np.stack([ends[0].max(1), ends[1].min(1)])
        start, end = cdf(tightest)
        width = np.maximum(end - start, 0)
        inside *= width
        if column + 1 < len(free):
            values[:, column] = quantile(start + uniform[column] * width)
    return inside
