"""What the decision rules are given at a look, and the statistics they make of it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from seqmixed.boundary.tails import z_of_f, z_of_t
from seqmixed.model.estimates import Estimates
from seqmixed.model.score import ScoreTest
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.plan import Plan
from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """One look at a batch of trials. An array with one row holds for all of them.

    Attributes
    ----------
    estimates
        This look's arm effects and their covariance.
    effects, joint
        The arm effects of every look so far (trials, looks, arms), and their covariance (trials,
        looks, arms, looks, arms), all at this look's variance components.
    rows, subjects
        Counts by arm.
    planned
        The arm effects' covariance at the planned end, where that is known.
    at
        The calendar time.
    fraction
        A stated fraction, which overrides the plan's timing.
    estimable
        By contrast, whether the data can estimate it yet. One that they cannot is not tested.
    completers
        By arm, the subjects who have reached the plan's last visit.
    skipped_visits
        The number of the design's first visits, such as a baseline, that the model has no rows for.
    by_contrast
        Whether the effects are differences from the control, whose own level is not known.
    size
        The share of an amended total that has been reached, if ``fraction`` is ahead of it.
    score
        The score test, if the model has one and there are data to make it from.
    """

    estimates: Estimates
    effects: Array
    joint: Array
    rows: Array
    subjects: Array
    planned: Array | None = None
    at: Any = None
    fraction: float | None = None
    estimable: Array | bool = True
    completers: Array | None = None
    skipped_visits: int = 0
    by_contrast: bool = False
    size: float | None = None
    score: ScoreTest | None = None


class Scores(NamedTuple):
    """A score ``test``, with the contrasts (by arms) and which of them it can be asked about."""

    test: ScoreTest
    weights: Array
    estimable: Array

    def statistic(self, contrast: int, value: float) -> Array:
        """By trial, the t statistic of the hypothesis that the contrast has this value."""
        return self.test(self.weights[[contrast]], np.array([value])).statistics()[:, 0]

    def in_place_of(self, wald: Array, values: Array | float) -> Array:
        """Trials by contrasts: each `statistic`, or the Wald one where there is none."""
        found, values = wald.copy(), np.broadcast_to(values, len(self.weights))
        for contrast in np.flatnonzero(self.estimable).tolist():
            found[:, contrast] = self.statistic(contrast, values[contrast])
        return found


class Statistics(NamedTuple):
    """By trial and contrast. ``z`` is the normal deviate with the statistic's tail probability."""

    estimate: Array
    se: Array
    df: Array
    statistic: Array
    z: Array
    scores: Scores | None = None

    def at(self, values: Array | float) -> Array:
        """The t statistics of the hypotheses that the contrasts have these values."""
        wald = (self.estimate - values) / self.se
        return wald if self.scores is None else self.scores.in_place_of(wald, values)


def pick(array: Array, rows: Array) -> Array:
    """Some trials' rows of an array that may hold one row for all."""
    return array if len(array) == 1 else array[rows]


def statistics(
    plan: Plan,
    family: Family,
    estimates: Estimates,
    estimable: Array | bool = True,
    score: ScoreTest | None = None,
) -> Statistics:
    """The cumulative statistics under the plan's inference.

    Those of a contrast that is not ``estimable`` mean nothing, and affect no other contrast's.
    """
    score = score if plan.inference == "score" else None
    if plan.inference == "normal":
        estimates = Estimates.exact(estimates.effects, estimates.cov)
    elif plan.inference == "satterthwaite":
        estimates = estimates.satterthwaite()
    if family.omnibus:
        return _omnibus_statistics(family, estimates, score if estimable else None)
    se, df = estimates.standard_errors(family.weights)
    df = np.where(estimable, df, np.inf)
    if plan.inference == "multivariate-t":
        df = np.broadcast_to(df.min(axis=1, keepdims=True), df.shape)
    estimate = estimates.effects @ family.weights.T
    null, scores = -plan.sign * plan.margin, None
    statistic = (estimate - null) / se
    if score is not None:
        scores = Scores(score, family.weights, np.broadcast_to(estimable, len(family.weights)))
        statistic = scores.in_place_of(statistic, null)
    return Statistics(estimate, se, df, statistic, z_of_t(statistic, df), scores)


