"""Typical subjects of each arm: their design, their true means, and the information they give."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtri

from seqmixed.boundary.genz import sobol
from seqmixed.errors import SeqmixedError
from seqmixed.model.discrete import DiscreteTruth
from seqmixed.model.families import variance_of
from seqmixed.model.matrices import Matrices
from seqmixed.model.model import Model
from seqmixed.model.population import Population
from seqmixed.model.rows import PlannedRows, Rows
from seqmixed.model.sample import estimable
from seqmixed.model.truth import Truth
from seqmixed.model.whitening import whitening
from seqmixed.planning.scales import is_linear_in
from seqmixed.planning.subjects import PlannedSubjects
from seqmixed.result import Array

_PROFILES = 32  # covariate values that stand for the population
_SKEWED_PROFILES = 1024
_MOST_STRETCH = 10  # of those values, to give counts their true variance
_NEGLIGIBLE = 1e-4  # a misfit of the means, in residual standard deviations


class TypicalSubjects:
    """A subject for each arm and profile of covariates, at every visit that gives a row.

    Attributes
    ----------
    population, rows, blind
        Their covariates, their rows in columns that suit the whole trial, and the directions of
        the arms' effects that those rows cannot estimate.
    x
        Arms by profiles by visits by columns.
    means
        Arms by profiles by visits: the true means, given the covariates.
    covariance
        Arms by visits by visits: the true covariance, given the covariates. For a model with a
        link, both are on the scale of its predictor, and the covariance is approximate.
    """

    def __init__(self, model: Model, subjects: PlannedSubjects) -> None:
        self._subjects, roles = subjects, replace(subjects.roles, subject=None)
        self.means, self._covariates = _profiles(subjects, _profile_count(model, subjects))
        arms, profiles, visits = self.means.shape
        values = list(self._covariates.swapaxes(0, 1)[..., None])
        frame = subjects.predictors(np.arange(arms)[:, None, None], subjects.times, values)
        with _drawn_covariates(subjects):
            matrices = Matrices(model, roles, frame)
            x, z = matrices.both(frame)
        self.population = Population(matrices)
        whitened = whitening(x)
        self._to_x = whitened.transform * np.sqrt(arms * profiles / len(subjects.arm))
        effects = self.population.functions(model.target)
        self.blind = whitened.blind(effects)
        rows = Rows(
            x=x @ self._to_x,
            z=z,
            y=np.zeros(len(frame)),
            subject=np.repeat(np.arange(arms * profiles), visits),
            arm=np.repeat(np.arange(arms), profiles * visits),
            time=np.resize(subjects.times, len(frame)),
            visits=np.union1d(matrices.visits, subjects.times),
        )
        if subjects.linked:
            offset = np.resize(subjects.offset, len(frame))
            rows = replace(rows, offset=offset, predictor=self.means.ravel() + offset)
        self.rows = PlannedRows(rows, effects @ self._to_x)
        self.x = rows.x.reshape(arms, profiles, visits, -1)

    @cached_property
    def covariance(self) -> Array:
        """See the class."""
        baseline, found = self._subjects.baseline, self._subjects.truth.covariance()
        if isinstance(truth := self._subjects.truth, DiscreteTruth) and self._subjects.linked:
            slope = variance_of(truth.family, truth.means)  # of the mean, by the predictor
            found = found / slope[:, :, None] / slope[:, None]
        if baseline.adjusted:
            found = found - found[:, :, :1] * found[:, :1, :] / found[:, :1, :1]
        elif baseline.change:
            found = found - found[:, :, :1] - found[:, :1, :] + found[:, :1, :1]
        return found[:, self._subjects.analysed, self._subjects.analysed]

    @cached_property
    def _misfit(self) -> Array | None:
        """What the formula cannot fit of ``means``, at the true covariance; None if nothing."""
        x, means = self.rows.rows.x, self.means.ravel()
        left = means - x @ np.linalg.lstsq(x, means, rcond=None)[0]
        if np.abs(left).max() <= self._negligible:
            return None
        inverse_root = np.linalg.inv(np.linalg.cholesky(self.covariance))[:, None]
        white_x = (inverse_root @ self.x).reshape(x.shape)
        white_means = (inverse_root @ self.means[..., None]).ravel()
        return self.means - self.x @ np.linalg.lstsq(white_x, white_means, rcond=None)[0]

    @property
    def _negligible(self) -> float:
        rounding = 1e-11 * np.abs(self.means).max()
        return float(_NEGLIGIBLE * np.sqrt(self._subjects.truth.scale.min()) + rounding)

    @property
    def fits_means(self) -> bool:
        """Whether the formula can fit each arm's true mean curve."""
        misfit = self._misfit
        return misfit is None or bool(np.abs(misfit.mean(axis=1)).max() <= self._negligible)

    @cached_property
    def truth(self) -> Truth:
        """The truth about the rows. Effects of covariates that the formula misses are noise."""
        subjects, covariance = self._subjects, self.covariance
        if self._misfit is not None and self._misfit.shape[1] > 1:
            centred = self._misfit - self._misfit.mean(axis=1, keepdims=True)
            covariance = covariance + centred.swapaxes(1, 2) @ centred / centred.shape[1]
        elif not (subjects.design.skip or subjects.linked) and subjects.roles.visit_labels is None:
            return subjects.truth
        return Truth.of_covariance(subjects.times, self.means.mean(axis=1), covariance)

    def fitted_effects(self) -> Array:
        """By arm, the estimand of the formula's least squares fit to the true means."""
        coefficients = np.linalg.lstsq(self.rows.rows.x, self.means.ravel(), rcond=None)[0]
        return self.rows.functions @ coefficients

    def can_estimate(self, contrasts: Array, reached: Array) -> bool:
        """Whether rows at the visits ``reached`` (arms by visits) can estimate every contrast."""
        x = self.x.swapaxes(1, 2)[reached].reshape(-1, self.x.shape[-1])
        values, vectors = np.linalg.eigh(x.T @ x)
        blind = self.rows.functions @ vectors[:, values <= 1e-11 * values[-1]]
        blind[np.abs(blind) < 1e-6 * np.abs(self.rows.functions).max()] = 0
        return bool(estimable(contrasts, blind).all())

    def designs(self, arm: Array, covariates: Array) -> tuple[Array, Array]:
        """``x`` and ``z`` of `SubjectArrays`, for subjects with these arms and covariates."""
        arms, profiles, visits, _ = self.x.shape
        z = self.rows.rows.z.reshape(arms, profiles, visits, -1)
        same_z = bool((z == z[:1, :1]).all())
        if not covariates.shape[1]:
            x, z = self.x[:, 0][arm], z[:, 0][arm]
        elif same_z and self._linear_x is not None:
            return self._linear_designs(arm, covariates), z[:1, :1].transpose(0, 3, 2, 1)
        else:
            values = list(covariates.swapaxes(0, 1)[..., None])
            frame = self._subjects.predictors(arm[..., None], self._subjects.times, values)
            with _drawn_covariates(self._subjects):
                x, z = self.population.matrices.both(frame)
            shape = len(covariates), arm.shape[1], visits
            x, z = (matrix.reshape(*shape, matrix.shape[1]) for matrix in (x @ self._to_x, z))
        if same_z:
            z = z[:1, :1]
        # From trials by subjects by visits by columns.
        x, z = (np.ascontiguousarray(matrix.transpose(0, 3, 2, 1)) for matrix in (x, z))
        return x, z

    @cached_property
    def _linear_x(self) -> Array | None:
        """``x`` per unit of each arm's 1 and covariates, if it is linear in them.

        The axes are (columns, visits) by (arms, 1 and covariates).
        """
        arms, profiles, _, _ = self.x.shape
        ones = np.ones((arms, profiles, 1))
        features = np.concatenate([ones, self._covariates.swapaxes(1, 2)], axis=2)
        x = self.x.swapaxes(2, 3).reshape(arms, profiles, -1)
        slopes = np.linalg.pinv(features) @ x
        determined = 2 * features.shape[2] <= profiles
        if not determined or np.abs(features @ slopes - x).max() > 1e-10 * np.abs(x).max():
            return None
        return np.ascontiguousarray(slopes.reshape(-1, x.shape[2]).T)

    def _linear_designs(self, arm: Array, covariates: Array) -> Array:
        arms, _, visits, columns = self.x.shape
        trials, _, subjects = covariates.shape
        own = np.concatenate([np.ones((trials, 1, subjects)), covariates], axis=1)
        member = arm[:, None, None] == np.arange(arms)[:, None, None]
        features = (member * own[:, None]).reshape(trials, -1, subjects)
        return np.asarray(self._linear_x @ features).reshape(trials, columns, visits, subjects)


