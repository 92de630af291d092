"""The decision rules. A live trial is a batch of one; a simulation is a batch of many."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from seqmixed.boundary.futility import final_mean, power_bound
from seqmixed.boundary.tails import z_of_t
from seqmixed.errors import SeqmixedError
from seqmixed.model.kenward_roger import variances
from seqmixed.monitor import levels
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import (
    Evidence,
    Statistics,
    against_boundary,
    keep_pace,
    one_more_look,
    pick,
    statistics,
)
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.thresholds import Stage, Thresholds
from seqmixed.monitor.timing import fraction_reached, information_fraction, unknown_information
from seqmixed.monitor.tracks import Track, combination, flatten, null_effects
from seqmixed.result import Array

NEVER = 10**6  # in place of a look at which something has not happened
_LAST = 1 - 1e-9  # a fraction that has reached the end


class Standing(NamedTuple):
    """Where each trial stands. Looks count from 0."""

    rejected_at: Array
    side: Array  # the sign of the statistic that was rejected, or 0
    futile_at: Array
    arm_closed_after: Array
    arm_withdrawn: Array  # closed for a reason outside the tests, such as safety
    streak: Array  # significant looks in a row


class Comparison(NamedTuple):
    """Some trials' statistics against one track's boundary. Untested contrasts are NaN."""

    track: Track
    rows: Array
    statistic: Array
    z: Array
    boundary: Array


@dataclass(frozen=True, eq=False)
class Step:
    """What one look found."""

    statistics: Statistics
    was_open: Array
    comparisons: list[Comparison]
    futility_bound: Array
    information: Array | None
    final: Array
    ended: Array


class Monitor:
    """A plan applied, look by look, to a batch of trials.

    Unless ``exact``, a boundary is only as accurate as the decision needs.
    """

    def __init__(self, plan: Plan, family: Family, trials: int, exact: bool = False) -> None:
        self.plan, self.family = plan, family
        self.spending = levels.planned_spending(plan, family)
        subsets = [family.select(names) for names in plan.subsets or ()]
        self.thresholds = Thresholds(
            family, plan.sides, subsets, trials, exact or plan.recalibrated
        )
        by_contrast, by_arm = (trials, len(family.names)), (trials, len(family.arms))
        self.standing = Standing(
            np.full(by_contrast, NEVER),
            np.zeros(by_contrast, int),
            np.full(by_contrast, NEVER),
            np.full(by_arm, NEVER),
            np.zeros(by_arm, bool),
            np.zeros(trials, int),
        )

    @property
    def look(self) -> int:
        """The last look made, from 0."""
        return len(self.thresholds.stages) - 1

    @property
    def open_arms(self) -> Array:
        """By trial and arm."""
        return self.standing.arm_closed_after == NEVER

    @property
    def open_contrasts(self) -> Array:
        """By trial and contrast."""
        standing = self.standing
        undecided = (standing.rejected_at == NEVER) & (standing.futile_at == NEVER)
        if self.family.omnibus:
            return undecided
        return undecided & ~(standing.arm_withdrawn @ (self.family.weights != 0).T)

    @property
    def stopped_by_rejection(self) -> Array:
        """By trial, whether the procedure ends it for what has been rejected."""
        side, procedure = self.standing.side, self.plan.procedure
        ending = (
            side == self.plan.sign
            if procedure == "directional"
            else (side != 0) & (procedure == "stop")
        )
        return np.asarray(ending.any(axis=1))

    def keep(self, rows: Array) -> None:
        """Go on with these trials only."""
        self.standing = Standing(*(part[rows] for part in self.standing))
        self.thresholds.keep(rows)

    def withdraw(self, arms: Array) -> None:
        """Close arms for a reason outside the tests. Their contrasts release no alpha."""
        if self.family.omnibus and arms.any():
            raise SeqmixedError("An omnibus test needs every arm to the end, so none can close.")
        self.standing.arm_withdrawn[:] |= arms
        self.standing.arm_closed_after[arms & self.open_arms] = self.look

    def overrule(self, contrasts: Array) -> None:
        """Reopen contrasts that a non-binding rule found futile."""
        self.standing.futile_at[:, contrasts] = NEVER
        if (treated := self.family.treated) is not None:
            self.standing.arm_closed_after[:, treated[contrasts]] = NEVER

    def step(self, evidence: Evidence, final: bool = False, tested: Array | bool = True) -> Step:
        """Make a look. ``tested`` leaves contrasts out of it without releasing their alpha."""
        plan, was_open = self.plan, self.open_contrasts
        found = statistics(plan, self.family, evidence.estimates)
        fraction, is_final = self._fraction(evidence, final)
        information = information_fraction(plan, self.family, evidence, fraction)
        self._add_stage(evidence, found, fraction, is_final, information)
        if self.look < len(self.thresholds.subsets):
            tested = tested & self.thresholds.subsets[self.look]
        comparisons = self._test(evidence, found, was_open & tested)
        ended = is_final | self.stopped_by_rejection
        bound = self._futility(found, information, self.open_contrasts & tested & ~ended[:, None])
        if (treated := self.family.treated) is not None:
            trial, contrast = np.nonzero(was_open & ~self.open_contrasts)
            self.standing.arm_closed_after[trial, treated[contrast]] = self.look
        ended |= ~self.open_contrasts.any(axis=1)
        return Step(found, was_open, comparisons, bound, information, is_final, ended)

    def _fraction(self, evidence: Evidence, final: bool) -> tuple[Array, Array]:
        """The fraction, which never runs backwards, and whether the look is the last."""
        plan, look, listed = self.plan, self.look + 1, self.spending.listed
        fraction: Array | None = np.array([evidence.fraction])
        if evidence.fraction is None:
            opened = (
                self.open_arms,
                self.open_contrasts | ~self.open_contrasts.any(1, keepdims=True),
            )
            fraction = fraction_reached(plan, self.family, evidence, *opened)
        if fraction is None and plan.fractions and look < len(plan.fractions):
            fraction = np.array([plan.fractions[look]])
        if fraction is None and look < len(listed):
            fraction = np.array([(look + 1) / (len(listed) + (listed[-1] < plan.alpha * _LAST))])
        if fraction is None and not final:
            raise SeqmixedError(
                f"The plan has no total, so this look has no fraction. Give the Plan its total "
                f"(the planned {plan.timing} at the end), or give the look a fraction."
            )
        fraction = np.ones(1) if fraction is None else fraction
        if look:
            fraction = np.maximum(fraction, self.thresholds.stages[-1].fraction)
        used_up = look + 1 == len(listed) and listed[-1] >= self.spending.total * _LAST
        return fraction, (fraction >= _LAST) | final | used_up

    def _add_stage(
        self,
        evidence: Evidence,
        found: Statistics,
        fraction: Array,
        final: Array,
        information: Array | None,
    ) -> None:
        plan, stages = self.plan, self.thresholds.stages
        level = np.full(len(fraction), self.spending.total)
        if not final.all():
            before = (stages[-1].fraction, stages[-1].level) if stages else np.zeros((2, 1))
            level = np.where(final, level, self.spending.level(len(stages), fraction, *before))
        joint = evidence.joint
        if len(joint) == self.thresholds.trials:  # a covariance common to all has no closed arms
            joint = keep_pace(joint, self.standing.arm_closed_after)
        df = found.df[:, 0] if plan.inference == "multivariate-t" else np.full(1, np.inf)
        stage = Stage(joint, fraction, level, df, np.full(1, -np.inf))
        stages.append(self._recalibrated(stage, final, information) if plan.recalibrated else stage)

    def _recalibrated(self, stage: Stage, final: Array, information: Array | None) -> Stage:
        if information is None:
            raise unknown_information(f"The shape {self.plan.shape!r}")
        stages, solved = self.thresholds.stages, self.thresholds.solved
        track = self._track(np.full(1, NEVER), len(stages))
        variance = self.family.variances_by_look(stage.joint)[..., 0]
        now = np.where(final, 1, np.minimum(information[:, 0], 1 - 1e-6))
        t = np.maximum.accumulate(variance[:, -1:] / variance, axis=1)
        t = t / t[:, -1:] * now[:, None]
        used = np.empty((len(t), 2, len(stages)))
        for look, earlier in enumerate(stages):
            used[:, 0, look] = earlier.lower[: len(t)]
            used[:, 1, look] = solved[track.until(look), None][: len(t)]
        fitted = levels.recalibrate(self.plan, t, used)
        solved[track, None] = np.broadcast_to(fitted.upper, self.thresholds.trials).copy()
        return stage._replace(level=fitted.level, lower=fitted.lower)

    def interval_boundary(self, against: Array | None = None) -> Array:
        """By trial and contrast, the whole family's boundary, which repeated intervals use."""
        shape = self.standing.rejected_at.shape
        rows, values = np.arange(shape[0]), np.full(shape, np.inf)
        parts = [(self._track(np.full(shape[1], NEVER), self.look), rows, np.ones(shape[1], bool))]
        if self.plan.procedure == "bonferroni":
            parts = list(self.tracks(rows, self.look))
        for track, _, members in parts:
            track = track._replace(statistic="cumulative", given=(), binding=self.plan.recalibrated)
            members = members & np.isin(range(shape[1]), self.thresholds.tested(track, self.look))
            compared = None if against is None else np.where(members, against, np.nan)
            values[:, members] = self.thresholds.boundary(track, rows, compared)[:, None]
        return values

    def _track(self, rejected_at: Array, look: int) -> Track:
        """The track on which a trial with these rejections is tested at ``look``."""
        plan = self.plan

        def left(before: int) -> tuple[int, ...]:
            return tuple(np.flatnonzero(rejected_at >= before).tolist())

        binding = plan.recalibrated or bool(plan.futility and plan.futility.binding)
        if plan.procedure == "recycle":
            return Track(tuple(left(k) for k in range(look + 1)), binding=binding)
        rounds = np.unique(rejected_at[rejected_at < NEVER]).tolist()
        if plan.procedure == "conditional" and rounds:
            start, members = rounds[-1] + 1, (left(NEVER),) * (look - rounds[-1])
            if plan.later_levels is None:
                return Track(members, start, "arms")
            share = plan.later_levels[len(rounds) - 1] / plan.alpha
            return Track(members, start, "conditional", left(start - 1), share)
        given = left(0) if plan.statistic == "increment" else ()
        return Track((left(NEVER),) * (look + 1), 0, plan.statistic, given, binding=binding)

    def tracks(self, rows: Array, look: int) -> Iterator[tuple[Track, Array, Array]]:
        """The tracks of these trials, each with its trials and the contrasts it tests."""
        contrasts = len(self.family.names)
        if self.plan.procedure == "bonferroni":
            binding = self._track(np.full(1, NEVER), look).binding
            for h in range(contrasts):
                track = Track(((h,),) * (look + 1), share=1 / contrasts, binding=binding)
                yield track, rows, np.arange(contrasts) == h
            return
        history = self.standing.rejected_at[rows]
        if self.plan.procedure not in ("recycle", "conditional"):
            history = np.where(history == NEVER, NEVER, 0)
        kinds, kind = np.unique(history, axis=0, return_inverse=True)
        for index, rejected_at in enumerate(kinds):
            yield self._track(rejected_at, look), rows[kind.ravel() == index], rejected_at == NEVER

    def _test(self, evidence: Evidence, found: Statistics, candidates: Array) -> list[Comparison]:
        """Reject what crosses. A closed test tries the rest again, on their own boundaries."""
        comparisons, rejected_at = [], self.standing.rejected_at
        pending = np.flatnonzero(candidates.any(axis=1))
        while len(pending):
            again = np.zeros(len(candidates), bool)
            for track, rows, members in list(self.tracks(pending, self.look)):
                statistic, z = self._on_track(track, rows, evidence, found)
                z = np.where(
                    candidates[rows] & members, against_boundary(self.plan, self.family, z), np.nan
                )
                boundary = self.thresholds.boundary(track, rows, z)
                comparisons.append(Comparison(track, rows, statistic, z, boundary))
                crossed = self._in_a_row(rows, z >= boundary[:, None])
                rejected_at[rows] = np.where(crossed, self.look, rejected_at[rows])
                self.standing.side[rows] += crossed * np.where(statistic > 0, 1, -1)
                candidates[rows] &= ~crossed
                again[rows] = crossed.any(axis=1) & candidates[rows].any(axis=1)
            pending = np.flatnonzero(again & (self.plan.procedure in ("stepdown", "directional")))
        return comparisons

    def _in_a_row(self, rows: Array, crossed: Array) -> Array:
        run, streak = self.plan.run, self.standing.streak
        if run == 1:
            return crossed
        streak[rows] = np.where(crossed[:, 0], streak[rows] + 1, 0)
        return streak[rows, None] >= run

    def _on_track(
        self, track: Track, rows: Array, evidence: Evidence, found: Statistics
    ) -> tuple[Array, Array]:
        """The statistics that a track tests, and their normal deviates."""
        if track.statistic == "cumulative":
            return found.statistic[rows], found.z[rows]
        plan, family, joint = self.plan, self.family, pick(evidence.joint, rows)
        weights = combination(track, family, joint, self.look, tuple(range(len(family.names))))
        null = null_effects(plan, family)
        value = (weights @ (evidence.effects[rows] - null).reshape(len(rows), -1, 1))[..., 0]
        inflation = pick(found.se, rows) ** 2 / variances(family.weights, joint[:, -1, :, -1])
        variance = variances(weights, flatten(joint)) * inflation
        statistic = value / np.sqrt(np.where(variance > 0, variance, np.nan))
        return statistic, z_of_t(statistic, pick(found.df, rows))

    def _futility(self, found: Statistics, information: Array | None, candidates: Array) -> Array:
        """Mark the futile contrasts, and return the bounds in the direction of benefit."""
        rule, stages = self.plan.futility, self.thresholds.stages
        bound = np.full((1, 1), -np.inf)
        if not candidates.any():
            return bound
        if self.plan.recalibrated:
            bound = stages[-1].lower[:, None]
        elif rule is not None and rule.bounds is not None:
            bound = np.full((1, 1), rule.bound(self.look))
        elif rule is not None and rule.beta is not None:
            columns = np.broadcast_arrays(*(part for s in stages for part in (s.fraction, s.level)))
            history = np.column_stack(columns[::2]), np.column_stack(columns[1::2])
            bound = levels.beta_bound(self.plan, self.family, self.spending, *history)[:, None]
        elif rule is not None:
            bound = self._power_bound(found, information, candidates)
        if rule is not None and rule.binding:
            stages[-1] = stages[-1]._replace(lower=bound[:, 0])
        self.standing.futile_at[candidates & (self.plan.sign * found.z <= bound)] = self.look
        return bound

    def _power_bound(
        self, found: Statistics, information: Array | None, candidates: Array
    ) -> Array:
        rule = self.plan.futility
        t, drift = self.outlook(found.se, information, rule.effect)
        # The contrast is futile exactly if the final boundary lies above this.
        critical = final_mean(self.plan.sign * found.z, t, drift)
        critical -= ndtri(rule.conditional_power) * np.sqrt(1 - t)
        final = self.final_boundary(
            t, None if rule.binding else np.where(candidates, critical, np.nan)
        )
        shared = rule.binding and all(len(part) == 1 for part in self.thresholds.stages[-1])
        return power_bound(rule.conditional_power, t, final[:1] if shared else final, drift)

    def outlook(
        self, se: Array, information: Array | None, effect: float | None
    ) -> tuple[Array, Array | None]:
        """Information fractions, and the last look's mean statistics under an assumed effect."""
        if information is None:
            raise unknown_information("Conditional power")
        t = np.clip(information, 1e-9, 0.999)
        if effect is None:
            return t, None
        return t, (self.plan.sign * effect + self.plan.margin) / (se * np.sqrt(t))

    def final_boundary(self, t: Array, against: Array | None = None) -> Array:
        """By trial and contrast, the boundary that the next look would have if it were final."""
        stage = self.thresholds.stages[-1]
        joint = one_more_look(stage.joint, t.mean(axis=1))
        level = np.full(1, self.spending.total)
        ahead = self.thresholds.with_stage(stage._replace(joint=joint, level=level))
        values = np.full(self.standing.rejected_at.shape, np.inf)
        remaining = np.flatnonzero(self.open_contrasts.any(axis=1))
        for track, rows, members in self.tracks(remaining, self.look + 1):
            compared = None if against is None else np.where(members, against[rows], np.nan)
            values[np.ix_(rows, members)] = ahead.boundary(track, rows, compared)[:, None]
        return values
