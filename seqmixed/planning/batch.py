"""Simulate a batch of trials side by side: draw subjects, refit at each look, and decide."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqmixed.boundary.tails import z_of_t
from seqmixed.model.draw import Draws
from seqmixed.model.estimates import Estimates, nested_covariance
from seqmixed.model.random_coefficients.kenward_roger import estimate
from seqmixed.model.random_coefficients.moments import Components, Moments, gram
from seqmixed.model.random_coefficients.reml import SINGULAR, optimise
from seqmixed.monitor.evidence import Evidence, against_boundary, pick
from seqmixed.monitor.looking_ahead import allocate
from seqmixed.monitor.normal_paths import Outcomes
from seqmixed.monitor.rules import NEVER, Monitor, Step
from seqmixed.planning.planned_trial import PlannedTrial, needs_information
from seqmixed.result import Array, Table


class SubjectArrays(NamedTuple):
    """Subjects, or stand-ins with the same cross-products. The last axis runs over them.

    ``first_look`` is the first look that may see each, and ``date`` the time of its visits.
    """

    x: Array
    z: Array
    y: Array
    attended: Array
    arm: Array
    weight: Array
    date: Array
    first_look: Array

    def take(self, trials: Array) -> "SubjectArrays":
        """The units of some of the trials."""
        by_trial = ("x", "z", "y", "attended", "arm")
        return self._replace(**{name: pick(getattr(self, name), trials) for name in by_trial})


@dataclass(eq=False)
class Batch:
    """The trials of one seed, with what became of each.

    ``rows`` and ``subjects`` are those used, by arm. ``singular`` counts singular fits.
    """

    draws: Draws
    arm: Array
    outcomes: Outcomes
    rows: Array
    subjects: Array
    covered: Array
    singular: Array


class Simulator:
    """Runs batches of one layout. ``keep`` closes all but that many treatments after look 1."""

    def __init__(
        self, planned_trial: PlannedTrial, known_variances: bool, keep: int | None
    ) -> None:
        self.planned_trial, self.keep = planned_trial, keep
        plan, cohort = planned_trial.plan, planned_trial.cohort
        self._known = planned_trial.true_components() if known_variances else None
        if planned_trial.model.known_variance is not None and not known_variances:
            self._known = Components(
                np.full((1, 1), planned_trial.model.known_variance), np.zeros((1, 0, 0))
            )
        self._projection = planned_trial.projection() if needs_information(plan) else None
        # Under an allocation rule, those who enter on the day of a look are placed after it.
        dates = planned_trial.dates - 2e-9 * planned_trial.scenario.repeated
        self.first_look = np.searchsorted(dates, cohort.entry) * bool(plan.allocation)
        self._truth = planned_trial.family.weights @ cohort.effects

    def run(self, seed: np.random.SeedSequence, trials: int) -> Batch:
        """Simulate ``trials`` trials."""
        planned_trial, rng = self.planned_trial, np.random.default_rng(seed)
        cohort, family = planned_trial.cohort, planned_trial.family
        rows, subjects = np.zeros((2, trials, len(family.arms)))
        arm = np.tile(cohort.arm, (trials if planned_trial.plan.allocation else 1, 1))
        outcomes, monitor = Outcomes(family, trials), Monitor(planned_trial.plan, family, trials)
        batch = Batch(
            cohort.draw(rng, trials),
            arm,
            outcomes,
            rows,
            subjects,
            np.ones(trials, bool),
            np.zeros(trials),
        )
        units, history = self._units(batch.draws, arm), []
        for look in range(len(planned_trial.dates)):
            seen = self.seen(units, look, monitor.decisions.arm_closed_after)
            history.append(self._moments(units, seen))
            rows, subjects = self._counts(units, seen)
            batch.rows[outcomes.going], batch.subjects[outcomes.going] = rows, subjects
            if (fit := self._fit(history[-1], subjects)) is None:
                break
            fitted, components, estimates = fit
            if len(fitted) < len(rows):
                outcomes.keep(monitor, np.isin(range(len(rows)), fitted))
                units, history = units.take(fitted), [moments.take(fitted) for moments in history]
            batch.singular[outcomes.going] += (np.linalg.eigvalsh(components.psi) < SINGULAR).any(
                axis=1
            )
            evidence = self._evidence(
                history, components, estimates, rows[fitted], subjects[fitted]
            )
            step = monitor.step(evidence, look == len(planned_trial.dates) - 1)
            batch.covered[outcomes.going] &= self._covers(monitor, step)
            if look == 0 and self.keep is not None:
                self._keep_best(monitor, step, self.keep)
            going = outcomes.update(monitor, step)
            if not len(going):
                break
            units, history = units.take(going), [moments.take(going) for moments in history]
            if (self.first_look == look + 1).any():
                self._place_cohort(batch, monitor, evidence, going, rng)
                units = self._units(batch.draws.take(outcomes.going), arm[outcomes.going])
        return batch

    def _units(self, draws: Draws, arm: Array) -> SubjectArrays:
        cohort, design = self.planned_trial.cohort, self.planned_trial.cohort.design
        x, z = self.planned_trial.designs(arm, draws.covariates)
        y, attended = cohort.outcomes(draws, arm), cohort.attended(draws, arm)
        units = SubjectArrays(
            x, z, y, attended, arm, np.ones(arm.shape[1]), cohort.date, self.first_look
        )
        alike = not (
            design.dropout
            or design.missed
            or cohort.roles.covariates
            or self.planned_trial.plan.allocation
        )
        return _pooled(units, self.planned_trial.dates) if alike else units

    def seen(self, units: SubjectArrays, look: int, arm_closed_after: Array) -> Array:
        """The visits in the data at a look. A closed arm's subjects are no longer measured."""
        last = np.take_along_axis(np.minimum(arm_closed_after, look), units.arm, axis=1)[:, None]
        return (
            units.attended
            & (units.date <= self.planned_trial.dates[last])
            & (units.first_look <= last)
        )

    def _moments(self, units: SubjectArrays, seen: Array) -> Moments:
        visits = slice(0, int(np.flatnonzero(seen.any(axis=(0, 2))).max()) + 1)
        seen = seen[:, visits]
        d = np.empty((len(seen), units.x.shape[1] + 1, *seen.shape[1:]))
        d[:, :-1], d[:, -1] = units.x[:, :, visits], units.y[:, visits]
        stratum = units.arm if self.planned_trial.model.variance == "by-arm" else None
        z, arms = units.z[:, :, visits], len(self.planned_trial.family.arms)
        moments = Moments.from_visits(seen.astype(float), z, d, units.weight, stratum, arms)
        scatter = np.flatnonzero(units.weight == 0).reshape(-1, len(units.date))
        return (
            moments.pooled(scatter)
            if len(scatter) and 0 < z.shape[1] < len(units.date)
            else moments
        )

    def _counts(self, units: SubjectArrays, seen: Array) -> tuple[Array, Array]:
        member = (
            units.arm[..., None] == np.arange(len(self.planned_trial.family.arms))
        ) * units.weight[:, None]
        visits = seen.sum(axis=1)
        rows, subjects = (np.stack([visits, visits > 0], axis=1) @ member).swapaxes(0, 1)
        return rows, subjects

    def _fit(self, moments: Moments, subjects: Array) -> tuple[Array, Components, Estimates] | None:
        """The trials that can be fitted, with their components and estimates."""
        products = moments.within.sum(axis=1) + gram(moments.between)
        values = np.linalg.eigvalsh(products[:, :-1, :-1])
        enough = (values[:, 0] > 1e-11 * values[:, -1]) & (moments.residual_df > 0.5)
        trials = np.flatnonzero(enough & (subjects.min(axis=1) > 1.5))
        if not len(trials):
            return None
        moments = moments if len(trials) == len(subjects) else moments.take(trials)
        if self._known is not None:
            known = Components(*(np.repeat(part, len(trials), axis=0) for part in self._known))
            return (
                trials,
                known,
                Estimates.exact(*moments.generalised(known, self.planned_trial.rows, True)),
            )
        components, converged = optimise(moments)
        if not converged.all():
            trials, moments, components = (
                trials[converged],
                moments.take(converged),
                components.take(converged),
            )
        if not len(trials):
            return None
        estimates = estimate(moments, components, self.planned_trial.rows)
        fine = estimates.determined
        return (trials[fine], components.take(fine), estimates.take(fine)) if fine.any() else None

    def _evidence(
        self,
        history: list[Moments],
        components: Components,
        estimates: Estimates,
        rows: Array,
        subjects: Array,
    ) -> Evidence:
        planned_trial = self.planned_trial
        found = [
            moments.generalised(components, planned_trial.rows, True) for moments in history[:-1]
        ]
        found.append((estimates.effects, estimates.cov))
        effects, covariances = (np.stack(part, axis=1) for part in zip(*found, strict=True))
        projection = self._projection
        planned = (
            None if projection is None else projection.covariance(components, planned_trial.to_z)
        )
        at = float(planned_trial.looks[len(history) - 1])
        return Evidence(
            estimates, effects, nested_covariance(covariances), rows, subjects, planned, at
        )

    def _covers(self, monitor: Monitor, step: Step) -> Array:
        """Whether the repeated intervals of the open contrasts hold the truth."""
        plan, found = monitor.plan, step.statistics
        if not plan.has_intervals:
            return np.ones(len(found.z), bool)
        error = z_of_t((found.estimate - self._truth) / found.se, found.df)
        error = np.where(step.was_open, against_boundary(plan, monitor.family, error), np.nan)
        return ~np.asarray((error >= monitor.interval_boundary(error)).any(axis=1))

    def _keep_best(self, monitor: Monitor, step: Step, keep: int) -> None:
        benefit = np.where(monitor.open_contrasts, monitor.plan.sign * step.statistics.z, -np.inf)
        rank = np.argsort(np.argsort(-benefit, axis=1), axis=1)
        dropped = np.zeros(monitor.open_arms.shape, bool)
        dropped[:, monitor.family.treated] = (rank >= keep) & monitor.open_contrasts
        monitor.withdraw(dropped)

    def _place_cohort(
        self,
        batch: Batch,
        monitor: Monitor,
        evidence: Evidence,
        going: Array,
        rng: np.random.Generator,
    ) -> None:
        places = rng.permutation(np.flatnonzero(self.first_look == monitor.look + 1))
        planned = None if evidence.planned is None else evidence.planned[going]
        split = allocate(
            monitor.plan.allocation,
            monitor,
            evidence.effects[going],
            evidence.subjects[going],
            planned,
            len(places),
        )
        arms = (np.arange(len(places))[:, None] >= split.cumsum(axis=1)[:, None]).sum(axis=2)
        batch.arm[np.ix_(batch.outcomes.going, places)] = arms

    def frame(self, batch: Batch, trial: int) -> Table:
        """One trial's rows, with closed arms cut off where they closed."""
        chosen, planned_trial = np.array([trial]), self.planned_trial
        draws, arm, cohort = batch.draws.take(chosen), pick(batch.arm, chosen), planned_trial.cohort
        none = np.empty(0)
        units = SubjectArrays(
            none, none, none, cohort.attended(draws, arm), arm, none, cohort.date, self.first_look
        )
        last = batch.outcomes.stop[trial] if planned_trial.plan.allocation else NEVER
        seen = self.seen(
            units, min(last, len(planned_trial.dates) - 1), batch.outcomes.arm_closed_after[chosen]
        )
        return cohort.frame(draws, arm[0], seen[0])


