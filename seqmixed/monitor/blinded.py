"""A blinded review: the variances and losses so far, and the size that restores the power."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_count, check_number
from seqmixed.model.across_looks import project
from seqmixed.model.blinded import fit_blinded
from seqmixed.model.estimates import variances
from seqmixed.model.estimator import Fitted
from seqmixed.model.frame import Clean
from seqmixed.model.matrices import Matrices
from seqmixed.model.planned import PlannedDesign, analysed_visits, by_arm, each_arm, planned_rows
from seqmixed.monitor.amendment import design_subjects
from seqmixed.monitor.blinded_closed import (
    closed_arms,
    closing_notes,
    rows_of_closed_arms,
    unknown_subjects,
)
from seqmixed.monitor.blinded_losses import estimate_losses
from seqmixed.monitor.blinded_rows import blinded_rows
from seqmixed.monitor.drift import Drift
from seqmixed.monitor.look import Look
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.plan_checks import check_arms
from seqmixed.monitor.settings import COUNTED
from seqmixed.monitor.timing import planned_counts
from seqmixed.monitor.wording import total_in_words
from seqmixed.notes import Note, as_note, remark, warning
from seqmixed.result import Array, Block, Result, Table, count, note_blocks

_FIXED_WEIGHTS = (
    "this power supposes that the stages are in the proportions of their weights. With a stage "
    "already made, another size has less; next_stage allows for that, but is unblinded."
)


class Wishes(NamedTuple):
    """The arguments of `Trial.blinded_review`, as they were given."""

    effect: Any
    power: Any
    least: Any
    most: Any
    arms: Any
    date: Any
    dropout: Any


@dataclass(frozen=True, repr=False, eq=False)
class BlindedReview(Result):
    """What `Trial.blinded_review` returns. Its table has the estimates, all arms together.

    Attributes
    ----------
    subjects
        The size of an arm that restores the power; of the smallest, if the plan's differ.
    total
        The plan's total at that size, for `Trial.amend`; None if the plan's timing counts nothing.
    effect, power
        The true contrast that was assumed, and the power at the new size.
    power_as_planned
        The power at the plan's present size, or None if its total gives none.
    results, notes
        The table, and what was assumed or left out.

    Examples
    --------
    >>> import pandas as pd
    >>> from seqmixed import Model, Plan, Trial
    >>> plan = Plan(Model("y ~ arm", "arm"), control="a", arms=["a", "b"], total=30)
    >>> Trial(plan).blinded_review(pd.DataFrame({"y": [-1, 1] * 10}), effect=1).total
    48
    """

    subjects: int
    total: Any
    effect: float
    power: float
    power_as_planned: float | None
    results: Table
    notes: tuple[Note, ...]

    def table(self) -> Table:
        return self.results.copy()

    def _blocks(self) -> list[Block]:
        words = (
            f"If a contrast is {self.effect:g}, {self.subjects:,} subjects an arm reject it with "
            f"power {self.power:.1%}."
        )
        if self.power_as_planned is not None:
            words += f" At the planned size the power is {self.power_as_planned:.1%}."
        if self.total is not None:
            words += f" The plan's total would be {total_in_words(self.total, losses=True)}"
            words += "." if isinstance(self.total, Mapping) else ", in the unit of its timing."
        heading = "Blinded review, with all arms together."
        return [heading, self.results, *note_blocks(self.notes), words]


def review(
    plan: Plan, looks: Sequence[Look], export: Any, subjects: Any, wishes: Wishes
) -> BlindedReview:
    """See `Trial.blinded_review`. The ``looks`` so far tell the arms, and which have closed."""
    model = plan.model
    if model is None or model.family != "normal":
        raise SeqmixedError("A blinded review needs a plan with a model of a normal outcome.")
    if wishes.effect is None and plan.effect is None:
        raise SeqmixedError("Give effect, the true contrast for which the trial was sized.")
    effect = check_number("effect", plan.effect if wishes.effect is None else wishes.effect)
    family = plan.family(_arms(plan, looks[0].arms if looks else None, wishes.arms))
    drift = Drift(plan, family, effect, check_number("power", wishes.power, plan.alpha, 0.9999))
    data, dates, notes = blinded_rows(plan, family.arms, export, subjects, wishes.date)
    closed = closed_arms(looks, len(family.arms))
    stopped = rows_of_closed_arms(looks, closed, data)
    design, assumed = _design(plan, family.arms, data)
    times: Sequence[float] = design.visits if model.time and not model.labelled else ()
    if times:
        times = analysed_visits(model, times, data.frame[model.time].min()).tolist()
    population, fitted = fit_blinded(model, data, times)
    design, lost = _with_losses(design, population.matrices, data, dates, stopped, wishes.dropout)
    if model.time and model.subject and wishes.dropout is None:
        lost += closing_notes(looks)
    cov = project(fitted, planned_rows(population, design))[0]
    variance = float(variances(family.weights, cov).max())
    if model.time is None:  # the design has one row a subject, and the data may have more
        variance *= _gain_from_rows(fitted, data)
    sizes = by_arm("subjects", design.subjects, family.arms)
    wanted = math.ceil(sizes.min() * float(drift.factor(np.array(variance), sizes.sum())) - 1e-9)
    size, limited = _within_limits(wanted, _size_so_far(data, sizes, closed, stopped), wishes)
    factor = size / sizes.min()
    if model.time is None:
        lost = _enrolment_notes(plan, family.arms, wishes.dropout, size)
    if looks and plan.procedure == "combination":
        limited.append(warning("weights-fixed", _FIXED_WEIGHTS, masked=True))
    return BlindedReview(
        subjects=size,
        total=_total(plan, design, family.arms, np.ceil(sizes * factor - 1e-9), data),
        effect=effect,
        power=drift.power(variance / factor, sizes.sum() * factor),
        power_as_planned=drift.power(variance, sizes.sum()) if _has_size(plan) else None,
        results=_estimates(fitted, population.matrices, data, design),
        notes=(*_without_names([*notes, *fitted.notes]), *assumed, *lost, *limited),
    )


def _arms(plan: Plan, known: Sequence[str] | None, given: Any) -> tuple[str, ...]:
    """The arms that the plan tells of, or else those given. The export is never asked."""
    by_label = [plan.shares, plan.design.subjects if plan.design else None]
    known = known or plan.arms or next((list(m) for m in by_label if isinstance(m, Mapping)), None)
    if known is None:
        return _given_arms(plan, given)
    if given is not None and len(_given_arms(plan, given)) != len(known):
        raise SeqmixedError(
            f"The trial has {len(known)} arms, and a review is of all of them. Leave out arms."
        )
    return tuple(known)


def _given_arms(plan: Plan, given: Any) -> tuple[str, ...]:
    if given is None:
        raise SeqmixedError(
            "The plan does not name its arms, and a blinded review does not read them. Give arms "
            "(--arms): their labels, or their number."
        )
    if not isinstance(given, int | np.integer):
        return check_arms(given)
    others = range(2, check_count("arms", given, 2, limits.ARMS) + 1)
    return check_arms([plan.control or "arm 1", *(f"arm {number}" for number in others)])


def _has_size(plan: Plan) -> bool:
    """Whether the plan's total tells how many subjects it has."""
    return plan.design is not None or (plan.timing in COUNTED and plan.total is not None)


