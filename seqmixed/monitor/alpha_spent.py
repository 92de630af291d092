"""The level that a plan has spent by each look, and the bounds that follow from it alone."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from seqmixed.boundary.boundaries import boundaries
from seqmixed.boundary.consecutive import consecutive_boundaries, consecutive_exits
from seqmixed.boundary.futility import Futility, beta_bounds, beta_drift
from seqmixed.boundary.recursion import exit_probabilities
from seqmixed.boundary.schedule import complete_schedule
from seqmixed.boundary.scprt import scprt_boundaries
from seqmixed.boundary.spending import Spending
from seqmixed.errors import SeqmixedError
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.plan import CALLABLE, Plan
from seqmixed.monitor.timing import planned_counts
from seqmixed.result import Array


def planned_spending(plan: Plan, family: Family, alpha: float | None = None) -> Spending:
    """The plan's spending function; a shape becomes the levels that it spends as planned.

    ``alpha`` is the level to fit a shape to, in place of the plan's.
    """
    if plan.shape is None:
        return plan.spending_function()
    shares = planned_counts(plan, family.arms)
    between = tuple(map(tuple, family.correlation(shares).round(12)))
    # Other futility rules follow from the levels; only fixed bounds that bind help to set them.
    fixed_bounds = plan.futility is not None and plan.futility.bounds is not None
    listed = _shape_levels(
        tuple(plan.fractions or ()),
        alpha or plan.alpha,
        plan.sides,
        correlation=None if family.omnibus or plan.procedure == "combination" else between,
        omnibus=len(family.weights) if family.omnibus else None,
        shape=plan.shape,
        calibrate=plan.calibrate,
        futility=plan.futility if fixed_bounds and plan.binding else None,
        bonferroni=plan.procedure == "bonferroni",
    )
    return Spending("listed", listed[-1], plan.sides, listed=listed)


@lru_cache(maxsize=32)
def _shape_levels(*arguments: Any, **options: Any) -> tuple[float, ...]:
    return tuple(boundaries(*arguments, **options).alpha_spent.tolist())


def check_can_spend(plan: Plan) -> None:
    """A record cannot hold a user's function, so a loaded trial must be handed it again."""
    if plan.spending == CALLABLE:
        raise SeqmixedError(
            "This plan spends by a Python function, which a record cannot hold. To go on, load "
            "the record with Trial.load(path, plan=plan)."
        )


def beta_bound(
    plan: Plan, family: Family, spending: Spending, fractions: Array, levels: Array
) -> Array:
    """Each trial's beta-spending bound, from its fractions and levels so far.

    With several contrasts, each is treated as a one-sided test at its equal part of the level.
    """
    betas = plan.futility.spending
    if not isinstance(betas, str) and fractions.shape[1] > len(betas):
        return np.full(len(fractions), -np.inf)  # an extra look has no beta to spend
    parts = len(family.names) * plan.sides
    planned = tuple(plan.fractions or ())
    drift = beta_drift(plan.futility, planned, tuple(spending.levels(planned) / parts))
    pairs = zip(np.maximum(fractions, 1e-9).tolist(), (levels / parts).tolist(), strict=True)
    return np.array([_beta_bound(plan.futility, tuple(t), tuple(a), drift) for t, a in pairs])


@lru_cache(maxsize=1024)
def _beta_bound(
    rule: Futility, t: tuple[float, ...], levels: tuple[float, ...], drift: float
) -> float:
    return float(beta_bounds(rule, t, levels, drift)[0][-1])


class Recalibrated(NamedTuple):
    """One look's boundaries under the SCPRT or consecutive rejections, and the level so far."""

    lower: Array
    upper: Array
    level: Array


def recalibrate(plan: Plan, information: Array, used: Array) -> Recalibrated:
    """Fit the shape to each trial's information fractions, keeping the boundaries ``used``.

    ``used`` is trials by (lower, upper) by earlier looks.
    """
    assert plan.form is not None and plan.fractions is not None
    settings = plan.form.family, plan.form.parameter, plan.alpha, plan.sides, plan.calibrate
    found = [
        _recalibrate(settings, tuple(plan.fractions), tuple(t.round(9)), earlier.tobytes())
        for t, earlier in zip(information, used, strict=True)
    ]
    return Recalibrated(*np.array(found).T)


@lru_cache(maxsize=1024)
def _recalibrate(
    settings: tuple, planned: tuple[float, ...], actual: tuple[float, ...], earlier: bytes
) -> tuple[float, float, float]:
    family, parameter, alpha, sides, calibrate = settings
    t, look = complete_schedule(np.array(actual), np.array(planned)), len(actual) - 1
    used = np.frombuffer(earlier).reshape(2, look)
    if family == "scprt":
        lower, upper = scprt_boundaries(t, parameter, alpha, calibrate, used)
        return lower[look], upper[look], exit_probabilities(t, lower, upper)[1][: look + 1].sum()
    upper = consecutive_boundaries(t, int(parameter), alpha, sides, used[1])
    return (
        -np.inf,
        upper[look],
        consecutive_exits(t, upper, int(parameter), sides)[: look + 1].sum(),
    )
