"""Standard errors and degrees of freedom of Kenward and Roger (1997) for a marginal model.

This is the linear form, which leaves second derivatives out of the adjustment, with the observed
information of the covariance parameters: SAS's ``DDFM=KR(LINEAR)``. The notation is that of
`seqmixed.model.marginal.likelihood`.
"""

import numpy as np

from seqmixed.model.estimates import Estimates
from seqmixed.model.marginal.blocks import Block
from seqmixed.model.marginal.covariance import Covariance
from seqmixed.model.marginal.likelihood import Slopes, Solution, summed_products, sums_first, times
from seqmixed.model.marginal.structures import cholesky
from seqmixed.result import Array

_FLAT = 1e-9  # information, as a share of what it would be with no coefficients to estimate


class Adjustment:
    """What the inference on any combination of the coefficients needs, by trial.

    ``observed`` is False for a planned trial, which has only the expected information.
    """

    def __init__(
        self,
        blocks: list[Block],
        covariance: Covariance,
        solution: Solution,
        slopes: Slopes,
        observed: bool = True,
    ) -> None:
        self.beta, self.root, self.first = solution.beta, solution.root, slopes.first
        self.flat = _flat_directions(slopes)
        self.uncertainty = _uncertainty(slopes, self.flat, observed)
        by_parameter = self.first.reshape(*self.first.shape[:2], -1)
        mixed = (self.uncertainty @ by_parameter).reshape(self.first.shape)
        self.correction = -summed_products(self.first, mixed)
        parts = zip(blocks, solution.inverses, slopes.whitened, slopes.directions, strict=True)
        for block, w, a, e in parts:
            own = covariance.span(block)
            middle = _middle(e, w, self.uncertainty[:, own, own])
            self.correction += summed_products(a, times(middle, a))[:, :-1, :-1]

    def estimates(self, rows: Array) -> Estimates:
        """The estimates of ``rows @ beta``."""
        white = rows @ self.root.swapaxes(1, 2)
        back = white.swapaxes(1, 2)
        cov, derivatives = white @ back, white[:, None] @ self.first @ back[:, None]
        adjusted = cov + 2 * white @ self.correction @ back
        variances = np.maximum(np.einsum("taa->ta", cov), 1e-300)
        drift = np.abs(self.flat @ np.einsum("traa->tra", derivatives)) / variances[:, None]
        return Estimates(
            (rows @ self.beta[..., None])[..., 0],
            cov,
            adjusted,
            derivatives,
            self.uncertainty,
            np.asarray(~self.flat.any(axis=(1, 2))),
            drift.max(axis=(1, 2), initial=0) < 1e-3,
        )


def _flat_directions(slopes: Slopes) -> Array:
    """Trials, directions, parameters: rows that span what the data say nothing about, or zeros."""
    used = slopes.size > 0
    unit = used / np.sqrt(np.where(used, slopes.size, 1))
    identity = np.eye(unit.shape[1])
    scaled = slopes.expected * unit[:, :, None] * unit[:, None] + identity * ~used[:, None]
    flat = np.zeros(scaled.shape)
    doubtful = np.isnan(cholesky(scaled - _FLAT * identity)[:, 0, 0])
    if doubtful.any():
        values, vectors = np.linalg.eigh(scaled[doubtful])
        flat[doubtful] = vectors.swapaxes(1, 2) * (values < _FLAT)[..., None] * unit[doubtful, None]
    return flat


def _uncertainty(slopes: Slopes, flat: Array, observed: bool) -> Array:
    """The covariance of the parameters, with each flat direction pinned down."""
    information, size = slopes.expected, slopes.size
    if observed:
        information, size = slopes.hessian, size + slopes.bend
    pins = flat * slopes.size[:, None]
    unit = 1 / np.sqrt(np.where(size > 0, size, 1))
    scaling = unit[:, :, None] * unit[:, None]
    scaled = (information + pins.swapaxes(1, 2) @ pins) * scaling
    doubtful = np.isnan(cholesky(scaled - _FLAT * np.eye(unit.shape[1]))[:, 0, 0])
    inverse = np.empty(scaled.shape)
    inverse[~doubtful] = np.linalg.inv(scaled[~doubtful])
    if doubtful.any():
        values, vectors = np.linalg.eigh(scaled[doubtful])
        kept = np.where(values > _FLAT, values, np.inf)
        inverse[doubtful] = vectors / kept[:, None] @ vectors.swapaxes(1, 2)
    return 2 * inverse * scaling


def _middle(e: Array, w: Array, uncertainty: Array) -> Array:
    """For each pattern, the sum over ``r`` and ``s`` of ``uncertainty[r, s] E_r W E_s``."""
    trials, schedules, parameters, rows, _ = e.shape
    flat = e.reshape(trials, schedules, parameters, -1)
    mixed = uncertainty[:, None] @ flat
    if not sums_first(e):
        return np.asarray((e @ w[:, :, None] @ mixed.reshape(e.shape)).sum(axis=2))
    outer = (flat.swapaxes(2, 3) @ mixed).reshape(trials, rows, rows, rows, rows).swapaxes(2, 3)
    pairs = rows * rows
    return (w.reshape(trials, -1, pairs) @ outer.reshape(trials, pairs, pairs)).reshape(w.shape)
