"""The covariance structures of a subject's errors, with their first and second derivatives.

Parameters have the axes trials, parameters. A matrix has the axes trials, schedules, rows, rows,
and its derivatives have an axis of parameters before the rows. Derivatives are taken in the
coordinates in which `moved` steps, where a step of 1 is a long one whatever the data's units.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from seqmixed import limits
from seqmixed.result import Array

INDEPENDENT = "independent"
_HETEROGENEOUS = "heterogeneous-"


class Visits(NamedTuple):
    """The rising ``times`` of some visits, and their ``places`` among the planned ones."""

    times: Array
    places: Array

    @classmethod
    def among(cls, times: Array, planned: Array) -> "Visits":
        """The distinct ``times``, with their places among the rising ``planned`` ones."""
        distinct = np.unique(times).astype(float)
        return cls(distinct, np.searchsorted(np.union1d(planned, distinct), distinct))


def cholesky(matrices: Array) -> Array:
    """Lower Cholesky factors by trial; NaN for a trial with a matrix that has none."""
    try:
        return np.asarray(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([cholesky(half) for half in np.array_split(matrices, 2)])


def _pairs(matrix: Array, visit: Array) -> Array:
    """From a matrix of all the visits, that of each schedule's ``visit`` numbers."""
    return matrix[..., visit[:, :, None], visit[:, None, :]]


@dataclass(frozen=True, eq=False)
class Unstructured:
    """Any positive definite matrix. The parameters are its entries.

    A step ``D`` leads from ``L L'`` to ``L (I + D) L'``, so that all directions carry like
    information however strongly the visits are correlated.
    """

    visits: Visits
    name: str = "unstructured"

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return len(self._lower[0])

    @cached_property
    def _lower(self) -> tuple[Array, ...]:
        """The row and the column of each parameter."""
        return np.tril_indices(len(self.visits.times))

    def whole(self, theta: Array) -> Array:
        """The matrix of all the visits."""
        return theta.reshape(len(theta), len(self.visits.times), -1)

    def matrix(self, theta: Array, visit: Array) -> Array:
        """The covariance of each schedule."""
        return _pairs(self.whole(theta), visit)

    def derivatives(self, theta: Array, visit: Array) -> Array:
        """The derivative of `matrix` by each parameter."""
        root = cholesky(self.whole(theta))
        row, column = self._lower
        columns = root[:, visit].swapaxes(2, 3)  # trials, schedules, columns of L, rows
        left = columns[:, :, row] * np.where(row == column, 0.5, 1)[:, None]
        half = left[..., :, None] * columns[:, :, column, None, :]
        return half + half.swapaxes(3, 4)

    def curvature(self, theta: Array, visit: Array, gradient: Array) -> Array:
        """The second derivatives of `matrix`, each summed against ``gradient``: none."""
        return np.zeros((len(theta), self.size, self.size))

    def length(self, step: Array) -> Array:
        """The largest relative change that a step makes to the variance of any combination."""
        return np.asarray(np.abs(np.linalg.eigvalsh(self._symmetric(step))).max(axis=1))

    def _symmetric(self, step: Array) -> Array:
        count = len(self.visits.times)
        row, column = self._lower
        matrix = np.empty((len(step), count, count))
        matrix[:, row, column] = matrix[:, column, row] = step
        return matrix

    def moved(self, theta: Array, step: Array) -> Array:
        """The parameters after a step."""
        root = cholesky(self.whole(theta))
        change = root @ self._symmetric(step) @ root.swapaxes(1, 2)
        return theta + (change + change.swapaxes(1, 2)).reshape(theta.shape) / 2

    def start(self, variances: Array, correlation: Array, gap: float) -> Array:
        """Parameters with these variances by visit and this correlation of neighbours."""
        lags = np.abs(np.subtract.outer(self.visits.places, self.visits.places))
        sd = np.sqrt(variances)
        matrix = sd[:, :, None] * sd[:, None] * correlation[:, None, None] ** lags
        return matrix.reshape(len(matrix), -1)

    def extended(self, theta: Array, visits: Visits) -> tuple["Structure", Array]:
        """The structure on more visits: each new one is a Markov step from its neighbour."""
        known = np.searchsorted(visits.times, self.visits.times)
        matrix = _markov_steps(self.whole(theta), known, len(visits.times))
        return replace(self, visits=visits), matrix.reshape(len(matrix), -1)


