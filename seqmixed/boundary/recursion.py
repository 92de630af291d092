"""Recursive quadrature for one statistic with independent increments.

The density of the score, over the paths that have not yet crossed, is carried from look to look
(Armitage, McPherson and Rowe 1969) on Gauss-Legendre panels that follow the smaller of the
neighbouring increments. Tail probabilities keep their relative accuracy.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from seqmixed.boundary.tails import FARTHEST, z_of_tail
from seqmixed.result import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_PANEL = 8.0  # width of a panel, in standard deviations of the narrower increment
_REACH = 8.5  # standard deviations beyond which a normal kernel adds nothing
_SAME = 1e-8  # looks whose information differs by less than this share are one look
_BLOCK = 100_000  # kernel entries held at once


def grid(low: float, high: float, sd: float) -> tuple[Array, Array]:
    """Nodes and weights on an interval, fine enough for a normal kernel of width ``sd``."""
    if high <= low:
        return np.empty(0), np.empty(0)
    panels = math.ceil((high - low) / (_PANEL * sd))
    half = (high - low) / (2 * panels)
    centres = low + half * (2 * np.arange(panels) + 1)
    return (centres[:, None] + half * _NODES).ravel(), np.tile(half * _WEIGHTS, panels)


def normal_kernel(to: Array, start: Array, sd: float) -> Array:
    """The density of a normal step from each of ``start`` (columns) to each of ``to`` (rows)."""
    step = (to[:, None] - start) / sd
    return np.exp(-0.5 * step * step) / (sd * math.sqrt(2 * math.pi))


class ContinuingDensity:
    """A standard normal statistic followed through its looks, under the null hypothesis.

    Call `move` to reach a look, ask for probabilities there, then `restrict` to the region in
    which the trial goes on. For another mean, subtract it from the limits.
    """

    def __init__(self) -> None:
        self.nodes, self.mass = np.zeros(1), np.ones(1)
        self.origin = 0.0  # the information at which the nodes lie
        self.information = 0.0
        self.low, self.high = -math.inf, math.inf

    def move(self, information: float) -> None:
        """Go on to the look with this information."""
        if information <= self.information * (1 + _SAME):
            return
        if self.low > -math.inf or self.high < math.inf:
            self.nodes, self.mass = self._survivors(math.sqrt(information - self.information))
            self.origin = self.information
        self.information = information
        self.low, self.high = -math.inf, math.inf

    def restrict(self, low: float, high: float) -> None:
        """Keep only the paths between these limits at the present look."""
        self.low, self.high = max(self.low, low), min(self.high, high)

    def above(self, z: float) -> float:
        """The probability of getting this far and then lying above ``z``."""
        z = max(z, self.low)
        return max(self._tail(z) - self._tail(self.high), 0.0) if z < self.high else 0.0

    def below(self, z: float) -> float:
        """The probability of getting this far and then lying below ``z``."""
        z = min(z, self.high)
        return max(self._tail(z, -1) - self._tail(self.low, -1), 0.0) if z > self.low else 0.0

    def solve(self, probability: float, side: int = 1) -> float:
        """The ``z`` at which `above` (or `below`, for side -1) equals ``probability``."""
        if probability < 1e-300:
            return side * math.inf
        tail = self.above if side == 1 else self.below
        single = float(z_of_tail(probability))
        left = tail(-side * math.inf)
        if probability >= left:
            return -side * math.inf
        lowest = max(float(z_of_tail(probability + (1 - left) + 1e-7)), -FARTHEST) - 1e-3

        def gap(z: float) -> float:
            return single + special.ndtri(min(max(tail(side * z), 1e-306), 1 - 1e-16))

        return side * brentq(gap, lowest, single + 1e-3, xtol=1e-10)

    @property
    def _sd(self) -> float:
        return math.sqrt(self.information - self.origin)

    def _tail(self, z: float, side: int = 1) -> float:
        if side * z == math.inf:
            return 0.0
        distance = (self.nodes - z * math.sqrt(self.information)) * (side / self._sd)
        return float(self.mass @ special.ndtr(distance))

    def _span(self) -> tuple[float, float]:
        """The part of the continuation region that matters, on the standardised scale."""
        low = self.low if self.low > -FARTHEST else min(self.high, 0) - _REACH
        high = self.high if self.high < FARTHEST else max(self.low, 0) + _REACH
        return max(low, -FARTHEST), min(high, FARTHEST)

    def _kernel(self, to: Array, start: Array) -> Array:
        return normal_kernel(to, start, self._sd)

    def _survivors(self, next_sd: float) -> tuple[Array, Array]:
        root = math.sqrt(self.information)
        low, high = self._span()
        nodes, weights = grid(low * root, high * root, min(self._sd, next_sd))
        if len(nodes) * len(self.nodes) <= _BLOCK:
            return nodes, weights * (self._kernel(nodes, self.nodes) @ self.mass)
        # Very close looks need a very fine grid. After a wide step the density is smooth on it.
        coarse = np.linspace(nodes[0], nodes[-1], int(40 * (high - low) * root / self._sd) + 4)
        if len(coarse) < len(nodes):
            return nodes, weights * CubicSpline(coarse, self._banded(coarse))(nodes)
        return nodes, weights * self._banded(nodes)

    def _banded(self, to: Array) -> Array:
        density = np.empty(len(to))
        reach = 1.5 * _REACH * self._sd
        for first in range(0, len(to), 24):
            part = to[first : first + 24]
            near = slice(*np.searchsorted(self.nodes, [part[0] - reach, part[-1] + reach]))
            density[first : first + 24] = self._kernel(part, self.nodes[near]) @ self.mass[near]
        return density


class RadialDensity(ContinuingDensity):
    """The same for a chi-square statistic on ``rank`` degrees of freedom.

    The nodes hold the length of the score vector (Jennison and Turnbull 1991). Upper limits are
    given as the normal deviate with the same tail probability; there are no lower limits.
    """

    def __init__(self, rank: int) -> None:
        super().__init__()
        self.rank = rank

    def survival(self, noncentrality: float) -> float:
        """The probability of no crossing so far, if this look has that noncentrality."""
        nodes, mass = self._survivors(self._sd)
        x = math.sqrt(noncentrality / self.information) * nodes
        # The likelihood ratio of a path, averaged over directions, depends on its last length.
        order = self.rank / 2 - 1
        x = np.maximum(x, 1e-8)
        log_ratio = special.gammaln(order + 1) + order * np.log(2 / x) + x - noncentrality / 2
        return float(mass @ np.exp(log_ratio + np.log(special.ive(order, x))))

    def _radius(self, z: float) -> float:
        return math.sqrt(special.chdtri(self.rank, special.ndtr(-min(z, FARTHEST))))

    def _span(self) -> tuple[float, float]:
        return 0.0, self._radius(self.high)

    def _tail(self, z: float, side: int = 1) -> float:
        if z == math.inf or side == -1:
            return 0.0
        limit = self._radius(z) * math.sqrt(self.information) / self._sd
        if self.origin == 0:
            return float(special.ndtr(-z))
        start = self.nodes / self._sd
        far = (start > 300) | (start > limit + _REACH)  # where the length moves like a normal
        tails = special.ndtr(start + (self.rank - 1) / (2 * np.maximum(start, 300)) - limit)
        near = ~far & (start > limit - FARTHEST)
        tails[near] = stats.ncx2.sf(limit**2, self.rank, start[near] ** 2)
        return float(self.mass @ tails)

    def _kernel(self, to: Array, start: Array) -> Array:
        sd = self._sd
        if self.origin == 0:
            return stats.chi.pdf(to[:, None] / sd, self.rank) / sd
        order = self.rank / 2 - 1
        r, s = to[:, None] / sd, start / sd
        return r * (r / s) ** order * np.exp(-0.5 * (r - s) ** 2) * _bessel(order, r * s) / sd


def _bessel(order: float, x: Array) -> Array:
    """``scipy.special.ive``, but by its asymptotic series far out, where that is slow or NaN."""
    far = np.maximum(x, 100 * max(order**2, 1))
    series = np.ones(x.shape)
    for k in (4, 3, 2, 1):
        series = 1 - series * ((4 * order**2 - (2 * k - 1) ** 2) / (8 * k)) / far
    values = series / np.sqrt(2 * math.pi * far)
    values[x < far] = special.ive(order, x[x < far])
    return values


def exit_probabilities(
    information: ArrayLike, lower: ArrayLike, upper: ArrayLike, mean: ArrayLike = 0.0
) -> tuple[Array, Array]:
    """The probabilities of first leaving downwards and upwards, at each look.

    ``lower``, ``upper`` and ``mean`` are on the z scale, one value per look or one for all.
    """
    looks = np.broadcast_arrays(information, np.subtract(lower, mean), np.subtract(upper, mean))
    density, exits = ContinuingDensity(), []
    for amount, low, high in zip(*(column.tolist() for column in looks), strict=True):
        density.move(amount)
        exits.append((density.below(min(low, high)), density.above(high)))
        density.restrict(low, high)
    below, above = np.array(exits).T
    return below, above
