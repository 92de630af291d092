"""How far a trial has come: the fraction at a look, by each of the timings."""

from dataclasses import replace

import numpy as np

from seqmixed import limits
from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import match
from seqmixed.model.estimates import variances
from seqmixed.model.planned import PlannedDesign, by_arm
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Evidence
from seqmixed.monitor.moments import as_number
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.settings import COUNTED
from seqmixed.result import Array

NEARLY_ALL = 1 - 1e-9  # a share that has reached the whole, but for rounding


def calendar_fraction(plan: Plan, at: float | str) -> float:
    """The share of the planned calendar time that has passed by ``at``."""
    if isinstance(at, str) != isinstance(plan.total, str):
        kind = "date" if isinstance(plan.total, str) else "number"
        raise SeqmixedError(
            f"The plan's calendar ends at {plan.total}; give the look's {kind} as at."
        )
    start = as_number(plan.start or 0.0)
    if not (start < as_number(plan.total) and start <= as_number(at)):
        raise SeqmixedError(
            f"Calendar time starts at {plan.start or 0}, so the look ({at}) and the total "
            f"({plan.total}) must come after that."
        )
    return (as_number(at) - start) / (as_number(plan.total) - start)


def planned_counts(plan: Plan, arms: tuple[str, ...], skipped: int = 0) -> Array:
    """Each arm's planned rows, subjects or completers; its plain share if the plan counts none.

    The first ``skipped`` visits of a design give no rows.
    """
    if (design := plan.design) is not None:
        design = replace(design, skip=max(design.skip, min(skipped, len(design.visits) - 1)))
        due = design.due_in_full(arms)
        if plan.timing == "completers":
            return due.sum(axis=1) * _share_completing(plan, design, arms)
        return design.observations(arms, due) if plan.timing == "observations" else due.sum(axis=1)
    shares = by_arm("shares", plan.shares or 1.0, arms)
    counted = plan.timing in COUNTED and plan.total is not None
    return shares / shares.sum() * (plan.total if counted else 1)


def _share_completing(plan: Plan, design: PlannedDesign, arms: tuple[str, ...]) -> Array:
    """By arm, the share of the design's subjects who attend the plan's last visit."""
    model, last = plan.model, plan.last_visit
    if model is None or last is None:
        return np.ones(len(arms))
    if model.labelled:
        labels = list(model.visits or ())
        visit = labels.index(match("visit", last, labels))
    else:
        visit = min(int(np.searchsorted(design.visits, last)), len(design.visits) - 1)
    return design.retention(arms)[:, visit] * (1 - design.missed if visit else 1)


def fraction_reached(
    plan: Plan, family: Family, evidence: Evidence, open_arms: Array, open_contrasts: Array
) -> Array | None:
    """The count so far over the planned total, both without what has closed; None if unplanned.

    ``open_arms`` and ``open_contrasts`` are by trial. Where all have closed, all count.
    """
    open_arms = open_arms | ~open_arms.any(axis=1, keepdims=True)
    open_contrasts = open_contrasts | ~open_contrasts.any(axis=1, keepdims=True)
    if plan.timing == "information" and (plan.total or evidence.planned is not None):
        now = 1 / variances(family.weights, evidence.estimates.cov)
        end = plan.total
        if evidence.planned is not None and not isinstance(end, float):
            now = 1 / variances(family.weights, evidence.estimates.working_cov)
            end = 1 / variances(family.weights, evidence.planned)
        counted = np.ones(now.shape) if family.omnibus else open_contrasts
        fraction = (now * counted).sum(axis=1) / (end * counted).sum(axis=1)
        return np.minimum(fraction, _most_while_thin(plan, family, evidence, open_arms))
    if plan.total is None:
        return None
    if plan.timing == "calendar":
        return np.array([calendar_fraction(plan, evidence.at)])
    counts = evidence.rows if plan.timing == "observations" else evidence.subjects
    if plan.timing == "completers" and evidence.completers is not None:
        counts = evidence.completers
    planned = planned_counts(plan, family.arms, evidence.skipped_visits)
    return (counts * open_arms).sum(axis=1) / (open_arms @ planned)


def _most_while_thin(plan: Plan, family: Family, evidence: Evidence, open_arms: Array) -> Array:
    """By trial, the share of completers while they are very few, and otherwise no limit.

    The variance at the compared visit may then come out near zero by chance. That would raise the
    statistic and the information at once, and so spend alpha where the test is least safe.
    """
    model, design = plan.model, plan.design
    if (
        not (model and model.structures and model.by_visit and design)
        or evidence.completers is None
    ):
        return np.full(1, np.inf)
    completers = (evidence.completers * open_arms).sum(axis=1)
    sizes = design.due_in_full(family.arms).sum(axis=1)
    planned = open_arms @ (sizes * _share_completing(plan, design, family.arms))
    thin = completers < limits.VERY_FEW_COMPLETERS * open_arms.sum(axis=1)
    return np.where(thin, completers / planned, np.inf)


def planned_fraction(plan: Plan, look: int, levels: tuple[float, ...]) -> Array | None:
    """Without a total, the fraction planned for a look from 0, or equal steps by ``levels``."""
    if plan.fractions and look < len(plan.fractions):
        return np.array([plan.fractions[look]])
    if look >= len(levels):
        return None
    leaves_some = levels[-1] < plan.alpha * NEARLY_ALL
    looks = len(levels) + 1 if leaves_some else len(levels)
    return np.array([(look + 1) / looks])


def stage_fraction(plan: Plan, look: int, stated: float | None, final: bool) -> tuple[Array, Array]:
    """The planned fraction of a combination test's look from 0, and whether it is the last."""
    assert plan.fractions is not None
    planned, stages = plan.fractions[look], len(plan.fractions)
    if final and look + 1 < stages:
        raise SeqmixedError(
            f"The combination procedure has {stages} stages with fixed weights, so look {look + 1} "
            "cannot be final. Leave that out. To abandon the trial, close the control arm."
        )
    if stated is not None and abs(stated - planned) > 5e-3:
        raise SeqmixedError(
            f"Stage {look + 1} of the combination procedure has the planned fraction "
            f"{planned:.3g}, whatever its size. Give it new data, and leave fraction out."
        )
    return np.array([planned]), np.array([look + 1 == stages])


def catching_up(reached: float, before: float, share_before: float) -> float:
    """The fraction of a look that an enlarged total puts at ``reached``, not beyond ``before``.

    The look before had ``share_before`` of this one's data. This look has covered some part of the
    way from there to the new end, and gets that part of the fraction which is left.
    """
    earlier = reached * min(share_before, 1)
    return before + (1 - before) * (reached - earlier) / (1 - earlier)


def information_fraction(
    plan: Plan, family: Family, evidence: Evidence, fraction: Array
) -> Array | None:
    """Each contrast's share of its final information, or None if the plan does not tell it."""
    if evidence.planned is not None:
        now = variances(family.weights, evidence.estimates.working_cov)
        return variances(family.weights, evidence.planned) / now
    if plan.timing == "information" or plan.model is None or plan.model.time is None:
        return np.repeat(fraction[:, None], len(family.weights), axis=1)
    return None


def unknown_information(purpose: str) -> SeqmixedError:
    """The error for a plan that does not tell how much information is still to come."""
    return SeqmixedError(
        f"{purpose} needs the information still to come, and repeated measures do not gain it in "
        "step with a count or with time. Give total as a design, such as "
        "{'subjects': 50, 'visits': [0, 1, 2]}, or use timing='information'."
    )
