"""Exit probabilities of several statistics, by Genz's (1992) separation of variables.

A look's exit is split into the disjoint events "statistic h is the first to cross now". That
statistic is integrated first, so its tail is exact and the quasi-Monte Carlo points only
estimate a conditional probability: tiny levels keep their relative accuracy. Every array has a
leading axis of trials.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from seqmixed.boundary.precision import Precision
from seqmixed.boundary.tails import FARTHEST, t_of_z
from seqmixed.result import Array

_DEPENDENT = 1e-10  # a conditional variance below this is zero
_BLOCK = 2**15  # trials times points held at once, to stay in the cache
_PANEL = 12  # free variables whose means are prepared by one matrix product


@lru_cache(maxsize=12)
def _sobol(dimensions: int, points: int, kind: np.dtype) -> Array:
    scale = 2.0**30
    digits = (qmc.Sobol(dimensions, scramble=False).random(points).T * scale).astype(np.uint64)
    # A fixed digital shift from a bit generator's raw stream is the same in every version.
    shift = np.random.PCG64(1998).random_raw(dimensions) >> np.uint64(34)
    return (((digits ^ shift[:, None]) + 0.5) / scale).astype(kind, order="C")


def sobol(dimensions: int, points: int, kind: type[np.floating] = np.float64) -> Array:
    """One fixed, digitally shifted Sobol set, with a row for each dimension."""
    rounded_up = 32 * math.ceil(dimensions / 32)  # so that nearby sizes share a cached set
    return _sobol(rounded_up, points, np.dtype(kind))[:dimensions]


def semidefinite_factor(correlation: Array) -> Array:
    """Cholesky factors, with a zero column for each variable that earlier ones determine."""
    try:
        factor = np.linalg.cholesky(correlation)
        if np.einsum("...ii->...i", factor).min() ** 2 > _DEPENDENT:
            return factor
    except np.linalg.LinAlgError:
        pass
    factor = np.zeros_like(correlation)
    unexplained = np.einsum("tii->ti", correlation).copy()  # trials by variables
    for i in range(correlation.shape[-1]):
        if unexplained[:, i].max() < _DEPENDENT / 2:  # plainly dependent in every trial
            continue
        rest = correlation[:, i:, i] - (factor[:, i:, :i] @ factor[:, i, :i, None])[..., 0]
        free = rest[:, :1] > _DEPENDENT
        factor[:, i:, i] = np.where(free, rest / np.sqrt(np.where(free, rest[:, :1], 1)), 0)
        unexplained -= factor[:, :, i] ** 2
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
        precision: Precision,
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
            # Rows that are all one trial, with different limits, share its factor.
            factor = self.factor if len(self.factor) == 1 else self.factor[trials[rows]]
            anchored = _by_anchor(factor, anchors)
            inside = _inside(anchored, limits[:, :, anchored.order[0]], points, scale, precision)
            result[rows] *= inside.mean(axis=1) if weight is None else np.average(inside, 1, weight)
        return result

    def _blocks(self, trials: Array, points: int) -> Iterator[tuple[Array, Array]]:
        step = max(_BLOCK // points, 1)
        for kind, anchors in enumerate(self.anchors):
            rows = np.flatnonzero(self.kind[trials] == kind)
            for first in range(0, len(rows), step):
                yield rows[first : first + step], anchors


class EventStack:
    """One trial's events side by side, where `Event` has one event's trials.

    NumPy can take longer to start a step than to make it. So the events share their steps:
    each is padded to a common shape with variables that have no limits.
    """

    def __init__(self, events: list[Event]) -> None:
        parts = [_by_anchor(event.factor, event.anchors[0]) for event in events]
        columns = max(len(part.edges) for part in parts) - 1
        sizes = np.zeros(columns, int)  # the most variables that any event anchors to each column
        for part in parts:
            own = np.diff(part.edges)
            sizes[: len(own)] = np.maximum(sizes[: len(own)], own)
        edges = np.r_[0, np.cumsum(sizes)]
        shape = len(events), edges[-1]
        order, slope, factor = np.full(shape, -1), np.ones(shape), np.zeros((*shape, columns))
        for i, (event, part) in enumerate(zip(events, parts, strict=True)):
            own = np.diff(part.edges)
            rows = np.arange(own.sum()) + np.repeat(edges[: len(own)] - part.edges[:-1], own)
            order[i, rows], slope[i, rows] = event.order[part.order[0]], part.slope[0]
            factor[i, rows, : len(own)] = part.factor[0]
        self.anchored = _Anchored(order, slope, factor, edges)

    def probability(self, low: Array, high: Array, points: int, precision: Precision) -> float:
        """The sum over the events, given every variable's limits."""
        order, slope, factor, edges = self.anchored
        # The padding has the place -1. Axes: (low, high), events, variables.
        limits = np.stack([np.append(low, -np.inf), np.append(high, np.inf)])[:, order]
        found = special.ndtr(-limits[1, :, 0])
        edges = _edges_that_matter(edges, limits, found * np.finfo(precision.kind).eps / 20)
        limits[1, :, 0] = np.clip(limits[1, :, 0], -FARTHEST, FARTHEST)
        step = max(_BLOCK // points, 1)
        for first in range(0, len(order), step):
            rows = slice(first, first + step)
            block = _Anchored(order[rows], slope[rows], factor[rows], edges)
            found[rows] *= _inside(block, limits[:, rows], points, None, precision).mean(axis=1)
        return float(found.sum())


def _edges_that_matter(edges: Array, limits: Array, negligible: Array) -> Array:
    """The groups of variables, without the last ones if they almost never leave their limits.

    Those are early looks with very high boundaries. ``limits`` is (low, high) by events by
    variables, and ``negligible`` is the probability that each event can lose to rounding.
    """
    outside = special.ndtr(limits[0]) + special.ndtr(-limits[1])
    from_here_on = np.cumsum(outside[:, ::-1], axis=1)[:, ::-1]
    needed = (from_here_on[:, edges[:-1]] > negligible[:, None]).any(axis=0)
    return edges[: max(needed.sum(), 1) + 1]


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


class _Anchored(NamedTuple):
    """Variables sorted by the free variable that they are anchored to, and put on its scale.

    The arrays' first axis is trials, or has length 1 if it holds for all.
    """

    order: Array  # each variable's place before the sorting
    slope: Array  # its coefficient on its anchor
    factor: Array  # its coefficients on all the free variables, divided by the slope
    edges: Array  # for all trials: where each free variable's group starts, and the last ends


def _by_anchor(factor: Array, anchors: Array) -> _Anchored:
    """``factor`` is trials by variables by variables; ``anchors`` has each variable's anchor."""
    order = np.argsort(anchors, kind="stable")
    free = np.flatnonzero(anchors == np.arange(len(anchors)))
    edges = np.append(np.searchsorted(anchors[order], free), len(anchors))
    slope = factor[:, order, anchors[order]]
    return _Anchored(order[None], slope, factor[:, order[:, None], free] / slope[..., None], edges)


def _inside(
    anchored: _Anchored, limits: Array, points: int, scale: Array | None, precision: Precision
) -> Array:
    """At each point, the probability that the others stay inside, given that the first crosses.

    The variables are combinations of independent normals. Each of those is drawn in turn within
    the interval that the earlier ones leave it, and the result is the product of the intervals'
    probabilities (Genz 1992).

    ``limits`` is (low, high) by trials by sorted variables. ``scale``, the denominator of t
    statistics, is trials by points, as is the result.
    """
    kind, trials, free = precision.kind, limits.shape[1], len(anchored.edges) - 1
    used = 0 if scale is None else 1  # the denominator has the first dimension
    first, uniform = sobol(2, points)[used], sobol(free + 1, points, kind)[used:]
    tail = special.ndtr(-np.minimum(limits[1, :, :1] * (1 if scale is None else scale), FARTHEST))
    values = np.empty((trials, free, points), kind)  # trials by free variables by points
    values[:, 0] = -special.ndtri(np.maximum(first * tail, 1e-320))
    limits = np.where(anchored.slope > 0, limits, limits[::-1]) / anchored.slope
    limits = limits.clip(-1e30, 1e30).astype(kind)[..., None]
    spread: Array | None = None if scale is None else scale[:, None].astype(kind)
    inside = np.ones((trials, points), kind)
    for column, rows, mean in _conditional_means(anchored, values):
        # Trials by the variables anchored here by points.
        low, high = limits[:, :, rows] if spread is None else limits[:, :, rows] * spread
        if column == 0:  # the first variable's twins
            inside *= ((low[:, 1:] < values[:, :1]) & (values[:, :1] < high[:, 1:])).all(axis=1)
            continue
        start, width = _interval(low - mean, high - mean, precision)
        inside *= width
        if column + 1 < free:
            values[:, column] = precision.quantile(start + uniform[column] * width)
    return inside


def _conditional_means(anchored: _Anchored, values: Array) -> Iterator[tuple[int, slice, Array]]:
    """For each free variable: its column, the variables anchored to it, and their means given the
    earlier columns of ``values``, which the caller must have filled by then.

    The columns before a panel enter in one product, so that they are read once for all of it.
    """
    factor, edges = anchored.factor.astype(values.dtype, order="C"), anchored.edges.tolist()
    for first in range(0, len(edges) - 1, _PANEL):
        panel = edges[first : first + _PANEL + 1]
        if first:
            earlier = factor[:, panel[0] : panel[-1], :first] @ values[:, :first]
        for column, (start, end) in enumerate(pairwise(panel), first):
            weights, recent = factor[:, start:end, first:column], values[:, first:column]
            # NumPy's matrix product is slow over an axis of length 1.
            mean = weights * recent if column == first + 1 else weights @ recent
            if first:
                mean += earlier[:, start - panel[0] : end - panel[0]]
            yield column, slice(start, end), mean


def _interval(low: Array, high: Array, precision: Precision) -> tuple[Array | float, Array]:
    """The normal probability below the tightest of these limits (axis 1), and between them."""
    if low.shape[1] == 1:
        low, high = low[:, 0], high[:, 0]
    else:
        low, high = low.max(axis=1), high.min(axis=1)
    # Often one end is out of reach at every point, as it always is in a one-sided test.
    if low.max() < -precision.reach:
        return 0.0, precision.cdf(high)
    start = precision.cdf(low)
    return start, np.maximum(precision.cdf(high) - start, 0)
