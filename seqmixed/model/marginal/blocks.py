"""Subjects grouped by their pattern of visits, so that a pattern's matrix is inverted once."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from seqmixed.model.rows import Rows
from seqmixed.result import Array

_PATTERN_COST = 3  # the work that a pattern takes, in subjects


@dataclass(frozen=True, eq=False)
class Block:
    """Patterns of visits in one stratum (an arm, if each has its own covariance).

    A pattern holds some subjects, or stand-ins that have the same sums of products. Rows that were
    not seen, and places left empty, are zero.

    Attributes
    ----------
    visit, z
        The number of each row's visit (schedules, rows), and the random effects' design
        (schedules, rows, columns). All patterns share one schedule, or each has its own.
    seen
        Trials (or one for all), patterns, rows.
    count
        Trials, patterns: the number of subjects.
    data
        Trials, patterns, rows, subjects, columns: ``X`` and then ``y``.
    scatter
        Trials, patterns, rows, stand-ins: outcomes of further stand-ins whose ``X`` is zero.
    """

    stratum: int
    visit: Array
    z: Array
    seen: Array
    count: Array
    data: Array
    scatter: Array

    @property
    def shared(self) -> bool:
        """Whether all the patterns have one schedule."""
        return len(self.visit) == 1

    def take(self, trials: Array) -> "Block":
        """The block of some of the trials."""
        seen = self.seen if len(self.seen) == 1 else self.seen[trials]
        count, data, scatter = self.count[trials], self.data[trials], self.scatter[trials]
        return replace(self, seen=seen, count=count, data=data, scatter=scatter)


def take(blocks: list[Block], trials: Array) -> list[Block]:
    """The blocks of some trials, whose numbers rise."""
    return blocks if len(trials) == len(blocks[0].count) else [b.take(trials) for b in blocks]


def arrange(rows: Rows, times: Array, by_arm: bool, on_grid: bool) -> list[Block]:
    """The blocks of one trial whose visits are at ``times``.

    Subjects share one schedule if that wastes little room or ``on_grid`` asks for it, unless
    ``z`` differs between them at a visit.
    """
    weight = np.ones(len(rows)) if rows.weight is None else rows.weight[rows.subject]
    data = np.zeros((len(rows) + 1, rows.x.shape[1] + 1))  # the last row fills empty places
    data[:-1, :-1], data[:-1, -1] = rows.x, rows.y
    data[:-1] *= np.sqrt(weight)[:, None]
    weight, strata = np.append(weight, 0), rows.arm * by_arm
    coded = _Coded(rows.subject, np.searchsorted(times, rows.time), rows.z)
    blocks = []
    for stratum in np.unique(strata).tolist():
        own = np.flatnonzero(strata == stratum)
        compact = len(times) <= max(2 * np.bincount(rows.subject[own]).max(), 12)
        places = _on_grid(coded, own, len(times)) if on_grid or compact else []
        for index, visit, z in places or _one_by_one(coded, own):
            seen, count = index[:, :, 0] >= 0, weight[index].max(axis=1).sum(axis=1)
            none = np.zeros((1, *seen.shape, 0))
            blocks.append(
                Block(stratum, visit, z, seen[None], count[None], data[index][None], none)
            )
    return blocks


class _Coded(NamedTuple):
    subject: Array
    visit: Array
    z: Array


class _Places(NamedTuple):
    """``rows`` (patterns, rows, subjects) holds the row in each place of a block, or -1."""

    rows: Array
    visit: Array
    z: Array


def _on_grid(rows: _Coded, own: Array, visits: int) -> list[_Places]:
    """Places on one schedule of all the visits, or nothing if the rows do not suit one."""
    subject, visit = np.unique(rows.subject[own], return_inverse=True)[1], rows.visit[own]
    z = np.zeros((visits, rows.z.shape[1]))
    z[visit] = rows.z[own]
    index = np.full((subject.max() + 1, visits), -1)
    index[subject, visit] = own
    if (index >= 0).sum() < len(own) or np.abs(z[visit] - rows.z[own]).max(initial=0) > 1e-10:
        return []
    return [_Places(_by_pattern(index), np.arange(visits)[None], z[None])]


def _by_pattern(index: Array) -> Array:
    """Deal subjects into groups of one size and one pattern. A common pattern fills several."""
    packed = np.packbits(index >= 0, axis=1)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, pattern, counts = np.unique(keys, return_inverse=True, return_counts=True)
    sizes = np.arange(1, min(counts.max(), 64) + 1)
    groups = -(-counts // sizes[:, None])
    best = (groups.sum(axis=1) * (sizes + _PATTERN_COST)).argmin()
    size, groups = sizes[best], groups[best]
    empty = groups * size - counts
    order = np.argsort(pattern, kind="stable")
    dealt = np.full((groups.sum() * size, index.shape[1]), -1)
    dealt[np.arange(len(index)) + (empty.cumsum() - empty)[pattern[order]]] = index[order]
    return dealt.reshape(-1, size, index.shape[1]).swapaxes(1, 2)


def _one_by_one(rows: _Coded, own: Array) -> list[_Places]:
    """A schedule for each subject. Subjects with like numbers of rows share a block."""
    own = own[np.lexsort((rows.visit[own], rows.subject[own]))]
    _, first, counts = np.unique(rows.subject[own], return_index=True, return_counts=True)
    band = np.ceil(2 * np.log2(counts))
    found = []
    for members in (band == value for value in np.unique(band)):
        place = np.arange(counts[members].max())
        last = counts[members, None] - 1
        filled = own[first[members, None] + np.minimum(place, last)]
        index = np.where(place <= last, filled, -1)
        found.append(_Places(index[:, :, None], rows.visit[filled], rows.z[filled]))
    return found
