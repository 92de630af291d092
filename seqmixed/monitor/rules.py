"""The decision rules. A live trial is a batch of one; a simulation is a batch of many."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from seqmixed.boundary.futility import final_mean, power_bound
from seqmixed.boundary.tails import z_of_t
from seqmixed.errors import SeqmixedError
from seqmixed.model.estimates import variances
from seqmixed.monitor import alpha_spent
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
from seqmixed.monitor.sequences import TestSequence, combination, flatten, null_effects
from seqmixed.monitor.thresholds import BoundaryInputs, Thresholds
from seqmixed.monitor.timing import fraction_reached, information_fraction, unknown_information
from seqmixed.result import Array

NEVER = 10**6  # in place of a look at which something has not happened
_LAST = 1 - 1e-9  # a fraction that has reached the end


class Decisions(NamedTuple):
    """Where each trial stands. Looks count from 0."""

    rejected_at: Array
    side: Array  # the sign of the statistic that was rejected, or 0
    futile_at: Array
    arm_closed_after: Array
    arm_withdrawn: Array  # closed for a reason outside the tests, such as safety
    streak: Array  # significant looks in a row


class Comparison(NamedTuple):
    """Some trials' statistics against one track's boundary. Untested contrasts are NaN."""

    sequence: TestSequence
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
        self.spending = alpha_spent.planned_spending(plan, family)
        subsets = [family.select(names) for names in plan.subsets or ()]
        self.thresholds = Thresholds(
            family, plan.sides, subsets, trials, exact or plan.recalibrated
        )
        by_contrast, by_arm = (trials, len(family.names)), (trials, len(family.arms))
        self.decisions = Decisions(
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
        return len(self.thresholds.history) - 1

    @property
    def open_arms(self) -> Array:
        """By trial and arm."""
        return self.decisions.arm_closed_after == NEVER

    @property
    def open_contrasts(self) -> Array:
        """By trial and contrast."""
        decisions = self.decisions
        undecided = (decisions.rejected_at == NEVER) & (decisions.futile_at == NEVER)
        if self.family.omnibus:
            return undecided
        return undecided & ~(decisions.arm_withdrawn @ (self.family.weights != 0).T)

    @property
    def stopped_by_rejection(self) -> Array:
        """By trial, whether the procedure ends it for what has been rejected."""
        side, procedure = self.decisions.side, self.plan.procedure
        ending = (
            side == self.plan.sign
            if procedure == "directional"
            else (side != 0) & (procedure == "stop")
        )
        return np.asarray(ending.any(axis=1))

    def keep(self, rows: Array) -> None:
        """Go on with these trials only."""
        self.decisions = Decisions(*(part[rows] for part in self.decisions))
        self.thresholds.keep(rows)

    def withdraw(self, arms: Array) -> None:
        """Close arms for a reason outside the tests. Their contrasts release no alpha."""
        if self.family.omnibus and arms.any():
            raise SeqmixedError("An omnibus test needs every arm to the end, so none can close.")
        self.decisions.arm_withdrawn[:] |= arms
        self.decisions.arm_closed_after[arms & self.open_arms] = self.look

    def overrule(self, contrasts: Array) -> None:
        """Reopen contrasts that a non-binding rule found futile."""
        self.decisions.futile_at[:, contrasts] = NEVER
        if (treated := self.family.treated) is not None:
            self.decisions.arm_closed_after[:, treated[contrasts]] = NEVER

    def step(self, evidence: Evidence, final: bool = False, tested: Array | bool = True) -> Step:
        """Make a look. ``tested`` leaves contrasts out of it without releasing their alpha."""
        plan, was_open = self.plan, self.open_contrasts
        found = statistics(plan, self.family, evidence.estimates)
        fraction, is_final = self._fraction(evidence, final)
        information = information_fraction(plan, self.family, evidence, fraction)
        self._add_look(evidence, found, fraction, is_final, information)
        if self.look < len(self.thresholds.subsets):
            tested = tested & self.thresholds.subsets[self.look]
        comparisons = self._test(evidence, found, was_open & tested)
        ended = is_final | self.stopped_by_rejection
        bound = self._futility(found, information, self.open_contrasts & tested & ~ended[:, None])
        if (treated := self.family.treated) is not None:
            trial, contrast = np.nonzero(was_open & ~self.open_contrasts)
            self.decisions.arm_closed_after[trial, treated[contrast]] = self.look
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
            fraction = np.maximum(fraction, self.thresholds.history[-1].fraction)
        used_up = look + 1 == len(listed) and listed[-1] >= self.spending.total * _LAST
        return fraction, (fraction >= _LAST) | final | used_up

    def _add_look(
        self,
        evidence: Evidence,
        found: Statistics,
        fraction: Array,
        final: Array,
        information: Array | None,
    ) -> None:
        plan, history = self.plan, self.thresholds.history
        level = np.full(len(fraction), self.spending.total)
        if not final.all():
            before = (history[-1].fraction, history[-1].level) if history else np.zeros((2, 1))
            level = np.where(final, level, self.spending.level(len(history), fraction, *before))
        joint = evidence.joint
        if len(joint) == self.thresholds.trials:  # a covariance common to all has no closed arms
            joint = keep_pace(joint, self.decisions.arm_closed_after)
        df = found.df[:, 0] if plan.inference == "multivariate-t" else np.full(1, np.inf)
        inputs = BoundaryInputs(joint, fraction, level, df, np.full(1, -np.inf))
        history.append(
            self._recalibrated(inputs, final, information) if plan.recalibrated else inputs
        )

    def _recalibrated(
        self, inputs: BoundaryInputs, final: Array, information: Array | None
    ) -> BoundaryInputs:
        if information is None:
            raise unknown_information(f"The shape {self.plan.shape!r}")
        history, solved = self.thresholds.history, self.thresholds.solved
        sequence = self._sequence(np.full(1, NEVER), len(history))
        variance = self.family.variances_by_look(inputs.joint)[..., 0]
        now = np.where(final, 1, np.minimum(information[:, 0], 1 - 1e-6))
        t = np.maximum.accumulate(variance[:, -1:] / variance, axis=1)
        t = t / t[:, -1:] * now[:, None]
        used = np.empty((len(t), 2, len(history)))
        for look, earlier in enumerate(history):
            used[:, 0, look] = earlier.lower[: len(t)]
            used[:, 1, look] = solved[sequence.until(look), None][: len(t)]
        fitted = alpha_spent.recalibrate(self.plan, t, used)
        solved[sequence, None] = np.broadcast_to(fitted.upper, self.thresholds.trials).copy()
        return inputs._replace(level=fitted.level, lower=fitted.lower)

    def interval_boundary(self, against: Array | None = None) -> Array:
        """By trial and contrast, the whole family's boundary, which repeated intervals use."""
        shape = self.decisions.rejected_at.shape
        rows, values = np.arange(shape[0]), np.full(shape, np.inf)
        parts = [
            (self._sequence(np.full(shape[1], NEVER), self.look), rows, np.ones(shape[1], bool))
        ]
        if self.plan.procedure == "bonferroni":
            parts = list(self.sequences(rows, self.look))
        for sequence, _, members in parts:
            sequence = sequence._replace(
                statistic="cumulative", given=(), binding=self.plan.recalibrated
            )
            members = members & np.isin(
                range(shape[1]), self.thresholds.tested(sequence, self.look)
            )
            compared = None if against is None else np.where(members, against, np.nan)
            values[:, members] = self.thresholds.boundary(sequence, rows, compared)[:, None]
        return values

    def _sequence(self, rejected_at: Array, look: int) -> TestSequence:
        """The track on which a trial with these rejections is tested at ``look``."""
        plan = self.plan

        def left(before: int) -> tuple[int, ...]:
            return tuple(np.flatnonzero(rejected_at >= before).tolist())

        binding = plan.recalibrated or bool(plan.futility and plan.futility.binding)
        if plan.procedure == "recycle":
            return TestSequence(tuple(left(k) for k in range(look + 1)), binding=binding)
        rounds = np.unique(rejected_at[rejected_at < NEVER]).tolist()
        if plan.procedure == "conditional" and rounds:
            start, members = rounds[-1] + 1, (left(NEVER),) * (look - rounds[-1])
            if plan.later_levels is None:
                return TestSequence(members, start, "arms")
            share = plan.later_levels[len(rounds) - 1] / plan.alpha
            return TestSequence(members, start, "conditional", left(start - 1), share)
        given = left(0) if plan.statistic == "increment" else ()
        return TestSequence((left(NEVER),) * (look + 1), 0, plan.statistic, given, binding=binding)

    def sequences(self, rows: Array, look: int) -> Iterator[tuple[TestSequence, Array, Array]]:
        """The tracks of these trials, each with its trials and the contrasts it tests."""
        contrasts = len(self.family.names)
        if self.plan.procedure == "bonferroni":
            binding = self._sequence(np.full(1, NEVER), look).binding
            for h in range(contrasts):
                sequence = TestSequence(((h,),) * (look + 1), share=1 / contrasts, binding=binding)
                yield sequence, rows, np.arange(contrasts) == h
            return
        history = self.decisions.rejected_at[rows]
        if self.plan.procedure not in ("recycle", "conditional"):
            history = np.where(history == NEVER, NEVER, 0)
        kinds, kind = np.unique(history, axis=0, return_inverse=True)
        for index, rejected_at in enumerate(kinds):
            yield (
                self._sequence(rejected_at, look),
                rows[kind.ravel() == index],
                rejected_at == NEVER,
            )

    def _test(self, evidence: Evidence, found: Statistics, candidates: Array) -> list[Comparison]:
        """Reject what crosses. A closed test tries the rest again, on their own boundaries."""
        comparisons, rejected_at = [], self.decisions.rejected_at
        pending = np.flatnonzero(candidates.any(axis=1))
        while len(pending):
            again = np.zeros(len(candidates), bool)
            for sequence, rows, members in list(self.sequences(pending, self.look)):
                statistic, z = self._on_sequence(sequence, rows, evidence, found)
                z = np.where(
                    candidates[rows] & members, against_boundary(self.plan, self.family, z), np.nan
                )
                boundary = self.thresholds.boundary(sequence, rows, z)
                comparisons.append(Comparison(sequence, rows, statistic, z, boundary))
                crossed = self._in_a_row(rows, z >= boundary[:, None])
                rejected_at[rows] = np.where(crossed, self.look, rejected_at[rows])
                self.decisions.side[rows] += crossed * np.where(statistic > 0, 1, -1)
                candidates[rows] &= ~crossed
                again[rows] = crossed.any(axis=1) & candidates[rows].any(axis=1)
            pending = np.flatnonzero(again & (self.plan.procedure in ("stepdown", "directional")))
        return comparisons

    def _in_a_row(self, rows: Array, crossed: Array) -> Array:
        run, streak = self.plan.run, self.decisions.streak
        if run == 1:
            return crossed
        streak[rows] = np.where(crossed[:, 0], streak[rows] + 1, 0)
        return streak[rows, None] >= run

    def _on_sequence(
        self, sequence: TestSequence, rows: Array, evidence: Evidence, found: Statistics
    ) -> tuple[Array, Array]:
        """The statistics that a track tests, and their normal deviates."""
        if sequence.statistic == "cumulative":
            return found.statistic[rows], found.z[rows]
        plan, family, joint = self.plan, self.family, pick(evidence.joint, rows)
        weights = combination(sequence, family, joint, self.look, tuple(range(len(family.names))))
        null = null_effects(plan, family)
        value = (weights @ (evidence.effects[rows] - null).reshape(len(rows), -1, 1))[..., 0]
        inflation = pick(found.se, rows) ** 2 / variances(family.weights, joint[:, -1, :, -1])
        variance = variances(weights, flatten(joint)) * inflation
        statistic = value / np.sqrt(np.where(variance > 0, variance, np.nan))
        return statistic, z_of_t(statistic, pick(found.df, rows))

    def _futility(self, found: Statistics, information: Array | None, candidates: Array) -> Array:
        """Mark the futile contrasts, and return the bounds in the direction of benefit."""
        rule, history = self.plan.futility, self.thresholds.history
        bound = np.full((1, 1), -np.inf)
        if not candidates.any():
            return bound
        if self.plan.recalibrated:
            bound = history[-1].lower[:, None]
        elif rule is not None and rule.bounds is not None:
            bound = np.full((1, 1), rule.bound(self.look))
        elif rule is not None and rule.beta is not None:
            columns = np.broadcast_arrays(
                *(part for s in history for part in (s.fraction, s.level))
            )
            so_far = np.column_stack(columns[::2]), np.column_stack(columns[1::2])
            bound = alpha_spent.beta_bound(self.plan, self.family, self.spending, *so_far)[:, None]
        elif rule is not None:
            bound = self._power_bound(found, information, candidates)
        if rule is not None and rule.binding:
            history[-1] = history[-1]._replace(lower=bound[:, 0])
        self.decisions.futile_at[candidates & (self.plan.sign * found.z <= bound)] = self.look
        return bound

    def _power_bound(
        self, found: Statistics, information: Array | None, candidates: Array
    ) -> Array:
        rule = self.plan.futility
        t, drift = self.information_and_drift(found.se, information, rule.effect)
        # The contrast is futile exactly if the final boundary lies above this.
        critical = final_mean(self.plan.sign * found.z, t, drift)
        critical -= ndtri(rule.conditional_power) * np.sqrt(1 - t)
        final = self.final_boundary(
            t, None if rule.binding else np.where(candidates, critical, np.nan)
        )
        shared = rule.binding and all(len(part) == 1 for part in self.thresholds.history[-1])
        return power_bound(rule.conditional_power, t, final[:1] if shared else final, drift)

    def information_and_drift(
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
        inputs = self.thresholds.history[-1]
        joint = one_more_look(inputs.joint, t.mean(axis=1))
        level = np.full(1, self.spending.total)
        ahead = self.thresholds.with_look(inputs._replace(joint=joint, level=level))
        values = np.full(self.decisions.rejected_at.shape, np.inf)
        remaining = np.flatnonzero(self.open_contrasts.any(axis=1))
        for sequence, rows, members in self.sequences(remaining, self.look + 1):
            compared = None if against is None else np.where(members, against[rows], np.nan)
            values[np.ix_(rows, members)] = ahead.boundary(sequence, rows, compared)[:, None]
        return values
