"""Fit a batch of simulated trials side by side, look after look."""

from dataclasses import replace

import numpy as np

from seqmixed.model.estimates import Estimates, nested_covariance
from seqmixed.model.estimator import BatchLook, VisitGrid
from seqmixed.model.random_coefficients.coordinates import Coordinates
from seqmixed.model.random_coefficients.kenward_roger import estimate
from seqmixed.model.random_coefficients.moments import Components, Moments, gram
from seqmixed.model.random_coefficients.reml import is_singular, optimise
from seqmixed.model.rows import SubjectArrays
from seqmixed.model.specification import Specification
from seqmixed.result import Array


class BatchFitter:
    """See `seqmixed.model.estimator.BatchFitter`."""

    def __init__(self, model: Specification, grid: VisitGrid) -> None:
        population, self._functions = grid.population
        self._coordinates = Coordinates.of(model, population)
        self._end = grid.end
        self._end_moments = self._coordinates.moments(grid.end.rows) if grid.end else None
        self._known: Components | None = None
        if grid.known is not None:
            self._known = self._coordinates.true_components(grid.known, population)
        elif model.known_variance is not None:
            self._known = Components(np.full((1, 1), model.known_variance), np.zeros((1, 0, 0)))
        self._history: list[Moments] = []

    def enrol(self, subjects: SubjectArrays) -> None:
        """Take the subjects, pooled if they are alike."""
        z = np.einsum("tavg,ab->tbvg", subjects.z, self._coordinates.to_z)
        self._subjects, self._weight = replace(subjects, z=z), np.ones(subjects.y.shape[-1])
        if subjects.alike:
            self._subjects, self._weight = _pooled(self._subjects)

    def keep(self, trials: Array) -> None:
        """Go on with these trials only."""
        self._subjects = self._subjects.take(trials)
        self._history = [moments.take(trials) for moments in self._history]

    def look(self, last_look: Array, eligible: Array) -> BatchLook | None:
        """Fit the trials, and evaluate the earlier looks at the new variances."""
        self._history.append(self._moments(self._subjects.seen(last_look)))
        if (found := self._fit(self._history[-1], eligible)) is None:
            return None
        fitted, components, estimates = found
        if len(fitted) < len(eligible):
            self.keep(fitted)
        looks = [old.generalised(components, self._functions, True) for old in self._history[:-1]]
        looks.append((estimates.effects, estimates.cov))
        effects, covariances = (np.stack(part, axis=1) for part in zip(*looks, strict=True))
        planned = None
        if self._end is not None and self._end_moments is not None:
            moments = self._end_moments.take(np.zeros(len(fitted), int))
            planned = moments.generalised(components, self._end.functions)[1]
        return BatchLook(
            fitted=fitted,
            estimates=estimates,
            effects=effects,
            joint=nested_covariance(covariances),
            planned=planned,
            singular=is_singular(components.psi),
            fell_back=np.zeros(len(fitted), bool),
        )

    def _moments(self, seen: Array) -> Moments:
        subjects, strata = self._subjects, self._coordinates.strata
        reached = slice(0, int(np.flatnonzero(seen.any(axis=(0, 2))).max()) + 1)
        seen, z = seen[:, reached].astype(float), subjects.z[:, :, reached]
        d = np.empty((len(seen), subjects.x.shape[1] + 1, *seen.shape[1:]))
        d[:, :-1], d[:, -1] = subjects.x[:, :, reached], subjects.y[:, reached]
        stratum = subjects.arm if strata > 1 else None
        moments = Moments.from_visits(seen, z, d, self._weight, stratum, strata)
        visits = len(subjects.due)
        scatter = np.flatnonzero(self._weight == 0).reshape(-1, visits)
        return moments.pooled(scatter) if len(scatter) and 0 < z.shape[1] < visits else moments

    def _fit(self, moments: Moments, eligible: Array) -> tuple[Array, Components, Estimates] | None:
        """The trials that can be fitted, with their components and estimates."""
        products = moments.within.sum(axis=1) + gram(moments.between)
        values = np.linalg.eigvalsh(products[:, :-1, :-1])
        enough = (values[:, 0] > 1e-11 * values[:, -1]) & (moments.residual_df > 0.5)
        trials = np.flatnonzero(enough & eligible)
        if not len(trials):
            return None
        if len(trials) < len(eligible):
            moments = moments.take(trials)
        if self._known is not None:
            known = self._known.take(np.zeros(len(trials), int))
            return (
                trials,
                known,
                Estimates.exact(*moments.generalised(known, self._functions, True)),
            )
        components, converged = optimise(moments)
        if not converged.any():
            return None
        if not converged.all():
            trials, moments = trials[converged], moments.take(converged)
            components = components.take(converged)
        estimates = estimate(moments, components, self._functions)
        fine = estimates.determined
        return (trials[fine], components.take(fine), estimates.take(fine)) if fine.any() else None


def _pooled(subjects: SubjectArrays) -> tuple[SubjectArrays, Array]:
    """Replace subjects with the same arm and visits by their mean and a root of their scatter.

    That is a rotation of the subjects, which changes no cross-product, so a fit no longer grows
    with their number. The weights are the group's size for its mean, and zero for its scatter.
    """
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
