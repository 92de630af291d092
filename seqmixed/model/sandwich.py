"""Robust inference: the bias-reduced sandwich (CR2) of Bell and McCaffrey (2002).

The model is whitened by its own fitted covariance, so that ``X'X`` is the identity. An effect is
then a sum of subjects' contributions ``g_i' e_i``. Residuals are too small by the subject's own
leverage, which the weights ``a_i = (I - X_i X_i')^(-1/2) g_i`` make up for.

A subject who alone decides a coefficient, as the only one of an arm at a visit does, has leverage 1
and no residual in that direction. That *lone* part of ``g_i`` gets the model's own variance, and
counts for one degree of freedom.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from seqmixed.model.estimates import Estimates, variances
from seqmixed.model.estimator import Fitted
from seqmixed.model.rows import Rows
from seqmixed.result import Array

_WHOLE_LEVERAGE = 1e-9  # a subject this close to leverage 1 has no residual in that direction


@dataclass(frozen=True, eq=False)
class RobustEstimates(Estimates):
    """Estimates whose ``cov`` is the sandwich. The first axis of every array is trials.

    Attributes
    ----------
    model_cov
        The covariance that the model itself gives.
    own, leverage
        By subject, ``a_i' a_i`` plus any lone variance (arms by arms), and ``X_i' a_i``
        (coefficients by arms).
    count
        By subject, the number of like subjects that it stands for.
    """

    model_cov: Array
    own: Array
    leverage: Array
    count: Array

    @classmethod
    def of(
        cls, effects: Array, cov: Array, model_cov: Array, own: Array, leverage: Array, count: Array
    ) -> "RobustEstimates":
        """From the parts that a sandwich has."""
        plain = Estimates.exact(effects, cov)
        return cls(**vars(plain), model_cov=model_cov, own=own, leverage=leverage, count=count)

    @property
    def working_cov(self) -> Array:
        return self.model_cov

    def plus(self, cov: Array) -> "RobustEstimates":
        wider = self.cov + cov
        return replace(self, cov=wider, adjusted=wider, model_cov=self.model_cov + cov)

    def standard_errors(self, contrasts: Array) -> tuple[Array, Array]:
        """The sandwich's standard errors, and Bell and McCaffrey's degrees of freedom.

        Under the model, the estimated variance is a quadratic form with the matrix
        ``P_ij = [i = j] a_i' a_i - (X_i' a_i)' (X_j' a_j)``, and df is ``tr(P)^2 / tr(P^2)``.
        """
        (trials, subjects, _, arms), count = self.leverage.shape, self.count[:, None]
        # Axes: t trials, m contrasts, p coefficients, and i subjects, last for speed.
        pairs = (contrasts[:, :, None] * contrasts[:, None]).reshape(len(contrasts), -1)
        own = pairs @ self.own.transpose(0, 2, 3, 1).reshape(trials, -1, subjects)
        leverage = contrasts @ self.leverage.transpose(0, 3, 2, 1).reshape(trials, arms, -1)
        leverage = leverage.reshape(trials, len(contrasts), -1, subjects)
        lost = np.einsum("tmpi,tmpi->tmi", leverage, leverage)
        between = (leverage * count[:, None]) @ leverage.swapaxes(2, 3)
        square = (count * own * (own - 2 * lost)).sum(axis=2) + (between**2).sum(axis=(2, 3))
        trace = (count * (own - lost)).sum(axis=2)
        return np.sqrt(variances(contrasts, self.cov)), trace**2 / np.maximum(square, 1e-300)

    def only_for(self, contrasts: Array | None) -> Estimates:
        """Without the large arrays by subject, if only these contrasts will be asked about."""
        if contrasts is None:
            return self
        plain, df = Estimates.exact(self.effects, self.cov), self.standard_errors(contrasts)[1]
        return _ForContrasts(**vars(plain), model_cov=self.model_cov, df=df)

    def joint_test(self, contrasts: Array) -> tuple[Array, Array]:
        """The approximate Hotelling test of Pustejovsky and Tipton (2018), their equation 13."""
        q = len(contrasts)
        root = np.linalg.cholesky(contrasts @ self.model_cov @ contrasts.T)
        unit = np.linalg.solve(root, np.broadcast_to(contrasts, (len(root), *contrasts.shape)))
        # Axes: t trials, i subjects, p and r coefficients, s and u standardised contrasts.
        own = unit[:, None] @ self.own @ unit[:, None].swapaxes(2, 3)
        leverage = self.leverage @ unit[:, None].swapaxes(2, 3)
        lost = leverage.swapaxes(2, 3) @ leverage
        own_trace, lost_trace = np.einsum("tiss->ti", own), np.einsum("tiss->ti", lost)
        within = (own * (own - 2 * lost)).sum(axis=(2, 3)) + own_trace * (
            own_trace - 2 * lost_trace
        )
        flat = leverage.reshape(*leverage.shape[:2], -1)
        sums = (flat * self.count[..., None]).swapaxes(1, 2) @ flat
        sums = sums.reshape(len(root), *leverage.shape[2:], *leverage.shape[2:])
        between = np.einsum("tpsru,tpurs->t", sums, sums) + (sums**2).sum(axis=(1, 2, 3, 4))
        eta = q * (q + 1) / ((self.count * within).sum(axis=1) + between)
        df = np.maximum(eta - q + 1, 0.1)
        return self.wald(contrasts) * df / eta, df


@dataclass(frozen=True, eq=False)
class KnownSandwich(Estimates):
    """Estimates whose true covariance is known, and differs from the model's ``model_cov``."""

    model_cov: Array

    @classmethod
    def of(cls, effects: Array, cov: Array, model_cov: Array) -> "KnownSandwich":
        """From the effects, their true covariance and the model's."""
        return cls(**vars(Estimates.exact(effects, cov)), model_cov=model_cov)

    @property
    def working_cov(self) -> Array:
        return self.model_cov


