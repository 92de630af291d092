"""Replace the subjects of a pattern by a few stand-ins that have the same sums of products.

That is a rotation of the subjects, which changes no likelihood, so the cost of a fit no longer
grows with their number.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqmixed.model.cells import design_basis
from seqmixed.model.marginal.blocks import Block
from seqmixed.result import Array

_ROUNDING = 1e-12  # an eigenvalue of a matrix of products, as a share of the largest


class Subjects(NamedTuple):
    """Simulated subjects whose ``X`` is a combination of a few matrices.

    ``basis`` holds those (features, visits, columns) and ``features`` the combination (trials,
    features, subjects). In an MMRM the features span the arms and the baseline covariates.
    ``y`` is trials, visits, subjects.
    """

    basis: Array
    features: Array
    y: Array

    @classmethod
    def of(cls, x: Array, y: Array) -> "Subjects":
        """From ``x`` as trials (or one for all), columns, visits, subjects."""
        basis, features = design_basis(x)
        return cls(basis, np.broadcast_to(features, (len(y), *features.shape[1:])), y)

    def take(self, trials: Array) -> "Subjects":
        """The subjects of some of the trials."""
        return Subjects(self.basis, self.features[trials], self.y[trials])

    def block(self, stratum: int, seen: Array, z: Array) -> Block:
        """The block of what is ``seen`` (trials, visits, subjects); ``z`` is visits by columns."""
        (trials, visits, subjects), width = seen.shape, len(self.basis)
        schedule = np.arange(visits)[None]
        if visits < 63:  # a pattern then fits in one integer
            codes = (1 << np.arange(visits)) @ seen
            patterns = np.setdiff1d(codes, 0)
            if 0 < len(patterns) * (width + visits) < 2 * subjects:
                attended = (patterns[:, None] >> np.arange(visits)) % 2 == 1
                member = codes[:, None] == patterns[:, None]
                features, y, scatter = self._pooled(member)
                scatter *= attended[..., None]
                data = self._data(features, y, attended[None])
                count = np.asarray(member.sum(axis=2))
                return Block(stratum, schedule, z[None], attended[None], count, data, scatter)
        anywhere = np.flatnonzero(seen.any(axis=(0, 1))) if seen.any() else np.arange(1)
        attended, features, y = (
            part[..., anywhere].swapaxes(1, 2) for part in (seen, self.features, self.y)
        )
        data = self._data(features[..., None], y[..., None], attended)
        none = np.zeros((trials, len(anywhere), visits, 0))
        count = np.asarray(attended.any(axis=2), dtype=int)
        return Block(stratum, schedule, z[None], attended, count, data, none)

    def _pooled(self, member: Array) -> tuple[Array, Array, Array]:
        """Each pattern's stand-ins: their features and outcomes, and those with outcomes alone."""
        both, width = np.concatenate([self.features, self.y], axis=1), len(self.basis)
        across = np.ascontiguousarray(both.swapaxes(1, 2))
        gram = np.stack([(both * own[:, None]) @ across for own in member.swapaxes(0, 1)], axis=1)
        values, vectors = np.linalg.eigh(gram[..., :width, :width])
        kept = values > _ROUNDING * values[..., -1:]
        lengths = np.sqrt(np.where(kept, values, 1))[..., None, :]
        vectors *= kept[..., None, :]
        y = gram[..., width:, :width] @ vectors / lengths
        values, axes = np.linalg.eigh(gram[..., width:, width:] - y @ y.swapaxes(2, 3))
        return vectors * lengths, y, axes * np.sqrt(np.maximum(values, 0))[..., None, :]

    def _data(self, features: Array, y: Array, attended: Array) -> Array:
        """A block's data, from arrays of trials, patterns, features or visits, and subjects."""
        trials, patterns, visits, subjects = y.shape
        data = np.empty((trials, patterns, visits, subjects, self.basis.shape[2] + 1))
        data[..., :-1] = np.tensordot(features, self.basis, (2, 0)).swapaxes(2, 3)
        data[..., -1] = y
        data *= attended[..., None, None]
        return data


def pooled(block: Block) -> Block:
    """A block of one trial, with each pattern's subjects merged into as few as span their data."""
    if not block.shared:
        return block
    patterns, which = np.unique(block.seen[0], axis=0, return_inverse=True)
    rows, columns = block.data.shape[2], block.data.shape[4]
    stand_ins = []
    for pattern in range(len(patterns)):
        flat = block.data[0, which == pattern].swapaxes(1, 2).reshape(-1, rows * columns)
        _, lengths, vectors = np.linalg.svd(flat, full_matrices=False)
        stand_ins.append((vectors * lengths[:, None])[lengths >= 1e-10 * lengths[0]])
    data = np.zeros((1, len(patterns), rows, max(map(len, stand_ins)), columns))
    for pattern, own in enumerate(stand_ins):
        data[0, pattern, :, : len(own)] = own.reshape(-1, rows, columns).swapaxes(0, 1)
    count, none = np.bincount(which, block.count[0]), np.zeros((1, *patterns.shape, 0))
    return replace(block, seen=patterns[None], count=count[None], data=data, scatter=none)
