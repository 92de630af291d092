"""A trial's rows as an estimator takes them, and what those rows can estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.model.frame import Clean
from seqmixed.model.matrices import Matrices
from seqmixed.model.rows import Rows
from seqmixed.model.whitening import whitening
from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class Seen:
    """Every row of predictors that a trial has seen.

    Attributes
    ----------
    frame
        The rows, with the first look's at the top.
    looks
        Each look's positions in ``frame``, the present one last.
    measurement
        By row, a code that is equal for versions of one measurement.
    planned_visits
        The visits of the plan's design.
    incomplete_at_first
        The subjects whom the first look left out for a blank covariate.
    closing
        By arm, whether it is closed before the present look.
    """

    frame: pd.DataFrame
    looks: Sequence[Array]
    measurement: Array
    planned_visits: Sequence[Any] = ()
    incomplete_at_first: Sequence[str] = ()
    closing: Array | None = None

    @classmethod
    def alone(cls, data: Clean) -> "Seen":
        """The rows of a single fit."""
        every = np.arange(len(data.frame))
        return cls(data.frame, [every], every)


class Sample:
    """The rows of ``frame`` as `Rows`, of which those at ``current`` are in the present data.

    ``x`` is the formula's design made orthonormal over the present rows, so that units and origins
    cannot matter. Columns that those rows cannot tell from others are left out.
    """

    def __init__(self, matrices: Matrices, frame: pd.DataFrame, current: Array) -> None:
        roles, (fixed, random) = matrices.roles, matrices.both(frame)
        self.current = current
        self._in_order = len(current) == len(frame) and bool((np.diff(current) == 1).all())
        present = fixed if self._in_order else fixed[current]
        self.whitening = whitening(present)
        self.constant = np.ptp(present, axis=0) == 0 if self.whitening.null.size else None
        subject = frame[roles.subject].array.codes if roles.subject else np.arange(len(frame))
        self.rows = Rows(
            x=fixed @ self.whitening.transform,
            z=random,
            y=np.zeros(len(frame)),
            subject=subject.astype(np.intp),
            arm=frame[roles.arm].array.codes.astype(np.intp),
            time=matrices.times(frame),
            visits=matrices.visits,
            offset=np.log(frame[roles.exposure].to_numpy()) if roles.exposure else None,
        )

    def present(self, outcome: Array) -> Rows:
        """The present rows, with their outcomes."""
        return replace(self.rows if self._in_order else self.rows.take(self.current), y=outcome)


def estimable(contrasts: Array, blind: Array) -> Array:
    """Which contrasts are free of the directions in `Whitening.blind` of their arms."""
    left = np.abs(contrasts @ blind)
    return np.asarray((left <= 1e-7 * (np.abs(contrasts) @ np.abs(blind))).all(axis=1))
