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
from seqmixed.monitor.plan_checks import check_arms
from seqmixed.monitor.row_history import fingerprint
from seqmixed.monitor.timing import planned_counts
from seqmixed.notes import Note, remark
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
        columns = ["estimate", "se", "df"] if matching_columns(data, "df") else ["estimate", "se"]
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
    plan: Plan,
    earlier: Sequence[Look],
    data: Any,
    arms: Sequence[str] | None,
    closed: Array | None = None,
) -> Observation:
    """Independent arms, given as such or as contrasts with the control.

    ``closed`` flags the arms that have closed. Their estimates may be repeated or left out.
    """
    given = _read_estimates(data)
    split = [name.rpartition(" - ") for name in given]
    by_contrast = all(own and fold(base) == fold(plan.control) for own, _, base in split)
    names = [plan.control, *(own for own, _, _ in split)] if by_contrast else list(given)
    if closed is None:
        _check_first_names(plan, names, given)
    family = plan.family(check_arms(arms or names))
    closed = np.zeros(len(family.arms), bool) if closed is None else closed
    places = _places(names, family.arms, closed)
    # By arm, NaN where left out. A contrast stands in its arm's place, and the control has 0.
    estimate, se, df = np.full((3, len(family.arms)), np.nan)
    values = [(0.0, 0.0, np.inf), *given.values()] if by_contrast else list(given.values())
    estimate[places], se[places], df[places] = np.array(values).T
    variance = se**2
    left_out = np.isnan(estimate)
    if left_out.any():
        last = earlier[-1]
        estimate[left_out] = last.effects[left_out]
        variance[left_out] = np.diagonal(last.cov)[left_out]
        if by_contrast:
            estimate[left_out] -= last.effects[family.control]
            variance[left_out] += last.cov[family.control, family.control]
    if by_contrast:
        variance = _arm_variances(plan, family, variance, earlier, closed)
        if closed.any() and np.allclose(variance, np.diagonal(earlier[-1].cov), 1e-12, 0):
            variance = np.diagonal(earlier[-1].cov)  # rounding must not hide a repeated export
    least_df = np.nanmin(df if closed.all() else df[~closed])
    return _independent_arms(family, earlier, estimate, variance, least_df, closed)


def _check_first_names(plan: Plan, names: list[str], given: Mapping[str, Any]) -> None:
    if len(names) < 2 or (plan.control is not None and fold(plan.control) not in map(fold, names)):
        raise SeqmixedError(
            f"Name the estimates after all the arms, or as contrasts such as 'drug - "
            f"{plan.control or 'control'}', not {listing(map(repr, given))}."
        )


def _places(names: list[str], arms: tuple[str, ...], closed: Array) -> list[int]:
    """Where each name stands among the arms. Only a closed arm may be missing."""
    places = [arms.index(match("arm", name, arms)) for name in names]
    is_given = np.isin(range(len(arms)), places)
    if len(set(places)) < len(places) or not (is_given | closed).all():
        raise SeqmixedError(
            f"Give one estimate for each of the arms {listing(arms, 20)}. That of an arm that has "
            "closed may be repeated or left out."
        )
    return places


def _arm_variances(
    plan: Plan, family: Family, of_contrasts: Array, earlier: Sequence[Look], closed: Array
) -> Array:
    """Split each contrast's variance, given in its arm's place, between the arm and the control.

    While all arms are open, the split follows their planned shares. A closed arm's contrast says
    nothing of the control's new data, so the control's variance then falls as the open ones' do.
    """
    control = family.control
    treated = np.arange(len(family.arms)) != control
    if closed.any():
        common = float(earlier[-1].cov[control, control])
        going_on = np.flatnonzero(treated & ~closed).tolist()
        if len(going_on) and not closed[control]:
            parts = [_control_part(earlier, arm, control) for arm in going_on]
            common = float(np.mean(of_contrasts[going_on] * parts))
    else:
        shares = planned_counts(plan, family.arms)
        parts_by_share = shares / (shares + shares[control])
        common = float(np.mean((of_contrasts * parts_by_share)[treated]))
    variance = np.where(treated, of_contrasts - common, common)
    if variance.min() <= 0:
        raise SeqmixedError(
            "These standard errors differ more than the planned shares of the arms allow. "
            "Give the plan the true shares, or give each arm's own estimate."
        )
    return variance


def _control_part(earlier: Sequence[Look], arm: int, control: int | None) -> float:
    """The control's share of the variance of an arm's contrast, when the arm was last open."""
    while_open = [look for look in earlier if not _closed_at(look)[arm]]
    cov = (while_open or earlier)[-1].cov
    return float(cov[control, control] / (cov[control, control] + cov[arm, arm]))


def _closed_at(look: Look) -> Array:
    """By arm, whether it had closed before this look."""
    return np.array(look.memory["standing"]["arm_closed_after"]) < look.number - 1


def _independent_arms(
    family: Family,
    earlier: Sequence[Look],
    estimate: Array,
    variance: Array,
    df: float,
    closed: Array,
) -> Observation:
    history = _variances_by_look(earlier, variance, closed)
    # Information cannot fall, so a larger variance now means the earlier ones were understated.
    settled = np.maximum.accumulate(history[::-1])[::-1]
    notes: list[Note] = []
    if np.any(settled > history * (1 + 1e-9)):
        text = (
            "A standard error is larger than at an earlier look; the boundary takes that as no "
            "gain."
        )
        notes.append(remark("standard-error-grew", text, masked=True))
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


def _variances_by_look(earlier: Sequence[Look], variance: Array, closed: Array) -> Array:
    """By look and arm. A closed arm keeps the information that it had.

    Its repeated contrast keeps the old standard error while the control's variance falls, which
    would otherwise read as a loss of information in the arm.
    """
    history = np.array([*(np.diagonal(look.cov) for look in earlier), variance])
    closed_by_look = [*map(_closed_at, earlier), closed]
    for look, was_closed in enumerate(closed_by_look[1:], 1):
        no_larger = np.minimum(history[look], history[look - 1])
        history[look] = np.where(was_closed, no_larger, history[look])
    return history
