"""What the decision rules are given at a look, and the statistics they make of it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from seqmixed.boundary.tails import z_of_f, z_of_t
from seqmixed.model.estimates import Estimates
from seqmixed.monitor.contrasts import Family
from seqmixed.result import Array

if TYPE_CHECKING:
    from seqmixed.monitor.plan import Plan


@dataclass(frozen=True, eq=False)
class Evidence:
    """One look at a batch of trials. An array with one row holds for all of them.

    Attributes
    ----------
    estimates
        This look's arm effects and their covariance.
    effects, joint
        The arm effects of every look so far, and their covariance across looks and arms, all at
        this look's variance components.
    rows, subjects
        Counts by arm.
    planned
        The arm effects' covariance at the planned end, where that is known.
    at
        The calendar time.
    fraction
        A stated fraction, which overrides the plan's timing.
    """

    estimates: Estimates
    effects: Array
    joint: Array
    rows: Array
    subjects: Array
    planned: Array | None = None
    at: Any = None
    fraction: float | None = None


class Statistics(NamedTuple):
    """By trial and contrast. ``z`` is the normal deviate with the statistic's tail probability."""

    estimate: Array
    se: Array
    df: Array
    statistic: Array
    z: Array


def pick(array: Array, rows: Array) -> Array:
    """Some trials' rows of an array that may hold one row for all."""
    return array if len(array) == 1 else array[rows]


def statistics(plan: "Plan", family: Family, estimates: Estimates) -> Statistics:
    """The cumulative statistics under the plan's inference."""
    if plan.inference == "normal":
        estimates = Estimates.exact(estimates.effects, estimates.cov)
    if family.omnibus:
        f, df = (column[:, None] for column in estimates.joint_test(family.weights))
        rank, none = len(family.weights), np.full(f.shape, np.nan)
        return Statistics(none, none, df, f * np.where(np.isinf(df), rank, 1), z_of_f(f, rank, df))
    se, df = estimates.standard_errors(family.weights)
    if plan.inference == "multivariate-t":
        df = np.broadcast_to(df.min(axis=1, keepdims=True), df.shape)
    estimate = estimates.effects @ family.weights.T
    statistic = (estimate + plan.sign * plan.margin) / se
    return Statistics(estimate, se, df, statistic, z_of_t(statistic, df))


def against_boundary(plan: "Plan", family: Family, z: Array) -> Array:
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
    closed = closed_after < looks - 1
    if not closed.any():
        return joint
    information = 1 / np.einsum("tkaka->tka", joint)
    since = np.clip(closed_after, 0, looks - 1)
    then = information[np.arange(len(joint))[:, None], since]  # trials, closing arm, arms
    growth = np.einsum("tkb,tab->tka", information * ~closed[:, None], 1 / then)
    growth /= np.maximum((~closed).sum(axis=1), 1)[:, None, None]
    missing = growth * np.einsum("taa->ta", then)[:, None] - information
    late = closed[:, None] & (np.arange(looks)[:, None] > since[:, None])
    extra = np.maximum.accumulate(np.where(late, np.maximum(missing, 0), 0), axis=1)
    own, per_unit = information / (information + extra), 1 / (information + extra)
    noise = np.minimum(extra[:, :, None], extra[:, None]) * per_unit[:, :, None] * per_unit[:, None]
    shrunk = joint * own[:, :, :, None, None] * own[:, None, None]
    return shrunk + np.einsum("tjka,ab->tjakb", noise, np.eye(arms))


def one_more_look(joint: Array, relative: Array) -> Array:
    """Append a look whose covariance is ``relative`` times that of the last."""
    joint = np.pad(joint, [(0, 0), (0, 1), (0, 0), (0, 1), (0, 0)])
    joint = np.broadcast_to(joint, (max(len(joint), len(relative)), *joint.shape[1:])).copy()
    joint[:, -1] = relative[:, None, None, None] * joint[:, -2]
    joint[:, :, :, -1] = relative[:, None, None, None] * joint[:, :, :, -2]
    joint[:, -1, :, -1] = joint[:, -1, :, -2]
    return joint
