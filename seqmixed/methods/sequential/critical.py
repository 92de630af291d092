"""Critical values of the fully sequential tests (Yang 2008, sections 2.3 and 3.3)."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.integrate import quad
from scipy.optimize import brentq

from seqmixed.errors import SeqmixedError
from seqmixed.result import Array

_LAST_ZERO = 160  # later Bessel zeros add under 1e-30 to the series at any permitted level
_OVERSHOOT = 0.583


def _solve(level: Callable[[float], float], alpha: float, single: float) -> float:
    """The value at which ``level`` falls to ``alpha``, above a single test's critical value."""
    if level(single) <= alpha:
        raise SeqmixedError(
            f"The approximation behind this test has no critical value at alpha {alpha:g} for so "
            "few subjects. Plan more subjects, or choose another test."
        )
    high = single + 1
    while level(high) > alpha:
        high += 1
    return brentq(lambda value: level(value) - alpha, single, high, xtol=1e-10)


def _bessel_zeros(order: float) -> Array:
    """Positive zeros of the Bessel function. scipy's ``jn_zeros`` takes whole orders only."""
    x = np.arange(1.0, _LAST_ZERO)  # the zeros lie more than 3 apart
    changes = x[:-1][np.diff(np.sign(special.jv(order, x))) != 0]
    return np.array([brentq(lambda z: special.jv(order, z), a, a + 1, xtol=1e-14) for a in changes])


@lru_cache(maxsize=128)
def brownian_critical(alpha: float, rank: int) -> float:
    """The length that Brownian motion in ``rank`` dimensions passes by time 1 with chance alpha."""
    order = rank / 2 - 1
    zeros = _bessel_zeros(order)
    weights = (zeros / 2) ** (order - 1) / (special.gamma(order + 1) * special.jv(order + 1, zeros))

    def level(radius: float) -> float:
        return 1 - float(weights @ np.exp(-0.5 * (zeros / radius) ** 2))

    return _solve(level, alpha, math.sqrt(special.chdtri(rank, alpha)))


def vostrikova_critical(alpha: float, rank: int, entries: int) -> float:
    """The constant of Rao test 2: the larger root of (3.3.16) without its remainder."""

    def level(c: float) -> float:
        density = (c * c / 2) ** (rank / 2) * math.exp(-c * c / 2) / math.gamma(rank / 2)
        return density * (math.log(entries) * (1 - rank / c**2) + 4 / c**2)

    return _solve(level, alpha, math.sqrt(special.chdtri(rank, alpha)))


def siegmund_critical(alpha: float, arms: int, start: int, entries: int) -> float:
    """The constant of the sequential F test, from (3.3.7), (3.3.9) and (3.3.10)."""
    half = (arms - 1) / 2
    within = arms * (start - 1) / 2

    def integrand(log_x: float) -> float:
        x = math.exp(log_x)
        spread = 1 + x * x / arms
        overshoot = math.exp(-_OVERSHOOT * x / spread)
        return (x * x / math.log1p(x * x / arms)) ** half * math.sqrt(spread) * overshoot

    def level(a: float) -> float:
        # The within-arm share of the sum of squares, exp(-2 L / N), has a beta distribution.
        first = special.betainc(within, half, math.exp(-2 * a / (start * arms)))
        ends = (math.log(arms * math.expm1(2 * a / (k * arms))) / 2 for k in (entries, start))
        factor = 2 * math.exp(-a) * (a / arms) ** half / math.gamma(half)
        return first + factor * quad(integrand, *ends)[0]

    single = -start * arms / 2 * math.log(special.betaincinv(within, half, alpha))
    return _solve(level, alpha, single)
