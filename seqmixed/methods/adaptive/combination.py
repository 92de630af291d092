"""The inverse-normal combination of independent stages, with weights fixed in advance.

Each stage gives a pivot that is standard normal given all earlier data, whatever its size. The
weighted sums of the pivots therefore are distributed as a group sequential statistic at the
planned fractions (Lehmacher and Wassmer 1999), and take its boundaries. Equation numbers are those
of Hartung and Knapp.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from seqmixed import limits
from seqmixed.boundary.boundaries import boundaries, check_level
from seqmixed.boundary.schedule import check_fractions
from seqmixed.boundary.shapes import Shape
from seqmixed.boundary.spending import SpendingLike
from seqmixed.errors import SeqmixedError, check_count
from seqmixed.result import Array, Numbers, Table, count


class Stages(Protocol):
    """What independent stages say about one effect, each on its own."""

    @property
    def estimate(self) -> Array: ...

    @property
    def se(self) -> Array: ...

    def pivots(self, effect: ArrayLike) -> Array:
        """Standard normal at the true effect, and falling as ``effect`` rises."""


@dataclass(frozen=True, eq=False)
class Combination:
    """Planned fractions, whose increments are the squared weights, and boundaries on the z scale.

    Methods take arrays whose last axis holds the stages so far.
    """

    fractions: Array
    boundary: Array
    description: str

    @classmethod
    def plan(
        cls,
        stages: int | None,
        fractions: Numbers | None,
        alpha: float,
        shape: str | None,
        spending: SpendingLike | None,
        sides: int = 1,
    ) -> "Combination":
        """Check a user's design and find its boundaries."""
        if stages is None and fractions is None:
            raise SeqmixedError("Give stages, the planned number of stages, or their fractions.")
        if stages is not None:
            stages = check_count("stages", stages, 1, limits.LOOKS)
        t = check_fractions(
            np.linspace(0, 1, (stages or 0) + 1)[1:] if fractions is None else fractions
        )
        if t[-1] != 1 or stages not in (None, len(t)):
            raise SeqmixedError(
                f"fractions must list every planned stage and end at 1, not {t.tolist()}."
            )
        if shape is not None and Shape.parse(shape).family in ("scprt", "consecutive", "whitehead"):
            raise SeqmixedError(
                f"A combination test cannot use the shape {shape!r}. Use 'pocock', 'obf', "
                "'wang-tsiatis(d)', 'peto', 'optimal(power)' or a spending function."
            )
        found = boundaries(t.tolist(), *check_level(alpha, sides), spending, shape=shape)
        words = found.description.replace("boundaries for 1 contrast", "test")
        return cls(t, found.upper, f"{words} The plan has {count(len(t), 'stage')}.")

    def __len__(self) -> int:
        return len(self.fractions)

    @property
    def weights(self) -> Array:
        """The stages' weights, whose squares sum to 1."""
        return np.sqrt(np.diff(self.fractions, prepend=0))

    def check_stages(self, stages: int) -> None:
        """Refuse more stages than the plan has."""
        if stages > len(self):
            raise SeqmixedError(
                f"The data reach stage {stages}, but the trial ends at stage {len(self)}. "
                "Stages cannot be added once it has begun; check the plan and the stage numbers."
            )

    def skipping(self, done: int) -> "Combination":
        """The design whose stage after ``done`` takes all remaining weight and the last boundary.

        Given the earlier data it rejects no more often than the full design, so the choice may
        depend on them (Hartung and Knapp, equation 39).
        """
        if done >= len(self) - 1:
            return self
        kept = [*range(done), len(self) - 1]
        words = f"{self.description} Stage {done + 1} replaces all that remained."
        return replace(
            self, fractions=self.fractions[kept], boundary=self.boundary[kept], description=words
        )

    def statistics(self, pivots: Array) -> Array:
        """The combined statistic at each stage so far."""
        done = pivots.shape[-1]
        return np.cumsum(pivots * self.weights[:done], axis=-1) / np.sqrt(self.fractions[:done])

    def crossed(self, pivots: Array) -> Array:
        """Whether the upper boundary has been passed at or before each stage."""
        above = self.statistics(pivots) > self.boundary[: pivots.shape[-1]]
        return np.logical_or.accumulate(above, axis=-1)

    def needed(self, pivots: Array) -> Array:
        """The pivot that one stage with all the remaining weight needs for a rejection (42)."""
        weights, done = self.weights, pivots.shape[-1]
        return (self.boundary[-1] - pivots @ weights[:done]) / np.linalg.norm(weights[done:])

    def share(self, done: int) -> float:
        """The next stage's part of the subjects that remain (44)."""
        squares = self.weights[done:] ** 2
        return float(squares[0] / squares.sum())

    def centre(self, estimate: Array, se: Array) -> Array:
        """The effect at which the statistic would be zero if the pivots were linear (31)."""
        weights = self.weights[: se.shape[-1]] / se
        return (weights * estimate).sum(axis=-1) / weights.sum(axis=-1)

    def intervals(self, stages: Stages) -> Table:
        """Nested limits and estimates for one trial, then each stage's limits before nesting."""
        rows = []
        for k, bound in enumerate(self.boundary[: len(stages.se)]):

            def statistic(effect: float, k: int = k) -> float:
                return float(self.statistics(stages.pivots(effect)[: k + 1])[k])

            start = float(self.centre(stages.estimate[: k + 1], stages.se[: k + 1]))
            step = float(stages.se[: k + 1].min())
            rows.append([solve_falling(statistic, z, start, step) for z in (bound, 0.0, -bound)])
        lower, estimate, upper = np.array(rows).T
        nested = np.maximum.accumulate(lower), estimate, np.minimum.accumulate(upper)
        names = ("lower", "estimate", "upper", "stage_lower", "stage_upper")
        return Table(dict(zip(names, (*nested, lower, upper), strict=True)))


def solve_falling(
    function: Callable[[float], float], target: float, start: float, step: float
) -> float:
    """Where a falling function meets ``target``; infinite if it never does."""
    direction = 1.0 if function(start) > target else -1.0
    if not math.isfinite(target):
        return direction * math.inf
    for doubling in range(200):
        end = start + direction * step * 2.0**doubling
        if direction * (function(end) - target) <= 0:
            return brentq(lambda x: function(x) - target, start, end, xtol=1e-11 * step)
        start = end
    return direction * math.inf


def decisions(rejected: Any, ended: Any) -> list[str]:
    """The word for each look, given whether it rejects and whether the trial ends there."""
    return np.where(rejected, "reject", np.where(ended, "not rejected", "continue")).tolist()
