"""Per-subject cross-products, which are all that REML needs of the data.

With ``D = [X y]`` and ``Z = Q R`` for one subject, the data enter only through ``R``, ``U = Q'D``
and the within-subject remainder ``W = D'D - U'U``. With ``psi`` the covariance of the random
effects relative to the residual variance,

    D' V^-1 D = W + sum U' (I + R psi R')^-1 U,

a sum of positive terms, accurate however large or singular ``psi`` is. Every array has a leading
axis of trials and a last axis of subjects, so that the small matrices are handled elementwise.

In this package the axes are t for trials, g for units (subjects, or stand-ins for them), a, b and c
for random effects, i, j and p for columns of ``D``, v for visits, and r and s for parameters.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqmixed.result import Array


class Components(NamedTuple):
    """Variance components: residual variances by stratum, and ``psi``."""

    scale: Array
    psi: Array

    def take(self, trials: Array) -> "Components":
        """The components of some of the trials."""
        return Components(self.scale[trials], self.psi[trials])


@dataclass(frozen=True, eq=False)
class Whitened:
    """``R`` and ``U`` times the inverse root of ``I + R psi R'``, with what follows from them."""

    factor: Array  # the root of I + R psi R'
    root: Array
    between: Array
    products: Array  # D' V^-1 D, relative to the residual variance
    log_determinant: Array

    def scores(self, transform: Array) -> tuple[Array, Array]:
        """Products of each unit's ``b = Z' V^-1 D transform'``.

        The first is ``b b'``, with axes t, a, b, g. The second is summed over the units, and not
        over the columns: trials by (a, b) by (i, j).
        """
        b = np.einsum("tcag,tcpg->tapg", self.root, transform[:, None] @ self.between)
        return np.einsum("tapg,tbpg->tabg", b, b), paired(b, b, (0, 1, 3, 2, 4))

    def quadratic_forms(self, h: Array, transform: Array) -> tuple[Array, Array]:
        """Sums over the units of ``x' h_r x`` and ``x' h_r h_s x``, with axes t, r, i, (s,) j.

        ``x`` is the whitened ``X transform'``, and ``h`` has the axes t, r, a, b, g.
        """
        (trials, size), columns = h.shape[:2], transform.shape[1]
        x = transform[:, None] @ self.between[:, :, :-1]  # axes t, a, i, g
        hx = np.einsum("trabg,tbig->triag", h, x).reshape(trials, size * columns, -1)
        first = hx @ x.swapaxes(2, 3).reshape(trials, -1, columns)
        second = hx @ hx.swapaxes(1, 2)
        shape = trials, size, columns
        return first.reshape(*shape, columns), second.reshape(*shape, size, columns)


