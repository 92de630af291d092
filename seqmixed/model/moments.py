"""Per-subject cross-products, which are all that REML needs of the data.

With ``D = [X y]`` and ``Z = Q R`` for one subject, the data enter only through ``R``, ``U = Q'D``
and the within-subject remainder ``W = D'D - U'U``. With ``psi`` the covariance of the random
effects relative to the residual variance,

    D' V^-1 D = W + sum U' (I + R psi R')^-1 U,

a sum of positive terms, accurate however large or singular ``psi`` is. Every array has a leading
axis of trials and a last axis of subjects, so that the small matrices are handled elementwise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqmixed.result import Array


class Components(NamedTuple):
    """Variance components: residual variances by stratum, and ``psi``."""

    scale: Array
    psi: Array


class Whitened(NamedTuple):
    """``R`` and ``U`` times the inverse root of ``I + R psi R'``, with what follows from them."""

    root: Array
    between: Array
    products: Array  # D' V^-1 D, relative to the residual variance
    log_determinant: Array


@dataclass(frozen=True, eq=False)
class Moments:
    """``R``, ``U`` and ``W`` for a batch of trials.

    ``weight`` is the number of subjects that each stands for. ``within`` and ``rows`` are by
    stratum of residual variance; with random effects there is one stratum.
    """

    root: Array
    between: Array
    weight: Array
    within: Array
    rows: Array

    @classmethod
    def from_products(
        cls, zz: Array, zd: Array, dd: Array, weight: Array, rows: Array
    ) -> "Moments":
        """From ``Z'Z`` and ``Z'D`` by subject and ``D'D`` by stratum."""
        lower = _cholesky(zz, tolerance=1e-11)
        between = _forward(lower, zd)
        weight = np.broadcast_to(weight, (len(zd), zd.shape[-1]))
        return cls(lower.swapaxes(1, 2), between, weight, dd - gram(between)[:, None], rows)

    @classmethod
    def from_visits(
        cls, seen: Array, z: Array, d: Array, weight: Array, stratum: Array | None, strata: int
    ) -> "Moments":
        """From subjects on one grid of visits.

        ``seen`` is trials by visits by subjects; ``z`` and ``d`` have an axis of columns after
        the first. ``d`` is already scaled by the root of any weight.
        """
        d = d * seen[:, None]
        zz = np.einsum("...avg,...bvg->...abg", z * seen[:, None], z)
        zd = np.einsum("...avg,...pvg->...apg", z, d)
        flat = d.reshape(*d.shape[:2], -1)
        visits = seen.sum(axis=1) * weight
        if stratum is None:
            dd, rows = (flat @ flat.swapaxes(1, 2))[:, None], visits.sum(axis=1)[:, None]
        else:
            member = stratum[..., None, :] == np.arange(strata)[:, None]
            parts = (d[:, None] * member[..., None, None, :]).reshape(
                len(d), strata, d.shape[1], -1
            )
            dd, rows = parts @ flat.swapaxes(1, 2)[:, None], (visits[:, None] * member).sum(axis=2)
        return cls.from_products(zz, zd, dd, weight, rows)

    def take(self, trials: Array) -> "Moments":
        """The moments of some of the trials."""
        return Moments(*(part[trials] for part in vars(self).values()))

    @property
    def residual_df(self) -> Array:
        """Rows less fixed-effects columns."""
        return self.rows.sum(axis=1) - (self.within.shape[-1] - 1)

    def whiten(self, psi: Array) -> Whitened:
        """Weigh every subject's cross-products by the inverse of its covariance."""
        inner = np.einsum("tacg,tbcg->tabg", psi[:, None] @ self.root, self.root)
        diagonal = np.einsum("taag->tag", inner)
        diagonal += 1
        lower = _cholesky(inner)
        between = _forward(lower, self.between)
        pivots = np.einsum("taag->tag", lower).prod(axis=1)
        log_determinant = 2 * np.einsum("tg,tg->t", np.log(pivots), self.weight)
        products = self.within[:, 0] + gram(between)
        return Whitened(_forward(lower, self.root), between, products, log_determinant)

    def precision(self, components: Components) -> Array:
        """``D' V^-1 D`` at these components."""
        if self.root.shape[1]:
            return self.whiten(components.psi).products / components.scale[:, :, None]
        return (self.within / components.scale[:, :, None, None]).sum(axis=1)

    def generalised(self, components: Components, rows: Array) -> tuple[Array, Array]:
        """Generalised least squares estimates of ``rows @ coefficients``, and their covariance.

        A column that these data leave empty, such as a site that opened later, does no harm.
        """
        products = self.precision(components)
        weights = rows @ np.linalg.pinv(products[:, :-1, :-1], 1e-13, hermitian=True)
        return (weights @ products[:, :-1, -1:])[..., 0], weights @ rows.T


def gram(between: Array) -> Array:
    """The sum over subjects of ``U'U``."""
    return (between @ between.swapaxes(2, 3)).sum(axis=1)


def _cholesky(matrix: Array, tolerance: float = 0.0) -> Array:
    """Lower factors along axes 1 and 2. A pivot below ``tolerance`` gives a zero column."""
    lower = np.zeros(matrix.shape)
    for j in range(matrix.shape[1]):
        column = matrix[:, j:, j]
        for k in range(j):
            column = column - lower[:, j:, k] * lower[:, j, None, k]
        pivot = np.where(column[:, 0] > tolerance * matrix[:, j, j], column[:, 0], np.inf)
        lower[:, j:, j] = column / np.sqrt(pivot)[:, None]
    return lower


def _forward(lower: Array, right: Array) -> Array:
    """Solve with a factor from `_cholesky`."""
    solution = np.empty(right.shape)
    for j in range(lower.shape[1]):
        rest = right[:, j]
        for k in range(j):
            rest = rest - lower[:, j, None, k] * solution[:, k]
        pivot = lower[:, j, None, j]
        np.multiply(rest, 1 / np.where(pivot > 0, pivot, np.inf), out=solution[:, j])
    return solution
