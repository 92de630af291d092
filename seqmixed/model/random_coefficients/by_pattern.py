"""Moments whose units are patterns of visits, for simulations with many subjects to a pattern.

Subjects of one pattern share ``R``, so every sum over them is linear in ``T_ab``, the sum of the
outer products of rows a and b of their ``U``. The axes are named as in `moments`.
"""

from dataclasses import dataclass

import numpy as np

from seqmixed.model.random_coefficients.moments import Moments, Whitened, forward
from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class PatternMoments(Moments):
    """Here ``between`` is ``T``: trials by (a, b, patterns) by columns by columns."""

    @classmethod
    def of(cls, moments: Moments, patterns: int) -> "PatternMoments":
        """From moments whose units come pattern by pattern, equally many to each."""
        trials, q, columns, _ = moments.between.shape
        u = moments.between.reshape(trials, q, columns, patterns, -1).transpose(0, 1, 3, 2, 4)
        u = np.ascontiguousarray(u)  # axes t, a, patterns, i, members
        products = u[:, :, None] @ np.ascontiguousarray(u.swapaxes(3, 4))[:, None]
        return cls(
            root=moments.root[..., :: u.shape[-1]].copy(),
            between=products.reshape(trials, -1, columns, columns),
            weight=moments.weight.reshape(trials, patterns, -1).sum(axis=2),
            within=moments.within,
            rows=moments.rows,
        )

    def unweighted(self) -> Whitened:
        """`whiten` at a ``psi`` of zero."""
        identity = np.broadcast_to(np.eye(self.root.shape[1])[:, :, None], self.root.shape)
        return self._whitened(identity, np.zeros(len(identity)))

    def _whitened(self, factor: Array, log_determinant: Array) -> Whitened:
        identity = np.broadcast_to(np.eye(factor.shape[1])[:, :, None], factor.shape)
        inverse = forward(factor, identity)
        precision = np.einsum("tcag,tcbg->tabg", inverse, inverse)
        products = self.within[:, 0] + _combined(precision[:, None], self.between)[:, 0]
        root = forward(factor, self.root)
        return PatternWhitened(factor, root, self.between, products, log_determinant, inverse)


@dataclass(frozen=True, eq=False)
class PatternWhitened(Whitened):
    """Here ``between`` is still ``T``, and ``inverse`` is that of ``factor``."""

    inverse: Array

    def scores(self, transform: Array) -> tuple[Array, Array]:
        """See `Whitened.scores`."""
        trials, q, _, patterns = self.root.shape
        to_scores = np.einsum("tcag,tcbg->tabg", self.root, self.inverse)  # from the rows of U
        pairs = (
            to_scores[:, :, None, :, None] * to_scores[:, None, :, None]
        )  # axes t, a, b, c, d, g
        metric = (transform.swapaxes(1, 2) @ transform).reshape(trials, -1, 1)
        spread = self.between.reshape(trials, q * q * patterns, -1) @ metric
        outer = np.einsum("tabcdg,tcdg->tabg", pairs, spread.reshape(trials, q, q, patterns))
        sums = _combined(pairs.reshape(trials, q * q, -1), self.between)
        return outer, _transformed(sums, transform).reshape(trials, q * q, -1)

    def quadratic_forms(self, h: Array, transform: Array) -> tuple[Array, Array]:
        """See `Whitened.quadratic_forms`."""
        trials, size = h.shape[:2]
        columns = transform.shape[1]
        transform = np.pad(transform, [(0, 0), (0, 0), (0, 1)])  # which leaves out the outcome
        half = np.einsum("trabg,tbcg->tracg", h, self.inverse)
        once = np.einsum("tcag,trcbg->trabg", self.inverse, half)
        twice = np.einsum("trcag,tscbg->trsabg", half, half).reshape(trials, size * size, -1)
        first = _transformed(_combined(once, self.between), transform)
        second = _transformed(_combined(twice, self.between), transform)
        return first, second.reshape(trials, size, size, columns, columns).swapaxes(2, 3)


def _combined(weights: Array, products: Array) -> Array:
    """Trials by sums by columns by columns, from weights as trials by sums by (a, b, patterns)."""
    trials, terms, columns, _ = products.shape
    sums = weights.reshape(trials, -1, terms) @ products.reshape(trials, terms, -1)
    return sums.reshape(trials, -1, columns, columns)


def _transformed(sums: Array, transform: Array) -> Array:
    """``transform @ sum @ transform'`` for each of a trial's sums."""
    trials, count, columns, _ = sums.shape
    right = sums.reshape(trials, -1, columns) @ np.ascontiguousarray(transform.swapaxes(1, 2))
    return transform[:, None] @ right.reshape(trials, count, columns, -1)
