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
        for column, z in enumerate((rows.z @ self.to_z).T):
            layout = z, rows.subject, np.arange(len(rows) + 1)
            sums[column] = (sparse.csc_array(layout, shape=(subjects, len(rows))) @ values).T
        return sums

    def moments(self, rows: Rows) -> Moments:
        """The cross-products of these rows, as a batch of one trial."""
        d, weight, by_row = np.column_stack([rows.x, rows.y]), np.ones(1), np.ones(len(rows))
        if rows.weight is not None:
            by_row = rows.weight[rows.subject]
            d *= np.sqrt(by_row)[:, None]
            weight = rows.weight[: rows.subject.max() + 1] if self.to_z.size else weight
        parts = [d] if self.strata == 1 else [d[rows.arm == arm] for arm in range(self.strata)]
        return Moments.from_products(
            self.by_subject(rows, rows.z @ self.to_z)[None],
            self.by_subject(rows, d)[None],
            np.array([[part.T @ part for part in parts]]),
            weight,
            np.bincount(self.stratum(rows.arm), by_row, self.strata)[None],
        )

    def true_components(self, truth: Truth, population: Rows) -> Components:
        """The truth's variances in the model's terms, if the model can represent them."""
        z = population.z @ self.to_z
        lines = np.column_stack([np.ones(len(z)), population.time])
        change = np.linalg.lstsq(z, lines, rcond=None)[0] if z.size else np.zeros((0, 2))
        left = lines - z @ change
        unexplained = np.einsum("ra,ab,rb->", left, truth.cov_re, left) / len(lines)
        if unexplained > 1e-9 * truth.scale.min() or (np.ptp(truth.scale) and self.strata == 1):
            raise SeqmixedError(
                f"The model ({self.model.describe()}) cannot represent the scenario's variances, "
                "so they cannot be taken as known. Widen the model, or use simulate with estimated "
                "variances to see what the mismatch does."
            )
        scale = truth.scale[: self.strata]
        return Components(scale[None], (change @ truth.cov_re @ change.T / scale[0])[None])
