"""The null version of a scenario, and the standard ways in which the truth may depart from it."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import match
from seqmixed.model.discrete import DiscreteTruth
from seqmixed.model.families import mean_of
from seqmixed.monitor.sequences import null_effects
from seqmixed.planning.effects import true_effects
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.planning.scenario import Scenario
from seqmixed.planning.subjects import PlannedSubjects
from seqmixed.planning.typical import TypicalSubjects
from seqmixed.planning.variances import correlation_matrix
from seqmixed.result import Array

_SKEWNESS = 3.69  # of a lognormal variable whose logarithm has standard deviation 0.8


class Departure(NamedTuple):
    """A changed scenario, and the change in words."""

    scenario: Scenario
    words: str


def null_scenario(trial: PlannedTrial) -> Scenario:
    """Every arm has the control's means, apart from the plan's margin."""
    subjects = trial.subjects
    means = np.tile(subjects.all_means[_control(trial)], (len(subjects.arms), 1))
    if not trial.plan.margin:
        return _with_means(trial, means)
    wanted = null_effects(trial.plan, trial.family)
    wanted = (wanted - wanted[_control(trial)])[:, None]
    elapsed = subjects.truth.visits - subjects.truth.visits[0]
    shapes = [elapsed / (elapsed[-1] or 1), (elapsed > 0) * 1.0, np.ones(len(elapsed))]
    found = []
    for shape in shapes[: 2 if subjects.baseline.adjusted else 3]:
        effects, fits = _effects(trial, _with_means(trial, means + wanted * shape))
        moved = np.ptp(effects) / np.ptp(wanted)
        if moved > 1e-9:
            found.append(_with_means(trial, means + wanted * shape / moved))
            if fits:  # a gap that the formula can follow is the better one
                return found[-1]
    return found[0]


def _effects(trial: PlannedTrial, scenario: Scenario) -> tuple[Array, bool]:
    """The true effects under another scenario, and whether the formula fits its means."""
    subjects = PlannedSubjects.of(scenario, trial.subjects.arms, trial.model, trial.declared)
    typical = TypicalSubjects(trial.model, subjects)
    return true_effects(trial.model, scenario, subjects, typical)[0], typical.fits_means


def _control(trial: PlannedTrial) -> int:
    """The control's code, or else the first arm's."""
    arms, control = trial.subjects.arms, trial.plan.control
    return 0 if control is None else arms.index(match("control", control, arms))


def _by_arm(trial: PlannedTrial, values: Iterable[Any]) -> dict[str, Any]:
    return dict(zip(trial.subjects.arms, values, strict=True))


def _with_means(trial: PlannedTrial, means: Array) -> Scenario:
    """The scenario with other `PlannedSubjects.all_means`."""
    scenario, subjects = trial.scenario, trial.subjects
    if isinstance(truth := subjects.truth, DiscreteTruth):
        # Back to probabilities, or rates per unit of exposure.
        if subjects.linked:
            means = mean_of(truth.family, means + (truth.predictor - subjects.all_means)[0])
        else:
            means = means / np.exp(truth.offset)
    if not scenario.repeated:
        return scenario.replace(means=_by_arm(trial, means[:, 0]))
    changes: dict[str, Any] = {"means": _by_arm(trial, means), "slopes": None, "intercepts": 0.0}
    if not scenario.by_visit and scenario.baseline is None and subjects.baseline.gives_rows:
        # With means by visit, the columns' names could otherwise make the first one a baseline.
        covariates = dict(zip(subjects.roles.covariates, subjects.coefficients, strict=True))
        changes |= {"change": False, "covariates": covariates or None}
    return scenario.replace(**changes)


def _errors(trial: PlannedTrial) -> Array:
    """Arms by visits by visits."""
    truth = trial.subjects.truth
    if truth.errors is None:
        return truth.scale[:, None, None] * np.eye(len(truth.visits))
    return truth.errors


def _with_errors(trial: PlannedTrial, errors: Array, **changes: Any) -> Scenario:
    unset = {"scale": 1.0, "sd": None, "correlation": None, "structure": None}
    if not trial.scenario.repeated:
        return trial.scenario.replace(**(unset | {"scale": _by_arm(trial, errors[:, 0, 0])}))
    return trial.scenario.replace(**unset, covariance=_by_arm(trial, errors), **changes)


def _needs_visits(trial: PlannedTrial, least: int) -> None:
    if len(trial.subjects.visits) < least:
        raise SeqmixedError(f"it needs at least {least} analysed visits.")


def _needs_normal(trial: PlannedTrial) -> None:
    if trial.scenario.family == "binomial":
        raise SeqmixedError("the distribution of a binary outcome follows from its mean.")
    if trial.scenario.family == "poisson":
        raise SeqmixedError("the distribution of a count follows from its mean and dispersion.")


def _first_possible(tries: Iterable[Callable[[], Departure]]) -> Departure:
    """Binary and count outcomes cannot have every correlation with every mean."""
    *earlier, last = tries
    for attempt in earlier:
        with suppress(SeqmixedError):
            return attempt()
    return last()


def _unequal_variances(trial: PlannedTrial) -> Departure:
    sizes, control = np.bincount(trial.subjects.arm), _control(trial)
    noisy = control if sizes[control] == sizes.min() else int(sizes.argmin())
    is_noisy, name = np.arange(len(sizes)) == noisy, trial.subjects.arms[noisy]
    truth = trial.subjects.truth
    if isinstance(truth, DiscreteTruth) and truth.family == "poisson":
        dispersion = _by_arm(trial, truth.dispersion + is_noisy)
        words = f"the dispersion of {name} is greater by 1"
        return Departure(trial.scenario.replace(dispersion=dispersion), words)
    _needs_normal(trial)
    factor = np.where(is_noisy, 3.0, 1.0)[:, None, None]
    lines = {"cov_re": _by_arm(trial, factor * truth.cov_re)} if truth.cov_re.any() else {}
    words = f"every variance of {name} is three times as large"
    return Departure(_with_errors(trial, factor * _errors(trial), **lines), words)


def _serial_correlation(trial: PlannedTrial) -> Departure:
    _needs_visits(trial, 2)
    scenario, errors = trial.scenario, _errors(trial)
    sd = np.sqrt(np.einsum("avv->av", errors))
    scales = sd[:, :, None] * sd[:, None]

    def matrix(value: float) -> Array:
        return correlation_matrix(value, "ar1", trial.subjects.truth.visits)

    def at(value: float) -> Departure:
        if scenario.discrete:
            changed = scenario.replace(correlation=value, structure="ar1")
            return Departure(changed, f"the outcomes have an AR(1) correlation of {value}")
        changed = _with_errors(trial, scales * matrix(value))
        return Departure(changed, f"the errors have an AR(1) correlation of {value}")

    new = [value for value in (0.7, 0.4, 0.2) if not np.allclose(errors / scales, matrix(value))]
    return _first_possible(partial(at, value) for value in new)


def _growing_variance(trial: PlannedTrial) -> Departure:
    _needs_normal(trial)
    _needs_visits(trial, 2)
    factor = np.sqrt(1 + 3 * _elapsed(trial))
    words = "the errors' variance is multiplied by 1 at the first visit, rising to 4 at the last"
    return Departure(_with_errors(trial, _errors(trial) * np.outer(factor, factor)), words)


def _skewness(trial: PlannedTrial) -> Departure:
    _needs_normal(trial)
    words = f"errors and random effects are lognormal, with skewness {_SKEWNESS}"
    return Departure(trial.scenario.replace(skewness=_SKEWNESS), words)


def _elapsed(trial: PlannedTrial) -> Array:
    visits = trial.subjects.truth.visits
    return np.asarray((visits - visits[0]) / np.ptp(visits))


def _unequal_dropout(trial: PlannedTrial, control: float, others: float) -> tuple[Any, str]:
    arms = trial.subjects.arms
    shares = np.where(np.arange(len(arms)) == _control(trial), control, others)
    words = f"{control:.0%} leave {arms[_control(trial)]} and {others:.0%} every other arm"
    return _by_arm(trial, shares), words


def _bend(trial: PlannedTrial) -> Departure:
    """It runs towards benefit, which the arms with shorter follow-up then seem to have."""
    _needs_visits(trial, 3)
    dropout, losses = _unequal_dropout(trial, 0.05, 0.35)
    shape = -trial.plan.sign * np.exp(-6 * _elapsed(trial))

    def of_size(size: float, words: str) -> Departure:
        bent = _with_means(trial, trial.subjects.all_means + size * shape)
        changed = bent.replace(dropout=dropout, dropout_odds=1.0)
        return Departure(changed, f"all means move early by {words} and level off; {losses}")

    if trial.subjects.linked:
        sizes = (1, 0.5, 0.25)
        return _first_possible(partial(of_size, s, f"{s} on the link's scale") for s in sizes)
    sd = float(np.sqrt(trial.subjects.truth.scale[_control(trial)]))
    multiples = (0.5, 0.25, 0.1) if trial.scenario.discrete else (3,)
    return _first_possible(
        partial(of_size, m * sd, f"{m} standard deviations of the errors") for m in multiples
    )


def _dropout_by_outcome(trial: PlannedTrial) -> Departure:
    if not trial.scenario.repeated:
        raise SeqmixedError("it needs repeated measures.")
    dropout, losses = _unequal_dropout(trial, 0.15, 0.35)
    changed = trial.scenario.replace(dropout=dropout, dropout_odds=3.0**-trial.plan.sign)
    words = "the odds of leaving triple with each standard deviation by which the last outcome is"
    return Departure(changed, f"{words} {'lower' if trial.plan.sign > 0 else 'higher'}; {losses}")


# Each takes a trial whose scenario is null, and raises `SeqmixedError` if it does not apply.
DEPARTURES: dict[str, Callable[[PlannedTrial], Departure]] = {
    "unequal variances": _unequal_variances,
    "serial correlation": _serial_correlation,
    "growing variance": _growing_variance,
    "skewness": _skewness,
    "bend with unequal dropout": _bend,
    "outcome-dependent dropout": _dropout_by_outcome,
}
