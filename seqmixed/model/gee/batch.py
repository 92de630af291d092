"""Fit every look of a batch of simulated trials by estimating equations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqmixed.model.batch_sandwich import Weighted, across_looks, joined
from seqmixed.model.cells import Cells, Enrolled, inverse_root, of_trials
from seqmixed.model.estimator import BatchLook, VisitGrid
from seqmixed.model.families import variance_of
from seqmixed.model.gee.batch_score import BatchScore, FittedGroup
from seqmixed.model.gee.projection import Projection
from seqmixed.model.gee.solver import Data, Equations, Solved, unweighted
from seqmixed.model.rows import SubjectArrays
from seqmixed.result import Array


class _Group(NamedTuple):
    """Some trials, and their solutions."""

    trials: Array
    solved: Solved


class GeeBatch:
    """See `seqmixed.model.estimator.BatchFitter`.

    Separated rows are set aside as in a real look (`seqmixed.model.set_aside`): at the first look
    only if the model has a mean ``by_visit``. A trial fails if an arm's effect needs such rows.
    """

    def __init__(self, equations: Equations, grid: VisitGrid, by_visit: bool) -> None:
        self._equations, (self._population, self._functions) = equations, grid.population
        self._projection = None if grid.end is None else Projection(equations, grid.end)
        self._by_visit, self._tested = by_visit, grid.tested
        self._last_looks: list[Array] = []
        self._history: list[Cells] = []

    def enrol(self, subjects: SubjectArrays) -> None:
        """Take the subjects of the trials still going."""
        self._enrolled = Enrolled.of(subjects, self._population)

    def keep(self, trials: Array) -> None:
        """Go on with these trials only."""
        self._enrolled = self._enrolled.take(trials)
        self._last_looks = [last_look[trials] for last_look in self._last_looks]
        self._history = [cells.take(trials) for cells in self._history]

    def look(self, last_look: Array, eligible: Array) -> BatchLook | None:
        """Fit the ``eligible`` trials; None if all fits fail."""
        self._last_looks.append(last_look)
        self._history.append(self._enrolled.cells(last_look))
        history, groups = self._solve_all(eligible)
        finished = [self._finish(history, *group) for group in groups if len(group.trials)]
        if not finished:
            return None
        parts, fits = zip(*finished, strict=True)
        whole = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in BatchLook._fields
            if isinstance(getattr(parts[0], name), np.ndarray)
        }
        found: BatchLook = parts[0]._replace(
            **whole,
            estimates=joined([part.estimates for part in parts]),
            score=BatchScore(self._equations, self._functions, fits),
        )
        self.keep(found.fitted)
        return found

    def _solve_all(self, eligible: Array) -> tuple[list[Cells], list[_Group]]:
        """Every look's cells without the rows set aside, and the trials that have a solution."""
        history, subjects = self._history, self._enrolled.subjects
        may_set_aside = self._by_visit or len(history) > 1
        while True:
            groups, aside = [], np.zeros(subjects.y.shape, bool)
            for chunk in history[-1].chunks():
                if (group := self._solve(history[-1], chunk[eligible[chunk]])) is None:
                    continue
                fine = group.solved.rank >= 0
                groups.append(_Group(group.trials[fine], group.solved.take(fine)))
                if may_set_aside and not fine.all():
                    cells = history[-1].take(group.trials[~fine])
                    means = self._equations.means(cells, group.solved.coefficients[~fine])
                    aside[group.trials[~fine]] = cells.spread(
                        self._equations.separated(cells, means)
                    )
            if not aside.any():
                return history, groups
            subjects = replace(subjects, attended=subjects.attended & ~aside, alike=False)
            enrolled = self._enrolled._replace(subjects=subjects)
            history = [enrolled.cells(last_look) for last_look in self._last_looks]

    def _solve(self, cells: Cells, trials: Array) -> _Group | None:
        """Those of the trials whose rows can estimate every arm's effect."""
        if not len(trials):
            return None
        cells = cells.take(trials)
        null = inverse_root(unweighted(cells))[1]
        blind = np.abs(self._functions @ null).max(axis=(1, 2))
        rows = (cells.seen * cells.count[:, None]).sum(axis=(1, 2))
        enough = rows > (~null.any(axis=1)).sum(axis=1)
        usable = np.flatnonzero(enough & (blind < 1e-6 * np.abs(self._functions).max()))
        if not len(usable):
            return None
        data = _summarised(cells, self._enrolled.subjects.y[trials], null).take(usable)
        return _Group(trials[usable], self._equations.solve(data))

    def _finish(
        self, history: list[Cells], trials: Array, solved: Solved
    ) -> tuple[BatchLook, FittedGroup]:
        """The sandwich, and the earlier looks by one step from the present solution."""
        equations, functions = self._equations, self._functions
        every = of_trials(history, trials)
        looks = [Weighted(cells, equations.precision(cells, solved), functions) for cells in every]
        means = every[-1].spread(equations.means(every[-1], solved.coefficients))
        y = self._enrolled.subjects.y[trials]
        residuals = (y - means) / variance_of(equations.family, means)
        steps = np.stack([look.coefficients(residuals) for look in looks], axis=1)
        effects = (solved.coefficients[:, None] + steps) @ functions.T
        estimates, joint = across_looks(looks, solved.coefficients @ functions.T, residuals)
        found = BatchLook(
            fitted=trials,
            estimates=estimates.only_for(self._tested),
            effects=effects,
            joint=joint,
            planned=self._projection.cov(every[-1], solved) if self._projection else None,
            singular=np.zeros(len(trials), bool),
            fell_back=solved.rank > 0,
            errors=equations.working(solved),
            cov_re=np.zeros((len(trials), 1, 0, 0)),
        )
        return found, FittedGroup(every[-1], y, solved, looks[-1].inverse)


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
