"""Arm effects with the covariance and degrees of freedom of Kenward and Roger (1997).

Every term is a sum over subjects of matrices the size of the random effects, so no matrix of rows
by rows is formed. The covariance is taken as linear in its parameters and their information as
the expected one, as in the R package pbkrtest. The axes are named as in `moments`.
"""

import numpy as np

from seqmixed.model.estimates import Estimates
from seqmixed.model.random_coefficients.moments import Components, Moments, Whitened, forward
from seqmixed.model.random_coefficients.reml import cholesky
from seqmixed.result import Array


def estimate(moments: Moments, components: Components, rows: Array) -> Estimates:
    """Estimates of ``rows @ coefficients`` when the components were estimated by REML."""
    # With D' V^-1 D = L L', the last row of the inverse of L is proportional to (-beta, 1), and
    # its other rows turn X into columns for which X' V^-1 X is the identity.
    whitened = moments.whiten(components.psi)
    transform = np.linalg.inv(cholesky(moments.precision(components, whitened)))
    coefficients = -transform[:, -1, :-1] / transform[:, -1, -1:]
    effects = coefficients @ rows.T
    fixed = transform[:, :-1, :-1]
    first, second, traces = _sums(moments, components, whitened, fixed)
    trials, size = first.shape[:2]
    flat = first.reshape(trials, size, -1)
    # Twice the expected REML information. Where X' V^-1 X is the identity, `first` and `second`
    # are Kenward and Roger's -P and Q, and `uncertainty` is their W.
    information = traces - 2 * np.einsum("trisi->trs", second) + flat @ flat.swapaxes(1, 2)
    uncertainty, blind = _invert(information / 2, np.einsum("trr->tr", traces))
    # Their adjustment: the sum over r and s of W_rs (Q_rs - P_r P_s).
    correction = np.einsum("trs,trisj->tij", uncertainty, second)
    correction -= (first @ (uncertainty @ flat).reshape(first.shape)).sum(axis=1)
    white = rows @ fixed.swapaxes(1, 2)  # trials by arms by columns
    back = white.swapaxes(1, 2)
    cov = white @ back
    derivatives = white[:, None] @ first @ back[:, None]  # trials, parameters, arms, arms
    adjusted = cov + 2 * white @ correction @ back
    # How far each arm's variance moves, relative to itself, along directions without information.
    drift = np.abs(blind @ np.einsum("traa->tra", derivatives)) / np.einsum("taa->ta", cov)[:, None]
    identified = np.asarray(~blind.any(axis=(1, 2)))
    determined = drift.max(axis=(1, 2)) < 1e-4
    return Estimates(effects, cov, adjusted, derivatives, uncertainty, identified, determined)


def basis(psi: Array) -> Array:
    """Symmetric directions that span ``psi``, scaled so that each carries like information."""
    values, vectors = np.linalg.eigh(psi)
    unit = vectors * np.sqrt(1 + np.maximum(values, 0))[:, None]
    i, j = np.tril_indices(psi.shape[1])
    half = np.einsum("tar,tbr->trab", unit[:, :, i], unit[:, :, j])
    return half + half.swapaxes(2, 3)


def _sums(
    moments: Moments, components: Components, whitened: Whitened, fixed: Array
) -> tuple[Array, Array, Array]:
    """``X' H X`` for each parameter, and ``X' H H X`` and ``tr(H H)`` for each pair.

    ``H`` is the derivative of ``V`` once ``V`` has been turned into the identity. The parameters
    are the directions of `basis`, then the logarithm of each residual variance.
    """
    trials, q, _, units = moments.root.shape
    columns = fixed.shape[1]
    directions, strata = basis(components.psi), components.scale.shape[1]
    size = directions.shape[1] + strata
    first, traces = np.zeros((trials, size, columns, columns)), np.zeros((trials, size, size))
    second = np.zeros((trials, size, columns, size, columns))
    if q:  # between subjects
        root = whitened.root
        own = forward(whitened.factor, moments.rank[:, :, None] * np.eye(q)[:, :, None])
        h = np.empty((trials, size, q, q, units))  # H within the span of each unit's Z
        h[:, :-1] = np.einsum("tracg,tbcg->trabg", directions[:, :, None] @ root[:, None], root)
        h[:, -1] = np.einsum("tacg,tbcg->tabg", own, own)
        to_white = fixed / np.sqrt(components.scale)[:, :, None]
        first, second = whitened.quadratic_forms(h, to_white)
        weighted = (h * moments.weight[:, None, None, None]).reshape(trials, size, -1)
        traces += weighted @ h.reshape(trials, size, -1).swapaxes(1, 2)
    for stratum, r in enumerate(range(size - strata, size)):  # within them H is the identity
        within = moments.within[:, stratum, :-1, :-1] / components.scale[:, stratum, None, None]
        within = fixed @ within @ fixed.swapaxes(1, 2)
        first[:, r] += within
        second[:, r, :, r] += within
        traces[:, r, r] += moments.within_rows[:, stratum]
    return first, second, traces


def _invert(information: Array, size: Array) -> tuple[Array, Array]:
    """A generalised inverse, and rows that span the directions without information.

    ``size`` is what each parameter's information would be with no fixed effects to estimate.
    Against that, rounding error cannot pass for information.
    """
    unit = 1 / np.sqrt(np.where(size > 0, size, 1))
    scaling = unit[:, :, None] * unit[:, None]
    values, vectors = np.linalg.eigh(information * scaling)
    kept = values > 1e-11
    inverse = vectors / np.where(kept, values, np.inf)[:, None] @ vectors.swapaxes(1, 2)
    blind = vectors * ~kept[:, None] * unit[:, :, None]  # trials, parameters, directions
    return inverse * scaling, blind.swapaxes(1, 2)