@contextmanager
def _drawn_covariates(subjects: PlannedSubjects) -> Iterator[None]:
    """Explain a term that has no value at drawn rows, which the user has never seen."""
    try:
        yield
    except SeqmixedError as error:
        term, is_infinite, _ = str(error).partition(" is not a finite number in ")
        if not is_infinite:
            raise
        drawn = "its visits, and covariates that are standard normal"
        if subjects.baseline.adjusted:
            drawn += f" apart from {subjects.baseline.column!r}, which is its normal first outcome"
        raise SeqmixedError(
            f"The formula's {term} is not a finite number for some of the scenario's subjects. A "
            f"scenario has {drawn}. For planning, write a plain column in place of a transformed "
            "covariate, and keep a function of time finite at every visit."
        ) from None


def _profile_count(model: Model, subjects: PlannedSubjects) -> int:
    """More are needed for a skewed baseline, as in ``np.log(y) ~ base``, whose tail fits worst."""
    baseline = subjects.baseline
    if not baseline.adjusted or baseline.column_scale.linear:
        return _PROFILES
    name, scale = str(baseline.column), baseline.column_scale
    is_fitted = any(is_linear_in(factor, name, scale) for factor in model.right.trees())
    return _PROFILES if is_fitted else _SKEWED_PROFILES


