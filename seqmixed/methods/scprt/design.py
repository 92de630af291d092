"""The properties of an SCPRT design, by integration (Wang, Yuan and Tan 2016)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from seqmixed.boundary.boundaries import check_level
from seqmixed.boundary.recursion import exit_probabilities
from seqmixed.boundary.schedule import check_fractions
from seqmixed.boundary.scprt import scprt_boundaries, scprt_coefficient, scprt_limits
from seqmixed.errors import SeqmixedError, check_flag, check_number
from seqmixed.methods.scprt.curtailing import Curtailing, curtail
from seqmixed.methods.scprt.discordance import Behaviour, behaviour, conditional_discordance
from seqmixed.result import Array, Block, Numbers, Result, Table, count

_FARTHEST_DRIFT = 20.0
_HIGHEST_CRITICAL = 15.0  # with the drift's limit, this keeps every normal tail above zero


@dataclass(frozen=True, repr=False, eq=False)
class ScprtDesign(Result):
    """What `scprt_design` returns.

    Attributes
    ----------
    fractions, lower, upper
        The looks and their boundaries on the z scale. ``lower_s`` and ``upper_s`` are on the
        scale of ``S = z * sqrt(fraction)``. The lower boundary is binding.
    coefficient
        The ``a`` that sets the width of the boundaries.
    discordance
        The largest probability of a reversed decision, over all values of the last statistic.
    max_discordance
        The largest unconditional probability of a reversed decision, over all drifts.
    alpha, calibrated
        The nominal one-sided level, and whether ``type_i_error`` was brought to it.
    null, alternative
        The behaviour under each hypothesis: ``drift``, ``rejected`` and ``accepted`` by look,
        ``average_fraction``, ``discordance`` and ``summed_discordance``.
    """

    fractions: Array
    lower: Array
    upper: Array
    coefficient: float
    discordance: float
    max_discordance: float
    alpha: float
    calibrated: bool
    null: Behaviour
    alternative: Behaviour

    @property
    def lower_s(self) -> Array:
        """The lower boundary on the S scale."""
        return self.lower * np.sqrt(self.fractions)

    @property
    def upper_s(self) -> Array:
        """The upper boundary on the S scale."""
        return self.upper * np.sqrt(self.fractions)

    @property
    def type_i_error(self) -> float:
        """The true level."""
        return float(self.null.rejected[-1])

    @property
    def power(self) -> float:
        """The probability of rejecting under the alternative."""
        return float(self.alternative.rejected[-1])

    @property
    def drift(self) -> float:
        """The mean of the last look's z statistic under the alternative."""
        return self.alternative.drift

    def at(self, drift: float) -> Behaviour:
        """The behaviour of the design under any true effect.

        Parameters
        ----------
        drift
            The mean of the last look's z statistic.

        Returns
        -------
        Behaviour
            ``rejected`` and ``accepted`` by look, the ``average_fraction`` and the ``discordance``.

        Examples
        --------
        >>> design = scprt_design([0.5, 1], discordance=0.02, power=0.9)
        >>> round(float(design.at(design.drift).rejected[-1]), 3)
        0.9
        """
        drift = check_number("drift", drift, -_FARTHEST_DRIFT, _FARTHEST_DRIFT, closed=True)
        return behaviour(self.fractions, self.lower, self.upper, drift)

    def conditional_discordance(self, end: float) -> float:
        """The probability of a reversed decision, given where the trial would have ended.

        Parameters
        ----------
        end
            The last look's z statistic.

        Returns
        -------
        float
            The probability, which is largest at the last critical value.

        Examples
        --------
        >>> design = scprt_design([0.5, 1], discordance=0.02, power=0.9)
        >>> round(design.conditional_discordance(design.upper[-1]), 3)
        0.02
        """
        end = check_number("end", end, -100, 100)
        return conditional_discordance(self.fractions, self.lower, self.upper, end)

    def curtailing(self, *, certainty: float | None = None) -> Curtailing:
        """Compare the design with stochastic curtailing of its last test.

        Parameters
        ----------
        certainty
            Curtailing rejects when the conditional power under the null reaches this, and accepts
            when that under the alternative falls to ``1 - certainty``. The default is ``1 -
            discordance``.

        Returns
        -------
        Curtailing
            Both rules' boundaries, and a ``comparison`` of their errors and sizes.

        Examples
        --------
        >>> design = scprt_design([0.5, 1], discordance=0.02, power=0.9)
        >>> design.curtailing().comparison.index.tolist()
        ['scprt', 'curtailing']
        """
        level = 1 - self.discordance if certainty is None else certainty
        level = check_number("certainty", level, 0.5, 1)
        return curtail(self.fractions, self.lower, self.upper, self.drift, level)

    def table(self) -> Table:
        """A row per look. ``alpha_spent`` and ``power`` are cumulative."""
        names = ("lower", "upper", "lower_s", "upper_s")
        return Table(
            {"look": np.arange(1, len(self.upper) + 1), "fraction": self.fractions}
            | {name: getattr(self, name) for name in names}
            | {"alpha_spent": self.null.rejected, "power": self.alternative.rejected}
        )

    def _blocks(self) -> list[Block]:
        level = f"The true level is {self.type_i_error:.4g}"
        if self.calibrated:
            level += f", with the last critical value moved to {self.upper[-1]:.4g}"
        else:
            level += "; calibrate=True brings it to alpha"
        null, alternative = self.null, self.alternative
        return [
            f"One-sided SCPRT with {count(len(self.upper), 'look')} at nominal alpha "
            f"{self.alpha:g} and coefficient {self.coefficient:.4g}. {level}. The lower boundary "
            "is binding. Compare z statistics with lower and upper, and z * sqrt(fraction) with "
            "lower_s and upper_s.",
            self.table(),
            f"The power is {self.power:.4g} at drift {self.drift:.4g}. On average the trial uses "
            f"{alternative.average_fraction:.1%} of its information there, and "
            f"{null.average_fraction:.1%} under the null.",
            "The last look would reverse an early decision with probability "
            f"{null.discordance:.3g} under the null, {alternative.discordance:.3g} under the "
            f"alternative, and at most {self.max_discordance:.3g} at any drift. Given the last "
            f"statistic, that probability is at most {self.discordance:.3g}.",
        ]


