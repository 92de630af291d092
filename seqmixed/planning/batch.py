"""Simulate a batch of trials side by side: draw subjects, have them fitted, and decide."""

from dataclasses import dataclass, replace

import numpy as np

from seqmixed.boundary.tails import z_of_t
from seqmixed.model.estimator import BatchFitter, BatchLook, VisitGrid
from seqmixed.model.rows import SubjectArrays, visits_seen
from seqmixed.model.truth import Draws
from seqmixed.monitor.evidence import Evidence, against_boundary, pick
from seqmixed.monitor.looking_ahead import allocate
from seqmixed.monitor.normal_paths import Outcomes
from seqmixed.monitor.rules import NEVER, Monitor, Step
from seqmixed.planning.planned_trial import PlannedTrial, needs_information
from seqmixed.planning.resizing import Resize, Resizer
from seqmixed.planning.subjects import SAME_DAY
from seqmixed.result import Array, Table


@dataclass(eq=False)
class Batch:
    """The trials of one seed, with what became of each. The first axis is trials.

    Attributes
    ----------
    draws, arm, attended
        The subjects' random parts, their arms, and the visits that they would attend.
    enrolled
        By subject, whether a change of size has left them in the trial.
    outcomes
        The decisions.
    rows, subjects
        Those used, by arm.
    covered
        Whether every repeated interval held the truth.
    singular, fell_back
        The number of singular fits, and of fits by a fallback structure.
    """

    draws: Draws
    arm: Array
    attended: Array
    enrolled: Array
    outcomes: Outcomes
    rows: Array
    subjects: Array
    covered: Array
    singular: Array
    fell_back: Array


