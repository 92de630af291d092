"""Boundaries of the sequential conditional probability ratio test (Wang, Yuan and Tan 2016)."""

from functools import lru_cache

import numpy as np
from scipy.optimize import brentq

from seqmixed.boundary.recursion import exit_probabilities
from seqmixed.boundary.schedule import check_fractions
from seqmixed.boundary.tails import z_of_tail
from seqmixed.errors import SeqmixedError, check_number
from seqmixed.result import Array, Numbers


def scprt_coefficient(fractions: Numbers, discordance: float = 0.02) -> float:
    """The SCPRT's boundary coefficient ``a`` (Wang, Yuan and Tan 2016).

    Parameters
    ----------
    fractions
        The information fractions of the looks.
    discordance
        The largest conditional probability that an early decision differs from the one the last
        look would make: the probability that a Brownian bridge, seen at the interim looks, first
        leaves ``+/- sqrt(2 a t (1 - t))`` upwards.

    Returns
    -------
    float
        The coefficient. It does not depend on alpha.

    Examples
    --------
    >>> round(scprt_coefficient([0.25, 0.5, 0.75, 1], discordance=0.02), 3)
    2.955
    """
    t = check_fractions(fractions)
    if t[0] >= 1 or t[-1] > 1:
        raise SeqmixedError(f"The SCPRT needs an interim look and ends at 1, not {t.tolist()}.")
    return _coefficient(tuple(t[t < 1]), check_number("discordance", discordance, 0, 0.5))


@lru_cache(maxsize=256)
def _coefficient(interim: tuple[float, ...], discordance: float) -> float:
    t = np.array(interim)
    information = t / (1 - t)  # on this clock a standardised bridge is a Brownian motion

    def gap(z: float) -> float:
        return exit_probabilities(information, -z, z)[1].sum() - discordance

    low, high = z_of_tail([discordance, discordance / len(t)])
    return brentq(gap, low * 0.999, high + 1e-3, xtol=1e-10) ** 2 / 2


def scprt_limits(t: Array, coefficient: float, centre: float) -> tuple[Array, Array]:
    """Lower and upper z boundaries that close on the last look's critical value, ``centre``."""
    half = np.sqrt(2 * coefficient * (1 - t))
    return centre * np.sqrt(t) - half, centre * np.sqrt(t) + half


def scprt_boundaries(
    t: Array, discordance: float, alpha: float, calibrate: bool, used: Array | None = None
) -> tuple[Array, Array]:
    """Lower and upper z boundaries at information fractions ``t``, the last of which is 1.

    ``used`` holds the lower and the upper boundaries of the looks already made, which stay.
    With ``calibrate``, the last critical value moves so that the overall level is ``alpha``.
    """
    coefficient = _coefficient(tuple(t[t < 1]), discordance) if t[0] < 1 else 0.0

    def limits(centre: float) -> tuple[Array, Array]:
        lower, upper = scprt_limits(t, coefficient, centre)
        if used is not None:
            lower[: used.shape[1]], upper[: used.shape[1]] = used
        return lower, upper

    def gap(centre: float) -> float:
        return exit_probabilities(t, *limits(centre))[1].sum() - alpha

    centre = float(z_of_tail(alpha))
    if calibrate and gap(centre) > 0:
        centre = brentq(gap, centre, 30, xtol=1e-9) if gap(30) < 0 else np.inf
    return limits(centre)
