"""Choi's two-stage rule, and its error rates by approximation, recursion and simulation.

Responses come in pairs, one from each arm, and are turned so that higher is better.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from seqmixed.methods.common.wald import crossing, wald_limits
from seqmixed.result import Array

_NEGLIGIBLE = 1e-12


class Operation(NamedTuple):
    """The chance of a rejection and the expected subjects per arm, with Monte Carlo errors."""

    rejection: float
    subjects: float
    rejection_error: float = 0.0
    subjects_error: float = 0.0


@dataclass(frozen=True)
class DelayedRule:
    """An SPRT for ``benefit`` at the levels ``first_alpha`` and ``first_beta``."""

    binary: bool
    benefit: float
    delayed: int
    first_look: int
    first_alpha: float
    first_beta: float

    @property
    def limits(self) -> tuple[float, float]:
        """B and A of equation (5)."""
        lower, upper = wald_limits(self.first_alpha, self.first_beta)
        return float(lower), float(upper)

    def log_ratio(self, pairs: ArrayLike, sums: Array, squares: ArrayLike) -> Array:
        """The statistic, from each arm's sum (the control's last) and their sum of squares.

        It is NaN while normal responses have shown no spread.
        """
        n, difference = np.asarray(pairs), sums[0] - sums[1]
        if self.binary:
            return self._binary_ratio(n, difference)
        spread = squares - (sums**2).sum(axis=0) / n
        variance = np.where(spread > 1e-12 * np.asarray(squares), spread, np.nan)
        sd = np.sqrt(variance / np.maximum(2 * n - 2, 1))
        return self.benefit * (difference / sd - n * self.benefit / 2) / 2  # (11), rearranged

    def _binary_ratio(self, pairs: ArrayLike, difference: Array) -> Array:
        up, down = math.log1p(self.benefit), math.log1p(-self.benefit)
        return np.multiply(pairs, up + down) + difference * (up - down)

    def stops(self, pairs: ArrayLike, log_ratio: Array) -> Array:
        """Whether recruitment stops."""
        return (crossing(log_ratio, *self.limits) != 0) & (np.asarray(pairs) >= self.first_look)

    @property
    def threshold(self) -> float:
        """The log of k in (6): midway between the limits, so Choi's k = 1 at equal levels."""
        return 0.0 if math.isclose(self.first_alpha, self.first_beta) else sum(self.limits) / 2

    def rejects(self, log_ratio: ArrayLike) -> Array:
        """The final test, (6) and (12)."""
        return np.asarray(log_ratio) >= self.threshold

    def _rescue(self, excess: Array, benefit: float, rate: float) -> Array:
        """The chance of a final rejection after a stop at ``excess`` above the threshold."""
        m = self.delayed
        if m == 0:
            return (excess >= 0).astype(float)
        if not self.binary:
            mean = m * self.benefit * (benefit - self.benefit / 2) / 2
            return special.ndtr((excess + mean) / (self.benefit * math.sqrt(m / 2)))
        steps = self._binary_ratio(m, np.arange(-m, m + 1))
        at_least = np.append(np.cumsum(_differences(m, benefit, rate)[::-1])[::-1], 0)
        return at_least[np.searchsorted(steps, -excess)]

    def approximate_errors(
        self, rate: float, first_alpha: ArrayLike | None = None, first_beta: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """Equations (9) and (10), or (13) and (14): the SPRT is taken to stop on a limit."""
        alpha = np.asarray(self.first_alpha if first_alpha is None else first_alpha)
        beta = np.asarray(self.first_beta if first_beta is None else first_beta)
        limits = np.array(wald_limits(alpha, beta))
        excess = limits - limits.mean(axis=0)
        null, alternative = (self._rescue(excess, b, rate) for b in (0.0, self.benefit))
        power = beta * alternative[0] + (1 - beta) * alternative[1]
        return (1 - alpha) * null[0] + alpha * null[1], 1 - power

    def exact(self, benefit: float, rate: float) -> Operation:
        """For proportions: follow the distribution of the difference in successes, pair by pair."""
        step = _differences(1, benefit, rate)
        mass, differences, pairs, subjects = np.ones(1), np.zeros(1), 0, float(self.delayed)
        ends, chances = [], []
        while (going := mass.sum()) > _NEGLIGIBLE:
            pairs, subjects = pairs + 1, subjects + going
            mass = np.convolve(mass, step)
            differences = differences[0] - 1 + np.arange(len(mass))
            ratio = self._binary_ratio(pairs, differences)
            stop = self.stops(pairs, ratio)
            ends.append(ratio[stop])
            chances.append(mass[stop])
            mass, differences = mass[~stop], differences[~stop]
        rescued = self._rescue(np.concatenate(ends) - self.threshold, benefit, rate)
        return Operation(float(np.concatenate(chances) @ rescued), float(subjects))

    def run(
        self, benefit: float, rate: float, trials: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """By simulated trial: the pairs at the stop, its side, and whether the trial rejects."""
        means = np.array([[benefit / 2], [-benefit / 2]])
        stopped, side = np.zeros(trials, int), np.zeros(trials, int)
        rejected, going = np.zeros(trials, bool), np.arange(trials)
        sums, squares, pairs = np.zeros((2, trials)), np.zeros(trials), 0
        while len(going):
            shape, pairs = (2, len(going)), pairs + 1
            new = (
                rng.random(shape) < rate + means
                if self.binary
                else means + rng.standard_normal(shape)
            )
            sums, squares = sums + new, squares + (new * new).sum(axis=0)
            ratio = self.log_ratio(pairs, sums, squares)
            now = self.stops(pairs, ratio) & (stopped[going] == 0)
            stopped[going[now]], side[going[now]] = pairs, np.sign(ratio[now])
            done = (stopped[going] > 0) & (stopped[going] + self.delayed == pairs)
            rejected[going[done]] = self.rejects(ratio[done])
            going, sums, squares = going[~done], sums[:, ~done], squares[~done]
        return stopped, side, rejected


def _differences(pairs: int, benefit: float, rate: float) -> Array:
    """The distribution of the arm's successes less the control's, from ``-pairs`` upwards."""
    arm, control = stats.binom.pmf(
        np.arange(pairs + 1), pairs, np.array([[rate + benefit / 2], [rate - benefit / 2]])
    )
    return np.convolve(arm, control[::-1])
