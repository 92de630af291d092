"""What the fits of ever larger trials tend to: the solution of the expected equations."""

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.cells import Cells, inverse_root
from seqmixed.model.discrete import DiscreteTruth
from seqmixed.model.estimator import Working
from seqmixed.model.families import mean_of, variance_of
from seqmixed.model.gee.solver import Data, Equations, Solved, unweighted
from seqmixed.model.rows import Rows
from seqmixed.model.truth import Truth
from seqmixed.result import Array


def _by_profile(population: Rows, values: Array) -> Array:
    """Values by row, as arms by profiles by visits."""
    arms, visits = population.arm.max() + 1, np.count_nonzero(population.subject == 0)
    return values.reshape(arms, -1, visits, *values.shape[1:])


def _true_moments(truth: Truth, population: Rows) -> tuple[Array, Array]:
    assert isinstance(truth, DiscreteTruth)
    assert population.predictor is not None
    return truth.moments(_by_profile(population, population.predictor))


def solution(
    equations: Equations, truth: Truth, population: Rows, patterns: Array, counts: Array
) -> tuple[Cells, Solved]:
    """For `PlannedDesign.patterns`. The ``predictor`` of ``population`` is the true one."""
    cells = Cells.planned(_by_profile(population, population.x), patterns, counts)
    mean, scatter = (
        np.moveaxis(np.repeat(part.reshape(-1, *part.shape[2:]), len(patterns), axis=0), 0, -1)
        for part in _true_moments(truth, population)
    )
    null = inverse_root(unweighted(cells))[1]
    solved = equations.solve(Data(cells, mean[None], scatter[None], null @ null.swapaxes(1, 2)))
    if solved.rank[0] < 0:
        raise SeqmixedError(
            "The estimating equations have no solution at the scenario's means and correlations. "
            "Leave covariance out of the model, for an independent working correlation."
        )
    return cells, solved


def working_model(
    equations: Equations, truth: Truth, population: Rows, patterns: Array, counts: Array
) -> Working:
    """The `solution`, on the scale of the linear predictor."""
    solved = solution(equations, truth, population, patterns, counts)[1]
    predictor = _by_profile(population, population.x @ solved.coefficients[0])
    fitted = mean_of(equations.family, np.clip(predictor + equations.offset[:, 0], -30, 30))
    variance = variance_of(equations.family, fitted)
    means, covariance = _true_moments(truth, population)
    return Working(
        coefficients=solved.coefficients[0],
        covariance=equations.working(solved) / np.sqrt(variance[..., None] * variance[:, :, None]),
        misfit=(means - fitted) / variance,
        noise=np.linalg.cholesky(covariance) / variance[..., None],
    )
