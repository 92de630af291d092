"""Rows as plain arrays, which is all that an estimator sees of real or planned data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from seqmixed.result import Array

_BLOCK = 2_000_000  # entries of subjects' covariance matrices held at once


@dataclass(frozen=True, eq=False)
class Rows:
    """Measurements in long form, in any order.

    Attributes
    ----------
    x
        Rows by fixed-effects columns. In rows to be fitted, the columns are orthonormal.
    z
        Rows by random-effects columns, as the formula gives them.
    y
        The outcomes; zero in rows that are only planned.
    subject, arm
        Codes from 0. Without a subject column, each row is a subject of its own.
    time
        The time of each row, or its visit's position if visits have labels; zero without time.
    visits
        Every planned or seen time, rising. Lags are counted along it. Rows of one trial may come
        with a longer list than those that were fitted.
    weight
        By subject code, the number of subjects that it stands for; None for one each.
    offset
        The logarithm of each row's exposure, if the model has one.
    predictor
        Once they are fitted, each real row's linear predictor, on which a variance may depend.
    """

    x: Array
    z: Array
    y: Array
    subject: Array
    arm: Array
    time: Array
    visits: Array
    weight: Array | None = None
    offset: Array | None = None
    predictor: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    def take(self, positions: Array) -> "Rows":
        """Some of the rows. Subjects keep their codes."""
        by_row = ("x", "z", "y", "subject", "arm", "time", "offset", "predictor")
        parts = {name: getattr(self, name) for name in by_row}
        return replace(
            self, **{n: part[positions] for n, part in parts.items() if part is not None}
        )

    def subjects_by_arm(self, arms: int) -> Array:
        """The number of subjects in each arm."""
        first_rows = np.unique(self.subject, return_index=True)[1]
        return np.bincount(self.arm[first_rows], minlength=arms)

    def by_subject(self) -> Iterator[Array]:
        """Positions as subjects by rows in order of time, for subjects with equally many rows."""
        order = np.lexsort((self.time, self.subject))
        sizes = np.bincount(self.subject)
        starts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes[sizes > 0]).tolist():
            first = starts[sizes == size]
            step = max(_BLOCK // size**2, 1)
            for start in range(0, len(first), step):
                yield order[first[start : start + step, None] + np.arange(size)]


class PlannedRows(NamedTuple):
    """Rows that have not all been seen yet, and the arms' effects as ``functions @ coefficients``.

    ``functions`` is arms by the columns of ``rows.x``.
    """

    rows: Rows
    functions: Array


@dataclass(frozen=True, eq=False)
class SubjectArrays:
    """The subjects of a batch of simulated trials, on one grid of visits.

    The first axis is trials, and has length 1 if all trials share it. The last is subjects.

    Attributes
    ----------
    x, z
        Trials by columns by visits by subjects. A ``z`` common to all subjects is held once.
    y, attended
        Trials by visits by subjects.
    arm
        Trials by subjects.
    due
        Visits by subjects: the first look, from 0, whose data may hold the visit.
    alike
        Whether everybody attends every visit, and subjects of one arm have the same ``x``.
    """

    x: Array
    z: Array
    y: Array
    attended: Array
    arm: Array
    due: Array
    alike: bool

    def take(self, trials: Array) -> "SubjectArrays":
        """The subjects of some of the trials."""
        parts = {name: getattr(self, name) for name in ("x", "z", "y", "attended", "arm")}
        return replace(self, **{n: p if len(p) == 1 else p[trials] for n, p in parts.items()})

    def seen(self, last_look: Array) -> Array:
        """See `visits_seen`."""
        return visits_seen(self.attended, self.due, self.arm, last_look)


def visits_seen(attended: Array, due: Array, arm: Array, last_look: Array) -> Array:
    """Trials by visits by subjects: what is in the data.

    ``last_look`` is trials by arms: the present look, or the last before the arm closed.
    """
    own_last_look = np.take_along_axis(last_look, arm, axis=1)
    return attended & (due <= own_last_look[:, None])
