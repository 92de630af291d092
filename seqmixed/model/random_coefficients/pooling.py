"""Replace simulated subjects by a few stand-ins that have the same cross-products.

That is a rotation of the subjects, so it changes no fit, and a fit no longer grows with their
number. Subjects of one arm with the same visits become their mean, whose weight is their number,
and a root of their scatter, whose weight and ``X`` are zero.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from seqmixed.model.random_coefficients.by_pattern import PatternMoments
from seqmixed.model.random_coefficients.moments import Moments, cholesky_by_unit
from seqmixed.model.rows import SubjectArrays
from seqmixed.result import Array

_BITS = 52  # visits whose pattern a float holds exactly


def pooled_once(subjects: SubjectArrays) -> tuple[SubjectArrays, Array]:
    """Stand-ins for every look, with their weights, where everybody attends every visit."""
    visits = len(subjects.due)
    key = np.vstack([subjects.arm, subjects.due])
    kind = np.unique(key, axis=1, return_inverse=True)[1].ravel()
    outcomes, sources, weights = [], [], []
    for group in (np.flatnonzero(kind == k) for k in range(kind.max() + 1)):
        y, weight = subjects.y[..., group], np.ones(len(group))
        if len(group) > visits + 2:
            mean = y.mean(axis=2, keepdims=True)
            scatter = (y - mean) @ (y - mean).swapaxes(1, 2)
            y = np.concatenate([mean * np.sqrt(len(group)), np.linalg.cholesky(scatter)], axis=2)
            weight = np.append(len(group), np.zeros(visits))
        outcomes.append(y)
        weights.append(weight)
        sources.append(group[: len(weight)])
    source, weight = np.concatenate(sources), np.concatenate(weights)
    pooled = SubjectArrays(
        x=subjects.x[..., source] * np.sqrt(weight),
        z=subjects.z if subjects.z.shape[-1] == 1 else subjects.z[..., source],
        y=np.concatenate(outcomes, axis=2),
        attended=subjects.attended[:1, :, source],
        arm=subjects.arm[:, source],
        due=subjects.due[:, source],
        alike=False,
    )
    return pooled, weight


class ArmDesigns(NamedTuple):
    """Designs that depend on the arm and the visit alone.

    ``x`` is arms by visits by columns, and ``z`` is visits by columns.
    """

    x: Array
    z: Array

    @classmethod
    def of(cls, subjects: SubjectArrays, arms: int) -> "ArmDesigns | None":
        """Those of the subjects, if they have such designs and random effects."""
        trials, columns, visits, count = subjects.z.shape
        found, first = np.unique(subjects.arm[0], return_index=True)
        if trials > 1 or count > 1 or not columns or visits > _BITS or len(found) < arms:
            return None
        x = subjects.x[0][:, :, first]  # columns, visits, arms
        if (subjects.x != np.moveaxis(x[:, :, subjects.arm], 2, 0)).any():
            return None
        return cls(x.T, subjects.z[0, :, :, 0].T)

    def moments(self, seen: Array, y: Array, arm: Array) -> Moments | None:
        """One look's moments, pooled by pattern of visits; None if that is no gain.

        ``seen`` and ``y`` are trials by visits by subjects.
        """
        (trials, visits, subjects), arms, q = seen.shape, len(self.x), self.z.shape[1]
        seen = seen.astype(float)
        index, codes = pd.factorize((2.0 ** np.arange(visits) @ seen).astype(int).ravel(), True)
        if np.count_nonzero(codes) * (arms + q) >= subjects:
            return None
        patterns = (codes[:, None] >> np.arange(visits)) % 2
        y = y * seen
        counts, means, scatter = _by_pattern(self.z.T @ y, index.reshape(trials, -1), arm, arms)
        attended = slice(0 if codes[0] else 1, None)  # without those who have no row
        counts, means, scatter = counts[:, attended], means[:, :, attended], scatter[..., attended]
        patterns = patterns[attended]
        # Axes: g patterns, v visits, a and b random columns, c fixed columns, k arms.
        zz = np.einsum("gv,va,vb->abg", patterns, self.z, self.z)
        zx = np.einsum("gv,va,kvc->acgk", patterns, self.z, self.x)
        # Each pattern has a unit for each arm's mean, and then q for the scatter.
        zd = np.zeros((trials, q, zx.shape[1] + 1, len(patterns), arms + q))
        zd[:, :, :-1, :, :arms] = zx * np.sqrt(counts)[:, None, None]
        zd[:, :, -1, :, :arms] = means * np.sqrt(counts)[:, None]
        zd[:, :, -1, :, arms:] = cholesky_by_unit(scatter, 1e-13).swapaxes(2, 3)
        by_visit = counts.swapaxes(1, 2) @ patterns  # trials, arms, visits
        stand_ins = Moments.from_products(
            np.repeat(zz, arms + q, axis=2)[None],
            zd.reshape(*zd.shape[:3], -1),
            self._products(by_visit, y, arm)[:, None],
            np.pad(counts, [(0, 0), (0, 0), (0, q)]).reshape(trials, -1),
            by_visit.sum(axis=(1, 2))[:, None],
        )
        return PatternMoments.of(stand_ins, len(patterns))

    def _products(self, by_visit: Array, y: Array, arm: Array) -> Array:
        """``D'D`` by trial, from the rows by arm and visit, and outcomes that are 0 if unseen."""
        trials, columns = len(y), self.x.shape[2]
        x = self.x.reshape(-1, columns)  # (arms, visits) by columns
        member = (arm[:, None] == np.arange(len(self.x))[:, None]).astype(float)
        sums = (member @ y.swapaxes(1, 2)).reshape(trials, -1)
        products = np.empty((trials, columns + 1, columns + 1))
        products[:, :-1, :-1] = x.T * by_visit.reshape(trials, 1, -1) @ x
        products[:, :-1, -1] = products[:, -1, :-1] = sums @ x
        products[:, -1, -1] = np.einsum("tvs,tvs->t", y, y)
        return products


def _by_pattern(zy: Array, pattern: Array, arm: Array, arms: int) -> tuple[Array, Array, Array]:
    """Counts, means and scatter of ``Z'y``, which is trials by random columns by subjects.

    The counts are trials by patterns by arms, and the means have the random columns as a second
    axis. The scatter about them is trials by random columns (twice) by patterns.
    """
    (trials, q, _), patterns = zy.shape, int(pattern.max()) + 1
    group = pattern + patterns * np.arange(trials)[:, None]
    cell = (group * arms + arm).ravel()
    counts = np.bincount(cell, minlength=trials * patterns * arms)
    values = zy.swapaxes(0, 1).reshape(q, -1)
    totals = np.array([np.bincount(cell, own, len(counts)) for own in values])
    means = totals / np.maximum(counts, 1)
    centred = values - means.take(cell, axis=1)
    scatter = np.empty((trials, q, q, patterns))
    for a, b in zip(*np.tril_indices(q), strict=True):
        sums = np.bincount(group.ravel(), centred[a] * centred[b], trials * patterns)
        scatter[:, a, b] = scatter[:, b, a] = sums.reshape(trials, patterns)
    shape = trials, patterns, arms
    return counts.reshape(shape).astype(float), means.reshape(q, *shape).swapaxes(0, 1), scatter
