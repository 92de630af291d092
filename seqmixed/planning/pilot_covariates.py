"""What a pilot's covariates do to its binary or count outcomes, in the terms of a scenario.

With a link, covariates cannot be left without effect as they are for a normal outcome. They spread
the subjects' means, and the variance of an outcome follows its mean.

A rate ratio is the same with and without them, so counts need only the rates and the variances
averaged over the subjects. An odds ratio is not, so a binary outcome's covariates get coefficients.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import linalg, optimize, special

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.discrete import DiscreteTruth
from seqmixed.model.families import link_of, variance_of
from seqmixed.model.fit import Fit
from seqmixed.model.matrices import Matrices
from seqmixed.model.visits import times_of
from seqmixed.planning.scales import Scale, drawing_scale, is_linear_in
from seqmixed.result import Array

_DEGREE = 12  # of the curves in time; they pass through the means of up to 13 visits
_POINTS = 64  # stand for the distribution of the covariates' effect
_WIDEST = 1.5  # the most by which a scenario's spread of log odds may exceed the pilot's
_MISMATCH = 0.01  # the share by which a scenario's information may miss the pilot's


class Spread(NamedTuple):
    """By row of a pilot: its fitted log odds or log rate, and their mean in its arm at its time.

    ``arm`` is the arm's code. ``compared`` marks the rows whose spread bears on the arms' effects.
    """

    own: Array
    centre: Array
    arm: Array
    compared: Array

    @classmethod
    def of(cls, fit: Fit) -> "Spread":
        """Of a fit with a link."""
        model, data = fit.model, fit.data
        means = fit.residuals()["mean"].to_numpy()
        if model.exposure:
            means = means / data[model.exposure].to_numpy()
        own, arm = link_of(model.family, means), data[model.arm].cat.codes.to_numpy()
        if not model.roles(data).covariates:
            return cls(own, own, arm, np.ones(len(data), bool))
        visit = visit_numbers(fit)
        # Rows by polynomials in time.
        curves = chebyshev.chebvander(
            2 * visit / max(visit.max(), 1) - 1, min(visit.max(), _DEGREE)
        )
        centre = np.empty(len(data))
        for code in np.unique(arm):
            rows = arm == code
            centre[rows] = curves[rows] @ np.linalg.lstsq(curves[rows], own[rows], rcond=None)[0]
        return cls(own, centre, arm, _compared_rows(fit))


def visit_numbers(fit: Fit) -> Array:
    """By row, the place of its time among all of the pilot's, from 0."""
    if fit.model.time is None:
        return np.zeros(len(fit.data), int)
    return np.unique(times_of(fit.data[fit.model.time]), return_inverse=True)[1]


def _compared_rows(fit: Fit) -> Array:
    """Those at the compared visits if the covariates' effects change with time; otherwise all."""
    model, every = fit.model, np.ones(len(fit.data), bool)
    covariates = model.roles(fit.data).covariates
    if model.time is None or not any(model.right.together(n, model.time) for n in covariates):
        return every
    at_visits = fit.data[model.time].isin(model.target.visits).to_numpy()
    return at_visits if at_visits.any() else every


def average_counts(fit: Fit, spread: Spread) -> tuple[float, Array]:
    """The log of the subjects' mean rate over the centre's, and each row's count at that rate.

    The counts are at the mean exposure of the row's visit, which all of a scenario's subjects have.
    """
    rows, exposure = spread.compared, np.ones(len(fit.data))
    if fit.model.exposure:
        exposure = fit.data[fit.model.exposure].to_numpy()
    visit = visit_numbers(fit)
    mean_exposure = (np.bincount(visit, exposure) / np.bincount(visit))[visit]
    own, central = np.exp(spread.own) * exposure, np.exp(spread.centre) * mean_exposure
    ratio = own[rows].sum() / central[rows].sum()
    return float(np.log(ratio)), ratio * central


def unshrunk_residuals(fit: Fit) -> Array:
    """By row, a count's residual, enlarged by its subject's leverage as in the CR2 sandwich.

    The fit passes close to the subjects with the highest rates, who hold most of the variance.
    """
    rows, roles = fit.residuals(), fit.model.roles(fit.data)
    sd = np.sqrt(rows["mean"].to_numpy())
    weighted = Matrices(fit.model, roles, fit.data).fixed(fit.data) * sd[:, None]
    basis = linalg.orth(weighted / np.maximum(np.abs(weighted).max(axis=0), 1e-300))
    pearson = rows["residual"].to_numpy() / sd
    for positions, _ in fit.subject_covariances():
        own = basis[positions]  # subjects by rows by coefficients
        leverage, vectors = np.linalg.eigh(own @ own.swapaxes(1, 2))
        left = np.where(leverage < 1 - 1e-9, 1 - leverage, 1)  # at 1 there is no residual
        parts = np.einsum("srd,sr->sd", vectors, pearson[positions]) / np.sqrt(left)
        pearson[positions] = np.einsum("srd,sd->sr", vectors, parts)
    return np.asarray(pearson * sd)


