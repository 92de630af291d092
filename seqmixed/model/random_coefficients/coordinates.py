"""From rows to per-subject cross-products, in well-conditioned random-effects columns."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from seqmixed.errors import SeqmixedError
from seqmixed.model.random_coefficients.moments import Components, Moments
from seqmixed.model.rows import Rows
from seqmixed.model.specification import Specification
from seqmixed.model.truth import Truth
from seqmixed.model.whitening import whitening
from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class Coordinates:
    """``z @ to_z`` has the identity as its mean cross-product within a subject.

    ``strata`` is the number of residual variances: one, or one for each arm.
    """

    model: Specification
    to_z: Array
    strata: int

    @classmethod
    def of(cls, model: Specification, rows: Rows) -> "Coordinates":
        """The coordinates that suit these rows."""
        subjects = np.count_nonzero(np.bincount(rows.subject))
        strata = int(rows.arm.max()) + 1 if model.variance == "by-arm" else 1
        return cls(model, whitening(rows.z).transform * np.sqrt(subjects), strata)

    def stratum(self, arm: Array) -> Array:
        """The residual variance that belongs to each of these arms."""
        return arm if self.strata > 1 else np.zeros_like(arm)

    def by_subject(self, rows: Rows, values: Array) -> Array:
        """``Z' values`` as random columns by columns of values by subjects."""
        subjects = int(rows.subject.max()) + 1 if self.to_z.size else 1
        sums = np.empty((self.to_z.shape[1], values.shape[1], subjects))
        starts = np.arange(len(rows) + 1)  # one entry for each row
        for column, z in enumerate((rows.z @ self.to_z).T):
            membership = sparse.csc_array((z, rows.subject, starts), shape=(subjects, len(rows)))
            sums[column] = (membership @ values).T
        return sums

    def moments(self, rows: Rows) -> Moments:
        """The cross-products of these rows, as a batch of one trial."""
        d = np.column_stack([rows.x, rows.y])
        weight, row_weight = np.ones(1), np.ones(len(rows))
        if rows.weight is not None:
            row_weight = rows.weight[rows.subject]
            d *= np.sqrt(row_weight)[:, None]
            if self.to_z.size:
                weight = rows.weight[: rows.subject.max() + 1]
        parts = [d] if self.strata == 1 else [d[rows.arm == arm] for arm in range(self.strata)]
        return Moments.from_products(
            self.by_subject(rows, rows.z @ self.to_z)[None],
            self.by_subject(rows, d)[None],
            np.array([[part.T @ part for part in parts]]),
            weight,
            np.bincount(self.stratum(rows.arm), row_weight, self.strata)[None],
        )

    def true_components(self, truth: Truth, population: Rows) -> Components:
        """The truth's variances in the model's terms, if the model can represent them."""
        z = population.z @ self.to_z
        if truth.errors is None and truth.cov_re.ndim == 2:
            found = _from_lines(truth, z, population.time)
        else:
            found = _from_matrices(truth.covariance(), z)
        if found is None or (self.strata == 1 and np.ptp(found[0]) > 1e-9 * found[0].max()):
            raise SeqmixedError(
                f"The model ({self.model.describe()}) cannot represent the scenario's variances, "
                "so they cannot be taken as known. Widen the model, or use simulate with estimated "
                "variances to see what the mismatch does."
            )
        scale, cov_re = found
        return Components(scale[None, : self.strata], cov_re[None] / scale[0])


def _from_lines(truth: Truth, z: Array, time: Array) -> tuple[Array, Array] | None:
    """The residual variances, and the covariance of ``z``'s effects that gives the true lines."""
    lines = np.column_stack([np.ones(len(z)), time])
    change = np.linalg.lstsq(z, lines, rcond=None)[0] if z.size else np.zeros((0, 2))
    left = lines - z @ change
    # Axes: r rows, a and b level and slope.
    unexplained = np.einsum("ra,ab,rb->", left, truth.cov_re, left) / len(lines)
    if unexplained > 1e-9 * truth.scale.min():
        return None
    return truth.scale, change @ truth.cov_re @ change.T


def _from_matrices(covariance: Array, z: Array) -> tuple[Array, Array] | None:
    """As `_from_lines`, for a covariance that is arms by visits by visits."""
    visits = covariance.shape[1]
    own = z[:visits]
    if not np.allclose(z, np.tile(own, (len(z) // visits, 1))):
        return None
    inverse = np.linalg.pinv(own) if own.size else own.T
    outside = np.eye(visits) - own @ inverse  # projects on what no random effect reaches
    if np.trace(outside) > 0.5:
        scale = np.einsum("vw,awv->a", outside, covariance) / np.trace(outside)
    else:  # the visits cannot separate the components, so any split serves
        scale = np.linalg.eigvalsh(covariance)[:, 0] / 2
    errors = scale[:, None, None] * np.eye(visits)
    cov_re = inverse @ (covariance[0] - errors[0]) @ inverse.T
    tiny = 1e-8 * np.abs(covariance).max()
    exact = np.abs(own @ cov_re @ own.T + errors - covariance).max() < tiny
    if not exact or np.any(np.linalg.eigvalsh(cov_re) < -tiny):
        return None
    return scale, cov_re
