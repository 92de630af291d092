"""The statistics' joint distribution over the looks: exit probabilities and the next boundary."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from seqmixed.boundary.genz import Event, EventStack, Scales
from seqmixed.boundary.precision import DOUBLE, ROUGH, SINGLE, Precision
from seqmixed.boundary.recursion import ContinuingDensity, RadialDensity
from seqmixed.boundary.tails import z_of_tail
from seqmixed.result import Array

_MOST_POINTS, _FEWEST_POINTS, _ROUGH_POINTS = 2**13, 2**9, 2**8
_WORK = 2**21  # points times variables times events in one look's integral
# With more variables than this, integrals are made in single precision, unless an exit is less
# than this share of one statistic's tail: rounding would then be too large a part of it.
_MOST_IN_DOUBLE, _LEAST_IN_SINGLE = 24, 0.02
_MOST_STACKED = 2**11  # in double precision, stacking events gains nothing beyond these points


def correlation_of(covariance: Array) -> Array:
    """Correlation matrices from covariance matrices."""
    sd = np.sqrt(np.einsum("...ii->...i", covariance))
    return covariance / (sd[..., :, None] * sd[..., None, :])


def cheap_limits(level: Array, spent: Array, sides: int, tests: int) -> tuple[Array, Array]:
    """Limits on a boundary: the single test at ``level``, and Bonferroni on what is unspent."""
    return z_of_tail(level / sides), z_of_tail((level - spent) / (sides * tests))


class JointNormal:
    """Standardised statistics under the null hypothesis, in a batch of trials.

    Boundaries are arrays of trials by looks, as normal deviates of their nominal level. Lower
    boundaries, where given, are binding and belong to one-sided tests.

    Parameters
    ----------
    correlation
        Trials by variables by variables.
    look_of
        The look of each variable, from 0 and in order.
    sides
        1 or 2.
    df
        Degrees of freedom in each trial, if the statistics are multivariate t.
    rank
        Set if each variable stands for a chi-square statistic on that many degrees of freedom.
    points
        Quasi-Monte Carlo points for a rough answer. The default is full accuracy.
    """

    def __init__(
        self,
        correlation: Array,
        look_of: Array,
        sides: int,
        *,
        df: Array | None = None,
        rank: int = 0,
        points: int | None = None,
    ) -> None:
        self.correlation, self.look_of, self.sides = correlation, look_of, sides
        self.rank, self.points = rank, points
        self._scales = None if df is None else Scales(df)
        self._events: dict[int, list[Event]] = {}
        self._stacks: dict[int, EventStack] = {}
        self._walked: tuple[list[list[float]], list[float], ContinuingDensity] | None = None

    @cached_property
    def information(self) -> Array | None:
        """Relative information, if there is one trial and the recursion applies to it."""
        single = np.array_equal(self.look_of, np.arange(len(self.look_of)))
        if len(self.correlation) > 1 or not single or self._scales is not None or self.points:
            return None
        # With independent increments, looks j < k have the correlation sqrt(I_j / I_k).
        steps = np.minimum(np.diagonal(self.correlation[0], 1), 1)
        if np.any(steps <= 1e-6):
            return None
        information = np.concatenate([[1.0], np.cumprod(steps**-2.0)])
        implied = correlation_of(np.minimum.outer(information, information))
        markov = self.rank or np.abs(implied - self.correlation[0]).max() < 1e-7
        return information if markov else None

    def exits(self, upper: Array, lower: Array | None = None, mean: Array | None = None) -> Array:
        """The probability of a first rejection at each look. ``mean`` is by variable."""
        if self.information is not None and mean is None:
            return np.array([self._walk(upper, lower)[0]])
        trials = np.arange(len(upper))
        exits = np.zeros(upper.shape)
        for look in range(upper.shape[1]):
            exits[:, look] = self._exit(trials, upper[:, : look + 1], lower, self.points, mean)
        return exits

    def last_exit(self, upper: Array, lower: Array | None = None) -> Array:
        """The last column of `exits`."""
        if self.information is not None:
            density = self._walk(upper[:, :-1], lower)[1]
            density.move(float(self.information[upper.shape[1] - 1]))
            return np.array([self.sides * density.above(upper[0, -1])])
        return self._exit(np.arange(len(upper)), upper, lower, self.points)

    def next_exits(self, upper: Array, candidates: Array, lower: Array | None = None) -> Array:
        """In a single trial, the exit at the look after ``upper``, for each candidate boundary."""
        bounds = np.column_stack([np.repeat(upper, len(candidates), axis=0), candidates])
        if self.information is not None:
            return np.concatenate([self.last_exit(row[None], lower) for row in bounds])
        return self._exit(np.zeros(len(bounds), int), bounds, lower, self.points)

    def solve(
        self,
        upper: Array,
        level: Array,
        lower: Array | None = None,
        spent: Array | None = None,
        guess: Array | None = None,
    ) -> Array:
        """The next boundary: with it, the probability of any rejection so far is ``level``.

        ``spent`` is the probability of an earlier rejection, if it is already known, and
        ``guess`` a rougher solution.
        """
        look = upper.shape[1]
        spent = self.exits(upper, lower).sum(axis=1) if spent is None else spent
        if self.information is not None:
            density = self._walk(upper, lower)[1]
            density.move(float(self.information[look]))
            return np.array([density.solve((level[0] - spent[0]) / self.sides)])
        boundary = np.full(len(upper), np.inf)
        trials = np.flatnonzero(level - spent > 1e-300)
        tests = max(int(np.sum(self.look_of == look)), 1)
        low, high = cheap_limits(level[trials], spent[trials], self.sides, tests)
        start = np.maximum(high - 0.15, low) if look or tests > 1 else high
        if guess is not None:
            start = np.where(np.isfinite(guess[trials]), np.clip(guess[trials], low, high), start)
        search = _Search(start, low - (0.02 if lower is None else 8), high + 0.02)
        # Each pass has its points and tolerance: a rough one first, unless that is all we want.
        passes: list[tuple[int | None, float]] = [(_ROUGH_POINTS, 1e-3), (None, 1e-4)]
        if self.points:
            passes = [(self.points, 1 / self.points)]
        for points, tolerance in passes:
            search.restart()
            while len(rows := search.open):
                chosen = trials[rows]
                bounds = np.column_stack([upper[chosen], search.value[rows]])
                found = self._exit(chosen, bounds, lower, points)
                search.update(
                    np.log(np.maximum(found, 1e-320) / (level - spent)[chosen]), tolerance
                )
        boundary[trials] = search.value
        return boundary

    def _walk(self, upper: Array, lower: Array | None) -> tuple[list[float], ContinuingDensity]:
        """Follow the recursion past these boundaries, resuming the last walk if it fits."""
        assert self.information is not None
        limits = np.column_stack([self._floor(upper, lower)[0], upper[0]]).tolist()
        if self._walked is None or self._walked[0] != limits[: len(self._walked[0])]:
            self._walked = [], [], RadialDensity(self.rank) if self.rank else ContinuingDensity()
        done, exits, density = self._walked
        for look in range(len(done), len(limits)):
            density.move(self.information[look])
            exits.append(self.sides * density.above(limits[look][1]))
            density.restrict(*limits[look])
            done.append(limits[look])
        return list(exits), density

    def _floor(self, upper: Array, lower: Array | None) -> Array:
        if self.sides == 2:
            return -upper
        floor = np.full(upper.shape, -np.inf)
        if lower is not None:
            floor[:, : lower.shape[1]] = lower[:, : upper.shape[1]]
        return floor

    def _exit(
        self,
        trials: Array,
        upper: Array,
        lower: Array | None,
        points: int | None = None,
        mean: Array | None = None,
    ) -> Array:
        """The probability of a first rejection at the last look of ``upper``."""
        tail = ndtr(-upper[:, -1])
        if not tail.any():
            return np.zeros(len(trials))
        if points is not None:
            return self._sum_of_events(trials, upper, lower, mean, points, ROUGH)
        look = upper.shape[1] - 1
        variables = int(np.sum(self.look_of <= look))
        affordable = _WORK / max(len(self._events_at(look)) * variables, 1)
        points = int(np.clip(2 ** int(np.log2(affordable)), _FEWEST_POINTS, _MOST_POINTS))
        if len(self.look_of) <= _MOST_IN_DOUBLE or self._scales is not None:
            return self._sum_of_events(trials, upper, lower, mean, points, DOUBLE)
        total = self._sum_of_events(trials, upper, lower, mean, points, SINGLE)
        small = total < _LEAST_IN_SINGLE * self.sides * tail
        if small.any():
            total[small] = self._sum_of_events(
                trials[small], upper[small], lower, mean, points, DOUBLE
            )
        return total

    def _sum_of_events(
        self,
        trials: Array,
        upper: Array,
        lower: Array | None,
        mean: Array | None,
        points: int,
        precision: Precision,
    ) -> Array:
        """`_exit` as the sum, over the look's statistics, of being the first to cross."""
        look = upper.shape[1] - 1
        look_of = self.look_of[self.look_of <= look]
        floor = self._floor(upper, None if lower is None else lower[trials, :look])
        low, high = floor[:, look_of], upper[:, look_of]  # trials by variables
        # Only upward crossings are integrated. Under the null the downward ones are as likely;
        # under another mean they are the upward crossings of the mirrored statistics.
        if mean is None:
            versions = [(self.sides, low, high)]
        else:
            shift = mean[: len(look_of)]
            versions = [(1, low - shift, high - shift), (1, shift - high, shift - low)]
        total = np.zeros(len(trials))
        events = self._events_at(look)
        one_trial = len(trials) == len(self.correlation) == 1 and self._scales is None
        gains = len(events) > 1 and (precision is not DOUBLE or points <= _MOST_STACKED)
        for factor, low, high in versions[: self.sides]:
            if one_trial and gains:
                total += factor * self._stack_at(look).probability(
                    low[0], high[0], points, precision
                )
                continue
            for event in events:
                found = event.probability(trials, low, high, points, self._scales, precision)
                total += factor * found
        return total

    def _stack_at(self, look: int) -> EventStack:
        if look not in self._stacks:  # a search repeats one look, so only the latest is kept
            self._stacks = {look: EventStack(self._events_at(look))}
        return self._stacks[look]

    def _events_at(self, look: int) -> list[Event]:
        if look not in self._events:
            self._events[look] = []
            now, earlier = np.flatnonzero(self.look_of == look), np.flatnonzero(self.look_of < look)
            typical = np.abs(self.correlation[0])
            for position, first in enumerate(now):
                others = np.concatenate([now[:position], earlier])
                # The variables most like the first are the likeliest to have crossed already;
                # they get the best dimensions of the Sobol set.
                rank = np.argsort(-typical[first, others].round(6), kind="stable")
                self._events[look].append(Event(self.correlation, np.r_[first, others[rank]]))
        return self._events[look]


