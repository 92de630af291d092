"""Rules for giving up on a contrast: fixed bounds, beta spending and conditional power."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from seqmixed.boundary.recursion import ContinuingDensity
from seqmixed.boundary.spending import Spending
from seqmixed.errors import SeqmixedError, check_flag, check_number, check_numbers
from seqmixed.result import Array


@dataclass(frozen=True, kw_only=True)
class Futility:
    """When a contrast is given up. Choose one of ``bounds``, ``beta`` and ``conditional_power``.

    Parameters
    ----------
    bounds
        A z value for each interim look, in the direction of benefit. A contrast at or below it is
        futile. A look whose bound is ``-inf``, or that lies past the end of the list, has none.
    beta
        The type II error to spend, under the effect at which the planned fractions give power ``1 -
        beta``. A look that spends none has no bound.
    spending
        How beta is spent: a name as in `boundaries`, or cumulative levels.
    conditional_power
        A contrast is futile when its conditional power is at or below this.
    effect
        The true contrast that conditional power assumes; by default the observed one.
    binding
        Whether the efficacy boundary counts on the trial stopping. One one-sided contrast only.

    Examples
    --------
    >>> print(Futility(bounds=[0, 0.5]))
    non-binding futility bounds z = 0, 0.5
    """

    bounds: Sequence[float] | None = None
    beta: float | None = None
    spending: str | Sequence[float] = "obf"
    conditional_power: float | None = None
    effect: float | None = None
    binding: bool = False

    def __post_init__(self) -> None:
        if sum(rule is not None for rule in (self.bounds, self.beta, self.conditional_power)) != 1:
            raise SeqmixedError("Futility needs exactly one of bounds, beta and conditional_power.")
        checked: dict[str, Any] = {"binding": check_flag("binding", self.binding)}
        if self.bounds is not None:
            checked["bounds"] = _check_bounds(self.bounds)
        elif self.beta is not None:
            checked["beta"] = check_number("beta", self.beta, 1e-6, 0.5, closed=True)
            if not isinstance(self.spending, str):
                checked["spending"] = check_numbers("The futility spending", self.spending)
            Spending.parse(self.spending, self.beta)
        else:
            level = check_number("conditional_power", self.conditional_power, 0, 1)
            checked["conditional_power"] = level
        if self.beta is None and not (isinstance(self.spending, str) and self.spending == "obf"):
            raise SeqmixedError("A futility spending function needs beta, the error it spends.")
        if self.effect is not None:
            if self.conditional_power is None:
                raise SeqmixedError("effect belongs to a conditional_power rule; leave it out.")
            checked["effect"] = check_number("effect", self.effect)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __str__(self) -> str:
        kind = "binding" if self.binding else "non-binding"
        if self.bounds is not None:
            shown = ["none" if z == -math.inf else f"{z:g}" for z in self.bounds]
            return f"{kind} futility bounds z = {', '.join(shown)}"
        if self.beta is not None:
            spending = Spending.parse(self.spending, self.beta)
            return f"{kind} futility bounds from beta {self.beta:g} by {spending}"
        effect = "the observed effect" if self.effect is None else f"an effect of {self.effect:g}"
        return f"{kind} futility at conditional power {self.conditional_power:g} under {effect}"

    def bound(self, look: int) -> float:
        """The fixed bound at a look.

        Parameters
        ----------
        look
            The look, counted from 0.

        Returns
        -------
        float
            The z value, or minus infinity if the look has no fixed bound.

        Examples
        --------
        >>> Futility(bounds=[0.5]).bound(0), Futility(bounds=[0.5]).bound(1)
        (0.5, -inf)
        """
        return self.bounds[look] if self.bounds and look < len(self.bounds) else -math.inf


def _check_bounds(bounds: Any) -> tuple[float, ...]:
    """Fixed bounds, in which minus infinity, or a record's text for it, means no bound."""
    if isinstance(bounds, str | bytes | dict) or not isinstance(bounds, Iterable):
        raise SeqmixedError(f"bounds must be a list of numbers, not {bounds!r}.")
    checked = []
    for z in bounds:
        if np.isscalar(z) and z in (-math.inf, "-inf"):
            checked.append(-math.inf)
            continue
        try:
            checked.append(check_number("Each of bounds", z, -40, 40))
        except SeqmixedError as error:
            raise SeqmixedError(f"{error} For a look without a bound, give -inf.") from None
    if not checked:
        raise SeqmixedError("bounds is empty. Give at least one number.")
    return tuple(checked)