class Simulator:
    """Runs batches of one planned trial. ``keep`` and ``resize`` are as in `simulate`."""

    def __init__(
        self,
        planned_trial: PlannedTrial,
        known_variances: bool,
        keep: int | None,
        resize: Resize | None = None,
    ) -> None:
        self.planned_trial, self.keep = planned_trial, keep
        self._resizer = None if resize is None else Resizer(planned_trial, resize)
        self.subjects = subjects = (self._resizer or planned_trial).subjects
        plan = planned_trial.plan
        self._grid = VisitGrid(
            planned_trial.typical.rows,
            planned_trial.expected_rows() if needs_information(plan) or resize else None,
            planned_trial.typical.truth if known_variances else None,
            None if planned_trial.family.omnibus else planned_trial.family.weights,
        )
        # By subject, the look after which an allocation rule has placed them. Those who enter on
        # the day of a look are placed after it.
        self._first_look = np.zeros(len(subjects.entry), int)
        if plan.allocation:
            earlier = 2 * SAME_DAY if planned_trial.scenario.repeated else 0
            self._first_look = np.searchsorted(planned_trial.dates - earlier, subjects.entry)
        if self._resizer is not None:
            self._first_look = self._resizer.first_look
        self._due = np.maximum(
            np.searchsorted(planned_trial.dates, subjects.date), self._first_look
        )
        self._true_contrasts = planned_trial.family.weights @ planned_trial.effects

    def run(self, seed: np.random.SeedSequence, trials: int) -> Batch:
        """Simulate ``trials`` trials."""
        planned_trial, rng = self.planned_trial, np.random.default_rng(seed)
        batch = self._start(rng, trials)
        monitor = Monitor(planned_trial.plan, planned_trial.family, trials)
        fitter = planned_trial.estimator.batch(self._grid)
        fitter.enrol(self._subject_arrays(batch.draws, batch.arm, batch.attended))
        for look in range(len(planned_trial.dates)):
            if (evidence := self._observe(batch, monitor, fitter, look)) is None:
                break
            if self._resizer is not None and look:
                evidence = self._resizer.against_plan(
                    evidence, batch.enrolled[batch.outcomes.going]
                )
            step = monitor.step(evidence, look == len(planned_trial.dates) - 1)
            batch.covered[batch.outcomes.going] &= self._covers(monitor, step)
            if look == 0 and self.keep is not None:
                self._keep_best(monitor, step, self.keep)
            going = batch.outcomes.update(monitor, step)
            if not len(going):
                break
            fitter.keep(going)
            if self._resizer is not None:
                if self._resizer.acts_after(look):
                    fitter.enrol(self._resized(self._resizer, batch, monitor, evidence, going, rng))
            elif (self._first_look == look + 1).any():
                self._place_entrants(batch, monitor, evidence, going, rng)
                fitter.enrol(self._with_new_arms(batch))
        return batch

    def _start(self, rng: np.random.Generator, trials: int) -> Batch:
        subjects, family = self.subjects, self.planned_trial.family
        arm = np.tile(subjects.arm, (trials if self.planned_trial.plan.allocation else 1, 1))
        draws = subjects.draw(rng, trials)
        return Batch(
            draws=draws,
            arm=arm,
            attended=subjects.attended(draws, arm),
            enrolled=np.ones((trials, len(subjects.arm)), bool),
            outcomes=Outcomes(family, trials),
            rows=np.zeros((trials, len(family.arms))),
            subjects=np.zeros((trials, len(family.arms))),
            covered=np.ones(trials, bool),
            singular=np.zeros(trials),
            fell_back=np.zeros(trials),
        )

    def _subject_arrays(self, draws: Draws, arm: Array, attended: Array) -> SubjectArrays:
        subjects, design = self.subjects, self.subjects.design
        y, covariates = subjects.measured(draws, arm)
        x, z = self.planned_trial.typical.designs(arm, covariates)
        differ = design.dropout or design.missed or subjects.roles.covariates
        alike = not (differ or self.planned_trial.plan.allocation or self._resizer)
        return SubjectArrays(x, z, y, attended, arm, self._due, alike)

    def _with_new_arms(self, batch: Batch) -> SubjectArrays:
        going = batch.outcomes.going
        draws, arm = batch.draws.take(going), batch.arm[going]
        batch.attended[going] = self.subjects.attended(draws, arm)
        return self._subject_arrays(draws, arm, batch.attended[going])

    def _resized(
        self,
        resizer: Resizer,
        batch: Batch,
        monitor: Monitor,
        evidence: Evidence,
        rows: Array,
        rng: np.random.Generator,
    ) -> SubjectArrays:
        """The new subjects of the trials that go on, which are ``rows`` of the evidence."""
        going = batch.outcomes.going
        draws = batch.draws.take(going)
        arrays = self._subject_arrays(draws, batch.arm, batch.attended[going])
        if resizer.blinded:
            sizes = self._review(resizer, arrays, draws, rng)
        else:
            sizes = resizer.unblinded_sizes(monitor, evidence, rows)
        batch.enrolled[going] = resizer.enrolled(batch.enrolled[going], monitor.look, sizes)
        batch.attended[going] &= batch.enrolled[going][:, None]
        return replace(arrays, attended=batch.attended[going])

    def _review(
        self, resizer: Resizer, arrays: SubjectArrays, draws: Draws, rng: np.random.Generator
    ) -> Array:
        """The sizes from a blinded review: a fit of the first look with its arms shuffled."""
        trials, arms = len(arrays.y), len(self.subjects.arms)
        arm = resizer.scrambled_arms(rng)
        x, z = self.planned_trial.typical.designs(arm, self.subjects.measured(draws, arrays.arm)[1])
        fitter = self.planned_trial.estimator.batch(self._grid)
        fitter.enrol(replace(arrays, x=x, z=z, arm=arm))
        found = fitter.look(np.zeros((trials, arms), int), np.ones(trials, bool))
        if found is None or found.planned is None:
            return resizer.blinded_sizes(np.zeros((0, arms, arms)), np.zeros(0, int), trials)
        return resizer.blinded_sizes(found.planned, found.fitted, trials)

    def _observe(
        self, batch: Batch, monitor: Monitor, fitter: BatchFitter, look: int
    ) -> Evidence | None:
        """Fit a look of the trials still going, and drop those whose fit fails."""
        going = batch.outcomes.going
        last_look = np.minimum(monitor.decisions.arm_closed_after, look)  # closed arms stop there
        rows, subjects, completers = self._counts(batch, last_look)
        batch.rows[going], batch.subjects[going] = rows, subjects
        found: BatchLook | None = fitter.look(last_look, subjects.min(axis=1) >= 2)
        if found is None:
            return None
        if len(found.fitted) < len(going):
            batch.outcomes.keep(monitor, np.isin(range(len(going)), found.fitted))
        batch.singular[batch.outcomes.going] += found.singular
        batch.fell_back[batch.outcomes.going] += found.fell_back
        return Evidence(
            found.estimates,
            found.effects,
            found.joint,
            rows[found.fitted],
            subjects[found.fitted],
            found.planned,
            float(self.planned_trial.looks[look]),
            completers=completers[found.fitted],
            score=found.score,
        )

    def _counts(self, batch: Batch, last_look: Array) -> Array:
        """The rows, the subjects and the completers, each as trials still going by arms."""
        going = batch.outcomes.going
        arm = pick(batch.arm, going)
        seen = visits_seen(batch.attended[going], self._due, arm, last_look)
        visits = seen.sum(axis=1, dtype=np.int16)  # trials by subjects
        completed = seen[:, self.planned_trial.completing].any(axis=1)
        member = (arm[..., None] == np.arange(last_look.shape[1])).astype(float)
        return (np.stack([visits, visits > 0, completed], axis=1) @ member).swapaxes(0, 1)

    def entered(self, batch: Batch) -> Array:
        """By trial, the subjects who entered before their arm closed or the trial ended."""
        outcomes, dates = batch.outcomes, self.planned_trial.dates
        last_look = np.minimum(outcomes.arm_closed_after, outcomes.stop[:, None])
        entry_look = np.searchsorted(dates, self.subjects.entry)
        own_last_look = np.take_along_axis(last_look, batch.arm, axis=1)
        in_time = np.maximum(entry_look, self._first_look) <= own_last_look
        return np.asarray((in_time & batch.enrolled).sum(axis=1))

    def _covers(self, monitor: Monitor, step: Step) -> Array:
        """Whether the repeated intervals of the open contrasts hold the truth."""
        plan, found = monitor.plan, step.statistics
        if not plan.has_intervals:
            return np.ones(len(found.z), bool)
        if (combination := monitor.combination) is not None:
            deviates = [
                combination.beyond(contrast, true, plan.sign)
                for contrast, true in enumerate(self._true_contrasts)
            ]
            return ~np.asarray((np.array(deviates) >= combination.stages[-1].boundary).any(axis=0))
        error = z_of_t(found.at(self._true_contrasts), found.df)
        error = np.where(step.was_open, against_boundary(plan, monitor.family, error), np.nan)
        return ~np.asarray((error >= monitor.interval_boundary(error)).any(axis=1))

    def _keep_best(self, monitor: Monitor, step: Step, keep: int) -> None:
        benefit = np.where(monitor.open_contrasts, monitor.plan.sign * step.statistics.z, -np.inf)
        rank = np.argsort(np.argsort(-benefit, axis=1), axis=1)  # 0 for the best
        dropped = np.zeros(monitor.open_arms.shape, bool)
        dropped[:, monitor.family.treated] = (rank >= keep) & monitor.open_contrasts
        monitor.withdraw(dropped)

    def _place_entrants(
        self,
        batch: Batch,
        monitor: Monitor,
        evidence: Evidence,
        going: Array,
        rng: np.random.Generator,
    ) -> None:
        """Give the subjects who enter before the next look their arms, by the plan's rule."""
        places = rng.permutation(np.flatnonzero(self._first_look == monitor.look + 1))
        planned = None if evidence.planned is None else evidence.planned[going]
        split = allocate(
            monitor.plan.allocation,
            monitor,
            evidence.effects[going],
            evidence.subjects[going],
            planned,
            len(places),
        )
        # Trials by places by arms: whether that arm's share is used up before the place.
        used_up = np.arange(len(places))[:, None] >= split.cumsum(axis=1)[:, None]
        arms = used_up.sum(axis=2)
        batch.arm[np.ix_(batch.outcomes.going, places)] = arms

    def frame(self, batch: Batch, trial: int) -> Table:
        """One trial's rows, with closed arms cut off where they closed."""
        planned_trial, chosen = self.planned_trial, np.array([trial])
        draws, arm = batch.draws.take(chosen), pick(batch.arm, chosen)
        stop = (
            batch.outcomes.stop[trial] if planned_trial.plan.allocation or self._resizer else NEVER
        )
        last = min(stop, len(planned_trial.dates) - 1)
        last_look = np.minimum(batch.outcomes.arm_closed_after[chosen], last)
        seen = visits_seen(batch.attended[chosen], self._due, arm, last_look)
        return self.subjects.frame(draws, arm[0], seen[0], planned_trial.looks)
