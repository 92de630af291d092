"""A trial's rows as well-conditioned arrays, and their estimates' covariance across looks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.estimates import nested_covariance
from seqmixed.model.matrices import Matrices
from seqmixed.model.random_coefficients.moments import Components, Moments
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


def whitening(matrix: Array, names: Sequence[str], spare: int = 0) -> tuple[Array, Array]:
    """``T`` with orthonormal ``matrix @ T``, and the columns it uses.

    Up to ``spare`` aliased columns are left out; more are an error.
    """
    r = _triangle(matrix)
    kept = _independent(r)
    if (~kept).sum() > spare:
        aliased = listing(name for name, fine in zip(names, kept, strict=True) if not fine)
        raise SeqmixedError(
            f"The model cannot be estimated from these data: the columns {aliased} are aliased "
            "with others, or empty. Take a term out of the formula, or wait for more data."
        )
    transform = np.zeros((len(kept), kept.sum()))
    if kept.any():
        transform[kept] = linalg.solve_triangular(_triangle(r[:, kept]), np.eye(kept.sum()))
    return transform, kept


class Sample:
    """Every row that a trial has seen, of which ``current`` are in the present data.

    ``X`` and ``Z`` are made orthonormal over the present rows, and ``y`` is taken about its least
    squares fit, so that units and origins cannot matter.
    """

    def __init__(
        self, matrices: Matrices, seen: pd.DataFrame, current: Array, outcome: pd.Series, spare: int
    ) -> None:
        roles = matrices.roles
        self.matrices, self.current, self.outcome = matrices, current, outcome
        self.arm = seen[roles.arm].cat.codes.to_numpy()
        self.subject = seen[roles.subject].cat.codes.to_numpy() if roles.subject else self.arm
        self.fixed, self.random = matrices.fixed(seen), matrices.random(seen)
        self.strata = int(self.arm.max()) + 1 if matrices.model.variance == "by-arm" else 1
        rows = matrices.effect_rows()
        self.to_x, self.kept = whitening(self.fixed[current], matrices.fixed_names, spare)
        self.to_z = whitening(self.random[current], matrices.random_names)[0]
        self.to_z *= np.sqrt(len(np.unique(self.subject[current])))
        self.rows = rows @ self.to_x
        self.d = np.zeros((len(seen), self.to_x.shape[1] + 1))
        self.d[:, :-1], self.z = self.fixed @ self.to_x, self.random @ self.to_z
        x = self.d[current, :-1]
        self.least_squares = x.T @ outcome.to_numpy()
        self.least_squares += x.T @ (outcome.to_numpy() - x @ self.least_squares)
        self.d[current, -1] = outcome.to_numpy() - x @ self.least_squares
        self.offset = self.rows @ self.least_squares

    def _by_subject(self, rows: Array, values: Array) -> Array:
        """``Z' values`` for each subject: random columns, then columns of values, then subjects."""
        subjects = int(self.subject.max()) + 1
        sums = np.empty((self.z.shape[1], values.shape[1], subjects))
        for a, column in enumerate(self.z[rows].T):
            layout = column, self.subject[rows], np.arange(len(rows) + 1)
            sums[a] = (sparse.csc_array(layout, shape=(subjects, len(rows))) @ values).T
        return sums

    def moments(self, rows: Array) -> Moments:
        """The cross-products of these rows, as a batch of one trial."""
        d = self.d[rows]
        parts = [d] if self.strata == 1 else [d[self.arm[rows] == s] for s in range(self.strata)]
        return Moments.from_products(
            self._by_subject(rows, self.z[rows])[None],
            self._by_subject(rows, d)[None],
            np.array([[part.T @ part for part in parts]]),
            np.ones(1),
            np.array([[len(part) for part in parts]], dtype=float),
        )

    def predicted(self, rows: Array, values: Array, psi: Array) -> Array:
        """``psi Z' V^-1 values`` for each subject: for residuals, the predicted random effects."""
        zz = self._by_subject(rows, self.z[rows]).transpose(2, 0, 1)
        zv = self._by_subject(rows, values).transpose(2, 0, 1)
        return psi @ np.linalg.solve(np.eye(len(psi)) + zz @ psi, zv)

    def across_looks(
        self, components: Components, looks: Sequence[Array], visits: Array
    ) -> tuple[Array, Array]:
        """Every look's effects and their joint covariance, re-evaluated at ``components``.

        ``looks`` holds each look's rows, the present one last. Rows with equal ``visits`` are one
        measurement. A look that has since lost rows has NaN for its effects.
        """
        found = [self.moments(rows).generalised(components, self.rows) for rows in looks]
        effects, covariances = (np.stack(part, axis=1) for part in zip(*found, strict=True))
        effects += self.offset
        effects[0, [not np.isin(rows, self.current, kind="table").all() for rows in looks]] = np.nan
        pairs = zip(looks, looks[1:], strict=False)
        if all(np.isin(early, late, kind="table").all() for early, late in pairs):
            return effects, nested_covariance(covariances)
        return effects, self._from_weights(components, looks, visits)[None]

    def _from_weights(self, components: Components, looks: Sequence[Array], visits: Array) -> Array:
        """The joint covariance from each look's generalised least squares weights."""
        psi, arms = components.psi[0], len(self.rows)
        sd = np.sqrt(components.scale[0, self.arm if self.strata > 1 else 0 * self.arm])[:, None]
        own = np.zeros((int(visits.max()) + 1, len(looks), arms))
        shared = np.zeros((len(psi), len(looks), arms, int(self.subject.max()) + 1))
        for k, rows in enumerate(looks):
            x = self.d[rows, :-1]
            shrunk = self.predicted(rows, x, psi)
            weighted = x - sum(
                z[:, None] * shrunk[self.subject[rows], a] for a, z in enumerate(self.z[rows].T)
            )
            weighted /= sd[rows] ** 2
            weights = weighted @ np.linalg.pinv(x.T @ weighted, 1e-13, hermitian=True) @ self.rows.T
            own[visits[rows], k] = weights * sd[rows]
            shared[:, k] = self._by_subject(rows, weights * sd[rows])
        joint = np.tensordot(own, own, (0, 0))
        return joint + np.tensordot(shared, np.tensordot(psi, shared, 1), ((0, 3), (0, 3)))
