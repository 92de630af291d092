"""Fit a batch of simulated trials side by side, look after look."""

from dataclasses import replace

import numpy as np

from seqmixed.model.estimates import Estimates, nested_covariance
from seqmixed.model.estimator import BatchLook, VisitGrid
from seqmixed.model.random_coefficients.coordinates import Coordinates
from seqmixed.model.random_coefficients.kenward_roger import estimate
from seqmixed.model.random_coefficients.moments import Components, Moments
from seqmixed.model.random_coefficients.pooling import ArmDesigns, pooled_once
from seqmixed.model.random_coefficients.reml import is_singular, optimise
from seqmixed.model.rows import SubjectArrays
from seqmixed.model.specification import Specification
from seqmixed.result import Array

_EMPTY = 1e-11  # an eigenvalue of X'X below this share of the largest is zero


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
        # Axes: t trials, a and b random columns, v visits, g subjects.
        z = np.einsum("tavg,ab->tbvg", subjects.z, self._coordinates.to_z)
        self._subjects, self._weight = replace(subjects, z=z), np.ones(subjects.y.shape[-1])
        self._arm_designs = ArmDesigns.of(self._subjects, len(self._functions))
        if subjects.alike and (self._arm_designs is None or _enter_in_few_waves(subjects)):
            self._subjects, self._weight = pooled_once(self._subjects)
            self._arm_designs = None

    def keep(self, trials: Array) -> None:
        """Go on with these trials only."""
        self._subjects = self._subjects.take(trials)
        self._history = [moments.take(trials) for moments in self._history]

    def look(self, last_look: Array, eligible: Array) -> BatchLook | None:
        """Fit the trials, and evaluate the earlier looks at the new variances."""
        moments, estimable = self._completed(self._moments(self._subjects.seen(last_look)))
        self._history.append(moments)
        if (found := self._fit(moments, eligible & estimable)) is None:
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
        scale, to_z = components.scale[..., None, None], self._coordinates.to_z
        return BatchLook(
            fitted=fitted,
            estimates=estimates,
            effects=effects,
            joint=nested_covariance(covariances),
            planned=planned,
            singular=is_singular(components.psi),
            fell_back=np.zeros(len(fitted), bool),
            errors=scale * np.eye(len(self._subjects.due)),
            cov_re=scale * (to_z @ components.psi @ to_z.T)[:, None],
        )

    def _moments(self, seen: Array) -> Moments:
        subjects, strata = self._subjects, self._coordinates.strata
        if self._arm_designs is not None:
            by_pattern = self._arm_designs.moments(seen, subjects.y, subjects.arm)
            if by_pattern is not None:
                return by_pattern
        reached = slice(0, int(np.flatnonzero(seen.any(axis=(0, 2))).max()) + 1)
        seen, z = seen[:, reached].astype(float), subjects.z[:, :, reached]
        # D = [X y], as trials by columns by visits by subjects.
        d = np.empty((len(seen), subjects.x.shape[1] + 1, *seen.shape[1:]))
        d[:, :-1], d[:, -1] = subjects.x[:, :, reached], subjects.y[:, reached]
        stratum = subjects.arm if strata > 1 else None
        moments = Moments.from_visits(seen, z, d, self._weight, stratum, strata)
        visits = len(subjects.due)
        scatter = np.flatnonzero(self._weight == 0).reshape(-1, visits)  # groups by stand-ins
        if len(scatter) and 0 < z.shape[1] < visits:
            return moments.pooled(scatter)
        return moments

    def _completed(self, moments: Moments) -> tuple[Moments, Array]:
        """The moments with ``X`` of full rank, and by trial whether the effects can be estimated.

        A direction that no row has, such as a visit still to come, gets one made-up row. That row
        is fitted exactly, so the fit is that of a real look, which leaves the direction out.
        """
        products = moments.unweighted().products[:, :-1, :-1]
        values = np.linalg.eigvalsh(products)
        estimable = np.ones(len(products), bool)
        short = np.flatnonzero(values[:, 0] <= _EMPTY * values[:, -1])
        if not len(short):
            return moments, estimable
        values, vectors = np.linalg.eigh(products[short])
        empty = values <= _EMPTY * values[:, -1:]
        null = vectors * empty[:, None]  # trials, columns, directions
        blind = np.abs(self._functions @ null).max(axis=(1, 2))
        estimable[short] = blind < 1e-6 * np.abs(self._functions).max()
        within, rows = moments.within.copy(), moments.rows.copy()
        within[short, 0, :-1, :-1] += null @ null.swapaxes(1, 2)
        rows[short, 0] += empty.sum(axis=1)
        return replace(moments, within=within, rows=rows), estimable

    def _fit(self, moments: Moments, eligible: Array) -> tuple[Array, Components, Estimates] | None:
        """The trials that can be fitted, with their components and estimates."""
        trials = np.flatnonzero(eligible & (moments.residual_df > 0.5))
        if not len(trials):
            return None
        if len(trials) < len(eligible):
            moments = moments.take(trials)
        if self._known is not None:
            known = self._known.take(np.zeros(len(trials), int))
            effects, cov = moments.generalised(known, self._functions, full_rank=True)
            return trials, known, Estimates.exact(effects, cov)
        components, converged = optimise(moments)
        if not converged.any():
            return None
        if not converged.all():
            trials, moments = trials[converged], moments.take(converged)
            components = components.take(converged)
        estimates = estimate(moments, components, self._functions)
        fine = estimates.determined
        if not fine.any():
            return None
        return trials[fine], components.take(fine), estimates.take(fine)


def _enter_in_few_waves(subjects: SubjectArrays) -> bool:
    """Whether pooling once, by the visits due at every look, leaves few stand-ins."""
    visits, count = subjects.due.shape
    groups = np.unique(np.vstack([subjects.arm, subjects.due]), axis=1).shape[1]
    return bool(groups * (visits + 2) < count)
