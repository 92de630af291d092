"""Weighted least squares on a planned trial's expected data, and its true covariance.

Each ``covariance`` is a working one, with the axes that it has in `Working`.
"""

import numpy as np

from seqmixed.model.cells import inverse_of_seen
from seqmixed.model.estimator import Working
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.result import Array


def patterns_at(trial: PlannedTrial, look: int) -> tuple[Array, Array]:
    """The patterns of visits at a look, and their expected subjects as arms by patterns."""
    return trial.subjects.design.patterns(trial.subjects.arms, trial.due[look])


def weighted_fit(trial: PlannedTrial, look: int, covariance: Array, means: Array) -> Array:
    """The coefficients that fit ``means``, which are arms by covariate profiles by visits."""
    patterns, counts = patterns_at(trial, look)
    score = np.zeros(trial.typical.x.shape[-1])
    for x, own, y, by_pattern in zip(trial.typical.x, covariance, means, counts, strict=True):
        precision = np.tensordot(by_pattern, inverse_of_seen(own, patterns[:, None]), 1)
        score += (y[:, None] @ precision @ x).mean(axis=0)[0]
    return np.asarray(inverse_information(trial, look, covariance) @ score)


def inverse_information(trial: PlannedTrial, look: int, covariance: Array) -> Array:
    """Of the coefficients."""
    patterns, counts = patterns_at(trial, look)
    information = np.zeros(2 * trial.typical.x.shape[-1:])
    for x, own, by_pattern in zip(trial.typical.x, covariance, counts, strict=True):
        precision = np.tensordot(by_pattern, inverse_of_seen(own, patterns[:, None]), 1)
        information += (x.swapaxes(1, 2) @ precision @ x).mean(axis=0)
    return np.linalg.pinv(information, 1e-12, hermitian=True)


def sandwich(trial: PlannedTrial, working: list[Working]) -> tuple[Array, Array]:
    """The effects as looks by arms, and their true covariance as 1 by (looks, arms) twice."""
    typical, subjects = trial.typical, trial.subjects
    arms, _, visits = typical.means.shape
    per_score = [
        typical.rows.functions @ inverse_information(trial, look, own.covariance)
        for look, own in enumerate(working)
    ]
    everybody = subjects.design.due_in_full(subjects.arms)
    patterns, counts = subjects.design.patterns(subjects.arms, everybody)
    chances = counts / everybody[:, -1:]
    # Subjects of one arm, with as many visits due at each look, add alike to the covariance.
    due = [subjects.visits_due(date) - subjects.design.skip for date in trial.dates]
    groups, sizes = np.unique(np.column_stack([subjects.arm, *due]), axis=0, return_counts=True)
    joint = np.zeros((len(working) * arms,) * 2)
    for (arm, *visits_due), size in zip(groups, sizes, strict=True):
        x, noises, shifts = typical.x[arm], [], []
        for own, to_effects, reach in zip(working, per_score, visits_due, strict=True):
            seen = patterns & (np.arange(visits) < reach)
            precisions = inverse_of_seen(own.covariance[arm], seen[:, None])
            # Patterns by profiles by arms by visits: the weight of each outcome in each effect.
            weights = (to_effects @ x.swapaxes(1, 2)) @ precisions
            noises.append(weights @ own.noise[arm])
            shifts.append(weights @ own.misfit[arm, ..., None])
        noise = np.concatenate(noises, axis=2)
        shift = np.concatenate(shifts, axis=2)
        both = np.concatenate([noise, shift], axis=3)
        share = chances[arm] / len(x)  # of each pattern with each profile
        mean = share @ shift[..., 0].sum(axis=1)
        second_moment = np.tensordot(both * share[:, None, None, None], both, ((0, 1, 3),) * 2)
        joint += size * (second_moment - np.outer(mean, mean))
    shape = 1, len(working), arms, len(working), arms
    coefficients = np.array([own.coefficients for own in working])
    return coefficients @ typical.rows.functions.T, joint.reshape(shape)
