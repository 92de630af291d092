"""The boundaries of the present look and of those to come, as values of the contrasts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from seqmixed.boundary.tails import t_of_z
from seqmixed.monitor import looking_ahead
from seqmixed.monitor.amendment import growth
from seqmixed.monitor.look import Look, resume
from seqmixed.monitor.plan import CALLABLE, Plan
from seqmixed.result import Array, Table


def has_effect_scale(plan: Plan, look: Look) -> bool:
    """Whether the statistic that is tested is the estimate over its standard error."""
    restarted = plan.procedure == "conditional" and "reject" in set(look.results["decision"])
    return plan.tests_the_estimate and not restarted


def knows_looks_ahead(plan: Plan, made: int) -> bool:
    """Whether several looks are still planned, with boundaries that can be projected."""
    bounds_known = not plan.binding or (plan.futility is not None and plan.futility.bounds)
    return len(plan.fractions or ()) - made > 1 and bool(bounds_known) and plan.spending != CALLABLE


def _as_effect(plan: Plan, statistic: Array, se: Array) -> Array:
    return np.asarray(statistic * se - plan.sign * plan.margin)


def present_bounds(plan: Plan, look: Look) -> Table:
    """By contrast tested, the estimates at which it would just have crossed each boundary.

    ``boundary`` lies in the direction of benefit, or above zero if the plan names none. ``harm`` is
    the harm boundary, or the other side of a two-sided one. Each is NaN if there is none.
    """
    table = look.results
    edge, se = table["boundary"].to_numpy(), table["se"].to_numpy()
    harm = table["harm_bound"].to_numpy() if "harm_bound" in table else np.full(len(se), np.nan)
    if plan.sides == 2:
        edge, harm = plan.sign * edge, -plan.sign * edge
    columns = {
        "contrast": table["contrast"],
        "look": "This look",
        "boundary": _as_effect(plan, edge, se),
        "harm": _as_effect(plan, harm, se),
        "futility": _as_effect(plan, table["futility_bound"].to_numpy(), se),
    }
    return Table(columns)[table["tested"].to_numpy()]


def bounds_ahead(plan: Plan, amended: Plan, looks: Sequence[Look]) -> Table:
    """As `present_bounds`, for the open contrasts at each planned look, or else at a final one.

    ``plan`` held at the last look, and ``amended`` holds now. A standard error is taken to fall
    with the root of the information, and the degrees of freedom to stay as they are.
    """
    monitor, last = resume(plan, looks[0].arms, looks), looks[-1]
    se, df = last.results["se"].to_numpy(), last.results["df"].to_numpy()
    information = last.memory["information"]
    if information is not None:
        information = np.array([information]) / growth(plan, amended, monitor.family)
    now, _ = monitor.information_and_drift(se[None], information, None)
    ahead = looking_ahead.looks_ahead(monitor, now, knows_looks_ahead(plan, len(looks)))
    listed = plan.futility is not None and plan.futility.bounds is not None
    parts = []
    for k, (share, upper) in enumerate(zip(ahead.t[1:], ahead.upper, strict=True)):
        later_se, is_final = se * np.sqrt(now[0] / share), k + 1 == len(ahead.upper)
        edge = plan.sign * t_of_z(upper, df)
        futility = np.full(len(se), np.nan)
        if listed and not is_final:
            futility = plan.sign * t_of_z(np.full(len(se), plan.futility.bound(len(looks) + k)), df)
        columns = {
            "contrast": last.results["contrast"],
            "look": "Final look" if is_final else f"Look {len(looks) + k + 1}",
            "boundary": _as_effect(plan, edge, later_se),
            "harm": _as_effect(plan, -edge, later_se) if plan.sides == 2 else np.nan,
            "futility": _as_effect(plan, futility, later_se),
        }
        parts.append(Table(columns)[monitor.open_contrasts[0] & np.isfinite(se)])
    return pd.concat(parts, ignore_index=True)
