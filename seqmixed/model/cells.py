"""One look at a batch of trials, as cells of subjects who share a design and a pattern of visits.

Axes: t trials, u cells, s subjects, v and w visits, f and g features, p columns of ``X``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqmixed.model.rows import Rows, SubjectArrays
from seqmixed.result import Array

_BITS = 52  # visits whose pattern a float holds exactly
_EMPTY = 1e-12  # an eigenvalue of X' V^-1 X below this share of the largest is zero
_ENTRIES = 400_000  # of the largest array of the trials that are handled side by side


def design_basis(x: Array) -> tuple[Array, Array]:
    """``x`` (trials, columns, visits, subjects) as combinations of a few matrices.

    The answer is those matrices (features, visits, columns) and the combinations (trials, features,
    subjects). In an MMRM the features span the arms and the baseline covariates.
    """
    _, columns, visits, subjects = x.shape
    flat = x.reshape(len(x), -1, subjects)
    total = np.einsum("tas,tas->", flat, flat)
    for sample in (flat[:4], flat):  # the first trials nearly always span the rest
        values, vectors = np.linalg.eigh(np.tensordot(sample, sample, ((0, 2), (0, 2))))
        basis = vectors[:, values > 1e-14 * values[-1]].T
        features = basis @ flat
        if (features**2).sum() > (1 - 1e-12) * total:
            break
    return basis.reshape(-1, columns, visits).swapaxes(1, 2), features


def _some(array: Array, trials: Array) -> Array:
    return array if len(array) == 1 else array[trials]


@dataclass(frozen=True, eq=False)
class Cells:
    """A first axis of length 1 holds for all trials.

    Attributes
    ----------
    basis, features
        As from `design_basis`, by cell.
    patterns, pattern
        The distinct patterns by visits, and each cell's (trials by cells).
    arm, count
        Trials by cells: the arm, and the number of subjects.
    of_subject
        Trials by subjects: each one's cell. None if each subject is a cell.
    """

    basis: Array
    features: Array
    patterns: Array
    pattern: Array
    arm: Array
    count: Array
    of_subject: Array | None = None

    @classmethod
    def planned(cls, x: Array, patterns: Array, counts: Array) -> "Cells":
        """One trial's expected cells, nested as arm, covariate profile and pattern.

        ``x`` is arms by profiles by visits by columns, and ``counts`` is arms by patterns.
        """
        arms, profiles = x.shape[:2]
        basis, features = design_basis(x.reshape(arms * profiles, *x.shape[2:]).T[None])
        arm, profile, pattern = np.indices((arms, profiles, len(patterns))).reshape(3, 1, -1)
        features = features[..., (arm * profiles + profile)[0]]
        return cls(basis, features, patterns, pattern, arm, counts[arm, pattern] / profiles)

    def take(self, trials: Array) -> "Cells":
        """The cells of some of the trials."""
        shared = {
            name: _some(getattr(self, name), trials) for name in ("features", "pattern", "arm")
        }
        of_subject = None if self.of_subject is None else self.of_subject[trials]
        return replace(self, **shared, count=self.count[trials], of_subject=of_subject)

    def chunks(self) -> list[Array]:
        """The trials in groups whose arrays stay small."""
        (trials, cells), (features, visits, _) = self.count.shape, self.basis.shape
        size = max(cells, features**2) * max(visits, features) ** 2
        if self.of_subject is not None:
            size = max(size, self.of_subject.shape[1] * visits * features)
        return np.array_split(np.arange(trials), min(trials * size // _ENTRIES + 1, trials))

    @cached_property
    def seen(self) -> Array:
        """Trials by visits by cells. An empty cell has no visits."""
        return self.patterns[self.pattern].swapaxes(1, 2) & (self.count[:, None] > 0)

    @cached_property
    def _pairs(self) -> Array:
        """Trials by pairs of features by cells."""
        pairs = self.features[:, :, None] * self.features[:, None]
        return pairs.reshape(len(pairs), -1, pairs.shape[-1])

    def times(self, coefficients: Array) -> Array:
        """``X b`` as trials by k by visits by cells, for ``b`` as trials by k by columns."""
        features, visits, columns = self.basis.shape
        flat = coefficients.reshape(-1, columns) @ self.basis.swapaxes(0, 1).reshape(-1, columns).T
        found = flat.reshape(len(coefficients), -1, features) @ self.features
        return found.reshape(*coefficients.shape[:2], visits, -1)

    def transposed_times(self, values: Array) -> Array:
        """Trials by columns: the sum of ``X' values``, for values as trials by visits by cells."""
        by_feature = self.features @ values.swapaxes(1, 2)
        return by_feature.reshape(len(values), -1) @ self.basis.reshape(-1, self.basis.shape[2])

    def information(self, precision: Array) -> Array:
        """``X' V^-1 X`` by trial, from `precision`."""
        trials, (features, visits, columns) = len(precision), self.basis.shape
        flat = precision.reshape(trials, visits**2, -1)
        if features < visits:  # the counts multiply the smaller array
            sums = (self._pairs * self.count[:, None]) @ flat.swapaxes(1, 2)
        else:
            sums = self._pairs @ (flat * self.count[:, None]).swapaxes(1, 2)
        sums = sums.reshape(trials, features, features, visits, visits).swapaxes(2, 3)
        basis = self.basis.reshape(-1, columns)
        return basis.T @ sums.reshape(trials, len(basis), len(basis)) @ basis

    def fitted_covariance(self, cov: Array) -> Array:
        """``X cov X'`` as trials by visits by visits by cells."""
        trials, (features, visits, columns) = len(cov), self.basis.shape
        basis = self.basis.reshape(-1, columns)
        whole = (basis @ cov @ basis.T).reshape(trials, features, visits, features, visits)
        by_pair = whole.transpose(0, 2, 4, 1, 3).reshape(trials, visits**2, -1)
        return (by_pair @ self._pairs).reshape(trials, visits, visits, -1)

    def precision(self, covariance: Array, stratum: Array | None = None) -> Array:
        """``V^-1`` as trials by visits by visits by cells, with zero for the visits not seen.

        ``covariance`` is trials by strata by visits by visits. ``stratum`` is each cell's; by
        default its arm, or the only one.
        """
        (trials, strata, _, _), patterns = covariance.shape, len(self.patterns)
        if stratum is None:
            stratum = self.arm if strata > 1 else np.zeros_like(self.arm)
        trial = np.arange(trials)[:, None]
        if strata * patterns <= self.count.shape[1]:
            found = inverse_of_seen(covariance[:, :, None], self.patterns)
            found = found[trial, stratum, self.pattern]
        else:
            found = inverse_of_seen(covariance[trial, stratum], self.patterns[self.pattern])
        return np.ascontiguousarray(found.transpose(0, 2, 3, 1))

    def totals(self, values: Array) -> Array:
        """Sums by cell, of values as trials by k by subjects."""
        if self.of_subject is None:
            return values
        trials, cells = self.count.shape
        place = (self.of_subject + cells * np.arange(trials)[:, None]).ravel()
        sums = [np.bincount(place, own.ravel(), trials * cells) for own in values.swapaxes(0, 1)]
        return np.array(sums).reshape(-1, trials, cells).swapaxes(0, 1)

    def spread(self, values: Array) -> Array:
        """Values whose axes run from trials to cells, with subjects in place of the cells."""
        if self.of_subject is None:
            return values
        trials, cells = self.count.shape
        by_cell = np.moveaxis(values, -1, 1).reshape(trials * cells, -1)
        found = by_cell.take(self.of_subject + cells * np.arange(trials)[:, None], axis=0)
        return np.moveaxis(found.reshape(trials, -1, *values.shape[1:-1]), 1, -1)


