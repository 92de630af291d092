"""What is measured on simulated trials, kept as running sums so that memory does not grow."""

from dataclasses import dataclass

import numpy as np

from seqmixed.methods.common.imbalance import relative_difference, spread
from seqmixed.monitor.rules import NEVER
from seqmixed.planning.batch import Batch, Simulator
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.result import Array

INFERIOR = "subjects on the inferior arm"
FALLBACK = "any fallback"
_ENTERED, _DURATION = "subjects entered", "duration"
_SQUARE, _GAP = "square", "gap"  # only there to derive other measures


def true_nulls(planned_trial: PlannedTrial) -> Array:
    """Which of the tested hypotheses hold in the scenario."""
    plan, effects = planned_trial.plan, planned_trial.effects
    truth = planned_trial.family.weights @ effects
    tiny = 1e-12 * (np.abs(effects).max() + plan.margin)
    null = np.abs(truth) <= tiny if plan.sides == 2 else plan.sign * truth + plan.margin <= tiny
    return null.all(keepdims=True) if planned_trial.family.omnibus else null


def _each(prefix: str, names: tuple[str, ...], columns: Array) -> dict[str, Array]:
    return {f"{prefix} {name}": columns[:, contrast] for contrast, name in enumerate(names)}


def _decisions(planned_trial: PlannedTrial, batch: Batch) -> dict[str, Array]:
    plan, family, outcomes = planned_trial.plan, planned_trial.family, batch.outcomes
    rejected, null = outcomes.rejected_at < NEVER, true_nulls(planned_trial)
    values = {"power": rejected.any(axis=1), "family-wise error": (rejected & null).any(axis=1)}
    if len(family.names) > 1:
        values["reject all"] = rejected.all(axis=1)
        values |= _each("reject", family.names, rejected)
    if plan.sides == 2 and not family.omnibus:
        truth = family.weights @ planned_trial.effects
        values["wrong sign"] = (~null & (outcomes.side * truth < 0)).any(axis=1)
    if plan.futility or (plan.recalibrated and plan.run == 1):
        values |= _each("futile", family.names, outcomes.futile_at < NEVER)
    if plan.harm:
        values["any harm"] = (outcomes.harm_at < NEVER).any(axis=1)
    for look in range(len(planned_trial.dates)):
        values[f"stop at look {look + 1}"] = outcomes.stop == look
    return values


def _sizes_and_fits(planned_trial: PlannedTrial, batch: Batch) -> dict[str, Array]:
    plan, family = planned_trial.plan, planned_trial.family
    values = {"subjects": batch.subjects.sum(axis=1), "observations": batch.rows.sum(axis=1)}
    values["share of observations"] = values["observations"] / planned_trial.counts(-1)[0].sum()
    if not family.omnibus:
        errors = batch.outcomes.estimate - family.weights @ planned_trial.effects
        values |= _each("bias", family.names, errors)
    if plan.has_intervals:
        values["coverage"] = batch.covered
    if planned_trial.model.mixed:
        values["any singular fit"] = batch.singular > 0
    if len(planned_trial.model.structures) > 1:
        values[FALLBACK] = batch.fell_back > 0
    benefit = plan.sign * planned_trial.effects
    if plan.allocation and np.ptp(benefit):
        worst, best = batch.subjects[:, benefit.argmin()], batch.subjects[:, benefit.argmax()]
        values |= {INFERIOR: worst, _SQUARE: worst**2, _GAP: best - worst}
    return values


def _calendar(simulator: Simulator, batch: Batch) -> dict[str, Array]:
    planned_trial = simulator.planned_trial
    if not planned_trial.scenario.has_calendar:
        return {}
    last_look = np.minimum(batch.outcomes.stop, len(planned_trial.looks) - 1)
    return {_ENTERED: simulator.entered(batch), _DURATION: planned_trial.looks[last_look]}


@dataclass(frozen=True, eq=False)
class Sums:
    """The number of trials that could be fitted, and their measures' sums and cross-products."""

    names: tuple[str, ...]
    trials: int
    total: Array
    products: Array

    @classmethod
    def of(cls, simulator: Simulator, batch: Batch) -> "Sums":
        """Over the trials of a batch whose fits all succeeded."""
        values = _decisions(simulator.planned_trial, batch)
        values |= _sizes_and_fits(simulator.planned_trial, batch) | _calendar(simulator, batch)
        matrix = np.column_stack(list(values.values())).astype(float)[batch.outcomes.stop < NEVER]
        return cls(
            tuple(values), len(matrix), matrix.sum(axis=0), np.einsum("ti,tj->ij", matrix, matrix)
        )

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.names,
            self.trials + other.trials,
            self.total + other.total,
            self.products + other.products,
        )

    def measures(self) -> dict[str, tuple[float, float]]:
        """Each mean with its Monte Carlo error; derived measures by the delta method."""
        means = self.total / self.trials
        cov = (self.products / self.trials - np.outer(means, means)) / self.trials
        errors = np.sqrt(np.maximum(np.diagonal(cov), 0))
        found = {
            name: (float(mean), float(error))
            for name, mean, error in zip(self.names, means, errors, strict=True)
            if name not in (_SQUARE, _GAP)
        }

        def pair(first: str, second: str) -> tuple[Array, Array]:
            both = [self.names.index(first), self.names.index(second)]
            return means[both], cov[np.ix_(both, both)]

        if INFERIOR in found:
            found[f"sd of {INFERIOR}"] = spread(*pair(INFERIOR, _SQUARE))
            found["criterion RD"] = relative_difference(*pair(_GAP, "subjects"))
        for name in (_ENTERED, _DURATION):  # they come last, so that the others keep their rows
            if name in found:
                found[name] = found.pop(name)
        return found
