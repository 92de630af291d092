"""The mean of a score statistic, as that of a Wald statistic with other effects."""

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.estimator import Working
from seqmixed.model.score import mean_and_variance, nearest_null
from seqmixed.planning.large_sample import inverse_information, sandwich, weighted_fit
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.result import Array

_UNEVEN = 1.1  # the ratio of two arms' completers from which the power is too far off


def tested_effects(
    trial: PlannedTrial, working: list[Working], effects: Array, joint: Array
) -> Array:
    """Looks by arms: effects whose Wald statistics have the means of the score statistics.

    ``effects`` and ``joint`` are the `sandwich` of ``working``. If there are more contrasts than
    the arms can fix, their means are matched by least squares.
    """
    weights, null = trial.family.weights, -trial.plan.sign * trial.plan.margin
    _check_balanced(trial)
    hypotheses = [weights] if trial.family.omnibus else np.split(weights, len(weights))
    changes = []
    for own in hypotheses:
        at_null = [_at_null(trial, look, fit, own, null) for look, fit in enumerate(working)]
        wald = _noncentrality(own, null, effects, joint)
        score = _noncentrality(own, null, *sandwich(trial, at_null))
        growth = np.sqrt((score + 1e-12) / (wald + 1e-12))  # 1 where the hypothesis is true
        changes.append((growth - 1)[:, None] * (effects @ own.T - null))
    return np.asarray(effects + np.hstack(changes) @ np.linalg.pinv(weights).T)


def _check_balanced(trial: PlannedTrial) -> None:
    """The test's allowance for skewness moves its power, by an amount that is not integrated."""
    weights, sizes = trial.family.weights, np.bincount(trial.subjects.arm)
    completers = trial.completers(-1)
    two_arms = (np.count_nonzero(weights, axis=1) == 2).all()
    uneven = np.ptp(sizes) > 0 or completers.max() > _UNEVEN * completers.min()
    if not trial.family.omnibus and (uneven or not two_arms):
        raise SeqmixedError(
            "The score test's power has an integral only for differences between two arms of one "
            "size, with like dropout. Find the size with inference='robust', and then use simulate "
            "with this plan."
        )


def _noncentrality(weights: Array, null: float, effects: Array, joint: Array) -> Array:
    """By look, of the test that all these contrasts equal ``null``."""
    gaps = effects @ weights.T - null
    # Axes: k looks, a and b arms, i and j contrasts.
    cov = weights @ np.einsum("kakb->kab", joint[0]) @ weights.T
    return np.asarray(np.einsum("ki,kij,kj->k", gaps, np.linalg.inv(cov), gaps))


def _at_null(trial: PlannedTrial, look: int, fit: Working, weights: Array, null: float) -> Working:
    """The model linearised at the hypothesis, with the coefficients of one step from there."""
    x, family, offset = trial.typical.x, trial.model.family, trial.subjects.offset
    cov = inverse_information(trial, look, fit.covariance)
    functions, values = weights @ trial.typical.rows.functions, np.full(len(weights), null)
    start = nearest_null(fit.coefficients[None], cov[None], functions, values)[0]
    mean, variance = mean_and_variance(family, x @ fit.coefficients + offset)
    null_mean, null_variance = mean_and_variance(family, x @ start + offset)
    ratio = variance / null_variance  # arms by profiles by visits
    covariance = fit.covariance * np.sqrt(ratio[..., None] * ratio[:, :, None])
    misfit = fit.misfit * ratio + (mean - null_mean) / null_variance
    step = weighted_fit(trial, look, covariance, misfit)
    return Working(start + step, covariance, misfit - x @ step, fit.noise * ratio[..., None])
