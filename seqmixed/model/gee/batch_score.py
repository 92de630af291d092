"""The score test of `seqmixed.model.score`, for one look at a batch of simulated trials."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqmixed.model.batch_sandwich import Weighted, joined
from seqmixed.model.cells import Cells
from seqmixed.model.estimates import Estimates
from seqmixed.model.gee.solver import Equations, Solved
from seqmixed.model.score import mean_and_variance, nearest_null
from seqmixed.result import Array


class FittedGroup(NamedTuple):
    """Some trials' fits. ``y`` is trials by visits by subjects; ``cov`` is the coefficients'."""

    cells: Cells
    y: Array
    solved: Solved
    cov: Array


class BatchScore:
    """A `ScoreTest` of the trials of these groups, in their order."""

    def __init__(
        self, equations: Equations, functions: Array, groups: Sequence[FittedGroup]
    ) -> None:
        self._equations, self._functions, self._groups = equations, functions, groups
        self._known: dict[bytes, Estimates] = {}

    def __call__(self, weights: Array, values: Array) -> Estimates:
        key = weights.tobytes() + values.tobytes()
        if key not in self._known:
            functions = weights @ self._functions
            self._known[key] = joined([self._test(own, functions, values) for own in self._groups])
        return self._known[key]

    def _test(self, group: FittedGroup, functions: Array, values: Array) -> Estimates:
        equations, cells = self._equations, group.cells
        null = nearest_null(group.solved.coefficients, group.cov, functions, values)
        predictor = cells.times(null[:, None])[:, 0] + equations.offset
        mean, variance = mean_and_variance(equations.family, predictor)
        sd = np.sqrt(variance)
        precision = cells.precision(equations.working(group.solved)) * sd[:, :, None] * sd[:, None]
        weighted = Weighted(cells, precision, functions)
        residuals = (group.y - cells.spread(mean)) / cells.spread(variance)
        step = weighted.coefficients(residuals)
        scores = weighted.scores(residuals - cells.spread(cells.times(step[:, None])[:, 0]))
        return Estimates.exact(step @ functions.T, scores @ scores.swapaxes(1, 2))
