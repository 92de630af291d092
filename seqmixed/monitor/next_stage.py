"""Conditional power under the combination procedure, and the size of its next stage."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from seqmixed import limits
from seqmixed.boundary.genz import sobol
from seqmixed.boundary.tails import z_of_tail
from seqmixed.errors import SeqmixedError, check_count, check_number, listing
from seqmixed.model.estimates import variances
from seqmixed.model.planned import by_arm, check_by_arm
from seqmixed.monitor.amendment import design_subjects
from seqmixed.monitor.drift import benefit_of
from seqmixed.monitor.follow_up import follow_up, plan_to_size_by
from seqmixed.monitor.look import Look
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.rules import Monitor
from seqmixed.monitor.timing import planned_counts
from seqmixed.monitor.wording import total_in_words
from seqmixed.notes import Note, warning
from seqmixed.result import Array, Block, Result, Table, note_blocks

_PATHS = 2**14


class SizeRule(NamedTuple):
    """The conditional power to aim at, the limits on an arm's new subjects, and the true effect."""

    power: float
    least: int
    most: int
    effect: float | None

    @classmethod
    def checked(cls, plan: Plan, power: Any, least: Any, most: Any, effect: Any) -> "SizeRule":
        """From a user's arguments."""
        least = check_count("least", least, 1, limits.SUBJECTS)
        if effect is not None:
            effect = check_number("effect", effect)
            benefit_of(plan, effect)
        return cls(
            check_number("power", power, 0, 1),
            least,
            check_count("most", most, least, limits.SUBJECTS),
            effect,
        )


@dataclass(frozen=True, repr=False, eq=False)
class NextStage(Result):
    """What `Trial.next_stage` returns. The table has each open contrast's conditional power.

    Attributes
    ----------
    subjects
        By arm, the subjects to add in the next stage to those who have data now.
    total
        The plan's total at that size, for `Trial.amend`; None if the plan has none to count.
    results, notes
        The table, and what was assumed.

    Examples
    --------
    >>> from seqmixed import Plan, Trial
    >>> trial = Trial(Plan(control="c", sides=1, procedure="combination", fractions=[0.5, 1]))
    >>> _ = trial.look({"a - c": (0.3, 0.2)})
    >>> trial.next_stage(0.9, least=50, most=200, subjects=50).subjects.tolist()
    [102, 102]
    """

    subjects: pd.Series
    total: Any
    results: Table
    notes: tuple[Note, ...]

    def table(self) -> Table:
        return self.results.copy()

    def _blocks(self) -> list[Block]:
        sizes = listing((f"{n:,} on {arm}" for arm, n in self.subjects.items() if n), 20)
        words = f"The next stage adds {sizes}."
        if self.total is not None:
            words += f" With every stage, the plan's total would be {total_in_words(self.total)}."
        return [self.results, *note_blocks(self.notes), words]


def combined_power(monitor: Monitor, effects: Array, information: Array) -> Array:
    """By contrast in one trial, the probability that the stages still planned reject it.

    ``information`` is what those stages add to each contrast; they share it as their weights do.
    The open arms all go on, and futility is ignored.
    """
    assert monitor.combination is not None
    ahead, present = copy.copy(monitor.combination), monitor.open_contrasts[0]
    ahead.stages = list(ahead.stages)
    loading, shares = ahead.stages[-1].loading, ahead.weights[len(ahead.stages) :] ** 2
    # Axes: stages; the shared error, then each contrast's own; paths.
    shape = len(shares), len(present) + 1, _PATHS
    normals = np.zeros(shape)
    used = np.append(present.sum() > 1, present)
    normals[:, used] = ndtri(sobol(len(shares) * used.sum(), _PATHS)).reshape(shape[0], -1, _PATHS)
    shared = loading if used[0] else np.zeros(loading.shape)
    rejected = np.zeros((_PATHS, len(present)), bool)
    for share, draws in zip(shares / shares.sum(), normals, strict=True):
        errors = shared * draws[0, :, None] + np.sqrt(1 - shared**2) * draws[1:].T
        se = 1 / np.sqrt(share * information[None])
        going_on = present & ~rejected
        estimate = np.where(going_on, effects + se * errors, np.nan)
        ahead.add(estimate, se, np.full(se.shape, np.inf), loading)
        rejected |= going_on & (ahead.deciding() >= ahead.stages[-1].boundary)
    return np.asarray(rejected.mean(axis=0))


def information_needed(monitor: Monitor, estimate: Array, rule: SizeRule) -> Array:
    """By trial and contrast, what the stages to come must add for the rule's conditional power.

    The stages are taken as one, and a set's Dunnett p-value as Bonferroni's for this contrast. That
    is exact with one arm and one stage to go.
    """
    closed, plan, present = monitor.combination, monitor.plan, monitor.open_contrasts
    assert closed is not None
    done = closed.fractions[len(closed.stages) - 1]
    by_set = (closed.boundaries[-1] - np.sqrt(done) * closed.combined()) / np.sqrt(1 - done)
    open_arms = np.maximum(present.astype(int) @ closed.sets.T, 1)  # trials by sets
    by_set = np.where(open_arms > 1, z_of_tail(ndtr(-by_set) / open_arms), by_set)
    by_set[closed.crossed(len(closed.stages))] = -np.inf
    drift = np.maximum(ndtri(rule.power) - closed.smallest(-by_set), 0)
    benefit = plan.sign * (estimate if rule.effect is None else rule.effect) + plan.margin
    hopeful = present & (benefit > 0)
    return np.where(hopeful, (drift / np.where(hopeful, benefit, 1)) ** 2, np.inf)


