"""Run the decision rules over many trials, and keep what became of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from seqmixed.boundary.genz import semidefinite_factor, sobol
from seqmixed.boundary.integral import correlation_of
from seqmixed.model.estimates import Estimates
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Evidence
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.rules import NEVER, Monitor, Step
from seqmixed.monitor.sequences import flatten
from seqmixed.result import Array


class Outcomes:
    """By trial: the look at which it stopped, and each contrast as it stood when it closed."""

    def __init__(self, family: Family, trials: int) -> None:
        shape = trials, len(family.names)
        self.going = np.arange(trials)
        self.stop = np.full(trials, NEVER)
        self.rejected_at, self.futile_at, self.harm_at = np.full((3, *shape), NEVER)
        self.estimate, self.side = np.full(shape, np.nan), np.zeros(shape, int)
        self.arm_closed_after = np.full((trials, len(family.arms)), NEVER)

    def update(self, monitor: Monitor, step: Step) -> Array:
        """Note a look, and drop the trials that ended. Returns the monitor's rows that go on."""
        going, decisions = self.going, monitor.decisions
        self.side[going] = decisions.side
        self.estimate[going] = np.where(
            step.was_open, step.statistics.estimate, self.estimate[going]
        )
        self.rejected_at[going], self.futile_at[going] = decisions.rejected_at, decisions.futile_at
        self.harm_at[going] = decisions.harm_at
        self.arm_closed_after[going] = decisions.arm_closed_after
        self.stop[going[step.ended]] = monitor.look
        return self.keep(monitor, ~step.ended)

    def keep(self, monitor: Monitor, chosen: Array) -> Array:
        """Go on with some of the trials only."""
        rows = np.flatnonzero(chosen)
        self.going = self.going[rows]
        monitor.keep(rows)
        return rows


def draw_paths(means: Array, joint: Array, points: int) -> Array:
    """Arm effects at every look, from a fixed Sobol set. ``means`` is looks by arms."""
    # The last look first: it decides most, and so gets the best dimensions.
    cov = flatten(joint)[:, ::-1, ::-1]
    factor = np.sqrt(np.diagonal(cov[0]))[:, None] * semidefinite_factor(correlation_of(cov))[0]
    noise = (factor @ ndtri(sobol(len(factor), points)))[::-1]
    return means + noise.T.reshape(points, *means.shape)


class Restrictions(NamedTuple):
    """What one look of a real trial left out, for paths to repeat."""

    closed: Array  # by arm: closed before the look
    tested: Array  # by contrast
    estimable: Array | bool = True  # by contrast


def follow(
    plan: Plan,
    family: Family,
    effects: Array,
    joint: Array,
    fractions: Sequence[float],
    restrictions: Sequence[Restrictions] = (),
) -> Outcomes:
    """Apply the plan to paths of arm effects with one known covariance. The last look is final.

    ``effects`` is by path, look and arm. ``restrictions`` are those of the first looks.
    """
    monitor, outcomes = Monitor(plan, family, len(effects)), Outcomes(family, len(effects))
    monitor.thresholds.merge_relabelled = True
    nothing = np.zeros((1, len(family.arms)))
    free = Restrictions(np.zeros(len(family.arms), bool), np.ones(len(family.names), bool))
    for look, fraction in enumerate(fractions):
        closed, tested, estimable = restrictions[look] if look < len(restrictions) else free
        so_far = effects[outcomes.going, : look + 1]
        evidence = Evidence(
            Estimates.exact(so_far[:, look], joint[:, look, :, look]),
            so_far,
            joint[:, : look + 1, :, : look + 1],
            nothing,
            nothing,
            planned=joint[:, -1, :, -1],
            fraction=fraction,
            estimable=estimable,
        )
        monitor.withdraw(closed[None])
        step = monitor.step(evidence, look == len(fractions) - 1, tested)
        if not len(outcomes.update(monitor, step)):
            break
    return outcomes