@dataclass(frozen=True, eq=False)
class _ForContrasts(KnownSandwich):
    """`RobustEstimates.only_for` some contrasts, whose ``df`` is trials by contrasts."""

    df: Array

    def standard_errors(self, contrasts: Array) -> tuple[Array, Array]:
        return np.sqrt(variances(contrasts, self.cov)), self.df


class Leverages:
    """Of subjects whose ``X_i X_i'`` are ``hat``. All arrays are subjects by rows by columns."""

    def __init__(self, hat: Array) -> None:
        leverage, self._axes = np.linalg.eigh(hat)
        self._left = 1 - leverage[..., None]
        self._lone = self._left <= _WHOLE_LEVERAGE

    def corrected(self, weights: Array) -> Array:
        """``a_i`` from ``g_i``, without the lone part."""
        factors = 1 / np.sqrt(np.where(self._lone, np.inf, self._left))
        return np.asarray(self._axes @ (factors * (self._axes.swapaxes(1, 2) @ weights)))

    def lone_covariance(self, weights: Array) -> Array:
        """Subjects by arms by arms: the model's covariance of the lone part of ``g_i``."""
        lone = self._lone * (self._axes.swapaxes(1, 2) @ weights)
        return np.asarray(lone.swapaxes(1, 2) @ lone)


def lone_scores(covariance: Array) -> Array:
    """Made-up scores, one for each arm, whose products add up to all subjects' lone covariance.

    They are its symmetric root, so that an arm's lone parts at two looks are fully correlated. Data
    only accrue, so whoever is alone at the later look was the one alone at the earlier.
    """
    if not covariance.any():
        return np.zeros(covariance.shape)
    values, axes = np.linalg.eigh(covariance)
    return np.asarray((axes * np.sqrt(np.maximum(values, 0))[..., None, :]) @ axes.swapaxes(-1, -2))


class Contributions(NamedTuple):
    """Each subject's part in the effects, by subject code; see `RobustEstimates`.

    ``scores`` is subjects by arms, with the `lone_scores` as further rows. ``lone`` is the lone
    variance within ``own``. ``squares`` is each subject's sum of whitened squared residuals.
    """

    scores: Array
    own: Array
    lone: Array
    leverage: Array
    squares: Array


def _whitened(fitted: Fitted, rows: Rows) -> Iterator[tuple[Array, Array, Array]]:
    """For groups of subjects: their codes, ``x`` as subjects by rows by columns, and ``y``."""
    for block in rows.by_subject():
        root = np.linalg.cholesky(fitted.covariance(rows, block))
        both = np.linalg.solve(root, np.concatenate([rows.x[block], rows.y[block, None]], axis=2))
        yield rows.subject[block[:, 0]], both[..., :-1], both[..., -1]


def contributions(
    fitted: Fitted, rows: Rows, functions: Array, root: Array, subjects: int
) -> Contributions:
    """From rows whose ``y`` holds residuals. ``root @ root.T`` inverts their ``X' V^-1 X``."""
    arms, in_root = len(functions), (functions @ root).T
    found = Contributions(
        scores=np.zeros((subjects + arms, arms)),
        own=np.zeros((subjects, arms, arms)),
        lone=np.zeros((subjects, arms, arms)),
        leverage=np.zeros((subjects, root.shape[1], arms)),
        squares=np.zeros(subjects),
    )
    for codes, whitened, residuals in _whitened(fitted, rows):
        x = whitened @ root
        leverages, plain = Leverages(x @ x.swapaxes(1, 2)), x @ in_root
        weights = leverages.corrected(plain)
        found.scores[codes] = np.einsum("sra,sr->sa", weights, residuals)
        found.lone[codes] = leverages.lone_covariance(plain)
        found.own[codes] = weights.swapaxes(1, 2) @ weights + found.lone[codes]
        found.leverage[codes] = x.swapaxes(1, 2) @ weights
        found.squares[codes] = (residuals**2).sum(axis=1)
    found.scores[subjects:] = lone_scores(found.lone.sum(axis=0))
    return found
