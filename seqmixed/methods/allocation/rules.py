"""Allocation rules for two arms with immediate normal responses (Cerutti 1998, section 4.1).

Responses are in standard deviations, and turned so that higher is better. A first axis of
length 2 holds the arm, then the control.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from seqmixed.methods.adaptive.combination import Combination
from seqmixed.methods.common.wald import crossing
from seqmixed.result import Array

# Each family's description, default parameter, and the least value of that parameter.
FAMILIES: dict[str, tuple[str, float | None, float]] = {
    "pairwise": ("equal allocation", None, 0),
    "robbins-siegmund": ("Robbins and Siegmund's rule with c / b = {:g}", 1.5, 1),
    "siegmund": ("Siegmund's rule with d = {:g}", 20.0, 0),
    "louis": ("Louis's rule with gamma = {:g}", 5.0, 1),
    "zoubeidi": ("Zoubeidi's rule", None, 0),
}


@dataclass(frozen=True)
class SingleRule:
    """One subject at a time, under the SPRT of a benefit ``null`` against ``alternative``.

    With ``m`` and ``n`` subjects, ``m n / (m + n)`` times the difference of means is a Brownian
    motion at time ``m n / (m + n)`` under any rule that ignores the common mean (Robbins and
    Siegmund 1974). The rules' formulas assume hypotheses symmetric about zero, so differences
    are taken from the hypotheses' midpoint.
    """

    family: str
    parameter: float
    floor: float
    null: float
    alternative: float
    lower: float
    upper: float

    def log_ratio(self, counts: Array, sums: Array) -> Array:
        """Equation (4.1.1)."""
        return (self.alternative - self.null) * _information(counts) * self._lead(counts, sums)

    def side(self, log_ratio: Array) -> Array:
        """1 to stop for the alternative, -1 for the null hypothesis, and 0 to go on."""
        return crossing(log_ratio, self.lower, self.upper)

    def _lead(self, counts: Array, sums: Array) -> Array:
        return sums[0] / counts[0] - sums[1] / counts[1] - (self.null + self.alternative) / 2

    def target(self, counts: Array, sums: Array) -> Array:
        """The share of all subjects that the arm should have."""
        ratio = self.log_ratio(counts, sums)
        if self.family == "pairwise":
            return np.full(np.shape(ratio), 0.5)
        if self.family == "robbins-siegmund":
            share = (1 + ratio / (self.parameter * max(self.upper, -self.lower))) / 2
        else:
            # For given information, the cost is least with sizes inverse to the roots of the costs.
            own, other = np.sqrt(self._costs(ratio, self._lead(counts, sums)))
            share = other / (own + other)
        return np.clip(share, self.floor, 1 - self.floor)

    def _costs(self, log_ratio: Array, lead: Array) -> Array:
        """The cost of a subject on each arm: estimated (Siegmund) or expected (Louis)."""
        if self.family == "siegmund":
            return 1 + self.parameter / np.sqrt(2) * np.maximum([-lead, lead], 0)
        return 1 + (self.parameter - 1) * expit(np.array([-log_ratio, log_ratio]))

    def chance(self, counts: Array, sums: Array) -> Array:
        """The probability that the next subject joins the arm: 0 or 1 unless it is on target."""
        target, share = self.target(counts, sums), counts[0] / counts.sum(axis=0)
        return np.where(np.abs(share - target) < 1e-12, target, share < target)


@dataclass(frozen=True, eq=False)
class GroupRule:
    """Groups of ``2 * subjects``, whose own z statistics are combined with equal weights.

    The last axis of ``counts`` and ``differences`` holds the groups so far.
    """

    family: str
    floor: float
    design: Combination
    sides: int
    subjects: int

    def statistics(self, counts: Array, differences: Array) -> Array:
        """The combined statistic after each group."""
        return self.design.statistics(differences * np.sqrt(_information(counts)))

    def rejects(self, statistics: Array) -> Array:
        """Whether each of them is beyond its boundary."""
        size = np.abs(statistics) if self.sides == 2 else statistics
        return size > self.design.boundary[: statistics.shape[-1]]

    def estimates(self, counts: Array, differences: Array) -> Array:
        """The groups' differences so far, weighted by their information."""
        weights = _information(counts)
        return np.cumsum(weights * differences, axis=-1) / np.cumsum(weights, axis=-1)

    def split(self, counts: Array, differences: Array) -> Array:
        """The arm's subjects in the next group.

        Zoubeidi's rule takes the most uneven split at which the statistic is still expected to
        reach the next boundary, and gives the larger part to the arm that is ahead.
        """
        done, total = differences.shape[-1], 2 * self.subjects
        estimate = self.estimates(counts, differences)[..., -1]
        if self.family == "pairwise":
            return np.full(estimate.shape, self.subjects)
        direction = np.sign(estimate) if self.sides == 2 else estimate > 0
        reached = direction * self.statistics(counts, differences)[..., -1] * np.sqrt(done)
        gap = np.maximum(self.design.boundary[done] * np.sqrt(done + 1) - reached, 0)
        even = direction * estimate * np.sqrt(total / 4)  # the expected gain at equal shares
        balance = np.where(gap < even, gap / np.where(even > 0, even, 1), 1)
        share = np.maximum((1 - np.sqrt(1 - balance**2)) / 2, self.floor)
        fewer = np.maximum(np.ceil(total * share - 1e-9), 1).astype(int)
        return np.where(estimate > 0, total - fewer, fewer)


def _information(counts: Array) -> Array:
    return counts[0] * counts[1] / (counts[0] + counts[1])