class _Search:
    """Secant steps within brackets, for roots of falling log probabilities side by side."""

    def __init__(self, start: Array, low: Array, high: Array) -> None:
        self.value, self._limits = start.copy(), (low, high)
        self._slope = -(np.abs(start) + 0.6)

    def restart(self) -> None:
        """Keep the values and slopes, for a search on a more accurate function."""
        self._low, self._high = (limit.copy() for limit in self._limits)
        self._last: tuple[Array, Array] | None = None
        self.open = np.arange(len(self.value))
        self._steps = 0

    def update(self, gap: Array, tolerance: float) -> None:
        """Take a step, given the function at the open values."""
        rows, value = self.open, self.value[self.open]
        self._low[rows[gap > 0]], self._high[rows[gap <= 0]] = value[gap > 0], value[gap <= 0]
        usable = gap > -30
        if self._last is not None:
            slope = (gap - self._last[1]) / (value - self._last[0])
            usable &= (self._last[1] > -30) & (slope < 0)
            self._slope[rows[usable]] = slope[usable]
        low, high = self._low[rows], self._high[rows]
        moved = value - gap / self._slope[rows]
        self._steps += 1
        secant = usable & (low <= moved) & (moved <= high) & (self._steps <= 12)
        moved = np.where(secant, moved, (low + high) / 2)
        going = np.abs(moved - value) > np.where(secant, tolerance, tolerance / 50)
        self.value[rows] = moved
        self.open, self._last = rows[going], (value[going], gap[going])
