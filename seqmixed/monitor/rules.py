"""The decision rules. A live trial is a batch of one; a simulation is a batch of many.

The first axis of each array is trials, or has length 1 if it holds for all of them. Looks count
from 0.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from seqmixed.boundary.futility import final_mean, power_bound
from seqmixed.boundary.tails import z_of_t
from seqmixed.errors import SeqmixedError
from seqmixed.monitor import alpha_spent
from seqmixed.monitor.combination import ClosedCombination
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.decisions import Comparison, Decisions, Step
from seqmixed.monitor.evidence import (
    Evidence,
    Statistics,
    against_boundary,
    keep_pace,
    one_more_look,
    pick,
    statistics,
)
from seqmixed.monitor.harm import HarmWatch
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.sequences import NEVER, TestSequence, new_data_statistics, sequence_after
from seqmixed.monitor.thresholds import BoundaryInputs, Thresholds
from seqmixed.monitor.timing import (
    NEARLY_ALL,
    fraction_reached,
    information_fraction,
    planned_fraction,
    stage_fraction,
    unknown_information,
)
from seqmixed.result import Array

__all__ = ["NEVER", "Comparison", "Decisions", "Monitor", "Step"]

_TIE = 1e-8  # equal counts put a statistic on a futility bound of zero, but for rounding


class Monitor:
    """A plan applied, look by look, to a batch of trials.

    Unless ``exact``, a boundary is only as accurate as the decision needs.
    """

    def __init__(self, plan: Plan, family: Family, trials: int, exact: bool = False) -> None:
        self.plan, self.family = plan, family
        self.spending = alpha_spent.planned_spending(plan, family)
        subsets = [family.select(names) for names in plan.subsets or ()]
        exact = exact or plan.recalibrated
        self.thresholds = Thresholds(family, plan.sides, subsets, trials, exact, plan.futility)
        self.decisions = Decisions.none(family, trials)
        self.harm = None if plan.harm is None else HarmWatch(plan, family, trials, exact)
        self.combination: ClosedCombination | None = None
        if plan.procedure == "combination":
            self.combination = ClosedCombination(plan, family, self.spending)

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
        undecided = (decisions.rejected_at == NEVER) & (decisions.given_up_at == NEVER)
        if self.family.omnibus:
            return undecided
        return undecided & ~self.withdrawn_contrasts

    @property
    def withdrawn_contrasts(self) -> Array:
        """By trial and contrast, whether one of its arms was closed outside the tests."""
        return self.family.involving(self.decisions.arm_withdrawn)

    @property
    def stopped_by_rejection(self) -> Array:
        """By trial, whether the procedure ends it for what has been rejected."""
        side = self.decisions.side
        if self.plan.procedure == "directional":
            return np.asarray((side == self.plan.sign).any(axis=1))
        if self.plan.procedure == "stop":
            return np.asarray(side.any(axis=1))
        return np.zeros(len(side), bool)

    @property
    def can_overrule(self) -> Array:
        """By trial and contrast, whether a rule that does not bind has given it up."""
        decisions = self.decisions
        if self.plan.binding:  # a harmful contrast may have crossed the binding bound too
            return np.zeros(decisions.futile_at.shape, bool)
        return np.asarray((decisions.given_up_at < NEVER) & (decisions.rejected_at == NEVER))

    def keep(self, rows: Array) -> None:
        """Go on with these trials only."""
        self.decisions = Decisions(*(part[rows] for part in self.decisions))
        self.thresholds.keep(rows)
        if self.harm is not None:
            self.harm.thresholds.keep(rows)
        if self.combination is not None:
            self.combination.keep(rows)

    def withdraw(self, arms: Array) -> None:
        """Close arms for a reason outside the tests. Their contrasts release no alpha."""
        if self.family.omnibus and arms.any():
            raise SeqmixedError("An omnibus test needs every arm to the end, so none can close.")
        self.decisions.arm_withdrawn[:] |= arms
        self.decisions.arm_closed_after[arms & self.open_arms] = self.look

    def overrule(self, contrasts: Array) -> None:
        """Reopen contrasts that were found futile or harmful. A withdrawn arm stays closed."""
        trial, contrast = np.nonzero(contrasts & ~self.withdrawn_contrasts)
        self.decisions.futile_at[trial, contrast] = NEVER
        self.decisions.harm_at[trial, contrast] = NEVER
        if (treated := self.family.treated) is not None:
            self.decisions.arm_closed_after[trial, treated[contrast]] = NEVER

    def step(self, evidence: Evidence, final: bool = False, tested: Array | bool = True) -> Step:
        """Make a look. ``tested`` leaves contrasts out of it without releasing their alpha."""
        plan, was_open = self.plan, self.open_contrasts
        estimable = bool(np.all(evidence.estimable)) if self.family.omnibus else evidence.estimable
        found = statistics(plan, self.family, evidence.estimates, estimable, evidence.score)
        fraction, is_final = self._fraction(evidence, final)
        information = information_fraction(
            plan, self.family, evidence, self._size(evidence, fraction)
        )
        if information is not None and np.any(estimable) and not np.all(estimable):
            # What is projected from the contrasts' mean must not count those with no data.
            typical = information[:, estimable].mean(axis=1, keepdims=True)
            information = np.where(estimable, information, typical)
        self._add_look(evidence, found, fraction, is_final, information)
        tested = tested & estimable
        if self.look < len(self.thresholds.subsets):
            tested = tested & self.thresholds.subsets[self.look]
        if self.combination is None:
            comparisons = self._test(evidence, found, was_open & tested)
        else:
            self.combination.observe(evidence, found, was_open & estimable)
            comparisons = [self._test_combined(self.combination, was_open & tested)]
        harm = self._watch_for_harm(found, was_open & estimable, is_final)
        ended = is_final | self.stopped_by_rejection
        bound = self._futility(found, information, self.open_contrasts & tested & ~ended[:, None])
        if (treated := self.family.treated) is not None:  # a decided contrast closes its arm
            trial, contrast = np.nonzero(was_open & ~self.open_contrasts)
            self.decisions.arm_closed_after[trial, treated[contrast]] = self.look
        ended |= ~self.open_contrasts.any(axis=1)
        return Step(
            found, was_open, comparisons, bound, information, is_final, ended, estimable, harm
        )

    def _watch_for_harm(self, found: Statistics, candidates: Array, final: Array) -> Array | None:
        """Mark the harmful contrasts, even those left out of the look, and return the boundary."""
        if self.harm is None:
            return None
        self.harm.add_look(self.thresholds.history[-1], final)
        harmful, boundary = self.harm.test(found, candidates)
        self.decisions.harm_at[harmful] = self.look
        return boundary

    def _fraction(self, evidence: Evidence, final: bool) -> tuple[Array, Array]:
        """The fraction, which never runs backwards, and whether the look is the last."""
        plan, look, listed = self.plan, self.look + 1, self.spending.listed
        if self.combination is not None:
            abandoned = not self.open_contrasts.any()  # which may be flagged final at any stage
            return stage_fraction(plan, look, evidence.fraction, final and not abandoned)
        fraction: Array | None = np.array([evidence.fraction])
        if evidence.fraction is None:
            fraction = fraction_reached(
                plan, self.family, evidence, self.open_arms, self.open_contrasts
            )
        if fraction is None:
            fraction = planned_fraction(plan, look, listed)
        if fraction is None and not final:
            raise SeqmixedError(
                f"The plan has no total, so this look has no fraction. Give the Plan its total "
                f"(the planned {plan.timing} at the end), or give the look a fraction."
            )
        if fraction is None:
            fraction = np.ones(1)
        if look:  # a gain by rounding alone must not spend a whole listed level
            before = self.thresholds.history[-1].fraction
            fraction = np.where(fraction * NEARLY_ALL > before, fraction, before)
        used_up = look + 1 == len(listed) and listed[-1] >= self.spending.total * NEARLY_ALL
        return fraction, (fraction >= NEARLY_ALL) | final | used_up

    def _size(self, evidence: Evidence, fraction: Array) -> Array:
        """The share of its total that the trial has. The fraction that it spends by may differ."""
        plan = self.plan
        if evidence.size is not None:
            return np.array([evidence.size])
        if self.combination is None or evidence.planned is not None or plan.timing == "calendar":
            return fraction
        size = fraction_reached(plan, self.family, evidence, self.open_arms, self.open_contrasts)
        return fraction if size is None else size

    def _add_look(
        self,
        evidence: Evidence,
        found: Statistics,
        fraction: Array,
        final: Array,
        information: Array | None,
    ) -> None:
        """Keep what this look's boundaries depend on."""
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
        if plan.recalibrated:
            inputs = self._recalibrated(inputs, final, information)
        history.append(inputs)

    def _recalibrated(
        self, inputs: BoundaryInputs, final: Array, information: Array | None
    ) -> BoundaryInputs:
        """Refit the shape to the actual information, which sets the level and both bounds."""
        if information is None:
            raise unknown_information(f"The shape {self.plan.shape!r}")
        history, solved = self.thresholds.history, self.thresholds.solved
        sequence = self._whole_family(len(history))
        variance = self.family.variances_by_look(inputs.joint)[..., 0]
        now = np.where(final, 1, np.clip(information[:, 0], 1e-6, 1 - 1e-6))
        # Each look's information fraction, by trial and look, scaled so that the last is `now`.
        t = np.maximum.accumulate(variance[:, -1:] / variance, axis=1)
        t = t / t[:, -1:] * now[:, None]
        used = np.empty((len(t), 2, len(history)))  # trials, lower and upper, earlier looks
        for look, earlier in enumerate(history):
            used[:, 0, look] = earlier.lower[: len(t)]
            used[:, 1, look] = solved[sequence.until(look), None][: len(t)]
        fitted = alpha_spent.recalibrate(self.plan, t, used)
        solved[sequence, None] = np.broadcast_to(fitted.upper, self.thresholds.trials).copy()
        return inputs._replace(level=fitted.level, lower=fitted.lower)

    def interval_boundary(self, against: Array | None = None) -> Array:
        """By trial and contrast, the whole family's boundary, which repeated intervals use."""
        trials, contrasts = self.decisions.rejected_at.shape
        rows, values = np.arange(trials), np.full((trials, contrasts), np.inf)
        sequences = [self._whole_family(self.look)]
        if self.plan.procedure == "bonferroni":
            sequences = [sequence for sequence, _, _ in self.sequences(rows, self.look)]
        for sequence in sequences:
            # An interval must hold whether or not the trial stops for futility.
            sequence = sequence._replace(
                statistic="cumulative", given=(), binding=self.plan.recalibrated
            )
            members = np.isin(range(contrasts), self.thresholds.tested(sequence, self.look))
            compared = None if against is None else np.where(members, against, np.nan)
            values[:, members] = self.thresholds.boundary(sequence, rows, compared)[:, None]
        return values

    def _whole_family(self, look: int) -> TestSequence:
        """The sequence of a trial that has rejected nothing."""
        return sequence_after(self.plan, self.family, np.full(len(self.family.names), NEVER), look)

    def sequences(self, rows: Array, look: int) -> Iterator[tuple[TestSequence, Array, Array]]:
        """The sequences of these trials, each with its trials and the contrasts it tests."""
        plan, contrasts = self.plan, len(self.family.names)
        if plan.procedure == "bonferroni":
            for contrast in range(contrasts):
                alone = ((contrast,),) * (look + 1)
                sequence = TestSequence(alone, share=1 / contrasts, binding=plan.binding)
                yield sequence, rows, np.arange(contrasts) == contrast
            return
        history = self.decisions.rejected_at[rows]
        if plan.procedure not in ("recycle", "conditional"):  # only what, not when, matters
            history = np.where(history == NEVER, NEVER, 0)
        patterns, pattern_of = np.unique(history, axis=0, return_inverse=True)
        for index, rejected_at in enumerate(patterns):
            sequence = sequence_after(plan, self.family, rejected_at, look)
            yield sequence, rows[pattern_of.ravel() == index], rejected_at == NEVER

    def _test(self, evidence: Evidence, found: Statistics, candidates: Array) -> list[Comparison]:
        """Reject what crosses. A closed test tries the rest again, on their own boundaries."""
        comparisons, rejected_at = [], self.decisions.rejected_at
        pending = np.flatnonzero(candidates.any(axis=1))
        while len(pending):
            again = np.zeros(len(candidates), bool)
            for sequence, rows, members in list(self.sequences(pending, self.look)):
                tried = self._compare(sequence, rows, candidates[rows] & members, evidence, found)
                comparisons.append(tried)
                crossed = self._in_a_row(rows, tried.z >= tried.boundary[:, None])
                rejected_at[rows] = np.where(crossed, self.look, rejected_at[rows])
                self.decisions.side[rows] += crossed * np.where(tried.statistic > 0, 1, -1)
                candidates[rows] &= ~crossed
                again[rows] = crossed.any(axis=1) & candidates[rows].any(axis=1)
            if self.plan.procedure not in ("stepdown", "directional"):
                break
            pending = np.flatnonzero(again)
        return comparisons

    def _test_combined(self, combination: ClosedCombination, candidates: Array) -> Comparison:
        """Reject each contrast whose sets of hypotheses have all crossed."""
        rows, sign = np.arange(len(candidates)), self.plan.sign
        boundary = np.repeat(combination.stages[-1].boundary, len(rows))
        z = np.where(candidates, combination.deciding(), np.nan)
        crossed = z >= boundary[:, None]
        self.decisions.rejected_at[crossed], self.decisions.side[crossed] = self.look, sign
        statistic = sign * combination.smallest(combination.combined())
        sequence = self._whole_family(self.look)
        return Comparison(sequence, rows, statistic, z, boundary, np.ones(z.shape))

    def _compare(
        self,
        sequence: TestSequence,
        rows: Array,
        tested: Array,
        evidence: Evidence,
        found: Statistics,
    ) -> Comparison:
        """The statistics that a sequence tests in these trials, with its boundary."""
        plan, family = self.plan, self.family
        statistic, z, per_cumulative = found.statistic[rows], found.z[rows], None
        if sequence.statistic != "cumulative":
            effects, joint = evidence.effects[rows], pick(evidence.joint, rows)
            statistic, per_cumulative = new_data_statistics(
                plan, family, sequence, effects, joint, pick(found.se, rows)
            )
            z = z_of_t(statistic, pick(found.df, rows))
        z = np.where(tested, against_boundary(plan, family, z), np.nan)
        boundary = self.thresholds.boundary(sequence, rows, z)
        return Comparison(sequence, rows, statistic, z, boundary, per_cumulative)

    def _in_a_row(self, rows: Array, crossed: Array) -> Array:
        """What is rejected, given what has crossed: under a consecutive shape, only a full run."""
        run, streak = self.plan.run, self.decisions.streak
        if run == 1:
            return crossed
        streak[rows] = np.where(crossed[:, 0], streak[rows] + 1, 0)
        return streak[rows, None] >= run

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
            so_far = np.broadcast_arrays(
                *(inputs.fraction for inputs in history), *(inputs.level for inputs in history)
            )
            fractions, levels = np.hsplit(np.column_stack(so_far), 2)  # trials, looks
            bound = alpha_spent.beta_bound(self.plan, self.family, self.spending, fractions, levels)
            bound = bound[:, None]
        elif rule is not None:
            bound = self._power_bound(found, information, candidates)
        if rule is not None and rule.binding:
            history[-1] = history[-1]._replace(lower=bound[:, 0])
        futile = self.plan.sign * found.z <= bound + _TIE
        self.decisions.futile_at[candidates & futile] = self.look
        return bound

    def _power_bound(
        self, found: Statistics, information: Array | None, candidates: Array
    ) -> Array:
        """By trial and contrast, the z at which conditional power equals the rule's threshold."""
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