def scprt_design(
    fractions: Numbers,
    *,
    discordance: float | None = None,
    coefficient: float | None = None,
    alpha: float = 0.025,
    power: float | None = None,
    drift: float | None = None,
    calibrate: bool = False,
) -> ScprtDesign:
    """Boundaries, error rates and discordance of a sequential conditional probability ratio test.

    The test is one-sided, for a normal statistic with independent increments and known
    information. It rejects above the upper boundary and accepts below the lower one.

    Parameters
    ----------
    fractions
        The information fractions of the looks, ending at 1.
    discordance
        The largest conditional probability that the last look would reverse an early decision;
        0.02 by default.
    coefficient
        In its place, the boundary coefficient ``a``, from a protocol for instance.
    alpha
        The one-sided level of the last look's test. The whole design exceeds it a little.
    power, drift
        One of them sets the alternative: the power (0.9 by default), or the mean of the last z
        statistic, which is the effect over its final standard error.
    calibrate
        Raise the last critical value, and the boundaries with it, until the true level is alpha.

    Returns
    -------
    ScprtDesign
        The ``lower`` and ``upper`` boundaries, the true ``type_i_error``, the ``power`` and the
        chances of a reversal.

    References
    ----------
    Wang, Yuan and Tan (2016).

    Examples
    --------
    >>> design = scprt_design([0.25, 0.5, 0.75, 1], discordance=0.02, alpha=0.05)
    >>> round(design.coefficient, 3), round(design.type_i_error, 4)
    (2.955, 0.0509)
    """
    t = check_fractions(fractions)
    if len(t) < 2 or t[-1] != 1 or t[-2] > 1 - 1e-4:
        raise SeqmixedError(
            f"The SCPRT needs interim looks up to 0.9999 and a last one at 1, not {t.tolist()}."
        )
    alpha, calibrate = check_level(alpha, 1)[0], check_flag("calibrate", calibrate)
    discordance = _discordance(t, discordance, coefficient)
    lower, upper = scprt_boundaries(t, discordance, alpha, calibrate)
    if upper[-1] > _HIGHEST_CRITICAL:
        raise SeqmixedError(
            f"The early looks alone use nearly all of alpha {alpha:g}, or more, so the design "
            "cannot be calibrated. Lower the discordance, or make the first look later."
        )
    drift = _drift(t, lower, upper, power, drift)
    # The conditional discordance falls symmetrically on both sides of the last critical value,
    # so its average over a normal last statistic is largest when the drift is that value.
    null, alternative, worst = (behaviour(t, lower, upper, d) for d in (0.0, drift, upper[-1]))
    a = scprt_coefficient(t.tolist(), discordance)
    return ScprtDesign(
        t, lower, upper, a, discordance, worst.discordance, alpha, calibrate, null, alternative
    )


def _discordance(t: Array, discordance: Any, coefficient: Any) -> float:
    if coefficient is None:
        level = 0.02 if discordance is None else discordance
        return check_number("discordance", level, 1e-9, 0.49, closed=True)
    if discordance is not None:
        raise SeqmixedError("Give discordance or coefficient, not both: each sets the other.")
    a = check_number("coefficient", coefficient, 0.1, 18, closed=True)
    return conditional_discordance(t, *scprt_limits(t, a, 0.0), 0.0)


def _drift(t: Array, lower: Array, upper: Array, power: Any, drift: Any) -> float:
    if drift is not None:
        if power is not None:
            raise SeqmixedError("Give power or drift, not both: each sets the other.")
        return check_number("drift", drift, 0, _FARTHEST_DRIFT)

    def power_at(mean: float) -> float:
        return float(exit_probabilities(t, lower, upper, mean * np.sqrt(t))[1].sum())

    reach = power_at(0), power_at(_FARTHEST_DRIFT)
    target = check_number("power", 0.9 if power is None else power, *reach)
    return brentq(lambda mean: power_at(mean) - target, 0, _FARTHEST_DRIFT, xtol=1e-9)
