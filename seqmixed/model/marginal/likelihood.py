"""The restricted likelihood and its derivatives, as sums over patterns of visits.

``W`` is the inverse of a pattern's covariance, with zeros for the visits not seen, and ``E_r`` the
covariance's derivative by parameter ``r``. With ``X' W X = L L'`` over all subjects, subject ``i``
has ``A_i = W X_i L^-T`` and ``u_i = W (y_i - X_i beta)``. A pattern of ``m`` subjects has
``S = sum(A A' + u u')``. The deviance, minus twice the restricted log-likelihood, then has

    gradient_r = sum tr(E_r (m W - S))
    hessian_rs = sum tr(E_r W E_s (2 S - m W)) - tr(M_r M_s) - 2 b_r' b_s + sum tr(E_rs (m W - S))

where ``M_r = sum A' E_r A`` and ``b_r = sum A' E_r u``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqmixed.model.marginal.blocks import Block
from seqmixed.model.marginal.covariance import Covariance
from seqmixed.model.marginal.structures import cholesky
from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class Solution:
    """Generalised least squares at a given covariance, by trial.

    ``deviance`` lacks its constant, and is infinite where the covariance is not positive definite.
    ``least`` is the smallest variance of a row given the subject's earlier rows. ``root`` is
    ``L^-1``. ``inverses`` (``W``) and ``weighted`` (``W`` times the data) are by block.
    """

    deviance: Array
    least: Array
    beta: Array
    root: Array
    inverses: list[Array]
    weighted: list[Array]

    def take(self, trials: Array) -> "Solution":
        """The solution of some trials, whose numbers rise."""
        if len(trials) == len(self.deviance):
            return self
        arrays = (part[trials] for part in (self.deviance, self.least, self.beta, self.root))
        deviance, least, beta, root = arrays
        inverses, weighted = ([a[trials] for a in part] for part in (self.inverses, self.weighted))
        return Solution(deviance, least, beta, root, inverses, weighted)

    def put(self, trials: Array, other: "Solution") -> None:
        """Overwrite the solution of some of the trials."""
        for mine, theirs in zip(self._arrays(), other._arrays(), strict=True):
            mine[trials] = theirs

    def _arrays(self) -> list[Array]:
        return [self.deviance, self.least, self.beta, self.root, *self.inverses, *self.weighted]

    def effects(self, rows: Array) -> tuple[Array, Array]:
        """The estimates of ``rows @ beta``, and their covariance."""
        white = rows @ self.root.swapaxes(1, 2)
        return (rows @ self.beta[..., None])[..., 0], white @ white.swapaxes(1, 2)


def padded(matrix: Array, seen: Array) -> Array:
    """Each pattern's covariance, with the identity's rows and columns for the visits not seen."""
    return np.where(seen[..., :, None] & seen[..., None, :], matrix, np.eye(seen.shape[-1]))


def times(matrices: Array, data: Array) -> Array:
    """Each pattern's matrix times the data of each of its subjects."""
    return (matrices @ data.reshape(*data.shape[:3], -1)).reshape(data.shape)


def summed_products(left: Array, right: Array) -> Array:
    """By trial, the sum over all subjects of ``left' right``."""
    shape = len(left), -1, left.shape[-1]
    return left.reshape(shape).swapaxes(1, 2) @ right.reshape(shape)


def _inverse_factors(matrices: Array) -> tuple[Array, Array]:
    """The inverses of Cholesky factors, and the factors' squared diagonals (NaN for none)."""
    factor = cholesky(matrices)
    pivots = np.einsum("...aa->...a", factor) ** 2
    factor[~(pivots > 1e-200).all(axis=-1)] = np.eye(factor.shape[-1])
    if factor[..., 0, 0].size < 5 * factor.shape[-1]:
        return np.linalg.inv(factor), pivots
    inverse = np.zeros_like(factor)  # for many small matrices, substitution is faster
    for row in range(factor.shape[-1]):
        known = np.einsum("...a,...ab->...b", factor[..., row, :row], inverse[..., :row, :row])
        inverse[..., row, :row], inverse[..., row, row] = -known, 1
        inverse[..., row, : row + 1] /= factor[..., row, row, None]
    return inverse, pivots


@np.errstate(all="ignore")
def solve(blocks: list[Block], matrices: list[Array]) -> Solution:
    """Generalised least squares, given the covariance of each block's schedules."""
    trials, columns = len(matrices[0]), blocks[0].data.shape[-1]
    products = np.zeros((trials, columns, columns))  # of [X y], weighted by W
    deviance, least = np.zeros(trials), np.full(trials, np.inf)
    inverses, weighted = [], []
    for block, matrix in zip(blocks, matrices, strict=True):
        root, pivots = _inverse_factors(padded(matrix, block.seen))
        root *= block.seen[..., None, :]
        inverses.append(root.swapaxes(2, 3) @ root)
        weighted.append(times(inverses[-1], block.data))
        products += summed_products(block.data, weighted[-1])
        products[:, -1, -1] += ((root @ block.scatter) ** 2).sum(axis=(1, 2, 3))
        deviance += (block.count * np.log(pivots).sum(axis=2)).sum(axis=1)
        least = np.minimum(least, pivots.min(axis=(1, 2)))
    diagonal = np.einsum("taa->ta", products)[:, :-1]  # a view
    diagonal[diagonal == 0] = 1  # an empty column of X gets the coefficient 0
    root, pivots = _inverse_factors(products[:, :-1, :-1])
    half = root @ products[:, :-1, -1:]
    deviance += np.log(pivots).sum(axis=1) + products[:, -1, -1] - (half**2).sum(axis=(1, 2))
    beta = (root.swapaxes(1, 2) @ half)[..., 0]
    deviance[~np.isfinite(deviance)] = np.inf
    return Solution(deviance, least, beta, root, inverses, weighted)