def subjects_wanted(
    monitor: Monitor, needed: Array, now: Array, per_subject: Array, seen: Array
) -> Array:
    """By trial, the next stage's subjects an arm for the contrast that needs fewest.

    The information ``needed``, ``now`` and ``per_subject`` is by trial and contrast.
    ``seen`` is an arm's subjects so far. Subjects still in follow-up supply part of what is needed.
    """
    assert monitor.combination is not None
    at_the_end = ((now + needed) / per_subject).min(axis=1)
    return np.ceil((at_the_end - seen) * _next_share(monitor) - 1e-9)


def _next_share(monitor: Monitor) -> float:
    """The next stage's share of all that is to come."""
    assert monitor.combination is not None
    to_come = monitor.combination.weights[monitor.look + 1 :] ** 2
    return float(to_come[0] / to_come.sum())


def size_next_stage(
    monitor: Monitor,
    current: Plan,
    looks: Sequence[Look],
    rule: SizeRule,
    subjects: Any,
    dropout: Any,
) -> NextStage:
    """See `Trial.next_stage`. The monitor has the last look's plan, and ``current`` holds now."""
    plan, last = plan_to_size_by(monitor.plan, current), looks[-1]
    family, present = monitor.family, monitor.open_contrasts[0]
    if not present.any() or not monitor.open_arms[0, family.control]:
        raise SeqmixedError("No contrast would stay open. Keep the control and at least one arm.")
    so_far, going_on = _subjects_so_far(plan, last, subjects), monitor.open_arms[0]
    planned = so_far if plan.model is None else planned_counts(plan, last.arms)
    if plan.design is not None:
        planned = plan.design.due_in_full(last.arms)[:, -1]
    ratio = planned / planned[going_on].min()
    seen = float((so_far / ratio)[going_on].mean())
    followed = planned if plan.design is not None else np.maximum(seen * ratio, 1)
    amended = plan is not monitor.plan
    at_end, notes = follow_up(plan, looks, followed, going_on, dropout, amended)
    now = 1 / variances(family.weights, last.cov)
    per_subject = now / seen
    if at_end is not None:
        per_subject = 1 / variances(family.weights, at_end) / followed[going_on].min()
    estimate = last.results["estimate"].to_numpy()
    needed = information_needed(monitor, estimate[None], rule)
    wanted = subjects_wanted(monitor, needed, now, per_subject, np.array([seen]))[0]
    added = float(np.clip(wanted, rule.least, rule.most))
    at_the_end = seen + added / _next_share(monitor)
    gained = np.maximum(at_the_end * per_subject - now, 1e-9 * now)
    effects = estimate if rule.effect is None else np.full(len(estimate), rule.effect)
    power = combined_power(monitor, effects, gained)
    if wanted > rule.most and power[present].max() < rule.power:
        text = f"even {rule.most:,} more subjects an arm fall short of a power of {rule.power:g}."
        notes.append(warning("size-limited", text, masked=True))
    table = Table({"contrast": family.names, "effect": effects, "conditional_power": power})
    sizes = np.ceil(added * ratio - 1e-9).astype(int) * going_on
    return NextStage(
        pd.Series(sizes, pd.Index(last.arms, name="arm"), name="subjects"),
        _total(plan, last, at_the_end * ratio, float((now + gained)[present].mean())),
        table[present].reset_index(drop=True),
        tuple(notes),
    )


def _subjects_so_far(plan: Plan, last: Look, subjects: Any) -> Array:
    if plan.model is not None and subjects is not None:
        raise SeqmixedError("The plan has a model, which counts the subjects. Leave out subjects.")
    if plan.model is not None:
        return np.array(last.subjects, float)
    if subjects is None:
        raise SeqmixedError(
            "Estimates made elsewhere do not tell how many subjects they rest on. Give subjects "
            "(--so-far): the number in each arm so far."
        )
    checked = check_by_arm("subjects", subjects, 1, limits.SUBJECTS, closed=True)
    return by_arm("subjects", checked, last.arms)


def _total(plan: Plan, last: Look, sizes: Array, information: float) -> Any:
    """The total that gives the open arms these sizes. A closed arm's share is never counted."""
    if plan.design is not None:
        return {**plan.total, "subjects": design_subjects(last.arms, sizes)}
    if plan.timing == "information":
        return information
    repeated = plan.model is not None and plan.model.time is not None
    if plan.timing == "calendar" or (repeated and plan.timing != "subjects"):
        return None
    rows_each = 1.0
    if plan.model is not None and plan.timing == "observations":
        rows_each = sum(last.rows) / sum(last.subjects)
    return math.ceil(sizes.sum() * rows_each - 1e-9)