def of_trials(history: Sequence[Cells], trials: Array) -> list[Cells]:
    """Every look's cells of some trials. Looks with the same features share their pairs."""
    every = [cells.take(trials) for cells in history]
    for cells in every[:-1]:
        if np.array_equal(cells.features, every[-1].features):
            vars(cells)["_pairs"] = every[-1]._pairs
    return every


def inverse_of_seen(covariance: Array, patterns: Array) -> Array:
    """The inverse for the visits of each pattern, and zero elsewhere. Leading axes broadcast."""
    both = patterns[..., :, None] & patterns[..., None, :]
    return np.linalg.inv(np.where(both, covariance, np.eye(patterns.shape[-1]))) * both


def inverse_root(information: Array) -> tuple[Array, Array]:
    """By trial, a root of a generalised inverse, and the directions without information.

    Both are square, and filled up with columns of zeros.
    """
    values, vectors = np.linalg.eigh(information)
    known = values > _EMPTY * values[:, -1:]
    return vectors / np.sqrt(np.where(known, values, np.inf))[:, None], vectors * ~known[:, None]


class Enrolled(NamedTuple):
    """A batch's subjects, with their designs as from `design_basis`.

    ``features`` is None without covariates; the ``basis`` then holds each arm's design.
    """

    subjects: SubjectArrays
    basis: Array
    features: Array | None

    @classmethod
    def of(cls, subjects: SubjectArrays, population: Rows) -> "Enrolled":
        """``population`` is as in `VisitGrid`."""
        arms, visits = population.arm.max() + 1, len(subjects.due)
        without_x = replace(subjects, x=subjects.x[:1])
        if len(population) == arms * visits:
            return cls(without_x, population.x.reshape(arms, visits, -1), None)
        return cls(without_x, *design_basis(subjects.x))

    def take(self, trials: Array) -> "Enrolled":
        """The subjects of some of the trials."""
        features = None if self.features is None else _some(self.features, trials)
        return Enrolled(self.subjects.take(trials), self.basis, features)

    def cells(self, last_look: Array) -> Cells:
        """What is in the data; see `visits_seen`."""
        patterns, pattern = distinct_patterns(self.subjects.seen(last_look))
        arm, arms, features = self.subjects.arm, last_look.shape[1], self.features
        trials, subjects = pattern.shape
        cells = arms * len(patterns)
        if features is None and cells < subjects and self.subjects.z.shape[-1] == 1:
            of_subject = arm * len(patterns) + pattern
            place = of_subject + cells * np.arange(trials)[:, None]
            count = np.bincount(place.ravel(), minlength=trials * cells).reshape(trials, cells)
            arm, pattern = np.indices((arms, len(patterns))).reshape(2, 1, -1)
            features = np.eye(arms)[arm].swapaxes(1, 2)
            return Cells(self.basis, features, patterns, pattern, arm, count, of_subject)
        if features is None:
            features = np.eye(arms)[arm].swapaxes(1, 2)
        return Cells(self.basis, features, patterns, pattern, arm, np.ones(pattern.shape))


def distinct_patterns(seen: Array) -> tuple[Array, Array]:
    """The patterns in ``seen`` (trials, visits, subjects), and each subject's number."""
    trials, visits, subjects = seen.shape
    if visits > _BITS:
        patterns, index = np.unique(seen.swapaxes(1, 2).reshape(-1, visits), False, True, axis=0)
        return patterns, index.reshape(trials, subjects)
    index, codes = pd.factorize((2.0 ** np.arange(visits) @ seen).astype(int).ravel(), True)
    return (codes[:, None] >> np.arange(visits)) % 2 == 1, index.reshape(trials, subjects)
