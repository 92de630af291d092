"""Fit every look of a batch of simulated trials by estimating equations."""

import numpy as np

from seqmixed.model.batch_sandwich import Weighted, across_looks, joined
from seqmixed.model.cells import Cells, Enrolled, inverse_root
from seqmixed.model.estimator import BatchLook, VisitGrid
from seqmixed.model.families import variance_of
from seqmixed.model.gee.projection import Projection
from seqmixed.model.gee.solver import Data, Equations, Solved, unweighted
from seqmixed.model.rows import SubjectArrays
from seqmixed.result import Array


class GeeBatch:
    """See `seqmixed.model.estimator.BatchFitter`. A fit with separation fails."""

    def __init__(self, equations: Equations, grid: VisitGrid) -> None:
        self._equations, (self._population, self._functions) = equations, grid.population
        self._projection = None if grid.end is None else Projection(equations, grid.end)
        self._history: list[Cells] = []

    def enrol(self, subjects: SubjectArrays) -> None:
        """Take the subjects of the trials still going."""
        self._enrolled = Enrolled.of(subjects, self._population)

    def keep(self, trials: Array) -> None:
        """Go on with these trials only."""
        self._enrolled = self._enrolled.take(trials)
        self._history = [cells.take(trials) for cells in self._history]

    def look(self, last_look: Array, eligible: Array) -> BatchLook | None:
        """Fit the ``eligible`` trials; None if all fits fail."""
        self._history.append(self._enrolled.cells(last_look))
        tried = (self._fit(trials[eligible[trials]]) for trials in self._history[-1].chunks())
        if not (parts := [part for part in tried if part is not None]):
            return None
        whole = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in BatchLook._fields
            if isinstance(getattr(parts[0], name), np.ndarray)
        }
        found = parts[0]._replace(**whole, estimates=joined([part.estimates for part in parts]))
        self.keep(found.fitted)
        return found

    def _fit(self, trials: Array) -> BatchLook | None:
        if not len(trials):
            return None
        cells = self._history[-1].take(trials)
        null = inverse_root(unweighted(cells))[1]
        blind = np.abs(self._functions @ null).max(axis=(1, 2))
        rows = (cells.seen * cells.count[:, None]).sum(axis=(1, 2))
        enough = rows > (~null.any(axis=1)).sum(axis=1)
        usable = np.flatnonzero(enough & (blind < 1e-6 * np.abs(self._functions).max()))
        if not len(usable):
            return None
        data = _summarised(cells, self._enrolled.subjects.y[trials], null).take(usable)
        solved = self._equations.solve(data)
        fine = np.flatnonzero(solved.rank >= 0)
        return self._finish(trials[usable[fine]], solved.take(fine)) if len(fine) else None

    def _finish(self, trials: Array, solved: Solved) -> BatchLook:
        """The sandwich, and the earlier looks by one step from the present solution."""
        equations, functions = self._equations, self._functions
        every = [cells.take(trials) for cells in self._history]
        looks = [Weighted(cells, equations.precision(cells, solved), functions) for cells in every]
        means = every[-1].spread(equations.means(every[-1], solved.coefficients))
        y = self._enrolled.subjects.y[trials]
        residuals = (y - means) / variance_of(equations.family, means)
        steps = np.stack([look.coefficients(residuals) for look in looks], axis=1)
        effects = (solved.coefficients[:, None] + steps) @ functions.T
        estimates, joint = across_looks(looks, solved.coefficients @ functions.T, residuals)
        return BatchLook(
            fitted=trials,
            estimates=estimates,
            effects=effects,
            joint=joint,
            planned=self._projection.cov(every[-1], solved) if self._projection else None,
            singular=np.zeros(len(trials), bool),
            fell_back=solved.rank > 0,
            errors=equations.working(solved),
            cov_re=np.zeros((len(trials), 1, 0, 0)),
        )


def _summarised(cells: Cells, y: Array, null: Array) -> Data:
    """From outcomes as trials by visits by subjects, and the directions that no row has."""
    filler = null @ null.swapaxes(1, 2)
    if cells.of_subject is None:
        return Data(cells, y, None, filler)
    (trials, visits, subjects), count = y.shape, np.maximum(cells.count[:, None], 1)
    mean = cells.totals(y) / count
    squares = cells.totals((y[:, :, None] * y[:, None]).reshape(trials, -1, subjects)) / count
    scatter = squares.reshape(trials, visits, visits, -1) - mean[:, :, None] * mean[:, None]
    return Data(cells, mean, scatter, filler)
