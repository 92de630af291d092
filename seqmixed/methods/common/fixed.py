"""Sample sizes of a trial with one analysis (Yang 2008, sections 2.1 and 3.1)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.optimize import brentq

from seqmixed import limits
from seqmixed.boundary.boundaries import check_level
from seqmixed.boundary.tails import f_of_z, t_of_z, z_of_tail
from seqmixed.errors import SeqmixedError, check_choice, check_number, check_numbers
from seqmixed.methods.common.choices import (
    FixedMethod,
)
from seqmixed.result import Array, Block, Numbers, Result, Table

_METHODS = {
    "f": "the exact noncentral F distribution (for two arms, the t test)",
    "chi-square": "the chi-square approximation, which takes the variance as known",
    "normal": "the normal formula, which takes the variance as known",
}
_WIDEST = 50  # standard deviations between two means


@dataclass(frozen=True, repr=False)
class FixedSize(Result):
    """What `fixed_size` returns.

    Attributes
    ----------
    subjects
        The smallest whole number per arm that reaches the target power.
    power
        The power at ``subjects``, by the same method.
    unrounded
        The number per arm at which the power equals the target; at least 2 for ``"f"``.
    effect
        Yang's delta: the root of the summed squared deviations of the means, in standard
        deviations. For two arms it is their standardised difference over the root of 2.
    arms, method, alpha, sides, target
        The design, and the power that was asked for.
    """

    subjects: int
    power: float
    unrounded: float
    effect: float
    arms: int
    method: str
    alpha: float
    sides: int
    target: float

    @property
    def total(self) -> int:
        """The subjects in all arms."""
        return self.subjects * self.arms

    @property
    def noncentrality(self) -> float:
        """The noncentrality of the chi-square or F statistic at ``unrounded``."""
        return self.unrounded * self.effect**2

    def table(self) -> Table:
        names = ("subjects", "total", "power", "unrounded", "effect", "noncentrality")
        return Table({name: [getattr(self, name)] for name in names})

    def _blocks(self) -> list[Block]:
        side = "one-sided " if self.sides == 1 else ""
        return [
            f"One test of equal means in {self.arms} arms at {side}alpha {self.alpha:g} needs "
            f"{self.subjects:,} per arm for power {self.target:g}, by {_METHODS[self.method]}.",
            self.table(),
        ]


def standardised_means(means: Any, sd: Any) -> Array:
    """Check a mean per arm, and return their deviations from their average in units of ``sd``."""
    values = np.array(check_numbers("means", means))
    sd = check_number("sd", sd, 0)
    if not 2 <= len(values) <= limits.ARMS:
        raise SeqmixedError(f"Give a mean for each of 2 to {limits.ARMS} arms, not {len(values)}.")
    if np.ptp(values) > _WIDEST * sd:
        raise SeqmixedError(
            f"The means lie more than {_WIDEST} standard deviations apart. Give sd, now {sd:g}, "
            "in the units of the means."
        )
    shifts = (values - values[0]) / sd
    return shifts - shifts.mean()


def fixed_size(
    means: Numbers | None = None,
    *,
    sd: float = 1.0,
    quantiles: Sequence[float] | None = None,
    alpha: float = 0.05,
    sides: int = 2,
    power: float = 0.9,
    method: FixedMethod = "f",
) -> FixedSize:
    """The subjects per arm for one test of equal means, with normal outcomes and equal arms.

    Parameters
    ----------
    means, sd
        The true mean of each arm, and the common standard deviation in the same units.
    quantiles
        In place of ``means``, Guenther's form, which needs no ``sd``: for each arm, the share of
        a reference arm's outcomes that lie below its mean. The reference itself has 0.5.
    alpha, sides
        The level. A one-sided test needs two arms, and looks in the direction of their difference.
    power
        The power to reach.
    method
        ``"f"`` is exact for an estimated variance. ``"chi-square"`` and, for two arms,
        ``"normal"`` take the variance as known and give slightly smaller sizes.

    Returns
    -------
    FixedSize
        The ``subjects`` per arm, and the ``power`` that they give.

    References
    ----------
    Yang (2008), (2.1.3), (3.1.4) and section 3.1.2, after Guenther (1977).

    Examples
    --------
    >>> fixed_size([0, 0.5], method="normal").subjects
    85
    >>> fixed_size(quantiles=[0.5, 0.5, 0.8], power=0.8).subjects
    22
    """
    if (means is None) == (quantiles is None):
        raise SeqmixedError("Give either means or quantiles, with a value for each arm.")
    if quantiles is not None:
        means, sd = special.ndtri(check_numbers("quantiles", quantiles, 0, 1)), 1.0
    shifts = standardised_means(means, sd)
    arms, effect = len(shifts), float(np.linalg.norm(shifts))
    alpha, sides = check_level(alpha, sides)
    target = check_number("power", power, alpha, 0.99999)
    check_choice("method", method, _METHODS)
    if arms > 2 and (method == "normal" or sides == 1):
        raise SeqmixedError(
            f"method='normal' and sides=1 are for two arms, not {arms}. Leave them out."
        )
    if method == "chi-square" and sides == 1:
        raise SeqmixedError("A chi-square test has no direction. Use method='normal' for sides=1.")

    def power_at(subjects: float) -> float:
        return _power(method, arms, subjects, subjects * effect**2, alpha, sides)

    if effect == 0:
        raise SeqmixedError("The means are equal, so no size gives power. Give the alternative.")
    unrounded = _reach(power_at, target, 2.0 if method == "f" else 1e-12)
    subjects = max(math.ceil(unrounded - 1e-9), 1)
    return FixedSize(
        subjects, power_at(subjects), unrounded, effect, arms, method, alpha, sides, target
    )


def _power(
    method: str, arms: int, subjects: float, noncentrality: float, alpha: float, sides: int
) -> float:
    z, rank, df = z_of_tail(alpha), arms - 1, arms * (subjects - 1)
    if method == "normal":  # (2.1.2), which leaves out rejections on the wrong side
        return float(special.ndtr(math.sqrt(noncentrality) - z_of_tail(alpha / sides)))
    if method == "chi-square":
        return float(stats.ncx2.sf(rank * f_of_z(z, rank, np.inf), rank, noncentrality))
    if sides == 1:
        return float(stats.nct.sf(t_of_z(z, df), df, math.sqrt(noncentrality)))
    return float(stats.ncf.sf(f_of_z(z, rank, df), rank, df, noncentrality))


def _reach(power_at: Callable[[float], float], target: float, least: float) -> float:
    """The smallest real size, from ``least`` on, whose power reaches ``target``."""
    if power_at(least) >= target:
        return least
    low, high = least, 4.0
    while power_at(high) < target:
        if high >= limits.SUBJECTS:
            raise SeqmixedError(
                f"This power needs more than {limits.SUBJECTS:,} subjects per arm. Check that "
                "the means and sd are in the same units."
            )
        low, high = high, min(2 * high, limits.SUBJECTS)
    return brentq(lambda subjects: power_at(subjects) - target, low, high, xtol=1e-11)