def _count_subjects(data: Clean) -> int:
    subject = data.roles.subject
    return int(data.frame[subject].nunique()) if subject else len(data.frame)


def _size_so_far(data: Clean, sizes: Array, closed: Array, stopped: Array | None) -> float:
    """The size that the arms which go on have reached, as the subjects of the plan's smallest.

    ``sizes`` and ``closed`` are by arm, and ``stopped`` marks the rows of the closed arms.
    """
    if stopped is None or not closed.any():
        return float(_count_subjects(data) * sizes.min() / sizes.sum())
    going_on = data.frame[data.roles.subject][~stopped].nunique()
    return float(going_on * sizes.min() / sizes[~closed].sum())


def _design(plan: Plan, arms: tuple[str, ...], data: Clean) -> tuple[PlannedDesign, list[Note]]:
    """The plan's design, or else one with the model's or the data's visits and the plan's size."""
    model, notes = plan.model, []
    assert model is not None
    if plan.design is not None:
        return plan.design, []
    visits: Sequence[float] = [0.0]
    if model.labelled:
        visits = np.arange(float(len(data.frame[model.time].cat.categories))).tolist()
    elif model.time is not None:
        visits = model.visits or np.unique(data.frame[model.time]).tolist()
        if 2 * len(visits) > len(data.frame):
            raise SeqmixedError(
                "The times are irregular, and the plan has no visits. First amend its total to a "
                "design, such as {'subjects': 50, 'visits': [0, 1, 2]}."
            )
    if model.time is not None and not model.visits:
        text = (
            f"the plan lists no visits, so the {len(visits)} in these data are taken to be all. If "
            "more are to come, first amend the total to a design."
        )
        notes.append(warning("visits-assumed", text, masked=True))
    planned = planned_counts(plan, arms)
    if not _has_size(plan):
        planned = 100 * planned / planned.min()
    elif plan.timing == "observations":
        planned = planned / (len(visits) if model.time else len(data.frame) / _count_subjects(data))
    return PlannedDesign(dict(zip(arms, np.maximum(planned, 1), strict=True)), visits), notes


