"""The sandwich of `seqmixed.model.sandwich`, for a batch of trials and without whitening.

With ``P = V^-1`` and ``K = X M X'``, where ``M`` inverts the information, a subject's weights on
its residuals are ``P (I - K P)^(-1/2) X M F'``. The axes are those of `seqmixed.model.cells`, with
a and b for the arms' effects.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from seqmixed.model.cells import Cells, inverse_root
from seqmixed.model.estimates import Estimates
from seqmixed.model.sandwich import Leverages, RobustEstimates, lone_scores
from seqmixed.result import Array

# Up to each leverage, a polynomial of this degree is within 1e-8 of the inverse square root.
_DEGREES = {0.02: 3, 0.06: 4, 0.12: 5, 0.18: 6, 0.25: 7, 0.4: 9}
_SomeEstimates = TypeVar("_SomeEstimates", bound=Estimates)


@cache
def _polynomial(largest: float) -> Array:
    series = Chebyshev.interpolate(lambda h: (1 - h) ** -0.5, _DEGREES[largest], [0, largest])
    return np.asarray(series.convert(kind=Polynomial).coef)


def each_times(matrices: Array, vectors: Array) -> Array:
    """Each cell's matrix times its vectors, which are trials by k by visits by cells."""
    return np.asarray(np.einsum("tvwu,tkwu->tkvu", matrices, vectors))


class _Lone(NamedTuple):
    """Some cells, by trial and cell, and the lone covariance of each (arms by arms)."""

    trial: Array
    cell: Array
    covariance: Array


class Weighted:
    """One look's cells, weighted by ``precision`` as from `Cells.precision`."""

    def __init__(self, cells: Cells, precision: Array, functions: Array) -> None:
        self.cells, self.precision, self._functions = cells, precision, functions
        self._root = inverse_root(cells.information(precision))[0]
        self.inverse = self._root @ self._root.swapaxes(1, 2)
        self._per_score = cells.times(functions @ self.inverse)  # X M F'

    @property
    def cov(self) -> Array:
        """The effects' covariance under the model."""
        return self._functions @ self.inverse @ self._functions.T

    def coefficients(self, outcomes: Array) -> Array:
        """Generalised least squares, for outcomes as trials by visits by subjects."""
        weighted = each_times(self.precision, self.cells.totals(outcomes)[:, None])[:, 0]
        return (self.inverse @ self.cells.transposed_times(weighted)[..., None])[..., 0]

    def weights(self) -> Array:
        """Trials by arms by visits by subjects: the weight of each outcome in each effect."""
        return self.cells.spread(each_times(self.precision, self._per_score))

    def scores(self, residuals: Array) -> Array:
        """Trials by arms by subjects: each one's bias-corrected contribution to the effects.

        The `lone_scores` follow as further subjects.
        """
        if self.cells.of_subject is None:  # one vector to correct, instead of one for each arm
            corrected, lone = self._corrected(residuals[:, None])
            return self._scores(self._per_score, each_times(self.precision, corrected)[:, 0], lone)
        corrected, lone = self._corrected(self._per_score)
        return self._scores(each_times(self.precision, corrected), residuals, lone)

    def _scores(self, weights: Array, residuals: Array, lone: _Lone) -> Array:
        scores = np.einsum("tavs,tvs->tas", self.cells.spread(weights), residuals)
        total = np.zeros((len(scores), *lone.covariance.shape[1:]))
        np.add.at(total, lone.trial, lone.covariance)
        return np.concatenate([scores, lone_scores(total)], axis=2)

    def estimates(self, effects: Array, residuals: Array) -> tuple[RobustEstimates, Array]:
        """The effects with their sandwich, and the `scores`."""
        cells, (corrected, lone) = self.cells, self._corrected(self._per_score)
        weights = each_times(self.precision, corrected)
        scores = self._scores(weights, residuals, lone)
        own = np.einsum("tavu,tbvu->tabu", corrected, weights).transpose(0, 3, 1, 2)
        own[lone.trial, lone.cell] += lone.covariance
        trials, arms, _, count = weights.shape
        by_feature = weights[:, :, None] * cells.features[:, None, :, None]
        in_root = cells.basis.reshape(-1, cells.basis.shape[2]) @ self._root
        leverage = in_root.swapaxes(1, 2)[:, None] @ by_feature.reshape(trials, arms, -1, count)
        found = RobustEstimates.of(
            effects=effects,
            cov=scores @ scores.swapaxes(1, 2),
            model_cov=self.cov,
            own=own,
            leverage=leverage.transpose(0, 3, 2, 1),
            count=cells.count,
        )
        return found, scores

    def _corrected(self, vectors: Array) -> tuple[Array, _Lone]:
        """``(I - K P)^(-1/2)`` times the vectors, as in `each_times`, and the effects' lone parts.

        Most leverages are small, and a short polynomial is then much faster than eigenvectors.
        """
        fitted = self.cells.fitted_covariance(self.inverse)
        if self.cells.of_subject is not None:
            fitted *= self.cells.count[:, None, None] > 0
        hat = np.einsum("tvxu,txwu->tvwu", fitted, self.precision)
        bound = np.sqrt(np.abs(np.einsum("tvwu,twvu->tu", hat, hat)))  # on the eigenvalues
        heavy = bound > max(_DEGREES)
        found = _by_polynomial(hat, vectors, bound[~heavy].max(initial=0))
        trial, cell = np.nonzero(heavy)
        if not len(trial):
            return found, _Lone(trial, cell, np.zeros((0, *2 * self._functions.shape[:1])))
        parts = fitted, self.precision, vectors, self._per_score
        found[trial, ..., cell], lone = _by_eigenvectors(*(p[trial, ..., cell] for p in parts))
        return found, _Lone(trial, cell, lone)