class OddsCovariates(NamedTuple):
    """A scenario's covariates that spread the probabilities as a pilot's do.

    Attributes
    ----------
    coefficients
        By name.
    shift
        The log odds where they are all 0, less those at the pilot's centre.
    effects
        Equally likely values of what they add to the log odds.
    """

    coefficients: dict[str, float]
    shift: float
    effects: Array

    @classmethod
    def of(cls, fit: Fit, spread: Spread) -> "OddsCovariates":
        """Each covariate keeps its share of the effect, and all are scaled together.

        They are standard normal or 0 and 1, which the pilot's need not be. So the scale and the
        shift are solved for the pilot's information and its share of events.
        """
        roles = fit.model.roles(fit.data)
        own, centre, arm = (part[spread.compared] for part in spread[:3])
        coefficients = dict.fromkeys(roles.covariates, 0.0)
        if np.ptp(own - centre) < 1e-6:
            return cls(coefficients, 0.0, np.zeros(1))
        coefficients |= _unscaled_coefficients(fit, own - centre, spread.compared)
        binary = np.array([name in roles.categorical for name in coefficients])
        effects = _effects(np.array(list(coefficients.values())), binary)
        if not np.ptp(effects):
            raise _cannot_carry(fit)
        unit = (effects - effects.mean()) / effects.std()
        level, sd, mismatch = _matched(own, centre, arm, unit)
        if mismatch > _MISMATCH:
            raise _cannot_carry(fit)
        factor = sd / effects.std()
        scaled = {name: factor * value for name, value in coefficients.items()}
        return cls(scaled, level - factor * effects.mean(), factor * effects)

    def correlation_at_zero(self, spread: Spread, wanted: float) -> float:
        """The scenario's correlation at which its subjects have the one ``wanted`` on average.

        A scenario states that of subjects whose covariates are 0, and those with more extreme
        probabilities are less closely correlated.
        """
        if abs(wanted) < 1e-6 or not self.effects.any():
            return wanted
        centres = np.bincount(spread.arm, spread.centre) / np.bincount(spread.arm)
        predictor = np.repeat(centres[:, None] + self.shift, 2, axis=1)  # arms by two visits
        by_subject = np.clip(predictor[:, None] + self.effects[:, None], -14, 14)
        visits, arms, stated = np.arange(2.0), len(centres), wanted
        for _ in range(6):
            matrices = np.tile([[1, stated], [stated, 1]], (arms, 1, 1))
            truth = DiscreteTruth.of(
                "binomial", visits, predictor, np.zeros(2), np.zeros(arms), matrices
            )
            covariance = truth.moments(by_subject)[1].sum(axis=(0, 1))
            stated *= wanted * covariance[0, 0] / covariance[0, 1]
        return float(stated)


def _unscaled_coefficients(fit: Fit, effect: Array, rows: Array) -> dict[str, float]:
    """The regression of the covariates' joint ``effect`` at ``rows`` on those that can carry it."""
    categorical, factors = fit.model.roles(fit.data).categorical, fit.model.right.trees()
    values = {}
    for name in fit.model.roles(fit.data).covariates:
        scale = drawing_scale(factors, name)
        if any(is_linear_in(tree, name, scale) for tree in factors):
            column = _as_numbers(fit.data[name][rows], scale, effect)
            if np.ptp(column) > 1e-12 * np.abs(column).max():
                values[name] = (column - column.mean()) / column.std()
    if not values:
        return {}
    slopes = np.linalg.lstsq(np.column_stack(list(values.values())), effect, rcond=None)[0]
    # A covariate of 0 and 1 has a standard deviation of a half.
    return {
        name: float(2 * slope if name in categorical else slope)
        for name, slope in zip(values, slopes, strict=True)
    }


def _as_numbers(column: pd.Series, scale: Scale, effect: Array) -> Array:
    """A covariate on its scale. More than two categories become their mean effects."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return scale.apply(column.to_numpy(float))
    codes = np.unique(column.cat.codes, return_inverse=True)[1]
    if codes.max() < 2:
        return codes.astype(float)
    return np.asarray((np.bincount(codes, effect) / np.bincount(codes))[codes])


def _effects(coefficients: Array, binary: Array) -> Array:
    """Equally likely values of the sum of a scenario's covariates times these coefficients."""
    levels = (np.arange(_POINTS) + 0.5) / _POINTS
    normal = special.ndtri(levels)
    sums = normal / normal.std() * np.linalg.norm(coefficients[~binary])
    for coefficient in coefficients[binary]:
        both = np.sort(np.concatenate([sums, sums + coefficient]))
        sums = both.reshape(_POINTS, 2).mean(axis=1)
    return np.asarray(sums)


def _matched(own: Array, centre: Array, arm: Array, unit: Array) -> tuple[float, float, float]:
    """The level and spread of ``centre + level + spread * unit`` that behave as ``own`` does.

    The third number is the share by which the variance of the arms' effects is still missed. It
    comes first, and the share of events second.
    """

    def summary(predictor: Array) -> Array:
        """From rows by values: the logarithm of that variance, and the log odds of an event."""
        chances = special.expit(predictor)
        information = np.bincount(arm, variance_of("binomial", chances).mean(axis=1))
        variance = (1 / information[np.unique(arm)]).sum()
        return np.array([np.log(variance), special.logit(chances.mean())])

    wanted, weights = summary(own[:, None]), np.array([100, 1])

    def gaps(trial: Array) -> Array:
        level, spread = trial
        return np.asarray(weights * (summary(centre[:, None] + level + spread * unit) - wanted))

    # Where the share of events is out of reach, the spread must not grow without end to near it.
    sd = np.std(own - centre)
    found = optimize.least_squares(gaps, [0, sd], bounds=([-10, 0], [10, _WIDEST * sd]))
    return float(found.x[0]), float(found.x[1]), float(abs(found.fun[0]) / weights[0])


def _cannot_carry(fit: Fit) -> SeqmixedError:
    names = listing(map(repr, fit.model.roles(fit.data).covariates))
    return SeqmixedError(
        f"The pilot's odds ratio is adjusted for {names}, and a scenario cannot give the terms of "
        f"{fit.model.formula!r} their effect. Without it the power would be too high. Make each "
        "such term a numeric column of the data, and fit the pilot with those columns."
    )