def _markov_steps(given: Array, known: Array, count: int) -> Array:
    """Fill in the visits that are not ``known``, each from the nearest filled one.

    A new visit has that visit's variance, and the correlation of the last two known visits.
    """
    matrix = np.zeros((len(given), count, count))
    matrix[:, known[:, None], known] = given
    correlation = np.zeros(len(given))
    if len(known) > 1:
        correlation = given[:, -1, -2] / np.sqrt(given[:, -1, -1] * given[:, -2, -2])
    for new in [*range(known[0] + 1, count), *range(known[0] - 1, -1, -1)]:
        if new not in known:
            source = new - 1 if new > known[0] else new + 1
            matrix[:, new] = matrix[:, :, new] = correlation[:, None] * matrix[:, source]
            matrix[:, new, new] = matrix[:, source, source]
    return matrix


@dataclass(frozen=True, eq=False)
class Patterned:
    """Standard deviations times correlations, each a power of one of a few numbers.

    The parameters are the logarithms of the standard deviations (one, or one a visit), then the
    inverse hyperbolic tangents of those numbers. The exponential correlation is
    ``tanh(z) ** (2 * distance / unit)``. With the shortest distance as ``unit``, no correlation
    at all is the ordinary point ``z = 0`` and not a limit.
    """

    visits: Visits
    name: str
    unit: float = 1.0

    @property
    def kind(self) -> str:
        """The name of the correlation alone."""
        return self.name.removeprefix(_HETEROGENEOUS)

    @property
    def scales(self) -> int:
        """The number of standard deviations."""
        return len(self.visits.times) if self.name.startswith(_HETEROGENEOUS) else 1

    @cached_property
    def lags(self) -> Array:
        """The lags that have a Toeplitz correlation."""
        return np.unique(np.abs(np.subtract.outer(self.visits.places, self.visits.places)))[1:]

    @property
    def size(self) -> int:
        """The number of free parameters."""
        if self.kind == "toeplitz":
            return self.scales + len(self.lags)
        return self.scales + (self.kind != INDEPENDENT)

    def _powers(self, visit: Array) -> tuple[Array, Array]:
        """For each pair of rows, which number gives its correlation, and to what power."""
        along = (self.visits.times if self.kind == "exponential" else self.visits.places)[visit]
        distance = np.abs(along[:, :, None] - along[:, None, :])
        which = np.zeros(distance.shape, int)
        if self.kind == "exponential":
            return which, 2 * distance / self.unit
        if self.kind == "ar1":
            return which, distance
        if self.kind == "toeplitz":
            which = np.searchsorted(self.lags, distance)
        return which, np.broadcast_to(1 - np.eye(visit.shape[1], dtype=int), distance.shape)

    def _parts(self, theta: Array, visit: Array) -> tuple[Array, Array, Array, Array]:
        """Products of standard deviations, the base of each correlation, and `_powers`."""
        which, power = self._powers(visit)
        sd = np.exp(theta[:, np.minimum(visit, self.scales - 1)])
        bases = np.zeros((len(theta), self.size - self.scales + 1))  # the last is for none
        bases[:, :-1] = np.tanh(theta[:, self.scales :])
        if self.kind == "exponential":
            bases = np.maximum(bases, 1e-30)
        return sd[..., :, None] * sd[..., None, :], bases[:, which], which, power

    def _membership(self, visit: Array) -> Array:
        """How many of each pair of rows have each standard deviation: schedules, scales, pairs."""
        own = np.minimum(visit, self.scales - 1)[:, None] == np.arange(self.scales)[:, None]
        return own[..., :, None].astype(float) + own[..., None, :]

    def _sharing(self, which: Array) -> Array:
        return which[:, None] == np.arange(self.size - self.scales)[:, None, None]

    def whole(self, theta: Array) -> Array:
        """The matrix of all the visits."""
        return self.matrix(theta, np.arange(len(self.visits.times))[None])[:, 0]

    def matrix(self, theta: Array, visit: Array) -> Array:
        """The covariance of each schedule."""
        scale, base, _, power = self._parts(theta, visit)
        return scale * base**power

    def derivatives(self, theta: Array, visit: Array) -> Array:
        """The derivative of `matrix` by each parameter."""
        scale, base, which, power = self._parts(theta, visit)
        slope = scale * _slope(base, power) * (1 - base**2)
        by_scale = (scale * base**power)[:, :, None] * self._membership(visit)
        return np.concatenate([by_scale, slope[:, :, None] * self._sharing(which)], axis=2)

    def curvature(self, theta: Array, visit: Array, gradient: Array) -> Array:
        """The second derivatives of `matrix`, each summed against ``gradient``."""
        scale, base, which, power = self._parts(theta, visit)
        found = np.zeros((len(theta), self.size, self.size))
        weighted = gradient[:, :, None] * self._membership(visit)
        mixed = np.einsum("tlhab,tlrab->thr", weighted, self.derivatives(theta, visit))
        found[:, : self.scales], found[:, :, : self.scales] = mixed, mixed.swapaxes(1, 2)
        rate = 1 - base**2  # the derivative of tanh
        bend = power * _slope(base, np.where(power == 0, 0, power - 1)) * rate**2
        bend -= 2 * base * rate * _slope(base, power)
        own = np.arange(self.scales, self.size)
        found[:, own, own] = np.einsum(
            "tlab,ljab->tj", gradient * scale * bend, self._sharing(which)
        )
        return found

    def length(self, step: Array) -> Array:
        """The largest change that a step makes to a parameter."""
        return np.asarray(np.abs(step).max(axis=1))

    def moved(self, theta: Array, step: Array) -> Array:
        """The parameters after a step."""
        theta = theta + step
        if self.kind == "exponential":
            theta[:, -1] = np.abs(theta[:, -1])
        return theta

    def start(self, variances: Array, correlation: Array, gap: float) -> Array:
        """Parameters with these variances by visit, and this correlation ``gap`` apart."""
        if self.scales == 1:
            variances = variances.mean(axis=1, keepdims=True)
        bases = correlation[:, None]
        if self.kind == "toeplitz":
            bases = (bases + bases**self.lags) / 2
        if self.kind == "exponential":
            bases = bases ** (self.unit / gap / 2)
        return np.hstack([np.log(variances) / 2, np.arctanh(bases)])[:, : self.size]

    def extended(self, theta: Array, visits: Visits) -> tuple["Structure", Array]:
        """The structure on more visits. A new visit has the variance of the last one before it.

        Where the fitted lags do not carry over, the matrix is extended as an unstructured one.
        """
        wider = replace(self, visits=visits)
        places = visits.places[np.searchsorted(visits.times, self.visits.times)]
        renumbered = (np.diff(places) != np.diff(self.visits.places)).any()
        skipped = np.ptp(places) >= len(places)
        if (self.kind == "ar1" and renumbered) or (self.kind == "toeplitz" and skipped):
            return Unstructured(self.visits).extended(self.whole(theta), visits)
        before = np.searchsorted(self.visits.times, visits.times[: wider.scales], side="right") - 1
        log_sd, bases = theta[:, np.clip(before, 0, self.scales - 1)], theta[:, self.scales :]
        if self.kind == "compound-symmetry":  # more visits allow less negative correlation
            bases = np.maximum(bases, np.arctanh(-0.99 / (len(visits.times) - 1)))
        if self.kind == "toeplitz":
            correlations = _autoregression(np.tanh(bases), int(wider.lags[-1]))
            bases = np.arctanh(correlations[:, wider.lags - 1])
        return wider, np.hstack([log_sd, bases])


