"""What a model's fits tend to, and how they really vary, when the model is not the truth.

The fitted covariance tends to a working one. With it as weights, the estimates tend to the
weighted fit of the true means, and their covariance is the sandwich of Liang and Zeger (1986),
here taken across looks as well. The boundaries still use the model's own covariance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.estimates import Estimates, variances
from seqmixed.model.rows import Rows
from seqmixed.model.truth import Truth
from seqmixed.model.whitening import whitening
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.planning.typical import Information
from seqmixed.result import Array

_ROWS = 60_000  # of the made-up trial that shows the working covariance
_WORK = 1e8  # patterns of visits times the cube of the visits
_UNDERSTATED = 0.9  # standard errors below this share of the true ones spoil the level


class Actual(NamedTuple):
    """The true distribution of the estimated arm effects.

    ``effects`` is looks by arms, and ``joint`` is 1 by (looks, arms) twice. ``se_ratio`` is looks
    by contrasts: the model's standard error over the true one.
    """

    effects: Array
    joint: Array
    se_ratio: Array

    def until(self, looks: int) -> "Actual":
        """Of the first looks."""
        return Actual(self.effects[:looks], self.joint[:, :looks, :, :looks], self.se_ratio[:looks])


def expected_fits(trial: PlannedTrial) -> tuple[list[Estimates], Estimates, Actual | None]:
    """The model's own covariance at each look and at the planned end, and the actual one.

    The last is None if the model is right.
    """
    looks = range(len(trial.due))
    if trial.typical.fits_means:
        try:
            fits = [trial.at_truth(look) for look in looks]
        except SeqmixedError:  # the model cannot represent the variances
            fits = []
        if fits and all(_is_efficient(trial, look, fits[look]) for look in looks):
            return fits, trial.at_truth(), None
    _check_integrable(trial)
    working = [_working_covariance(trial, look) for look in looks]
    times, no_means = trial.subjects.times, np.zeros(trial.subjects.means.shape)
    truths = [Truth.of_covariance(times, no_means, covariance) for covariance in working]
    fits = [trial.at_truth(look, truths[look]) for look in looks]
    effects, joint = _sandwich(trial, working)
    claimed = np.array([variances(trial.family.weights, fit.cov[0]) for fit in fits])
    ratio = np.sqrt(claimed / trial.family.variances_by_look(joint)[0])
    if ratio.min() < _UNDERSTATED:
        raise SeqmixedError(
            f"The model ({trial.model.describe()}) cannot represent the scenario's variances or "
            f"means. Its standard errors would be {1 - ratio.min():.0%} too small, so its test "
            "would not keep its level, and its power would mislead. Widen the model, or use "
            "simulate to see what the mismatch does."
        )
    return fits, trial.at_truth(None, truths[-1]), Actual(effects, joint, ratio)


def _is_efficient(trial: PlannedTrial, look: int, fit: Estimates) -> bool:
    """Whether the model's covariance of the effects is that under the true covariance."""
    model = trial.model
    if not model.structures and not (model.mixed and model.variance == "by-arm"):
        return True  # the estimator of such a model refuses a truth that it cannot represent
    cov = trial.information.cov(
        *trial.subjects.design.patterns(trial.subjects.arms, trial.due[look])
    )
    weights = trial.family.weights
    true, claimed = (weights @ own @ weights.T for own in (cov, fit.cov[0]))
    return bool(np.abs(claimed - true).max() < 2e-3 * true.max())


def _check_integrable(trial: PlannedTrial) -> None:
    subjects = trial.subjects
    patterns = subjects.design.patterns(subjects.arms, trial.due[-1])[0]
    z = trial.typical.rows.rows.z.reshape(*trial.typical.means.shape, -1)
    reasons = {
        "dropout depends on the outcome": subjects.dropout_odds != 1,
        "its random effects depend on covariates": bool((z != z[:, :1]).any()),
        "there are so many patterns of visits": len(patterns) * patterns.shape[1] ** 3 > _WORK,
    }
    for reason, holds in reasons.items():
        if holds:
            raise SeqmixedError(
                f"The model ({trial.model.describe()}) cannot represent the scenario's variances "
                f"or means, and its power then has no integral, since {reason}. Use simulate, or "
                "widen the model."
            )


def _working_covariance(trial: PlannedTrial, look: int) -> Array:
    """Arms by visits by visits: the fitted covariance in a large trial without sampling error."""
    rows, functions = _without_sampling_error(trial, look)
    to_x = whitening(rows.x).transform
    fitted = trial.estimator.fit(replace(rows, x=rows.x @ to_x), functions @ to_x)
    typical = trial.typical.rows.rows
    positions = np.arange(len(typical)).reshape(trial.typical.means.shape)[:, 0]
    return fitted.covariance(typical, positions)


