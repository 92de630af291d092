"""The boundaries of every sequence of tests, solved when they are needed and then kept.

The boundary c of look k solves Lan and DeMets's (1983) equation under the null hypothesis,

    P(a rejection before look k) + P(none before, and a statistic of look k passes c) = level,

with the earlier boundaries as they were used and the covariance as look k estimates it.
Throughout, ``rows`` picks trials of the batch, and an array with one row holds for all trials.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqmixed.boundary.futility import Futility
from seqmixed.boundary.integral import JointNormal, cheap_limits
from seqmixed.boundary.relabelling import standard_form
from seqmixed.boundary.tails import FARTHEST
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import pick
from seqmixed.monitor.sequences import Members, TestSequence, correlation
from seqmixed.result import Array

# Rough integrals, as (points, margin): a statistic further than the margin from the rough
# boundary is on the same side of the exact one.
_ROUGH = ((64, 0.012), (1024, 0.0007))
_SHARED_POINTS = 512  # they move a probability by about 1e-4
_GROWTH = 1.25  # allowance for earlier looks having spent more under today's covariance


class BoundaryInputs(NamedTuple):
    """What a look's boundaries depend on, by trial.

    ``df`` is infinite unless the statistics are multivariate t. ``lower`` is the binding
    futility bound, as a normal deviate in the direction of benefit.
    """

    joint: Array
    fraction: Array
    level: Array
    df: Array
    lower: Array


class Thresholds:
    """Boundaries as normal deviates. Each is solved under its own look's covariance and level.

    ``history`` has each look's inputs. ``solved`` has the boundaries by trial (NaN until needed),
    under their sequence and the number of points of the integral (None for full accuracy).
    With ``merge_relabelled``, sequences that differ only in the labels of their contrasts share one
    rough boundary, where all trials have the same inputs.
    """

    def __init__(
        self,
        family: Family,
        sides: int,
        subsets: Sequence[Array],
        trials: int,
        exact: bool,
        futility: Futility | None = None,
    ) -> None:
        self.family, self.subsets, self.trials, self.exact = family, subsets, trials, exact
        self.sides = 1 if family.omnibus else sides
        self.futility = futility
        self.merge_relabelled = False
        self._by_form: dict[bytes, Array] = {}
        self._recent: dict[bytes, tuple[JointNormal, Array]] = {}
        self.history: list[BoundaryInputs] = []
        self.solved: dict[tuple[TestSequence, int | None], Array] = {}

    def keep(self, rows: Array) -> None:
        """Forget all trials but these."""
        self.history = [
            BoundaryInputs(*(pick(part, rows) for part in inputs)) for inputs in self.history
        ]
        self.solved = {key: _kept(values, rows) for key, values in self.solved.items()}
        self.trials = len(rows)

    def with_look(self, inputs: BoundaryInputs) -> "Thresholds":
        """A copy with one more look, which may be a hypothetical one."""
        copy = Thresholds(
            self.family, self.sides, self.subsets, self.trials, self.exact, self.futility
        )
        copy.history, copy.solved = [*self.history, inputs], dict(self.solved)
        return copy

    def with_levels(self, levels: Array) -> "Thresholds":
        """A single trial's looks with nothing solved, as if they had spent these levels."""
        copy = Thresholds(self.family, self.sides, self.subsets, 1, True, self.futility)
        copy.history = [
            inputs._replace(level=np.array([level]))
            for inputs, level in zip(self.history, levels, strict=True)
        ]
        return copy

    def single_boundary(self, sequence: TestSequence, points: int | None) -> float:
        """A single trial's boundary, from integrals of so many points; None is full accuracy."""
        return float(self._solve(sequence, np.zeros(1, int), points)[0])

    def level(self, sequence: TestSequence, look: int) -> Array:
        """The level that the sequence has spent by ``look``."""
        if look < sequence.start:
            return np.zeros(1)
        return sequence.share * self.history[look].level - self._spent_before(sequence)

    def _spent_before(self, sequence: TestSequence) -> Array | float:
        """What a sequence that starts afresh on the arms' new data no longer has to spend."""
        return self.history[sequence.start - 1].level if sequence.statistic == "arms" else 0.0

    def tested(self, sequence: TestSequence, look: int) -> Members:
        """The contrasts still in the sequence's family that the plan tests at ``look``."""
        members = sequence.members[-1]
        if look >= len(self.subsets):
            return members
        return tuple(contrast for contrast in members if self.subsets[look][contrast])

    def boundary(self, sequence: TestSequence, rows: Array, against: Array | None = None) -> Array:
        """The boundary at the sequence's last look, for these trials.

        With ``against`` (trials by statistics, NaN for none), the value is only as exact as it
        must be to lie on the right side of each of them.
        """
        if against is None or self.exact:
            return self._solve(sequence, rows, None)
        if self._shared() and self.trials > 1:  # one boundary for all, in one of many sequences
            several = len(self.tested(sequence, sequence.look)) > 1
            return self._solve(sequence, rows, _SHARED_POINTS if several else None)
        return np.maximum(self._screened(sequence, rows, against), self.lowest(sequence, rows))

    def _screened(self, sequence: TestSequence, rows: Array, against: Array) -> Array:
        """Boundaries from ever finer integrals, each for the trials that are still in doubt."""
        level, before = self._levels(sequence, rows)
        spends = level > before
        tests = max(len(self.tested(sequence, sequence.look)), 1)
        low, high = cheap_limits(level, before * _GROWTH, self.sides, tests)
        if sequence.binding:
            low = np.full(len(rows), -np.inf)
        values = np.where(spends, high, np.inf)
        between = (against >= low[:, None]) & (against < high[:, None])
        doubt = np.flatnonzero(between.any(axis=1) & spends)
        for points, margin in () if self.family.omnibus else _ROUGH:
            rough = values[doubt] = self._solve(sequence, rows[doubt], points)
            # A small step in the level magnifies the error in what was spent before.
            wide = margin * np.maximum(level[doubt] / (level - before)[doubt] / 3, 1)
            near = (np.abs(against[doubt] - rough[:, None]) < wide[:, None]).any(axis=1)
            doubt = doubt[near | np.isinf(rough)]
        values[doubt] = self._solve(sequence, rows[doubt], None)
        return values

    def _levels(self, sequence: TestSequence, rows: Array) -> tuple[Array, Array]:
        """By trial, the level spent by the sequence's last look, and by the look before."""
        level, before = (
            np.broadcast_to(pick(self.level(sequence, look), rows), len(rows))
            for look in (sequence.look, sequence.look - 1)
        )
        return level, before

    def lowest(self, sequence: TestSequence, rows: Array) -> Array:
        """By trial, the value below which the sequence's last boundary may not fall.

        Binding futility can stop so many trials that the level could be spent only by rejecting
        statistics that point to harm, or that were futile a look before. It then goes unspent.
        """
        if not sequence.binding or self.futility is None:
            return np.full(len(rows), -FARTHEST)
        lowest = np.zeros(len(rows))
        if self.futility.beta is None:  # beta's bounds are made to meet the last boundary
            for inputs in self.history[: sequence.look]:
                lowest = np.maximum(lowest, pick(inputs.lower, rows))
        return lowest

    def p_value(self, sequence: TestSequence, z: float, like: TestSequence | None = None) -> float:
        """In a single trial, the probability of a rejection before now, or of passing ``z`` now.

        The earlier boundaries are those of ``like``, by default the sequence's own.
        """
        return float(self.p_values(sequence, np.array([z]), like)[0])

    def p_values(self, sequence: TestSequence, z: Array, like: TestSequence | None = None) -> Array:
        """`p_value` for several statistics, whose integrals are made side by side."""
        rows = np.zeros(1, int)
        upper, lower = self._earlier(like or sequence, rows, None)
        normal, spent = self._single(*self._normal_arguments(sequence, rows), upper, lower, 0)
        return spent[0] + normal.next_exits(upper, z, lower)

    def on_plan_scale(self, sequence: TestSequence, probability: Array | float) -> float:
        """A single trial's level or p-value in a sequence, as the plan counts it."""
        if sequence.statistic == "conditional":
            return float(np.squeeze(probability))
        return float(np.squeeze((probability + self._spent_before(sequence)) / sequence.share))

    @property
    def _rank(self) -> int:
        return len(self.family.weights) if self.family.omnibus else 0

    def _shared(self) -> bool:
        """Whether all trials have the same inputs, and so the same boundaries."""
        return all(len(part) == 1 for inputs in self.history for part in inputs)

    def _normal_arguments(self, sequence: TestSequence, rows: Array) -> tuple[Array, Array, Array]:
        """The statistics' correlation (trials, statistics, statistics), each statistic's look
        within the sequence, and each trial's degrees of freedom."""
        inputs = self.history[sequence.look]
        members = [self.tested(sequence, look) for look in range(sequence.start, sequence.look + 1)]
        matrices = correlation(sequence, self.family, pick(inputs.joint, rows), members)
        look_of = np.repeat(np.arange(len(members)), [len(each) for each in members])
        df = np.broadcast_to(pick(inputs.df, rows), len(rows))
        return np.broadcast_to(matrices, (len(rows), *matrices.shape[1:])), look_of, df

    def _earlier(
        self, sequence: TestSequence, rows: Array, points: int | None
    ) -> tuple[Array, Array | None]:
        """The earlier boundaries, and the bounds if they bind, by trial and look."""
        upper, lower = np.empty((2, len(rows), len(sequence.members) - 1))
        for column, look in enumerate(range(sequence.start, sequence.look)):
            upper[:, column] = self._solve(sequence.until(look), rows, points)
            lower[:, column] = pick(self.history[look].lower, rows)
        return upper, lower if sequence.binding else None

    def _solve(self, sequence: TestSequence, rows: Array, points: int | None) -> Array:
        """The boundaries of these trials, integrating only for those not yet known."""
        key = sequence, points
        if key not in self.solved and self.trials > 1 and len(rows) and self._shared():
            common = self._integrate(sequence, rows[:1], points)
            self.solved[key] = np.broadcast_to(common, self.trials)  # stored once, not by trial
        elif key not in self.solved:
            self.solved[key] = np.full(self.trials, np.nan)
        values = self.solved[key]
        missing = rows[np.isnan(values[rows])]
        if len(missing) and self._shared():
            values[:] = self._integrate(sequence, missing[:1], points)
        elif len(missing):
            values[missing] = self._integrate(sequence, missing, points)
        return values[rows]

    def _integrate(self, sequence: TestSequence, rows: Array, points: int | None) -> Array:
        """Solve the equation for these trials. A look that spends nothing cannot reject."""
        level, before = self._levels(sequence, rows)
        values = np.full(len(rows), np.inf)
        spends = level > before
        if not spends.any() or not self.tested(sequence, sequence.look):
            return values
        rows, level = rows[spends], level[spends]
        upper, lower = self._earlier(sequence, rows, points)
        matrices, look_of, df = self._normal_arguments(sequence, rows)
        if points:
            rougher = self.solved.get((sequence, _ROUGH[0][0]))
            normal = _joint_normal(matrices, look_of, df, self.sides, 0, points)
            guess = None if rougher is None else rougher[rows]
            found = self._rough(normal, upper, level, lower, guess)
        else:
            found = np.empty(len(rows))
            for i in range(len(rows)):
                normal, spent = self._single(matrices, look_of, df, upper, lower, i)
                floor = None if lower is None else lower[[i]]
                found[i] = normal.solve(upper[[i]], level[[i]], floor, spent)[0]
        values[spends] = np.maximum(found, self.lowest(sequence, rows))
        return values

    def _rough(
        self,
        normal: JointNormal,
        upper: Array,
        level: Array,
        lower: Array | None,
        guess: Array | None,
    ) -> Array:
        """Rough boundaries, or those of a relabelled sequence, where that is allowed."""
        if not (self.merge_relabelled and self._shared() and lower is None):
            return normal.solve(upper, level, lower, guess=guess)
        key = standard_form(normal.correlation[0], normal.look_of, self.sides)
        key += np.r_[upper[0], level, normal.points].tobytes()
        if key not in self._by_form:
            self._by_form[key] = normal.solve(upper, level, guess=guess)
        return self._by_form[key]

    def _single(
        self, matrices: Array, look_of: Array, df: Array, upper: Array, lower: Array | None, i: int
    ) -> tuple[JointNormal, Array]:
        """One trial's exact distribution, and the probability of an earlier rejection under it.

        The last few are kept, because a boundary and its p-values need the same.
        """
        key = b"".join(
            part[i].tobytes() for part in (matrices, df, upper, upper if lower is None else lower)
        )
        key += look_of.tobytes()
        if key not in self._recent:
            normal = _joint_normal(matrices[[i]], look_of, df[[i]], self.sides, self._rank, None)
            spent = normal.exits(upper[[i]], None if lower is None else lower[[i]]).sum(axis=1)
            self._recent = dict(list(self._recent.items())[-3:]) | {key: (normal, spent)}
        return self._recent[key]


def _kept(values: Array, rows: Array) -> Array:
    """The values of these trials. One that is stored once for all trials stays so."""
    if values.strides == (0,) and not values.flags.writeable:
        return np.broadcast_to(values[:1], len(rows))
    return values[rows]


def _joint_normal(
    matrices: Array, look_of: Array, df: Array, sides: int, rank: int, points: int | None
) -> JointNormal:
    return JointNormal(
        matrices, look_of, sides, df=df if np.isfinite(df).any() else None, rank=rank, points=points
    )
