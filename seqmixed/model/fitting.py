"""From checked rows to a `Fit`: the design, the estimand, the checks, and the model's estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.model import checks
from seqmixed.model.across_looks import across_looks, unknown_part
from seqmixed.model.choice import estimator_of
from seqmixed.model.covariates import is_time_times_a_constant, time_columns
from seqmixed.model.estimates import Estimates
from seqmixed.model.estimator import Unfitted
from seqmixed.model.fit import Fit
from seqmixed.model.formula import column_of
from seqmixed.model.frame import Clean, check_enough
from seqmixed.model.matrices import Matrices, native_labels
from seqmixed.model.population import Population
from seqmixed.model.reference import reference_rows
from seqmixed.model.rows import Rows
from seqmixed.model.sample import Sample, Seen
from seqmixed.model.sandwich import RobustEstimates
from seqmixed.model.set_aside import rows_to_set_aside
from seqmixed.model.solution import Linear, Solution, check_comparable, has_reached
from seqmixed.model.specification import Specification
from seqmixed.model.whitening import log_determinant
from seqmixed.notes import Note, warning
from seqmixed.result import Array, Table

_LOCKED = (
    "The plan can no longer change, so wait for more data, or leave a visit that too few have had "
    "out of the export."
)


@dataclass(frozen=True, eq=False)
class LookFit:
    """A fit, with what a trial needs of it besides. ``every_row`` includes those set aside."""

    fit: Fit
    solution: Solution
    sample: Sample
    seen: Seen
    every_row: Rows

    def completers(self, last_visit: Any) -> Array:
        """By arm, the subjects who have reached ``last_visit``; all of them if that is None."""
        matrices, rows = self.solution.population.matrices, self.every_row
        if last_visit is not None:
            last = matrices.times_at([last_visit])[0]
            rows = rows.take(has_reached(rows.time, last, matrices.model, self.seen.planned_visits))
        return rows.subjects_by_arm(len(matrices.arms))

    def evidence(self, robust: bool) -> tuple[Estimates, Array, Array]:
        """The present estimates, then the answers of `across_looks`.

        An effect that cannot be estimated yet has a huge variance in both.
        """
        own, seen, rows = self.solution, self.seen, self.sample.rows
        residuals = np.zeros(seen.measurement.max() + 1)
        residuals[seen.measurement[seen.looks[-1]]] = own.working_rows.y
        rows = replace(rows, y=residuals[seen.measurement], predictor=own.predictor(rows))
        effects, joint = across_looks(own.fitted, rows, seen, *own.effects, robust)
        found = own.estimates
        if robust and not isinstance(found, RobustEstimates):
            found = own.robust(own.effects.functions)
        if own.effects.blind.any():
            unknown = unknown_part(own.effects.blind) * np.diagonal(joint[0, -1, :, -1]).max()
            found = found.plus(unknown)
        return found, effects, joint


def fit_once(model: Specification, data: Clean) -> Fit:
    """A fit outside any trial."""
    return fit_look(model, data, Seen.alone(data), in_trial=False).fit


def fit_look(model: Specification, data: Clean, seen: Seen, in_trial: bool = True) -> LookFit:
    """Fit ``data``, whose predictors are the last look of ``seen``."""
    check_enough(data, slopes=model.has_slopes)
    population, notes = _population(model, data, seen)
    matrices = population.matrices
    checks.check_visit_grid(model, data, matrices.visits)
    notes += checks.shifting_term_notes(matrices, len(seen.looks) > 1) if in_trial else []
    outcome = matrices.outcome(data.frame)
    checks.check_family(model, data, outcome)
    notes += checks.baseline_notes(model, data)
    y, name = outcome.to_numpy(), str(outcome.name)
    sample = Sample(matrices, seen.frame, seen.looks[-1])
    every_row = rows = sample.present(y)
    checks.check_same_baseline(matrices, rows)
    checks.check_variation(model, data, rows, name)
    notes += checks.first_visit_notes(model, data, rows)
    locked, failure = len(seen.looks) > 1, None
    notes += _bend_notes(population, sample, locked)
    notes += checks.averaging_notes(model, rows) + checks.binary_notes(model, rows)
    while True:
        try:
            solution, found = _solve(population, sample, rows, name, in_trial)
        except SeqmixedError as error:
            failure = failure or error
            blamed = rows_to_set_aside(matrices, rows, error, seen) if in_trial else None
            if blamed is None and locked and isinstance(failure, Unfitted):
                raise Unfitted(failure.cause, _LOCKED) from None
            if blamed is None:
                raise failure from None
            notes.append(blamed[1])
            data, seen, y = _without(blamed[0], data, seen, y)
            sample = Sample(matrices, seen.frame, seen.looks[-1])
            rows = sample.present(y)
        else:
            return LookFit(
                _labelled(solution, data, notes + found), solution, sample, seen, every_row
            )


def _solve(
    population: Population, sample: Sample, rows: Rows, outcome_name: str, in_trial: bool
) -> tuple[Solution, list[Note]]:
    """Fit the rows, if they can compare any two arms. The notes say what they cannot estimate."""
    model = population.matrices.model
    notes = checks.aliasing_notes(population, sample, in_trial)
    effects = Linear.of(population.functions(model.target), sample.whitening)
    notes += checks.visit_notes(population, rows)
    usable = check_comparable(model.target, effects.blind, notes)
    fitted = estimator_of(model).fit(rows, effects.functions[usable])
    return Solution(population, sample.whitening, rows, outcome_name, fitted, effects), notes


def _without(aside: Array, data: Clean, seen: Seen, y: Array) -> tuple[Clean, Seen, Array]:
    """The present rows less some, whose measurements then count at no look."""
    gone = seen.measurement[seen.looks[-1][aside]]
    looks = [rows[~np.isin(seen.measurement[rows], gone)] for rows in seen.looks]
    fewer = replace(data, frame=data.frame[~aside], positions=data.positions[~aside])
    return fewer, replace(seen, looks=looks), y[~aside]


def _population(model: Specification, data: Clean, seen: Seen) -> tuple[Population, list[Note]]:
    """The first look's subjects, and notes on the covariates."""
    roles, locked = data.roles, len(seen.looks) > 1
    reference: pd.DataFrame | None = None
    notes: list[Note] = []
    if locked:
        reference, notes = reference_rows(model, data, seen)
    matrices = Matrices(model, roles, seen.frame, reference, seen.planned_visits)
    of_time, varying = time_columns(data.frame, roles)
    in_formula = model.right.names()
    following = [
        column
        for column in of_time
        if model.right.together(column.name, model.arm)
        or (column.by_arm and column.name in in_formula)
    ]
    for fault in checks.time_column_faults(model, following):
        if not locked:
            raise SeqmixedError(fault)
        text = (
            f"{fault} This plan is locked, so the effects let the column follow time, as the data "
            "show it, by straight lines between the times seen."
        )
        notes.append(warning("time-covariate", text, masked="a covariate is a function of time."))
    for name in () if locked else varying:
        if model.right.together(name, model.arm) and is_time_times_a_constant(
            data.frame, roles, name
        ):
            raise SeqmixedError(checks.product_column_fault(model, name))
    held = [column for column in of_time if column not in following and column.name in in_formula]
    notes += checks.varying_notes(model, held, [name for name in varying if name in in_formula])
    if following:  # with the levels of every look
        columns, _ = time_columns(seen.frame.iloc[seen.looks[-1]], roles)
        following = [new for new in columns if new.name in [old.name for old in following]]
    return Population(matrices, following), notes