def _profiles(subjects: PlannedSubjects, profiles: int) -> tuple[Array, Array]:
    """The true means as arms by profiles by visits, and arms by covariates by profiles."""
    count, truth = len(subjects.roles.covariates), subjects.truth
    normals = np.empty((0, 1))
    if count:
        half = ndtri(sobol(count, profiles // 2))
        normals = np.hstack([half, -half])
    if subjects.linked and isinstance(truth, DiscreteTruth) and truth.family == "poisson":
        normals = _with_true_rates(normals, truth)
    means = np.repeat(subjects.all_means[:, :, None], normals.shape[1], axis=2)
    if subjects.baseline.adjusted:  # the regression of each visit on the first
        scores, covariance = normals[subjects.baseline_position], truth.covariance()
        per_score = covariance[:, :, 0] / np.sqrt(covariance[:, :1, 0])
        means += per_score[:, :, None] * scores / scores.std()
    means, covariates = subjects.as_analysed(means, np.tile(normals, (len(means), 1, 1)))
    return means.swapaxes(1, 2), covariates


def _with_true_rates(normals: Array, truth: DiscreteTruth) -> Array:
    """``normals``, covariates by profiles, moved to give the rates their true mean and variance.

    Those two decide the variance of a rate ratio. They come largely from the tail of the normal
    covariates, which so few profiles would miss.
    """
    slopes, steps = truth.coefficients * ~truth.binary, truth.coefficients * truth.binary
    if not slopes.any():
        return normals
    from_normal, from_binary = slopes @ normals, steps @ (normals > 0)  # by profile

    def gap(stretch: float, power: int) -> float:
        """The log of the profiles' mean of the rate to this power, over the true mean."""
        found = logsumexp(power * (stretch * from_normal + from_binary), b=1 / normals.shape[1])
        true = power**2 * slopes @ slopes / 2 + (np.logaddexp(0, power * steps) - np.log(2)).sum()
        return float(found - true)

    def excess_variance(stretch: float) -> float:
        return gap(stretch, 2) - 2 * gap(stretch, 1)

    if excess_variance(0) >= 0:  # the binary covariates' profiles have all of it
        return normals
    if excess_variance(_MOST_STRETCH) <= 0:
        raise SeqmixedError(
            "The scenario's covariates spread the rates so widely that a few subjects would have "
            "most of the events, which planning cannot follow. Each coefficient is a log rate "
            "ratio for one standard deviation of its covariate; give smaller ones."
        )
    stretch = brentq(excess_variance, 0, _MOST_STRETCH)
    stretched = np.where(slopes[:, None] != 0, stretch * normals, normals)
    return np.asarray(stretched - slopes[:, None] * gap(stretch, 1) / (slopes @ slopes))


class Information:
    """The covariance of the arms' effects by generalised least squares, for any visits attended."""

    def __init__(self, typical: TypicalSubjects, covariance: Array) -> None:
        self._x, self._functions = typical.x, typical.rows.functions
        self._covariance = covariance
        self._by_pattern: dict[bytes, Array] = {}

    def _of_one_subject(self, pattern: Array) -> Array:
        """Arms by columns by columns: ``X' V^-1 X``, averaged over the profiles."""
        if (key := pattern.tobytes()) not in self._by_pattern:
            root = np.linalg.cholesky(self._covariance[:, pattern][:, :, pattern])
            white = np.linalg.inv(root)[:, None] @ self._x[:, :, pattern]
            flat = white.reshape(len(white), -1, white.shape[-1])
            self._by_pattern[key] = flat.swapaxes(1, 2) @ flat / white.shape[1]
        return self._by_pattern[key]

    def matrix(self, patterns: Array, counts: Array) -> Array:
        """``X' V^-1 X`` of `PlannedDesign.patterns`."""
        total = np.zeros((self._x.shape[-1],) * 2)
        for pattern, by_arm in zip(patterns, counts.T, strict=True):
            total += np.tensordot(by_arm, self._of_one_subject(pattern), 1)
        return total

    def cov(self, patterns: Array, counts: Array) -> Array:
        """Arms by arms. It means nothing for a contrast that the patterns cannot estimate."""
        inverse = np.linalg.pinv(self.matrix(patterns, counts), 1e-12, hermitian=True)
        return self._functions @ inverse @ self._functions.T
