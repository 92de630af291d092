"""Arm effects with the covariance and degrees of freedom of Kenward and Roger (1997).

The method does not depend on the basis in which the covariance ``V`` is linear. Taking ``V``
itself in place of the identity leaves only terms in ``Z' V^-1 Z`` and ``Z' V^-1 X``, so no matrix
of rows by rows is formed. The information about the components is the expected one, as in the R
package pbkrtest.
"""

from dataclasses import dataclass

import numpy as np

from seqmixed.model.moments import Components, Moments
from seqmixed.model.reml import Surface, cholesky
from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arm effects in a batch of trials.

    ``cov`` is their generalised least squares covariance and ``adjusted`` Kenward and Roger's.
    ``slopes`` holds the derivative of ``cov`` by each variance parameter, and ``uncertainty`` the
    covariance of those parameters. ``identified`` is false where the data cannot tell them apart.
    """

    effects: Array
    cov: Array
    adjusted: Array
    slopes: Array
    uncertainty: Array
    identified: Array

    @classmethod
    def exact(cls, effects: Array, cov: Array) -> "Estimates":
        """Effects whose covariance is known, or taken as known."""
        none = np.zeros((len(cov), 1, 1))
        return cls(effects, cov, cov, cov[:, None], none, np.ones(len(cov), bool))

    def standard_errors(self, contrasts: Array) -> tuple[Array, Array]:
        """The adjusted standard error and the degrees of freedom of each contrast."""
        relative = variances(contrasts, self.slopes) / variances(contrasts, self.cov)[:, None]
        spread = np.einsum("trm,trs,tsm->tm", relative, self.uncertainty, relative)
        with np.errstate(divide="ignore"):
            return np.sqrt(variances(contrasts, self.adjusted)), 2 / np.maximum(spread, 0)

    def joint_test(self, contrasts: Array) -> tuple[Array, Array]:
        """The F statistic of independent contrasts, and its denominator degrees of freedom."""
        q = len(contrasts)
        values = self.effects @ contrasts.T
        solved = np.linalg.solve(contrasts @ self.adjusted @ contrasts.T, values[..., None])
        wald = np.einsum("tm,tm->t", values, solved[..., 0]) / q
        inverse = np.linalg.inv(contrasts @ self.cov @ contrasts.T)
        relative = inverse[:, None] @ contrasts @ self.slopes @ contrasts.T
        a1 = np.einsum("trii,trs,tsjj->t", relative, self.uncertainty, relative)
        a2 = np.einsum("trij,trs,tsji->t", relative, self.uncertainty, relative)
        with np.errstate(all="ignore"):
            g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
            b = (a1 + 6 * a2) / (2 * q) / (3 * q + 2 * (1 - g))
            ratio = ((1 - a2 / q) / (1 - (q - g) * b)) ** 2 * (1 + g * b) / (1 - (q + 2 - g) * b)
            df = 4 + (q + 2) / (ratio - 1)
            factor = df * (1 - a2 / q) / (df - 2)
            # Where the F test is exact the formulas reduce to this, but by way of 0 / 0 at small
            # df; it also serves where the moments they match do not exist.
            plain = (np.abs(a1 - q * a2) <= 1e-8 * a1) | ~((df > 2) & (factor > 0))
            return wald * np.where(plain, 1, factor), np.where(plain, 2 * q / np.abs(a2), df)


def variances(contrasts: Array, cov: Array) -> Array:
    """The variance of each contrast."""
    return ((contrasts @ cov) * contrasts).sum(axis=-1)


def estimate(moments: Moments, components: Components, rows: Array) -> Estimates:
    """Estimates of ``rows @ coefficients`` when the components were estimated by REML."""
    pieces = _random_effects if moments.root.shape[1] else _strata
    transform, parts, uncertainty, correction, identified = pieces(moments, components)
    # With D' V^-1 D = L L', the last row of the inverse of L is proportional to (-beta, 1).
    effects = -(transform[:, -1, :-1] / transform[:, -1, -1:]) @ rows.T
    white = rows @ transform[:, :-1, :-1].swapaxes(1, 2)
    back = white.swapaxes(1, 2)
    weighted = (uncertainty @ parts.reshape(*parts.shape[:2], -1)).reshape(parts.shape)
    correction = correction - (parts @ weighted).sum(axis=1)
    cov = white @ back
    slopes = white[:, None] @ parts @ back[:, None]
    return Estimates(
        effects, cov, cov + 2 * white @ correction @ back, slopes, uncertainty, identified
    )


def _invert(information: Array) -> tuple[Array, Array]:
    """A generalised inverse, and whether it is the true one."""
    diagonal = np.einsum("trr->tr", information)
    unit = 1 / np.sqrt(np.where(diagonal > 1e-12, diagonal, np.inf))
    scaling = unit[:, :, None] * unit[:, None]
    values, vectors = np.linalg.eigh(information * scaling)
    kept = values > 1e-9
    inverse = vectors / np.where(kept, values, np.inf)[:, None] @ vectors.swapaxes(1, 2)
    return inverse * scaling, np.asarray(kept.all(axis=1))


def _pair_traces(parts: Array) -> Array:
    flat = parts.reshape(*parts.shape[:2], -1)
    return flat @ flat.swapaxes(1, 2)


def basis(psi: Array) -> Array:
    """Symmetric directions that span ``psi``, scaled so that each carries like information."""
    values, vectors = np.linalg.eigh(psi)
    unit = vectors * np.sqrt(1 + np.maximum(values, 0))[:, None]
    i, j = np.tril_indices(psi.shape[1])
    half = np.einsum("tar,tbr->trab", unit[:, :, i], unit[:, :, j])
    return half + half.swapaxes(2, 3)


def _random_effects(moments: Moments, components: Components) -> tuple[Array, ...]:
    surface, directions = Surface(moments, components.psi), basis(components.psi)
    parts = surface.projected(directions)[:, :, :-1, :-1]
    trials, size, columns = parts.shape[:3]
    information = np.empty((trials, size + 1, size + 1))
    information[:, :-1, :-1] = surface.double_trace(directions) + _pair_traces(parts)
    mixed = np.einsum("tab,trab->tr", surface.trace(), directions)
    information[:, :-1, -1] = information[:, -1, :-1] = mixed
    information[:, -1, -1] = surface.df
    uncertainty, identified = _invert(information / 2)
    weighted = np.einsum("trs,tscd->trcd", uncertainty[:, :-1, :-1], directions)
    middle = np.einsum("trab,trcd->tadbc", directions, weighted)
    q = components.psi.shape[1]
    middle = middle.reshape(trials, q * q, q * q) @ surface.a.reshape(trials, q * q, -1)
    b = surface.b[:, :, :-1]
    moved = np.einsum("tadg,tdpg->tapg", middle.reshape(surface.a.shape), b)
    correction = (b @ moved.swapaxes(2, 3)).sum(axis=1)
    # V's own direction has P = I, so its terms of the first sum equal those of the second.
    identity = np.broadcast_to(np.eye(columns), (trials, 1, columns, columns))
    parts = np.concatenate([parts, identity], axis=1)
    own = np.concatenate([2 * uncertainty[:, -1, :-1], uncertainty[:, -1, -1:]], axis=1)
    correction += np.einsum("tr,trij->tij", own, parts)
    transform = surface.transform * np.sqrt(components.scale)[:, :, None]
    return transform, parts, uncertainty, correction, identified


def _strata(moments: Moments, components: Components) -> tuple[Array, ...]:
    transform = np.linalg.inv(cholesky(moments.precision(components)))
    fixed = transform[:, None, :-1, :-1]
    scaled = moments.within[:, :, :-1, :-1] / components.scale[:, :, None, None]
    parts = fixed @ scaled @ fixed.swapaxes(2, 3)
    own = moments.rows - 2 * np.einsum("tsii->ts", parts)
    uncertainty, identified = _invert(
        (_pair_traces(parts) + own[:, None] * np.eye(own.shape[1])) / 2
    )
    return transform, parts, uncertainty, np.einsum("tss,tsij->tij", uncertainty, parts), identified
