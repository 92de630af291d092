"""What a model's fits tend to, and how they really vary, when the model is not the truth.

The fitted covariance tends to a working one. With it as weights, the estimates tend to the
weighted fit of the true means, and their covariance is the sandwich of Liang and Zeger (1986),
here taken across looks as well. The boundaries use it under robust inference, and otherwise
the model's own covariance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.choice import estimator_with_link
from seqmixed.model.estimates import Estimates, variances
from seqmixed.model.estimator import Working
from seqmixed.model.rows import Rows
from seqmixed.model.truth import Truth
from seqmixed.model.whitening import whitening
from seqmixed.planning.large_sample import patterns_at, sandwich, weighted_fit
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.planning.robust_fits import robust_fit
from seqmixed.planning.score_power import tested_effects
from seqmixed.result import Array

_ROWS = 60_000  # of the made-up trial that shows the working covariance
_WORK = 1e8  # patterns of visits times the cube of the visits
_UNDERSTATED = 0.9  # standard errors below this share of the true ones spoil the level


class Actual(NamedTuple):
    """The true distribution of the estimated arm effects.

    ``effects`` is looks by arms, and ``joint`` is 1 by (looks, arms) twice. ``se_ratio`` is looks
    by contrasts: the model's standard error over the true one. ``tested`` is like ``effects``,
    and differs from it only for a score test; see `tested_effects`.
    """

    effects: Array
    joint: Array
    se_ratio: Array
    tested: Array

    def until(self, looks: int) -> "Actual":
        """Of the first looks."""
        joint = self.joint[:, :looks, :, :looks]
        return Actual(self.effects[:looks], joint, self.se_ratio[:looks], self.tested[:looks])


def expected_fits(trial: PlannedTrial) -> tuple[list[Estimates], Estimates, Actual | None]:
    """The model's own covariance at each look and at the planned end, and the actual one.

    The last is None if the model is right.
    """
    looks, robust = range(len(trial.due)), trial.plan.robust
    if (estimator := estimator_with_link(trial.model)) is not None:
        _check_integrable(trial)
        given = trial.subjects.truth, trial.typical.rows.rows
        working = [estimator.working_model(*given, *patterns_at(trial, look)) for look in looks]
        return _robust_fits(trial, working, trial.at_truth())
    if trial.subjects.dropout_is_informative:
        raise SeqmixedError(
            "With dropout_odds, leaving depends on an outcome that the model "
            f"({trial.model.formula!r}) is not given. Its estimates may then be biased, and its "
            "power has no integral. Use simulate, or a model of every visit with the baseline as "
            "an outcome or a covariate."
        )
    if fits := _fits_if_right(trial):
        if robust:
            covariance = trial.typical.truth.covariance()[:, None]
            fits = [robust_fit(trial, look, covariance, None) for look in looks]
        return fits, trial.at_truth(), None
    _check_integrable(trial)
    working = [_working_model(trial, look) for look in looks]
    times, no_means = trial.subjects.times, np.zeros(trial.subjects.means.shape)
    truths = [Truth.of_covariance(times, no_means, own.covariance[:, 0]) for own in working]
    if robust:
        return _robust_fits(trial, working, trial.at_truth(None, truths[-1]))
    fits = [trial.at_truth(look, truths[look]) for look in looks]
    effects, joint = sandwich(trial, working)
    claimed = np.array([variances(trial.family.weights, fit.cov[0]) for fit in fits])
    ratio = np.sqrt(claimed / trial.family.variances_by_look(joint)[0])
    if ratio.min() < _UNDERSTATED:
        raise SeqmixedError(
            f"The model ({trial.model.describe()}) cannot represent the scenario's variances or "
            f"means. Its standard errors would be {1 - ratio.min():.0%} too small, so its test "
            "would not keep its level, and its power would mislead. Widen the model, plan with "
            "inference='robust', or use simulate to see what the mismatch does."
        )
    return fits, trial.at_truth(None, truths[-1]), Actual(effects, joint, ratio, effects)


def _fits_if_right(trial: PlannedTrial) -> list[Estimates]:
    """Each look's covariance, if the model can represent the truth; otherwise none."""
    if not trial.typical.fits_means:
        return []
    try:
        fits = [trial.at_truth(look) for look in range(len(trial.due))]
    except SeqmixedError:  # the model cannot represent the variances
        return []
    return fits if all(_is_efficient(trial, *pair) for pair in enumerate(fits)) else []


def _robust_fits(
    trial: PlannedTrial, working: list[Working], at_end: Estimates
) -> tuple[list[Estimates], Estimates, Actual]:
    """`expected_fits` when the standard errors follow the truth, whatever the model."""
    effects, joint = sandwich(trial, working)
    fits = [
        robust_fit(trial, look, own.covariance, joint[0, look, :, look])
        for look, own in enumerate(working)
    ]
    ratio, tested = np.ones((len(fits), len(trial.family.weights))), effects
    if trial.plan.inference == "score":
        tested = tested_effects(trial, working, effects, joint)
    return fits, at_end, Actual(effects, joint, ratio, tested)


def _is_efficient(trial: PlannedTrial, look: int, fit: Estimates) -> bool:
    """Whether the model's covariance of the effects is that under the true covariance."""
    if trial.estimator.refuses_other_truths:
        return True
    cov = trial.information.cov(*patterns_at(trial, look))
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
        if holds and subjects.linked:
            raise SeqmixedError(
                f"The power of estimating equations has no integral when {reason}. Use simulate."
            )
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


def _working_model(trial: PlannedTrial, look: int) -> Working:
    """Of a normal model: the fit of the true means, weighted by the working covariance."""
    typical, covariance = trial.typical, _working_covariance(trial, look)
    coefficients = weighted_fit(trial, look, covariance[:, None], typical.means)
    noise = np.linalg.cholesky(typical.covariance)[:, None]
    return Working(
        coefficients, covariance[:, None], typical.means - typical.x @ coefficients, noise
    )
