"""The boundaries of every track, solved when they are needed and then kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqmixed.boundary.integral import Law, cheap_limits
from seqmixed.boundary.tails import FARTHEST
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import pick
from seqmixed.monitor.tracks import Members, Track, correlation
from seqmixed.result import Array

# Rough integrals, as (points, margin): a statistic further than the margin from the rough
# boundary is on the same side of the exact one.
_ROUGH = ((64, 0.012), (1024, 0.0007))
_SHARED_POINTS = 512  # they move a probability by about 1e-4
_GROWTH = 1.25  # allowance for earlier looks having spent more under today's covariance


class Stage(NamedTuple):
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
    """Boundaries as normal deviates. Each is solved under its own look's covariance and level."""

    def __init__(
        self, family: Family, sides: int, subsets: Sequence[Array], trials: int, exact: bool
    ) -> None:
        self.family, self.subsets, self.trials, self.exact = family, subsets, trials, exact
        self.sides = 1 if family.omnibus else sides
        self._recent: dict[bytes, tuple[Law, Array]] = {}
        self.stages: list[Stage] = []
        self.solved: dict[tuple[Track, int | None], Array] = {}

    def keep(self, rows: Array) -> None:
        """Forget all trials but these."""
        self.stages = [Stage(*(pick(part, rows) for part in stage)) for stage in self.stages]
        self.solved = {key: values[rows] for key, values in self.solved.items()}
        self.trials = len(rows)

    def with_stage(self, stage: Stage) -> "Thresholds":
        """A copy with one more look, which may be a hypothetical one."""
        copy = Thresholds(self.family, self.sides, self.subsets, self.trials, self.exact)
        copy.stages, copy.solved = [*self.stages, stage], dict(self.solved)
        return copy

    def level(self, track: Track, look: int) -> Array:
        """The level that the track has spent by ``look``."""
        if look < track.start:
            return np.zeros(1)
        return track.share * self.stages[look].level - self._spent_before(track)

    def _spent_before(self, track: Track) -> Array | float:
        return self.stages[track.start - 1].level if track.statistic == "arms" else 0.0

    def tested(self, track: Track, look: int) -> Members:
        """The contrasts still in the track's family that the plan tests at ``look``."""
        members = track.members[-1]
        if look >= len(self.subsets):
            return members
        return tuple(contrast for contrast in members if self.subsets[look][contrast])

    def boundary(self, track: Track, rows: Array, against: Array | None = None) -> Array:
        """The boundary at the track's last look, for these trials.

        With ``against`` (trials by statistics, NaN for none), the value is only as exact as it
        must be to lie on the right side of each of them.
        """
        if against is None or self.exact:
            return self._solve(track, rows, None)
        if self._shared() and self.trials > 1:  # one boundary for all, on a track among many
            several = len(self.tested(track, track.look)) > 1
            return self._solve(track, rows, _SHARED_POINTS if several else None)
        look = track.look
        level, before = (
            np.broadcast_to(pick(self.level(track, k), rows), len(rows)) for k in (look, look - 1)
        )
        low, high = cheap_limits(
            level, before * _GROWTH, self.sides, len(self.tested(track, look)) or 1
        )
        low = np.full(len(rows), -np.inf) if track.binding else low
        values = np.where(level > before, high, np.inf)
        between = (against >= low[:, None]) & (against < high[:, None])
        doubt = np.flatnonzero(between.any(axis=1) & (level > before))
        for points, margin in () if self.family.omnibus else _ROUGH:
            rough = values[doubt] = self._solve(track, rows[doubt], points)
            # A small step in the level magnifies the error in what was spent before.
            wide = margin * np.maximum(level[doubt] / (level - before)[doubt] / 3, 1)
            near = (np.abs(against[doubt] - rough[:, None]) < wide[:, None]).any(axis=1)
            doubt = doubt[near | np.isinf(rough)]
        values[doubt] = self._solve(track, rows[doubt], None)
        return values

    def p_value(self, track: Track, z: float, like: Track | None = None) -> float:
        """In a single trial, the probability of a rejection before now, or of passing ``z`` now.

        The earlier boundaries are those of ``like``, by default the track's own.
        """
        rows = np.zeros(1, int)
        upper, lower = self._earlier(like or track, rows, None)
        law, spent = self._single(*self._law_arguments(track, rows), upper, lower, 0)
        return float(spent[0] + law.last_exit(np.column_stack([upper, [z]]), lower)[0])

    def on_plan_scale(self, track: Track, probability: Array | float) -> float:
        """A single trial's level or p-value on a track, as the plan counts it."""
        if track.statistic == "conditional":
            return float(np.squeeze(probability))
        return float(np.squeeze((probability + self._spent_before(track)) / track.share))

    @property
    def _rank(self) -> int:
        return len(self.family.weights) if self.family.omnibus else 0

    def _shared(self) -> bool:
        return all(len(part) == 1 for stage in self.stages for part in stage)

    def _law_arguments(self, track: Track, rows: Array) -> tuple[Array, Array, Array]:
        stage = self.stages[track.look]
        members = [self.tested(track, look) for look in range(track.start, track.look + 1)]
        matrices = correlation(track, self.family, pick(stage.joint, rows), members)
        look_of = np.repeat(np.arange(len(members)), [len(each) for each in members])
        df = np.broadcast_to(pick(stage.df, rows), len(rows))
        return np.broadcast_to(matrices, (len(rows), *matrices.shape[1:])), look_of, df

    def _earlier(self, track: Track, rows: Array, points: int | None) -> tuple[Array, Array | None]:
        upper, lower = np.empty((2, len(rows), len(track.members) - 1))
        for column, look in enumerate(range(track.start, track.look)):
            upper[:, column] = self._solve(track.until(look), rows, points)
            lower[:, column] = pick(self.stages[look].lower, rows)
        return upper, lower if track.binding else None

    def _solve(self, track: Track, rows: Array, points: int | None) -> Array:
        values = self.solved.setdefault((track, points), np.full(self.trials, np.nan))
        missing = rows[np.isnan(values[rows])]
        if len(missing) and self._shared():
            values[:] = self._integrate(track, missing[:1], points)
        elif len(missing):
            values[missing] = self._integrate(track, missing, points)
        return values[rows]

    def _integrate(self, track: Track, rows: Array, points: int | None) -> Array:
        level, before = (
            np.broadcast_to(pick(self.level(track, look), rows), len(rows))
            for look in (track.look, track.look - 1)
        )
        values = np.full(len(rows), np.inf)
        spends = level > before
        if not spends.any() or not self.tested(track, track.look):
            return values
        rows, level = rows[spends], level[spends]
        upper, lower = self._earlier(track, rows, points)
        matrices, look_of, df = self._law_arguments(track, rows)
        if points:
            rougher = self.solved.get((track, _ROUGH[0][0]))
            law = _law(matrices, look_of, df, self.sides, 0, points)
            found = law.solve(upper, level, lower, guess=None if rougher is None else rougher[rows])
        else:
            found = np.empty(len(rows))
            for i in range(len(rows)):
                law, spent = self._single(matrices, look_of, df, upper, lower, i)
                floor = None if lower is None else lower[[i]]
                found[i] = law.solve(upper[[i]], level[[i]], floor, spent)[0]
        values[spends] = np.maximum(found, -FARTHEST)
        return values

    def _single(
        self, matrices: Array, look_of: Array, df: Array, upper: Array, lower: Array | None, i: int
    ) -> tuple[Law, Array]:
        """One trial's exact law, and the probability of an earlier rejection under it.

        The last few are kept, because a boundary and its p-values need the same.
        """
        key = b"".join(
            part[i].tobytes() for part in (matrices, df, upper, upper if lower is None else lower)
        )
        key += look_of.tobytes()
        if key not in self._recent:
            law = _law(matrices[[i]], look_of, df[[i]], self.sides, self._rank, None)
            spent = law.exits(upper[[i]], None if lower is None else lower[[i]]).sum(axis=1)
            self._recent = dict(list(self._recent.items())[-3:]) | {key: (law, spent)}
        return self._recent[key]


def _law(
    matrices: Array, look_of: Array, df: Array, sides: int, rank: int, points: int | None
) -> Law:
    return Law(
        matrices, look_of, sides, df=df if np.isfinite(df).any() else None, rank=rank, points=points
    )
