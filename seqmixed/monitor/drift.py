"""How large a contrast's last statistic must be, on average, for a plan to have its power."""

import numpy as np
from scipy.optimize import brentq

from seqmixed.boundary.boundaries import boundaries
from seqmixed.boundary.recursion import exit_probabilities
from seqmixed.errors import SeqmixedError
from seqmixed.monitor.alpha_spent import check_can_spend
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.timing import planned_counts
from seqmixed.result import Array


def benefit_of(plan: Plan, effect: float) -> float:
    """How far a true contrast lies beyond the null hypothesis, which it must to give power."""
    benefit = abs(effect) if plan.sides == 2 else plan.sign * effect + plan.margin
    if benefit <= 0:
        raise SeqmixedError(
            f"No size gives power at an effect of {effect:g}. It is arm minus control, so a "
            "benefit is negative where lower is better."
        )
    return benefit


class Drift:
    """The demands of a ``power`` for one contrast whose true value is ``effect``.

    The contrast faces the whole family's boundaries at the planned fractions, or one look if there
    are none. Futility bounds count where they can be known in advance.
    """

    def __init__(self, plan: Plan, family: Family, effect: float, power: float) -> None:
        if family.omnibus or plan.statistic != "cumulative" or plan.run > 1:
            raise SeqmixedError(
                "The power of an omnibus test, of increments or of consecutive rejections does not "
                "follow from one effect. Review a copy of the plan with ordinary contrasts, and "
                "give its variances to sample_size."
            )
        self.benefit = benefit_of(plan, effect)
        self._t, self._lower, self._upper = _planned_bounds(plan, family)
        known = plan.inference == "normal" or (plan.model and plan.model.known_variance)
        self._critical = 0.0 if known else float(self._upper[-1])
        self._arms = len(family.arms)
        self._mean = brentq(lambda mean: self._power(mean) - power, -10, 60, xtol=1e-9)

    def _power(self, mean: float) -> float:
        means = mean * np.sqrt(self._t)
        return float(exit_probabilities(self._t, self._lower, self._upper, means)[1].sum())

    def _cost_of_estimating(self, subjects: Array | float) -> Array:
        """The factor on the variance by which a t test has the power of a normal one."""
        return np.asarray(1 + self._critical**2 / (2 * np.maximum(subjects - self._arms, 1)))

    def power(self, variance: float, subjects: float) -> float:
        """In a trial of so many subjects in all, whose contrast ends with this variance."""
        se = float(np.sqrt(variance * self._cost_of_estimating(subjects)))
        return self._power(self.benefit / se)

    def factor(self, variance: Array, subjects: float) -> Array:
        """What that trial's size must be multiplied by."""
        if_known = factor = variance * (max(self._mean, 0) / self.benefit) ** 2
        for _ in range(4):
            factor = if_known * self._cost_of_estimating(factor * subjects)
        return factor


def _planned_bounds(plan: Plan, family: Family) -> tuple[Array, Array, Array]:
    """The fractions, with the lower and the upper boundary at each."""
    check_can_spend(plan)
    rule, single = plan.futility, len(family.names) == 1 and plan.sides == 1
    listed = not plan.shape and bool(plan.spending_function().listed)
    whole_rule = single and rule is not None and rule.effect is None and bool(plan.fractions)
    found = boundaries(
        plan.fractions or [1.0],
        plan.alpha,
        plan.sides,
        None if listed and not plan.fractions else plan.spending,
        family.correlation(planned_counts(plan, family.arms)),
        shape=plan.shape,
        calibrate=plan.calibrate,
        futility=rule if whole_rule else None,
        bonferroni=plan.procedure == "bonferroni",
    )
    lower = found.lower.copy()
    if rule is not None and rule.bounds is not None:
        lower[:-1] = np.maximum(lower[:-1], [rule.bound(k) for k in range(len(lower) - 1)])
    return found.fractions, lower, found.upper
