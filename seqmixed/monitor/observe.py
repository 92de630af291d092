"""From an export, or from estimates made elsewhere, to the evidence of one look."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, check_number, check_numbers, listing
from seqmixed.model.columns import as_numbers, find_column, fold, label, match, matching_columns
from seqmixed.model.fit import Fit, check_estimable, fit_rows
from seqmixed.model.frame import Clean
from seqmixed.model.kenward_roger import Estimates
from seqmixed.model.matrices import Matrices
from seqmixed.model.model import Model
from seqmixed.model.planned import Projection
from seqmixed.model.sample import nested_covariance
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Evidence
from seqmixed.monitor.ledger import Entry, fingerprint, reconcile, stack
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.timing import planned_counts
from seqmixed.result import Array

if TYPE_CHECKING:
    from seqmixed.monitor.look import Look


@dataclass(frozen=True, eq=False)
class Observation:
    """The evidence of a look, with what is kept of its source."""

    family: Family
    evidence: Evidence
    fingerprint: str
    notes: list[str]
    fit: Fit | None = None
    entry: Entry | None = None


class WholeDesign:
    """Every row that a replay will come to, from which the final information is projected."""

    def __init__(self, data: Clean) -> None:
        self.arms, self._frame = data.arms, data.frame[data.roles.predictors]
        self._projection: Projection | None = None

    def projection(self, matrices: Matrices, first: pd.DataFrame) -> Projection:
        """The same at every look, since the first look fixes the estimand."""
        if self._projection is None:
            frame = stack([first, self._frame])
            wider = Matrices(matrices.model, matrices.roles, frame, len(first))
            self._projection = Projection.of_frame(wider, frame.iloc[len(first) :])
        return self._projection


def observe(
    plan: Plan, earlier: Sequence["Look"], data: Any, whole: WholeDesign | None
) -> Observation:
    """Analyse the data of the next look."""
    arms = earlier[0].arms if earlier else plan.arms or (whole.arms if whole else None)
    if plan.model is None:
        return _from_estimates(plan, earlier, data, arms)
    model = plan.model
    _check_estimand_is_fixed(model)
    rows = model.read(data, arms)
    family = plan.family(rows.arms)
    ledger = reconcile([look.entry for look in earlier if look.entry], rows)
    first = len(ledger.looks[0])
    fit, sample, components = fit_rows(model, rows, ledger.seen, ledger.looks[-1], first)
    names = list(family.names) * (len(family.weights) // len(family.names))
    check_estimable(model, names, family.weights, fit.cov.to_numpy())
    effects, joint = sample.across_looks(components, ledger.looks, ledger.visits)
    for k, look in enumerate(earlier):
        if np.isnan(effects[0, k, 0]) or not ledger.trusted:
            effects[0, k] = look.effects
    projection = None
    if plan.design is not None:
        projection = Projection.of_design(sample.matrices, plan.design)
    elif whole is not None:
        projection = whole.projection(sample.matrices, ledger.seen.iloc[:first])
    counts = fit.counts()
    evidence = Evidence(
        fit._estimates,
        effects,
        joint,
        counts["rows"].to_numpy()[None],
        counts["subjects"].to_numpy()[None],
        None if projection is None else projection.covariance(components, sample.to_z),
    )
    notes = [*fit.notes, *ledger.notes]
    return Observation(family, evidence, fingerprint(rows.frame), notes, fit, ledger.entry)


def _check_estimand_is_fixed(model: Model) -> None:
    if model.left.calls("standardize", "scale"):
        raise SeqmixedError(
            "A standardised outcome would change its units at every look. Use the outcome as it "
            "is, or divide it by a fixed number."
        )
    for call in (*model.right.calls("bs"), *model.random_side.calls("bs")):
        if not {"lower_bound", "upper_bound"} <= {word.arg for word in call.keywords}:
            raise SeqmixedError(
                f"{ast.unparse(call)} would be undefined beyond the first look's values, since "
                "knots stay fixed between looks. Give it lower_bound and upper_bound, or use cr()."
            )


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


def _from_estimates(
    plan: Plan, earlier: Sequence["Look"], data: Any, arms: Sequence[str] | None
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
    family: Family, earlier: Sequence["Look"], estimate: Array, variance: Array, df: float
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
