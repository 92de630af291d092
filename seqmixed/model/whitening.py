"""Make a design's columns orthonormal, and find the ones that repeat others."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from seqmixed.result import Array

_ALIASED = 1e-11


def _triangle(matrix: Array) -> Array:
    """The R of a QR decomposition, built a block of rows at a time."""
    r: Array = np.zeros((matrix.shape[1],) * 2)
    for start in range(0, len(matrix), 20_000):
        r = np.asarray(np.linalg.qr(np.vstack([r, matrix[start : start + 20_000]]), mode="r"))
    return r


def _independent(r: Array) -> Array:
    """Which columns are no combination of the ones before them."""
    kept = np.zeros(r.shape[1], bool)
    found = np.zeros((len(r), 0))
    for i, column in enumerate(r.T):
        rest = column - found @ (found.T @ column)
        rest -= found @ (found.T @ rest)
        if np.linalg.norm(rest) > _ALIASED * np.linalg.norm(column):
            kept[i], found = True, np.column_stack([found, rest / np.linalg.norm(rest)])
    return kept


class Whitening(NamedTuple):
    """``matrix @ transform`` is orthonormal, and uses only the columns that are ``kept``.

    The columns of ``null`` span the changes of the coefficients that change no row's mean.
    """

    transform: Array
    kept: Array
    null: Array

    def blind(self, functions: Array) -> Array:
        """Functions by null directions: all zero for a function that the rows can estimate."""
        loading = functions @ self.null
        rounding = 1e-7 * (np.abs(functions) @ np.abs(self.null))
        return np.where(np.abs(loading) > rounding, loading, 0.0)


def log_determinant(triangle: Array) -> float:
    """Of the kept rows of a whitening's transform."""
    return float(np.log(np.abs(np.diagonal(triangle))).sum())


def whitening(matrix: Array) -> Whitening:
    """The whitening of a matrix of rows by columns."""
    r = _triangle(matrix)
    kept = _independent(r)
    transform = np.zeros((len(kept), kept.sum()))
    if kept.any():
        own = r if kept.all() else _triangle(r[:, kept])
        transform[kept] = linalg.solve_triangular(own, np.eye(kept.sum()), check_finite=False)
    # Each column left out, less its regression on the kept ones, is zero in every row.
    null = np.eye(len(kept))[:, ~kept] - transform @ (r @ transform).T @ r[:, ~kept]
    sizes = np.linalg.norm(r, axis=0)
    null[kept[:, None] & (np.abs(null) * sizes[:, None] < 1e-9 * sizes[~kept])] = 0
    return Whitening(transform, kept, null)