def _bend_notes(population: Population, sample: Sample, locked: bool) -> list[Note]:
    """Guard a slope that is straight over the first look's times against a bend after them."""
    model, times = population.matrices.model, sample.rows.time[sample.current]
    if not model.has_slopes or model.target.visits:
        return []
    start, end = times.min(), times.max()
    if not locked:
        # A hinge that nobody has reached is a column of zeros, which hides the bend.
        far = start + 1000 * (end - start)
        if sample.constant is not None and _bends(population, start, far):
            raise population.curved(start, end)
        return []
    has_functions = any(column_of(tree) is None for tree in model.right.trees())
    if not (has_functions or population.following) or not _bends(population, start, end):
        return []
    text = (
        "the formula bends after the first look's last time, and the plan has no window. The "
        "effects stay the slopes before that bend, as they were at the first look."
    )
    return [warning("late-bend", text, masked=True)]


def _bends(population: Population, start: float, end: float) -> bool:
    try:
        return population.slope(start, end) is None
    except SeqmixedError:  # a formula that has no value out there is no straight line
        return True


def _labelled(solution: Solution, data: Clean, notes: Sequence[Note]) -> Fit:
    """Label a solution's numbers. ``notes`` come between the data's and the estimator's."""
    matrices, found = solution.population.matrices, solution.fitted.variances
    arms, names = pd.Index(native_labels(data.arms), name=data.roles.arm), matrices.random_names
    known = np.where(solution.effects.blind.any(axis=1), np.nan, 1.0)
    index: Any = names
    if len(found.cov_re) > 1 and names:
        index = pd.MultiIndex.from_product([arms, names])
    order = np.argsort(data.positions)
    return Fit(
        model=matrices.model,
        effects=pd.Series(solution.estimates.effects[0] * known, arms, name="effect"),
        cov=Table(solution.estimates.cov[0] * np.outer(known, known), arms, arms),
        llf=found.llf + log_determinant(solution.whitening.transform[solution.whitening.kept]),
        scale=pd.Series(found.scale, arms, name="scale")
        if found.scale[1:].size
        else float(found.scale[0]),
        cov_re=Table(found.cov_re.reshape(len(index), len(names)), index, names),
        singular=found.singular,
        structure=found.structure,
        data=data.frame.take(order),
        dropped=data.dropped,
        notes=(*data.notes, *notes, *solution.fitted.notes),
        _solution=solution,
        _order=order,
    )
