"""The closed inverse-normal test of arms against a control, for a batch of trials.

Each set of hypotheses has, at each stage, Dunnett's p-value over its arms that are still open. The
stages are joined by Lehmacher and Wassmer's (1999) weights, which the plan fixes. A contrast is
rejected once every set that holds it has crossed the boundary of a single statistic.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from seqmixed.boundary.dunnett import dunnett_deviate, loadings
from seqmixed.boundary.integral import correlation_of
from seqmixed.boundary.recursion import ContinuingDensity, exit_probabilities
from seqmixed.boundary.spending import Spending
from seqmixed.boundary.tails import z_of_t
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Evidence, Statistics, pick
from seqmixed.monitor.increments import increments
from seqmixed.monitor.plan import Plan
from seqmixed.result import Array


class Stage(NamedTuple):
    """One stage's own data, by trial and contrast. A closed contrast's ``estimate`` is NaN."""

    estimate: Array
    se: Array
    df: Array
    loading: Array  # see `dunnett.loadings`
    deviates: Array  # by trial and set of hypotheses
    boundary: Array  # one for all trials


def single_boundaries(fractions: ArrayLike, levels: ArrayLike) -> Array:
    """The one-sided boundaries of one statistic that has spent these levels by these fractions."""
    density, found = ContinuingDensity(), []
    for fraction, step in zip(np.asarray(fractions), np.diff(levels, prepend=0), strict=True):
        density.move(float(fraction))
        found.append(density.solve(float(step)))
        density.restrict(-np.inf, found[-1])
    return np.array(found)


class ClosedCombination:
    """The stages so far, and the tests that follow from them.

    ``sets`` flags the contrasts of each set of hypotheses. Set ``s`` holds those of the binary
    digits of ``s + 1``.
    """

    def __init__(self, plan: Plan, family: Family, spending: Spending) -> None:
        self.plan, self.family, self._spending = plan, family, spending
        self.fractions = np.array(plan.fractions)
        self.weights = np.sqrt(np.diff(self.fractions, prepend=0))
        size = len(family.names)
        self.sets = (np.arange(1, 2**size)[:, None] >> np.arange(size)) % 2 == 1
        self.stages: list[Stage] = []

    @cached_property
    def boundaries(self) -> Array:
        """By stage, for the combined deviate."""
        return single_boundaries(self.fractions, self._spending.levels(self.fractions))

    def keep(self, rows: Array) -> None:
        """Go on with these trials only."""
        self.stages = [Stage(*(pick(part, rows) for part in stage)) for stage in self.stages]

    def observe(self, evidence: Evidence, found: Statistics, present: Array) -> None:
        """Add the stage that the look ends, for the contrasts ``present`` in each trial."""
        if not present.any():
            nothing = np.full(present.shape, np.nan)
            return self.add(nothing, nothing, found.df, np.zeros(present.shape))
        estimate, cov, exists = increments(self.family, evidence, present)
        variance = np.einsum("tii->ti", cov)
        exists = exists & (variance > 0)
        variance[~np.broadcast_to(exists, variance.shape)] = 1  # also in cov, of which it is a view
        present = present & exists
        # The small-sample adjustment of the cumulative variance carries over in proportion.
        inflation = found.se**2 / self.family.variances_by_look(evidence.joint)[:, -1]
        sharing = present if len(cov) == len(present) else present.any(axis=0, keepdims=True)
        loading = loadings(correlation_of(cov), sharing)
        se = np.sqrt(variance * inflation)
        return self.add(np.where(present, estimate, np.nan), se, found.df, loading)

    def add(self, estimate: Array, se: Array, df: Array, loading: Array) -> None:
        """Add a stage from its estimates, which are NaN for the contrasts that it lacks."""
        present = ~np.isnan(estimate)
        z = z_of_t((self.plan.sign * estimate + self.plan.margin) / se, df)
        deviates = np.empty((len(z), len(self.sets)))
        for index, in_set in enumerate(self.sets):
            members = present & in_set
            largest = np.where(members, z, -np.inf).max(axis=1)
            deviates[:, index] = dunnett_deviate(largest, loading, members)
        boundary = self.boundaries[[len(self.stages)]]
        self.stages.append(Stage(estimate, se, df, loading, deviates, boundary))

    def combined(self, stages: int | None = None) -> Array:
        """By trial and set, the combined deviate of the first ``stages``; by default of all."""
        so_far = self.stages[:stages]
        total = sum(w * stage.deviates for w, stage in zip(self.weights, so_far, strict=False))
        return np.asarray(total / np.sqrt(self.fractions[len(so_far) - 1]))

    def crossed(self, stages: int) -> Array:
        """By trial and set, whether it was rejected within the first ``stages``."""
        crossed = np.zeros(self.stages[-1].deviates.shape, bool)
        for number, stage in enumerate(self.stages[:stages], 1):
            crossed |= self.combined(number) >= stage.boundary
        return crossed

    def smallest(self, by_set: Array) -> Array:
        """By trial and contrast, the smallest value over the sets that hold it."""
        return np.column_stack([by_set[:, holds].min(axis=1) for holds in self.sets.T])

    def deciding(self) -> Array:
        """By trial and contrast, the smallest deviate of its sets not rejected earlier."""
        rejected_before = self.crossed(len(self.stages) - 1)
        return self.smallest(np.where(rejected_before, np.inf, self.combined()))

    def clearance(self, contrast: int, boundaries: Array) -> float:
        """In one trial, by how much the contrast's weakest set has ever passed these boundaries."""
        by_stage = [self.combined(k)[0] - value for k, value in enumerate(boundaries, 1)]
        return float(np.max(by_stage, axis=0)[self.sets[:, contrast]].min())

    def alone(self) -> Array:
        """By trial and contrast, the combined deviate of the set that holds nothing else."""
        return self.combined()[:, 2 ** np.arange(self.sets.shape[1]) - 1]

    def p_value(self, deviate: float) -> float:
        """The probability that a set's test rejects before now, or passes ``deviate`` now."""
        upper = [*(stage.boundary[0] for stage in self.stages[:-1]), deviate]
        above = exit_probabilities(self.fractions[: len(upper)], -np.inf, upper)[1]
        return min(float(above.sum()), 1.0)

    def beyond(self, contrast: int, value: float, side: int, alone: bool = False) -> Array:
        """By trial, the combined deviate for the contrast lying on this ``side`` of ``value``.

        Each stage's p-value is adjusted for all the arms that it had, unless ``alone``.
        """
        total = np.zeros(len(self.stages[-1].estimate))
        for weight, stage in zip(self.weights, self.stages, strict=False):
            statistic = side * (stage.estimate[:, contrast] - value) / stage.se[:, contrast]
            z = z_of_t(statistic, stage.df[:, contrast])
            if not alone:
                z = dunnett_deviate(z, stage.loading, ~np.isnan(stage.estimate))
            total += weight * z
        return total / np.sqrt(self.fractions[len(self.stages) - 1])

    def interval(self, contrast: int) -> tuple[float, float]:
        """In one trial, the repeated interval: the values that those tests do not reject."""
        boundary = float(self.stages[-1].boundary[0])
        if not boundary < 20:  # next to nothing has been spent
            return -np.inf, np.inf
        return self.limit(contrast, boundary, 1), self.limit(contrast, boundary, -1)

    def limit(self, contrast: int, deviate: float, side: int, alone: bool = False) -> float:
        """In one trial, the value at which `beyond` equals ``deviate``; NaN if a stage lacks it."""
        estimates = np.array([stage.estimate[0, contrast] for stage in self.stages])
        if np.isnan(estimates).any():
            return np.nan

        def gap(value: float) -> float:
            return float(self.beyond(contrast, value, side, alone)[0]) - deviate

        centre, se = estimates.mean(), self.stages[-1].se[0, contrast]
        for reach in se * 8.0 ** np.arange(1, 12):
            if gap(centre - reach) * gap(centre + reach) < 0:
                return float(brentq(gap, centre - reach, centre + reach, xtol=1e-10 * se))
        return -side * np.inf