@dataclass(frozen=True, eq=False)
class Moments:
    """``R``, ``U`` and ``W`` for a batch of trials.

    Strata are those of the residual variance; with random effects there is one.

    Attributes
    ----------
    root, between
        ``R`` and ``U``: trials by random effects by random effects, or columns of ``D``, by units.
    weight
        Trials by units: the number of subjects that each stands for.
    within, rows
        ``W`` as trials by strata by columns by columns, and the rows as trials by strata.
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
        """From ``Z'Z`` and ``Z'D`` by subject and ``D'D`` by stratum. Trials may share ``Z'Z``."""
        lower = cholesky_by_unit(zz, tolerance=1e-11)
        between = forward(lower, zd)
        weight = np.broadcast_to(weight, (len(zd), zd.shape[-1]))
        root = np.broadcast_to(lower.swapaxes(1, 2), (len(zd), *lower.shape[1:]))
        moments = cls(root, between, weight, dd - gram(between)[:, None], rows)
        # With no more visits than random effects nothing is left within subjects, and rounding
        # error must not pass for it: the residual variance may then be estimated at zero.
        moments.within[moments.within_rows < 1e-9 * rows] = 0
        return moments

    @classmethod
    def from_visits(
        cls, seen: Array, z: Array, d: Array, weight: Array, stratum: Array | None, strata: int
    ) -> "Moments":
        """From subjects on one grid of visits.

        ``seen`` is trials by visits by subjects; ``z`` and ``d`` have an axis of columns after
        the first. ``d`` is already scaled by the root of any weight.
        """
        d = d * seen[:, None]
        if z.shape[0] == z.shape[-1] == 1:  # the same for every subject
            common = z[0, :, :, 0]  # random effects by visits
            zz = (common[:, None] * common) @ seen[:, None]
            zd = (common @ d).swapaxes(1, 2)
        else:
            zz = np.einsum("...avg,...bvg->...abg", z * seen[:, None], z)
            zd = np.einsum("...avg,...pvg->...apg", z, d)
        flat = d.reshape(*d.shape[:2], -1)  # trials by columns by rows
        visits = seen.sum(axis=1) * weight  # trials by units
        if stratum is None:
            dd = (flat @ flat.swapaxes(1, 2))[:, None]
            rows = visits.sum(axis=1)[:, None]
        else:
            member = stratum[..., None, :] == np.arange(strata)[:, None]  # trials, strata, units
            own = d[:, None] * member[..., None, None, :]
            dd = own.reshape(len(d), strata, d.shape[1], -1) @ flat.swapaxes(1, 2)[:, None]
            rows = (visits[:, None] * member).sum(axis=2)
        return cls.from_products(zz, zd, dd, weight, rows)

    def take(self, trials: Array) -> "Moments":
        """The moments of some of the trials."""
        return type(self)(*(part[trials] for part in vars(self).values()))

    @property
    def residual_df(self) -> Array:
        """Rows less fixed-effects columns."""
        return self.rows.sum(axis=1) - (self.within.shape[-1] - 1)

    @property
    def rank(self) -> Array:
        """Which rows of each ``R`` are not zero."""
        return np.einsum("taag->tag", self.root) > 0

    @property
    def within_rows(self) -> Array:
        """By stratum, the rows less those that the random effects could fit exactly."""
        return self.rows - np.einsum("tag,tg->t", self.rank, self.weight)[:, None]

    def whiten(self, psi: Array) -> Whitened:
        """Weigh every subject's cross-products by the inverse of its covariance."""
        inner = np.einsum("tacg,tbcg->tabg", psi[:, None] @ self.root, self.root)
        diagonal = np.einsum("taag->tag", inner)
        diagonal += 1  # a view, so `inner` is now I + R psi R'
        lower = cholesky_by_unit(inner)
        pivots = np.einsum("taag->tag", lower).prod(axis=1)
        return self._whitened(lower, 2 * np.einsum("tg,tg->t", np.log(pivots), self.weight))

    def _whitened(self, factor: Array, log_determinant: Array) -> Whitened:
        between = forward(factor, self.between)
        products = self.within[:, 0] + gram(between)
        return Whitened(factor, forward(factor, self.root), between, products, log_determinant)

    def unweighted(self) -> Whitened:
        """`whiten` at a ``psi`` of zero."""
        identity = np.broadcast_to(np.eye(self.root.shape[1])[:, :, None], self.root.shape)
        products = self.within.sum(axis=1) + gram(self.between)
        return Whitened(identity, self.root, self.between, products, np.zeros(len(products)))

    def precision(self, components: Components, whitened: Whitened | None = None) -> Array:
        """``D' V^-1 D`` at these components, from ``whitened`` if that is at hand."""
        if self.root.shape[1]:
            return (whitened or self.whiten(components.psi)).products / components.scale[:, :, None]
        return (self.within / components.scale[:, :, None, None]).sum(axis=1)

    def generalised(
        self, components: Components, rows: Array, full_rank: bool = False
    ) -> tuple[Array, Array]:
        """Generalised least squares estimates of ``rows @ coefficients``, and their covariance.

        Unless ``full_rank`` is promised, a column may be empty, as for a site that opened later.
        """
        products = self.precision(components)
        fixed = products[:, :-1, :-1]
        if full_rank:
            weights = rows @ np.linalg.inv(fixed)
        else:
            weights = rows @ np.linalg.pinv(fixed, 1e-13, hermitian=True)
        return (weights @ products[:, :-1, -1:])[..., 0], weights @ rows.T

    def pooled(self, groups: Array) -> "Moments":
        """With fewer units.

        Each row of ``groups`` lists units that share ``R`` and have ``X`` and weight zero. The
        outcome's scatter in them needs only as many units as ``Z`` has columns.
        """
        q = self.root.shape[1]
        y = self.between[:, :, -1][:, :, groups]  # trials, random effects, groups, members
        scatter = np.einsum("tagu,tbgu->tabg", y, y)
        between = self.between.copy()
        between[:, :, -1, groups[:, :q].T] = cholesky_by_unit(scatter, 1e-13)
        kept = np.delete(np.arange(between.shape[-1]), groups[:, q:])
        root, between, weight = (x.take(kept, axis=-1) for x in (self.root, between, self.weight))
        return Moments(root, between, weight, self.within, self.rows)


def paired(left: Array, right: Array, order: tuple[int, ...]) -> Array:
    """Products of two arrays' entries, summed over the units.

    ``order`` arranges the axes (trials, left's two, right's two) so that two of random effects
    follow the trials. The result is trials by those two by the other two.
    """
    trials, q = left.shape[:2]
    x, y = (part.reshape(trials, -1, part.shape[-1]) for part in (left, right))
    sums = (x @ y.swapaxes(1, 2)).reshape(*left.shape[:3], *right.shape[1:3])
    return sums.transpose(order).reshape(trials, q * q, -1)


def gram(between: Array) -> Array:
    """The sum over subjects of ``U'U``."""
    return (between @ between.swapaxes(2, 3)).sum(axis=1)


def cholesky_by_unit(matrix: Array, tolerance: float = 0.0) -> Array:
    """Lower factors along axes 1 and 2. A pivot below ``tolerance`` gives a zero column."""
    lower = np.zeros(matrix.shape)
    for j in range(matrix.shape[1]):
        column = matrix[:, j:, j]
        for k in range(j):
            column = column - lower[:, j:, k] * lower[:, j, None, k]
        pivot = np.where(column[:, 0] > tolerance * matrix[:, j, j], column[:, 0], np.inf)
        lower[:, j:, j] = column / np.sqrt(pivot)[:, None]
    return lower


def forward(lower: Array, right: Array) -> Array:
    """Solve with a factor from `cholesky_by_unit`."""
    solution = np.empty(right.shape)
    for j in range(lower.shape[1]):
        rest = right[:, j]
        for k in range(j):
            rest = rest - lower[:, j, None, k] * solution[:, k]
        pivot = lower[:, j, None, j]
        np.multiply(rest, 1 / np.where(pivot > 0, pivot, np.inf), out=solution[:, j])
    return solution