def _slope(base: Array, power: Array) -> Array:
    """The derivative of ``base ** power``."""
    return power * base ** np.where(power == 0, 0, power - 1)


def _autoregression(correlations: Array, last: int) -> Array:
    """Continue correlations at lags 1, 2, ... to the ``last`` lag, by Yule and Walker's rule."""
    order = correlations.shape[1]
    found = np.zeros((len(correlations), last + 1))
    found[:, 0], found[:, 1 : order + 1] = 1, correlations
    lags = np.abs(np.subtract.outer(np.arange(order), np.arange(order)))
    weights = np.linalg.solve(found[:, lags], correlations[..., None])[..., 0]
    for lag in range(order + 1, last + 1):
        found[:, lag] = (weights * found[:, lag - 1 - np.arange(order)]).sum(axis=1)
    return found[:, 1:]


Structure: TypeAlias = Unstructured | Patterned


def most_visits(name: str) -> float:
    """The number of visits that a structure can take, for those with parameters by visit."""
    if name == "unstructured":
        return limits.UNSTRUCTURED_VISITS
    return limits.COMMON_VISITS if name == "toeplitz" or name.startswith(_HETEROGENEOUS) else np.inf


def structure_named(name: str, visits: Visits, shortest: float) -> Structure:
    """The structure of this name. ``shortest`` is the least time between a subject's visits."""
    return Unstructured(visits) if name == "unstructured" else Patterned(visits, name, shortest)
