"""From estimates made elsewhere to the evidence of one look."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, check_number, check_numbers, listing
from seqmixed.model.columns import as_numbers, find_column, fold, label, match, matching_columns
from seqmixed.model.estimates import Estimates, nested_covariance
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Evidence
from seqmixed.monitor.look import Look
from seqmixed.monitor.observation import Observation
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.row_history import fingerprint
from seqmixed.monitor.timing import planned_counts
from seqmixed.result import Array


def _read_estimates(data: Any) -> dict[str, tuple[float, ...]]:
    """``{name: (estimate, se, df)}`` from such a mapping, or from a frame of those columns."""
    if isinstance(data, pd.DataFrame):
        key = (
            "arm"
            if matching_columns(data, "arm") and not matching_columns(data, "contrast")
            else "contrast"
        )
        names = list(map(label, find_column(data, key)))
        columns = ["estimate", "se", *["df"] * bool(matching_columns(data, "df"))]
        values = np.column_stack([as_numbers(find_column(data, name)) for name in columns])
        if len(set(map(fold, names))) < len(names):
            raise SeqmixedError(f"Column {key!r} repeats. Give this look's estimates alone.")
        data = dict(zip(names, values.tolist(), strict=True))
    if not isinstance(data, Mapping) or not data:
        raise SeqmixedError(
            "A plan without a model takes {name: (estimate, se)}, by contrast or by arm, or a "
            "frame with the columns contrast (or arm), estimate and se."
        )
    read: dict[str, tuple[float, ...]] = {}
    for name, given in data.items():
        numbers = check_numbers(f"the estimate and standard error of {name!r}", given)
        if len(numbers) not in (2, 3):
            raise SeqmixedError(f"Give {name!r} as (estimate, se) or (estimate, se, df).")
        check_number(f"The standard error of {name!r}", numbers[1], 1e-100, 1e100)
        df = check_number(f"The df of {name!r}", numbers[2], 0) if numbers[2:] else np.inf
        read[label(name)] = numbers[0], numbers[1], df
    return read


def from_estimates(
    plan: Plan, earlier: Sequence[Look], data: Any, arms: Sequence[str] | None
) -> Observation:
    """Independent arms, given as such or as contrasts with the control."""
    given = _read_estimates(data)
    split = [name.rpartition(" - ") for name in given]
    contrasts = all(own and fold(base) == fold(plan.control) for own, _, base in split)
    names = [plan.control, *(own for own, _, _ in split)] if contrasts else list(given)
    if len(names) < 2 or (plan.control is not None and fold(plan.control) not in map(fold, names)):
        raise SeqmixedError(
            f"Name the estimates after all the arms, or as contrasts such as 'drug - "
            f"{plan.control or 'control'}', not {listing(map(repr, given))}."
        )
    arms = plan.replace(arms=arms or names).arms or ()
    order = [list(arms).index(match("arm", name, arms)) for name in names]
    if sorted(order) != list(range(len(arms))):
        raise SeqmixedError(
            f"Give one estimate for each of the arms {listing(arms, 20)}; for an arm that has "
            "closed, repeat its last one."
        )
    estimate, se, df = np.array(list(given.values())).T
    variance = se**2
    if contrasts:
        shares = planned_counts(plan, tuple(arms))[order]
        control = np.mean(variance * shares[1:] / (shares[1:] + shares[0]))
        estimate, variance = np.append(0, estimate), np.append(control, variance - control)
        if variance.min() <= 0:
            raise SeqmixedError(
                "These standard errors differ more than the planned shares of the arms allow. "
                "Give the plan the true shares, or give each arm's own estimate."
            )
    estimate, variance = estimate[np.argsort(order)], variance[np.argsort(order)]
    return _independent_arms(plan.family(arms), earlier, estimate, variance, df.min())


def _independent_arms(
    family: Family, earlier: Sequence[Look], estimate: Array, variance: Array, df: float
) -> Observation:
    history = np.array([*(np.diagonal(look.cov) for look in earlier), variance])
    # Information cannot fall, so a larger variance now means the earlier ones were understated.
    settled = np.maximum.accumulate(history[::-1])[::-1]
    grew = "A standard error is larger than at an earlier look; the boundary takes that as no gain."
    notes = [grew] if np.any(settled > history * (1 + 1e-9)) else []
    estimates = Estimates.exact(estimate[None], np.diag(variance)[None])
    nothing = np.zeros((1, len(estimate)), int)
    evidence = Evidence(
        replace(estimates, uncertainty=np.full((1, 1, 1), 2 / df)),
        np.array([[*(look.effects for look in earlier), estimate]]),
        nested_covariance(settled[None, :, :, None] * np.eye(len(estimate))),
        nothing,
        nothing,
    )
    content = pd.DataFrame(
        {"arm": np.arange(len(estimate)), "estimate": estimate, "variance": variance}
    )
    return Observation(family, evidence, fingerprint(content), notes)