def _without_sampling_error(trial: PlannedTrial, look: int) -> tuple[Rows, Array]:
    """Rows with the look's shares of arms and patterns, and exactly the true means and covariance.

    Each subject comes in copies that lie on either side of the mean along each column of a root
    of the covariance.
    """
    typical, truth = trial.typical, trial.typical.truth
    _, profiles, visits = typical.means.shape
    patterns, counts = trial.subjects.design.patterns(trial.subjects.arms, trial.due[look])
    originals = int(np.clip(_ROWS // (2 * visits**2), 300, 2000))
    places = (np.arange(originals) + 0.5) / originals * counts.sum()
    arm, pattern = np.divmod(np.searchsorted(counts.cumsum(), places), len(patterns))
    root = np.sqrt(visits) * np.linalg.cholesky(truth.covariance()).swapaxes(1, 2)
    outcomes = truth.means[:, None] + np.concatenate([root, -root], axis=1)  # arms, copies, visits
    seen = np.repeat(patterns[pattern, None], 2 * visits, axis=1)  # originals, copies, visits
    original, copy, visit = np.nonzero(seen)
    source = (arm[original] * profiles + original % profiles) * visits + visit
    rows = replace(
        typical.rows.rows.take(source),
        y=outcomes[arm[original], copy, visit],
        subject=original * 2 * visits + copy,
    )
    return rows, typical.rows.functions


def _precisions(covariance: Array, patterns: Array) -> Array:
    """Patterns by visits by visits: the inverse for the visits seen, and zero elsewhere."""
    both = patterns[:, :, None] & patterns[:, None, :]
    return np.linalg.inv(np.where(both, covariance, np.eye(len(covariance)))) * both


def _limits(trial: PlannedTrial, look: int, working: Array) -> tuple[Array, Array]:
    """A look's coefficients in the limit, and the effects per unit of ``X' V^-1 y``."""
    typical, subjects = trial.typical, trial.subjects
    patterns, counts = subjects.design.patterns(subjects.arms, trial.due[look])
    information = Information(typical, working).matrix(patterns, counts)
    inverse = np.linalg.pinv(information, 1e-12, hermitian=True)
    score = np.zeros(len(inverse))
    for arm, by_pattern in enumerate(counts):
        precision = np.tensordot(by_pattern, _precisions(working[arm], patterns), 1)
        score += (typical.means[arm][:, None] @ precision @ typical.x[arm]).mean(axis=0)[0]
    return inverse @ score, typical.rows.functions @ inverse


def _sandwich(trial: PlannedTrial, working: list[Array]) -> tuple[Array, Array]:
    """`Actual.effects` and `Actual.joint`."""
    typical, subjects = trial.typical, trial.subjects
    arms, _, visits = typical.means.shape
    limits = [_limits(trial, look, covariance) for look, covariance in enumerate(working)]
    coefficients, per_score = (np.array(part) for part in zip(*limits, strict=True))
    everybody = subjects.design.due_in_full(subjects.arms)
    patterns, counts = subjects.design.patterns(subjects.arms, everybody)
    chances = counts / everybody[:, -1:]
    # Subjects of one arm, with as many visits due at each look, add alike to the covariance.
    due = [subjects.visits_due(date) - subjects.design.skip for date in trial.dates]
    groups, sizes = np.unique(np.column_stack([subjects.arm, *due]), axis=0, return_counts=True)
    joint = np.zeros((len(working) * arms,) * 2)
    for (arm, *visits_due), size in zip(groups, sizes, strict=True):
        x, weights, shifts = typical.x[arm], [], []
        for look, reach in enumerate(visits_due):
            precisions = _precisions(working[look][arm], patterns & (np.arange(visits) < reach))
            # Patterns by profiles by arms by visits: the weight of each outcome in each effect.
            weights.append((per_score[look] @ x.swapaxes(1, 2)) @ precisions[:, None])
            shifts.append(weights[-1] @ (typical.means[arm] - x @ coefficients[look])[..., None])
        noise = np.concatenate(weights, axis=2) @ np.linalg.cholesky(typical.covariance[arm])
        shift = np.concatenate(shifts, axis=2)
        both = np.concatenate([noise, shift], axis=3)
        share = chances[arm] / len(x)  # of each pattern with each profile
        mean = share @ shift[..., 0].sum(axis=1)
        second_moment = np.tensordot(both * share[:, None, None, None], both, ((0, 1, 3),) * 2)
        joint += size * (second_moment - np.outer(mean, mean))
    shape = 1, len(working), arms, len(working), arms
    return coefficients @ typical.rows.functions.T, joint.reshape(shape)
