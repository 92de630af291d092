"""The subjects over whom effects are averaged, and the design rows that give those effects."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.model.covariates import TimeColumn
from seqmixed.model.estimand import Estimand
from seqmixed.model.matrices import Matrices
from seqmixed.result import Array

_BLOCK = 100_000  # rows built at once while averaging over covariates
_UNEVEN = np.array([0, 0.137, 0.382, 0.739, 1])  # places along a line, at no pattern of visits


class Population:
    """The covariates of ``matrices.reference``, given to every arm at any time.

    Covariates are held fixed as time runs, except for those in ``following``.
    """

    def __init__(self, matrices: Matrices, following: Sequence[TimeColumn] = ()) -> None:
        self.matrices, self.following = matrices, following

    @cached_property
    def profiles(self) -> tuple[Array, Array]:
        """A reference row for each set of covariate values, and its share of the subjects."""
        rows, roles = self.matrices.reference, self.matrices.roles
        if not roles.covariates:
            return np.zeros(1, int), np.ones(1)
        weight = np.ones(len(rows))
        if roles.subject is not None:
            codes = rows[roles.subject].array.codes
            weight /= np.bincount(codes)[codes]
        kind = rows.groupby(list(roles.covariates), observed=True).ngroup().to_numpy()
        return np.unique(kind, return_index=True)[1], np.bincount(kind, weight / weight.sum())

    def crossed(self, profiles: Array, times: Array) -> pd.DataFrame:
        """These reference rows in every arm at every time, nested as arm, profile, time."""
        rows, roles = self.matrices.reference, self.matrices.roles
        shape = len(self.matrices.arms), len(profiles), len(times)
        arm, profile, time = np.indices(shape).reshape(3, -1)
        kept = [name for name in rows if name not in (roles.arm, roles.time)]
        columns = {name: rows[name].array.take(profiles[profile]) for name in kept}
        columns[roles.arm] = pd.Categorical.from_codes(arm, dtype=rows[roles.arm].dtype)
        if self.matrices.visit_labels is not None:
            codes = times[time].astype(int)
            columns[roles.time] = pd.Categorical.from_codes(codes, dtype=rows[roles.time].dtype)
        elif roles.time is not None:
            columns[roles.time] = times[time]
        for column in self.following:
            columns[column.name] = column.at(times[time], arm)
        return pd.DataFrame(columns, copy=False)

    def mean_rows(self, times: Array) -> Array:
        """Arms by times by coefficients: design rows averaged over the covariates."""
        return self._means_and_sizes(times)[0]

    def _means_and_sizes(self, times: Array) -> tuple[Array, Array]:
        """`mean_rows`, and the largest entry of each column, which bounds its rounding error."""
        profiles, shares = self.profiles
        arms, columns = len(self.matrices.arms), len(self.matrices.fixed_names)
        step = max(_BLOCK // (arms * len(times)), 1)
        total, largest = np.zeros((arms, len(times), columns)), np.zeros(columns)
        for start in range(0, len(profiles), step):
            part = slice(start, start + step)
            rows = self.matrices.fixed(self.crossed(profiles[part], times))
            by_profile = rows.reshape(arms, -1, len(times), columns)
            total += np.tensordot(shares[part], by_profile, (0, 1))
            largest = np.maximum(largest, np.abs(rows).max(axis=0))
        return total, largest

    def functions(self, estimand: Estimand) -> Array:
        """Arms by coefficients: the rows that turn the coefficients into the arms' effects."""
        if estimand.time is None:
            return self.mean_rows(np.zeros(1))[:, 0]
        if estimand.visits:
            rows, largest = self._means_and_sizes(self.matrices.times_at(estimand.visits))
            return _without_rounding(estimand.weights @ rows, largest * np.abs(estimand.weights[0]))
        times = self.matrices.times(self.matrices.reference)
        slope = self.slope(times.min(), times.max())
        if slope is None:
            raise self.curved(times.min(), times.max())
        return slope

    def slope(self, start: float, end: float) -> Array | None:
        """Arms by coefficients: the change per unit of time, or None if that is not constant."""
        if self.matrices.model.by_visit:
            return None
        rows, largest = self._means_and_sizes(start + (end - start) * _UNEVEN)
        change = rows[:, -1] - rows[:, 0]
        bend = np.abs(rows - rows[:, :1] - change[:, None] * _UNEVEN[:, None])
        if np.any(bend > 1e-8 * np.ptp(rows, axis=1)[:, None] + 1e-12 * largest):
            return None
        return _without_rounding(change, largest) / (end - start)

    def curved(self, start: float, end: float) -> SeqmixedError:
        """The error for a formula that has no single slope."""
        model = self.matrices.model
        window = f"window=({start:g}, {end:g})"
        if model.by_visit:
            return SeqmixedError(
                f"The formula {model.formula!r} has a mean for each visit, so it is curved in "
                f"{model.time!r} and an arm has no single slope. To compare the arms at one visit, "
                f"give it as in compare_at={end:g}; the usual MMRM also has "
                f"covariance='unstructured'. To compare the change per unit of time, give {window}."
            )
        return SeqmixedError(
            f"The formula {model.formula!r} is curved in {model.time!r}, so an arm has no single "
            f"slope. State the times between which change is compared, as in {window}, or a time "
            "at which the means are, as compare_at. It stays the same at every look."
        )


def _without_rounding(differences: Array, sizes: Array) -> Array:
    """A difference that is only rounding error must not make an effect seem to need its column."""
    return np.where(np.abs(differences) > 1e-14 * sizes, differences, 0.0)
