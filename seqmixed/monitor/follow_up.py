"""What a subject gives a combination test by the end of follow-up, which sizes its next stage."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from seqmixed import limits
from seqmixed.errors import SeqmixedError
from seqmixed.model.frame import Clean
from seqmixed.model.model import Model
from seqmixed.model.planned import PlannedDesign
from seqmixed.model.solution import has_reached
from seqmixed.model.visits import times_of
from seqmixed.monitor.look import Look
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.recorded_fit import last_rows, projected
from seqmixed.notes import Note, remark, warning
from seqmixed.result import Array

_AMEND = "amend the total to a design, such as {'subjects': 80, 'visits': [4, 8], 'dropout': 0.1}"


class FollowUp(NamedTuple):
    """Arms by arms: the effects' covariance once everybody has been followed to the end.

    ``cov`` is None if the subjects so far are taken to have finished.
    """

    cov: Array | None
    notes: list[Note]


def plan_to_size_by(then: Plan, now: Plan) -> Plan:
    """The plan of the last look, unless an amendment has since changed more than its size."""
    if now.design is None:
        return then
    if then.design and replace(then.design, subjects=now.design.subjects) == now.design:
        return then
    return now


def follow_up(
    plan: Plan, looks: Sequence[Look], sizes: Array, going_on: Array, dropout: Any, amended: bool
) -> FollowUp:
    """Follow arms of these ``sizes`` to the end. With a design, the sizes are its own.

    ``going_on`` is by arm, and ``amended`` says that the last look did not know the plan's design.
    """
    model = plan.model
    repeated = model is not None and model.time is not None and model.subject is not None
    if dropout is not None and plan.design is not None:
        raise SeqmixedError("The plan's design has the dropout. Leave out dropout, or amend it.")
    if dropout is not None and not repeated:
        raise SeqmixedError(
            "Without a model of subjects' visits, the sizes count subjects with an outcome. Leave "
            "out dropout, and enrol enough to allow for it."
        )
    if model is None:
        text = "The subjects so far are taken to have finished their follow-up."
        return FollowUp(None, [remark("follow-up-assumed", text, masked=True)])
    if plan.design is not None and not amended:
        return FollowUp(np.array(looks[-1].memory["planned"]), [])
    if not repeated:
        return FollowUp(None, [])
    data = last_rows(model, looks)
    if plan.design is not None:
        return _by_design(model, looks, data, plan.design, [])
    visits, notes = _visits(model, data)
    if dropout is None:
        _check_finished(model, data, visits, going_on)
        return FollowUp(None, notes)
    subjects = dict(zip(looks[-1].arms, sizes.tolist(), strict=True))
    return _by_design(model, looks, data, PlannedDesign(subjects, visits, dropout), notes)


def _by_design(
    model: Model, looks: Sequence[Look], data: Clean, design: PlannedDesign, notes: list[Note]
) -> FollowUp:
    cov = projected(model, looks, data, design)
    if cov is not None:
        return FollowUp(cov, notes)
    text = (
        "the last look did not record the variances at every planned visit, so the subjects so far "
        "are taken to have finished their follow-up. If some have not, the size is too large and "
        "the conditional power too low."
    )
    return FollowUp(None, [*notes, warning("follow-up-assumed", text, masked=True)])


def _visits(model: Model, data: Clean) -> tuple[list[float], list[Note]]:
    """The model's visits, or else those of the rows. Labels count by their positions."""
    times = data.frame[model.time]
    if model.labelled:
        return np.arange(float(len(times.cat.categories))).tolist(), []
    if model.visits:
        return list(model.visits), []
    visits = np.unique(times).tolist()
    if model.by_visit:  # later visits would add next to nothing to a comparison of these
        return visits, []
    most_rows = data.frame[model.subject].value_counts().max()
    if len(visits) > min(most_rows, limits.VISITS):
        raise SeqmixedError(
            "The times are irregular and the plan lists no visits, so what the subjects in "
            f"follow-up will add is not known. First {_AMEND}."
        )
    text = (
        f"the plan lists no visits, so the {len(visits)} in the last look's rows are taken to be "
        f"all. If more are to come, the size is too large: first {_AMEND}."
    )
    return visits, [warning("visits-assumed", text, masked=True)]


def _check_finished(model: Model, data: Clean, visits: list[float], going_on: Array) -> None:
    """Refuse rows in which a subject of an arm that goes on lacks the last visit."""
    frame = data.frame[going_on[data.frame[model.arm].array.codes]]
    reached = has_reached(times_of(frame[model.time]), visits[-1], model, visits)
    subjects = frame[model.subject]
    if unfinished := subjects.nunique() - subjects[reached].nunique():
        raise SeqmixedError(
            f"The last look has no last visit for {unfinished:,} of the {subjects.nunique():,} "
            "subjects of the arms that go on. Its rows cannot tell who is still in follow-up and "
            "who has left, and the size depends on that. Give dropout (--dropout), the share of "
            f"subjects with data who will have left by the last visit; or first {_AMEND}."
        )