class Slopes(NamedTuple):
    """The deviance's derivatives, by trial and by the parameters of all strata.

    ``expected`` is the expectation of ``hessian``. ``size`` is what its diagonal would be with no
    coefficients to estimate, and ``bend`` the size of the diagonal's second-derivative term.
    ``first`` holds each ``M_r``. By block, ``whitened`` is ``A`` with ``u`` as a last column, and
    ``directions`` is ``E``.
    """

    gradient: Array
    hessian: Array
    expected: Array
    size: Array
    bend: Array
    first: Array
    whitened: list[Array]
    directions: list[Array]


def differentiate(blocks: list[Block], covariance: Covariance, solution: Solution) -> Slopes:
    """The derivatives at the ``covariance`` that gave ``solution``."""
    (trials, fixed), count = solution.beta.shape, covariance.strata * covariance.size
    transform = np.zeros((trials, fixed + 1, fixed + 1))
    transform[:, :-1, :-1] = solution.root.swapaxes(1, 2)
    transform[:, :-1, -1], transform[:, -1, -1] = -solution.beta, 1
    gradient, forms = np.zeros((trials, count)), np.zeros((trials, count, fixed + 1, fixed + 1))
    traces, curvature = np.zeros((3, trials, count, count)), np.zeros((trials, count, count))
    whitened, directions = [], []
    for block, w, weighted in zip(blocks, solution.inverses, solution.weighted, strict=True):
        a = (weighted.reshape(trials, -1, fixed + 1) @ transform).reshape(weighted.shape)
        e, own, sums = covariance.derivatives(block), covariance.span(block), _sums(block, w, a)
        by_entry = sums[0] - sums[1] - sums[2]
        if block.shared:
            by_entry = by_entry.sum(axis=1, keepdims=True)
        gradient[:, own] += np.einsum("tlrab,tlab->tr", e, by_entry)
        curvature[:, own, own] += covariance.curvature(block, by_entry)
        traces[:, :, own, own] += _pair_traces(e, w, sums)
        forms[:, own] += _quadratic_forms(e, a)
        whitened.append(a)
        directions.append(e)
    first, b = np.ascontiguousarray(forms[:, :, :-1, :-1]), forms[:, :, :-1, -1]
    flat = first.reshape(trials, count, -1)
    expected = traces[0] - 2 * traces[1] + flat @ flat.swapaxes(1, 2)
    hessian = 2 * (traces[2] - b @ b.swapaxes(1, 2)) - expected + curvature
    size, bend = np.einsum("trr->tr", traces[0]), np.abs(np.einsum("trr->tr", curvature))
    return Slopes(gradient, hessian, expected, size, bend, first, whitened, directions)


def _sums(block: Block, w: Array, a: Array) -> Array:
    """For each pattern ``m W``, the sum of ``A A'``, and the sum of ``u u'``."""
    wide = a.reshape(*a.shape[:3], -1)
    u = np.ascontiguousarray(a[..., -1])
    sums = np.empty((3, *w.shape))
    sums[0] = block.count[..., None, None] * w
    sums[2] = u @ u.swapaxes(2, 3)
    sums[1] = wide @ wide.swapaxes(2, 3) - sums[2]
    if block.scatter.size:
        spare = w @ block.scatter
        sums[2] += spare @ spare.swapaxes(2, 3)
    return sums


def sums_first(e: Array) -> bool:
    """Whether to sum over patterns for every pair of visits, and only then apply each ``E_r``.

    That is faster for many parameters, but loses more digits to strong correlations.
    """
    _, schedules, parameters, rows, _ = e.shape
    return bool(schedules == 1 and parameters > max(rows, 8))


def _pair_traces(e: Array, w: Array, sums: Array) -> Array:
    """``tr(E_r W E_s B)`` summed over the patterns, for each ``B`` in ``sums``."""
    trials, _, parameters, rows, _ = e.shape
    if sums_first(e):
        flat, pairs = e.reshape(trials, parameters, -1), rows * rows
        outer = sums.reshape(len(sums), trials, -1, pairs).swapaxes(2, 3) @ w.reshape(
            trials, -1, pairs
        )
        outer = outer.reshape(len(sums), trials, rows, rows, rows, rows).swapaxes(3, 4)
        return flat @ outer.reshape(len(sums), trials, pairs, pairs) @ flat.swapaxes(1, 2)
    by_parameter = e.swapaxes(1, 2)
    left = (by_parameter @ w[:, None]).reshape(trials, parameters, -1)
    right = ((part[:, None] @ by_parameter).reshape(left.shape) for part in sums)
    return np.array([left @ part.swapaxes(1, 2) for part in right])


def _quadratic_forms(e: Array, a: Array) -> Array:
    """``a' E_r a`` summed over the subjects, for each parameter."""
    (trials, _, parameters, rows, _), columns = e.shape, a.shape[-1]
    if not sums_first(e):
        forms = [summed_products(a, times(e[:, :, r], a)) for r in range(parameters)]
        return np.stack(forms, axis=1)
    wide = a.swapaxes(2, 3).reshape(trials, -1, rows * columns)
    outer = (wide.swapaxes(1, 2) @ wide).reshape(trials, rows, columns, rows, columns)
    outer = outer.swapaxes(2, 3).reshape(trials, rows * rows, -1)
    return (e.reshape(trials, parameters, -1) @ outer).reshape(trials, -1, columns, columns)
