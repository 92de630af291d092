"""What the decision rules keep, and what they return. The first axis of each array is trials."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Statistics
from seqmixed.monitor.sequences import NEVER, TestSequence
from seqmixed.result import Array


class Decisions(NamedTuple):
    """Where each trial stands. Looks count from 0, and `NEVER` stands for none."""

    rejected_at: Array  # by contrast
    side: Array  # by contrast: the sign of the statistic that was rejected, or 0
    futile_at: Array  # by contrast
    arm_closed_after: Array  # by arm
    arm_withdrawn: Array  # by arm: closed for a reason outside the tests, such as safety
    streak: Array  # significant looks in a row
    harm_at: Array  # by contrast

    @classmethod
    def none(cls, family: Family, trials: int) -> "Decisions":
        """Before the first look."""
        by_contrast, by_arm = (trials, len(family.names)), (trials, len(family.arms))
        return cls(
            rejected_at=np.full(by_contrast, NEVER),
            side=np.zeros(by_contrast, int),
            futile_at=np.full(by_contrast, NEVER),
            arm_closed_after=np.full(by_arm, NEVER),
            arm_withdrawn=np.zeros(by_arm, bool),
            streak=np.zeros(trials, int),
            harm_at=np.full(by_contrast, NEVER),
        )

    @property
    def given_up_at(self) -> Array:
        """By contrast, the look that found it futile or harmful."""
        return np.minimum(self.futile_at, self.harm_at)


class Comparison(NamedTuple):
    """The statistics of the trials ``rows`` against the boundary of one sequence of tests."""

    sequence: TestSequence
    rows: Array
    statistic: Array  # by contrast
    z: Array  # by contrast, as the upper boundary sees it; NaN if untested
    boundary: Array
    # By contrast, the change in the statistic per unit of the cumulative one; None if it is that.
    per_cumulative: Array | None = None


@dataclass(frozen=True, eq=False)
class Step:
    """What one look found."""

    statistics: Statistics
    was_open: Array  # by contrast, before the look
    comparisons: list[Comparison]  # in the order in which they were made
    futility_bound: Array  # by contrast or for all: a cumulative z in the direction of benefit
    information: Array | None  # by contrast, the share of its final information
    final: Array
    ended: Array
    estimable: Array | bool = True  # by contrast, for all trials
    harm_boundary: Array | None = None  # a normal deviate in the direction of harm