def as_futility(futility: Any) -> Futility | None:
    """Accept a `Futility`, or a plain list as its fixed bounds."""
    if futility is None or isinstance(futility, Futility):
        return futility
    return Futility(bounds=futility)


def final_mean(z: Array, fraction: Array, drift: Array | None) -> Array:
    """The conditional mean of the last look's statistic; ``drift`` is its unconditional mean."""
    # z * sqrt(t) is a Brownian motion with that drift. The rest of its path, of length 1 - t,
    # adds the mean drift * (1 - t) and the variance 1 - t. The observed drift is z / sqrt(t).
    root = np.sqrt(fraction)
    return z / root if drift is None else z * root + drift * (1 - fraction)


def power_bound(power: float, fraction: Array, final: Array, drift: Array | None) -> Array:
    """The z value at which the conditional power to exceed ``final`` equals ``power``."""
    needed = final + ndtri(power) * np.sqrt(1 - fraction)
    root = np.sqrt(fraction)
    return needed * root if drift is None else (needed - drift * (1 - fraction)) / root


def conditional_power(
    z: float,
    fraction: float,
    *,
    boundary: float,
    effect: float | None = None,
    information: float | None = None,
) -> float:
    """The probability of ending beyond a final boundary, given the statistic so far.

    Looks in between are ignored.

    Parameters
    ----------
    z
        The statistic so far.
    fraction
        The share of the final information that it rests on.
    boundary
        The last look's critical value, on the z scale. A negative one is crossed downwards, as in
        the tables of a one-sided plan in which lower is better.
    effect
        The true effect to assume, signed like the statistic; by default the observed one.
    information
        With ``effect``: the last look's information, 1 / variance of its estimate.

    Returns
    -------
    float
        The conditional power.

    Examples
    --------
    >>> round(conditional_power(1, 0.4, boundary=1.96, effect=0.1, information=100), 4)
    0.1738
    """
    t = np.array(check_number("fraction", fraction, 0, 1))
    drift = None
    if effect is not None:
        amount = check_number("information, which an assumed effect needs,", information, 0)
        drift = np.array(check_number("effect", effect) * math.sqrt(amount))
    mean = final_mean(np.array(check_number("z", z)), t, drift)
    critical = check_number("boundary", boundary)
    beyond = critical - mean if critical < 0 else mean - critical
    return float(ndtr(beyond / np.sqrt(1 - t)))


def beta_bounds(
    futility: Futility, fractions: Sequence[float], levels: Sequence[float], drift: float
) -> tuple[Array, Array, float]:
    """Lower and upper bounds of a one-sided test that spends ``levels`` and the rule's beta.

    ``drift`` is the mean of the statistic at fraction 1 under the alternative. The third value
    is the probability, under it, that none of these looks rejects.
    """
    assert futility.beta is not None
    betas = Spending.parse(futility.spending, futility.beta).levels(fractions)
    # Each look's own share comes from the plan. What the integrals say is left of beta would
    # include their rounding, and give a bound to a look that spends nothing.
    own_beta = np.diff(betas, prepend=0.0)
    null, alternative = ContinuingDensity(), ContinuingDensity()
    lower, upper = np.empty((2, len(fractions)))
    spent = missed = 0.0
    for k, fraction in enumerate(fractions):
        mean = drift * math.sqrt(fraction)
        null.move(fraction)
        alternative.move(fraction)
        upper[k] = null.solve(levels[k] - spent)
        lower[k] = min(alternative.solve(own_beta[k], -1) + mean, upper[k])
        spent = levels[k]
        missed += alternative.below((upper[k] if k == len(upper) - 1 else lower[k]) - mean)
        null.restrict(lower[k] if futility.binding else -math.inf, upper[k])
        alternative.restrict(lower[k] - mean, upper[k] - mean)
    return lower, upper, missed


@lru_cache(maxsize=64)
def beta_drift(
    futility: Futility, fractions: tuple[float, ...], levels: tuple[float, ...]
) -> float:
    """The drift at which the design has power ``1 - beta``: its bounds meet at the last look."""
    beta = futility.beta or 0.0
    return brentq(
        lambda drift: beta_bounds(futility, fractions, levels, drift)[2] - beta, 0, 20, xtol=1e-9
    )