def _with_losses(
    design: PlannedDesign,
    matrices: Matrices,
    data: Clean,
    dates: Array | None,
    stopped: Array | None,
    stated: Any,
) -> tuple[PlannedDesign, list[Note]]:
    """The design with the dropout that is stated, or else with the losses so far.

    ``stopped`` marks the rows of closed arms, whose visits may have ended without any dropout.
    """
    if data.roles.time is None:  # the design counts subjects with an outcome
        return replace(design, dropout=0.0), []
    if stated is not None:
        return replace(design, dropout=stated), []
    if data.roles.subject is None:
        return design, []
    if stopped is None:
        raise unknown_subjects()
    if stopped.all():
        raise SeqmixedError("The export has no subject of an arm that goes on. Give the whole one.")
    frame = data.frame[~stopped]
    dates = None if dates is None else dates[~stopped]
    times, visits = matrices.times(frame), np.array(design.visits)
    if matrices.visit_labels is not None:  # the labels and the design end together
        visit = np.maximum(times.astype(int) + len(visits) - len(matrices.visit_labels), 0)
    else:
        visit = np.searchsorted((visits[1:] + visits[:-1]) / 2, times)
    subject = pd.factorize(frame[data.roles.subject])[0]
    found = estimate_losses(subject, visit, dates, design.retention(matrices.arms).mean(axis=0))
    notes = []
    if dates is None and found.dropout[-1] > 0:
        text = (
            "without dates, subjects who are still in follow-up count as dropouts. If there are "
            "any, name the column of visit dates as date, or state the dropout."
        )
        notes.append(warning("dropout-undated", text, masked=True))
    dropout = found.dropout.round(4).tolist() if found.dropout[-1] > 0 else 0.0
    return replace(design, dropout=dropout, missed=round(found.missed, 4)), notes


def _enrolment_notes(plan: Plan, arms: tuple[str, ...], stated: Any, size: int) -> list[Note]:
    """For a model without visits, what the stated or the planned dropout adds to the ``size``."""
    design = plan.design or PlannedDesign(size, [0.0])
    if stated is not None:
        design = replace(design, dropout=stated)
    share = max(float(np.max(gone)) for gone in each_arm("dropout", design.dropout, arms))
    text = "The sizes count subjects with an outcome."
    if share:
        enrolled = math.ceil(size / (1 - share) - 1e-9)
        text += f" With {share:.0%} dropout, {size:,} of them take {enrolled:,} enrolled."
    return [remark("subjects-with-outcome", text, masked=True)]