def _pooled(units: SubjectArrays, dates: Array) -> SubjectArrays:
    """Replace subjects with the same arm and visits by their mean and a root of their scatter.

    That is a rotation of the subjects, which changes no cross-product, so a fit no longer grows
    with their number.
    """
    visits = len(units.date)
    key = np.vstack([units.arm, np.searchsorted(dates, units.date)])
    kind = np.unique(key, axis=1, return_inverse=True)[1].ravel()
    y, source, weight = [], [], []
    for group in (np.flatnonzero(kind == k) for k in range(kind.max() + 1)):
        part = units.y[..., group]
        if len(group) > visits + 2:
            mean = part.mean(axis=2, keepdims=True)
            scatter = (part - mean) @ (part - mean).swapaxes(1, 2)
            part = np.concatenate([mean * np.sqrt(len(group)), np.linalg.cholesky(scatter)], axis=2)
            weight.append(np.eye(1, visits + 1)[0] * len(group))
        else:
            weight.append(np.ones(len(group)))
        y.append(part)
        source.append(group[: part.shape[2]])
    index, weights = np.concatenate(source), np.concatenate(weight)
    x, attended, arm = (part[..., index] for part in (units.x, units.attended[:1], units.arm))
    z = units.z if units.z.shape[-1] == 1 else units.z[..., index]
    return SubjectArrays(
        x * np.sqrt(weights),
        z,
        np.concatenate(y, axis=2),
        attended,
        arm,
        weights,
        units.date[:, index],
        units.first_look[index],
    )