def _omnibus_statistics(
    family: Family, estimates: Estimates, score: ScoreTest | None
) -> Statistics:
    """An F statistic or, with known variances, the chi-square that is ``rank`` times as large."""
    rank = len(family.weights)
    f, df = (column[:, None] for column in estimates.joint_test(family.weights))
    if score is not None:  # in place of the Wald statistic, with the same allowance for its df
        squares = score(family.weights, np.zeros(rank)).wald(np.eye(rank))
        f = f * (squares / np.maximum(estimates.wald(family.weights), 1e-300))[:, None]
    statistic = np.where(np.isinf(df), rank * f, f)
    no_estimate = np.full(f.shape, np.nan)
    return Statistics(no_estimate, no_estimate, df, statistic, z_of_f(f, rank, df))


def against_boundary(plan: Plan, family: Family, z: Array) -> Array:
    """A signed deviate as the upper boundary sees it."""
    if family.omnibus:
        return z
    return np.abs(z) if plan.sides == 2 else plan.sign * z


def keep_pace(joint: Array, closed_after: Array) -> Array:
    """The joint covariance as if each closed arm had gained information like the open ones.

    ``closed_after`` is the last look, counted from 0, before each arm closed. The missing
    information is added as independent data on that arm, so the result stays a covariance and
    the open arms' part of it is untouched.
    """
    looks, arms = joint.shape[1:3]
    closed = closed_after < looks - 1  # trials, arms
    if not closed.any():
        return joint
    information = 1 / np.einsum("tkaka->tka", joint)  # trials, looks, arms
    extra = _missed_information(information, closed, closed_after)
    # The arm's effect becomes the precision-weighted mean of its own data and the added data:
    # (information * own + the added score) / (information + extra).
    per_unit = 1 / (information + extra)
    own = information * per_unit
    from_own = joint * own[:, :, :, None, None] * own[:, None, None]
    # Two looks' added scores have the earlier one's variance. Axes: trials, looks, looks, arms.
    shared = np.minimum(extra[:, :, None], extra[:, None])
    from_added = shared * per_unit[:, :, None] * per_unit[:, None]
    return from_own + np.einsum("tjka,ab->tjakb", from_added, np.eye(arms))


def _missed_information(information: Array, closed: Array, closed_after: Array) -> Array:
    """By trial, look and arm, what a closed arm lacks of the open arms' mean growth."""
    trials, looks, _ = information.shape
    last_open = np.clip(closed_after, 0, looks - 1)
    # Every arm's information when each arm closed. Axes: trials, closing arm, arms.
    at_closing = information[np.arange(trials)[:, None], last_open]
    of_open_arms = information * ~closed[:, None]
    growth = np.einsum("tkb,tab->tka", of_open_arms, 1 / at_closing)
    growth /= np.maximum((~closed).sum(axis=1), 1)[:, None, None]
    due = growth * np.einsum("taa->ta", at_closing)[:, None]
    after_closing = closed[:, None] & (np.arange(looks)[:, None] > last_open[:, None])
    missed = np.where(after_closing, np.maximum(due - information, 0), 0)
    return np.maximum.accumulate(missed, axis=1)


def one_more_look(joint: Array, relative: Array) -> Array:
    """Append a look whose covariance is ``relative`` (by trial) times that of the last.

    Its increment is independent, so its covariance with each earlier look shrinks alike.
    """
    joint = np.pad(joint, [(0, 0), (0, 1), (0, 0), (0, 1), (0, 0)])
    trials = max(len(joint), len(relative))
    joint = np.broadcast_to(joint, (trials, *joint.shape[1:])).copy()
    factor = relative[:, None, None, None]
    joint[:, -1] = factor * joint[:, -2]
    joint[:, :, :, -1] = factor * joint[:, :, :, -2]
    joint[:, -1, :, -1] = joint[:, -1, :, -2]
    return joint