def _gain_from_rows(fitted: Fitted, data: Clean) -> float:
    """The variance of a mean from the subjects' actual rows, over that from one row each."""
    if data.roles.subject is None:
        return 1.0
    between, within = fitted.variances.cov_re[0].sum(), fitted.variances.scale[0]
    rows = data.frame[data.roles.subject].value_counts().to_numpy()
    rows = rows[rows > 0]
    return float(1 / np.mean(1 / (between + within / rows)) / (between + within))


def _within_limits(wanted: int, so_far: float, wishes: Wishes) -> tuple[int, list[Note]]:
    """The size of the smallest arm, which cannot be less than it has ``so_far``."""
    least = 2 if wishes.least is None else check_count("least", wishes.least, 2, limits.SUBJECTS)
    most = limits.SUBJECTS
    if wishes.most is not None:
        most = check_count("most", wishes.most, least, limits.SUBJECTS)
    size = max(min(wanted, most), least, math.ceil(so_far - 1e-9))
    if size == wanted:
        return size, []
    text = f"The power asked for takes {wanted:,} subjects an arm, which is outside the limits."
    if size > wanted:
        text = f"The power asked for takes only {wanted:,} subjects an arm."
    if size > max(min(wanted, most), least):
        text += f" These data have {size:,} already, so the size is no less."
    return size, [remark("size-limited", text, masked=True)]


def _total(
    plan: Plan, design: PlannedDesign, arms: tuple[str, ...], sizes: Array, data: Clean
) -> Any:
    """The total of the new design, in the form that the plan's has."""
    each = design_subjects(arms, sizes)
    design = replace(design, subjects=each)
    if plan.design is not None:
        no_losses = {"dropout": 0.0, "missed": 0.0}  # which must replace the plan's
        return no_losses | design.to_dict() | {"subjects": each}
    if plan.timing not in COUNTED:
        return None
    if data.roles.time is None:
        rows_each = len(data.frame) / _count_subjects(data) if plan.timing == "observations" else 1
        return math.ceil(sizes.sum() * rows_each - 1e-9)
    counted = {
        "subjects": sizes,
        "observations": design.observations(arms, design.due_in_full(arms)),
        "completers": design.rows_by_visit(arms, design.due_in_full(arms))[:, -1],
    }
    return math.ceil(counted[plan.timing].sum() - 1e-9)


def _estimates(fitted: Fitted, matrices: Matrices, data: Clean, design: PlannedDesign) -> Table:
    found = fitted.variances
    values: dict[str, float] = {"subjects": _count_subjects(data), "rows": len(data.frame)}
    for name, variance in zip(matrices.random_names, np.diagonal(found.cov_re[0]), strict=True):
        values[f"variance of the random {name}"] = variance
    if found.visits is None or found.by_visit is None:
        values["residual variance"] = found.scale[0]
    else:
        visits, own = matrices.visits_at(found.visits), np.diagonal(found.by_visit[0])
        for visit, variance in zip(visits, own, strict=True):
            values[f"variance at {visit if isinstance(visit, str) else f'{visit:g}'}"] = variance
    if len(design.visits) > 1:
        values["dropout by the last visit"] = 1 - design.retention(matrices.arms)[:, -1].mean()
        values["share of visits missed"] = design.missed
    return Table({"measure": list(values), "value": np.array(list(values.values()), float)})


def _without_names(notes: Sequence[str]) -> list[Note]:
    """Each note in the form that names no arm, and a count of those that have none."""
    typed = [as_note(note) for note in notes]
    shown = [Note(n.masked, n.kind, n.severity, n.masked) for n in typed if n.masked is not None]
    if withheld := len(typed) - len(shown):
        text = f"Withheld: {count(withheld, 'note')} on the data that may name arms."
        shown.append(remark("withheld", text, masked=True))
    return shown