def _by_polynomial(hat: Array, vectors: Array, leverage: float) -> Array:
    """`Weighted._corrected` for the cells with at most this leverage."""
    if hat.shape[1] == 1:  # with one visit the matrices are numbers
        return np.asarray(vectors / np.sqrt(1 - np.minimum(hat, leverage)))
    *lower, highest = _polynomial(min(limit for limit in _DEGREES if limit >= leverage))
    found = highest * vectors
    for coefficient in reversed(lower):
        found = each_times(hat, found)
        found += coefficient * vectors
    return np.asarray(found)


def _by_eigenvectors(
    fitted: Array, precision: Array, vectors: Array, per_score: Array
) -> tuple[Array, Array]:
    """`Weighted._corrected` for any leverage. The first axis of each array is cells."""
    seen = np.einsum("uvv->uv", precision) > 0
    root = np.linalg.cholesky(precision + ~seen[..., None] * np.eye(seen.shape[1]))
    whitening = root.swapaxes(1, 2) * seen[:, None]
    leverages = Leverages(whitening @ fitted @ whitening.swapaxes(1, 2))
    corrected = leverages.corrected(whitening @ vectors.swapaxes(1, 2))
    lone = leverages.lone_covariance(whitening @ per_score.swapaxes(1, 2))
    return np.linalg.solve(root.swapaxes(1, 2), corrected).swapaxes(1, 2), lone


def across_looks(
    looks: Sequence[Weighted], effects: Array, residuals: Array
) -> tuple[RobustEstimates, Array]:
    """The last look's estimates, and the covariance as trials by (looks, arms) twice."""
    estimates, last = looks[-1].estimates(effects, residuals)
    scores = np.concatenate([*(look.scores(residuals) for look in looks[:-1]), last], axis=1)
    shape = len(looks), effects.shape[1]
    return estimates, (scores @ scores.swapaxes(1, 2)).reshape(-1, *shape, *shape)


def joined(parts: Sequence[_SomeEstimates]) -> _SomeEstimates:
    """The estimates of several groups of trials as one."""
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    return type(parts[0])(*map(np.concatenate, fields))
