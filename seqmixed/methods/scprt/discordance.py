"""How often a one-sided rule with early acceptance stops, and how often the end would disagree."""

import copy
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from seqmixed.boundary.recursion import ContinuingDensity, exit_probabilities
from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class Behaviour:
    """A rule's behaviour when the last look's statistic has mean ``drift``.

    Attributes
    ----------
    drift
        That mean; 0 under the null hypothesis.
    rejected, accepted
        The probability of having stopped with each decision, by look.
    average_fraction
        The mean information fraction at the stop.
    discordance
        The probability of an early decision that the last look would have reversed.
    summed_discordance
        Formula (9) of Wang, Yuan and Tan (2016): the chance of early acceptance given that the
        last look rejects, plus that of early rejection given that it accepts.
    """

    drift: float
    rejected: Array
    accepted: Array
    average_fraction: float
    discordance: float
    summed_discordance: float


def behaviour(t: Array, lower: Array, upper: Array, drift: float) -> Behaviour:
    """Integrate a rule whose z boundaries meet at the last of the fractions ``t``."""
    mean = drift * np.sqrt(t)
    below, above = exit_probabilities(t, lower, upper, mean)
    accepted, rejected = _reversals(t, lower - mean, upper - mean)
    final = upper[-1] - drift
    summed = accepted / ndtr(-final) + rejected / ndtr(final)
    average = float(1 - (below + above) @ (1 - t))
    return Behaviour(
        drift, above.cumsum(), below.cumsum(), average, accepted + rejected, float(summed)
    )


def _reversals(t: Array, lower: Array, upper: Array) -> tuple[float, float]:
    """The chances of accepting early and ending above, and of rejecting early and ending below."""
    continuing, accepted, rejected = ContinuingDensity(), 0.0, 0.0

    def carried_on(low: float, high: float) -> ContinuingDensity:
        stopped = copy.deepcopy(continuing)
        stopped.restrict(low, high)
        stopped.move(1.0)
        return stopped

    for fraction, low, high in zip(t[:-1], lower, upper, strict=False):
        continuing.move(fraction)
        accepted += carried_on(-math.inf, low).above(upper[-1])
        rejected += carried_on(high, math.inf).below(upper[-1])
        continuing.restrict(low, high)
    return accepted, rejected


def conditional_discordance(t: Array, lower: Array, upper: Array, end: float) -> float:
    """The probability of a reversed decision, given that the last statistic is ``end``."""
    interim, rest = t[:-1], np.sqrt(1 - t[:-1])
    clock = interim / (1 - interim)  # on which the standardised bridge is a Brownian motion
    below, above = exit_probabilities(
        clock, lower[:-1] / rest, upper[:-1] / rest, end * np.sqrt(clock)
    )
    return float((below if end > upper[-1] else above).sum())
