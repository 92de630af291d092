"""The REML estimate of the covariance, by Newton's method on a batch of trials at once.

The outcomes are expected to be least squares residuals with a variance near 1.
"""

from typing import NamedTuple

import numpy as np

from seqmixed.model.marginal.blocks import Block, take
from seqmixed.model.marginal.covariance import Covariance
from seqmixed.model.marginal.kenward_roger import Adjustment
from seqmixed.model.marginal.likelihood import Slopes, Solution, differentiate, solve
from seqmixed.model.marginal.starts import starts
from seqmixed.model.marginal.structures import Structure, Unstructured, cholesky
from seqmixed.result import Array

_ITERATIONS = 100
_HALVINGS = 20
_LONGEST = 0.8  # step; at 1 an unstructured matrix could turn singular
_SINGULAR = 1e-11  # a variance, given the earlier visits, that counts as none
_COLLINEAR = 1e-6  # and a share of the visit's own variance that does
_NEAR = 1e-6  # a predicted fall in deviance after which one more step is enough
_THERE = 1e-14  # and one that needs no further step


class Optimum(NamedTuple):
    """The ``trials`` whose likelihood has an optimum, and for those alone what was found."""

    trials: Array
    covariance: Covariance
    deviance: Array
    adjustment: Adjustment


class _Search(NamedTuple):
    """Where a search ended. ``last`` is its final evaluation, if that is of every optimum."""

    covariance: Covariance
    deviance: Array
    last: tuple[Solution, Slopes] | None


def optimise(blocks: list[Block], structure: Structure) -> Optimum | None:
    """Fit the structure to every trial. None if no trial has an optimum."""
    searches = [_search(blocks, start) for start in starts(blocks, structure)]
    covariance, deviance, last = searches[0]
    for other in searches[1:]:
        better = np.flatnonzero(other.deviance < deviance - _NEAR)
        covariance.put(better, other.covariance.take(better))
        deviance[better], last = other.deviance[better], None
    trials = np.flatnonzero(np.isfinite(deviance))
    if not len(trials):
        return None
    blocks, covariance = take(blocks, trials), covariance.take(trials)
    if last is None:
        solution = solve(blocks, covariance.matrices(blocks))
        last = solution, differentiate(blocks, covariance, solution)
    return Optimum(trials, covariance, last[0].deviance, Adjustment(blocks, covariance, *last))


def _search(blocks: list[Block], start: Covariance) -> _Search:
    """Descend from ``start``. The deviance is infinite for a trial that reaches no optimum."""
    going = np.arange(len(start.theta))
    found, deviance = start.take(going), np.full(len(going), np.inf)
    point, solution = start, _evaluate(blocks, start)
    kept = np.flatnonzero(_regular(point, solution))
    for iteration in range(_ITERATIONS):
        if not len(kept):
            break
        going, blocks = going[kept], take(blocks, kept)
        point, solution = point.take(kept), solution.take(kept)
        slopes = differentiate(blocks, point, solution)
        step, fall = _newton_step(slopes, point)
        if iteration == 0 and (fall < _THERE).all():
            deviance[going] = solution.deviance
            return _Search(found, deviance, (solution, slopes))
        point, solution, moved = _line_search(blocks, point, solution, step)
        regular = _regular(point, solution)
        done = regular & (fall < _NEAR)
        found.put(going[done], point.take(done))
        deviance[going[done]] = solution.deviance[done]
        if done.all() and np.isfinite(deviance).sum() == len(going):
            return _Search(found, deviance, (solution, differentiate(blocks, point, solution)))
        kept = np.flatnonzero(regular & moved & ~done)
    return _Search(found, deviance, None)


def _regular(point: Covariance, solution: Solution) -> Array:
    """Whether each trial's covariance is clear of being singular."""
    clear = (solution.least > _SINGULAR) & (point.room() > _COLLINEAR)
    return np.asarray(clear & np.isfinite(solution.deviance))


def _evaluate(blocks: list[Block], point: Covariance) -> Solution:
    with np.errstate(all="ignore"):
        solution = solve(blocks, point.matrices(blocks))
        solution.deviance[np.isnan(point.room())] = np.inf
    return solution


def _newton_step(slopes: Slopes, point: Covariance) -> tuple[Array, Array]:
    """The step (trials, strata, parameters), and the fall in deviance that it predicts.

    Where the deviance curves down, the step uses the size of the curvature and the fall is
    infinite, since that is no optimum. It does not move along a flat direction.
    """
    unit = 1 / np.sqrt(np.abs(slopes.size) + slopes.bend + 1e-4)
    gradient = slopes.gradient * unit
    hessian, convex = _positive(slopes.hessian * unit[:, :, None] * unit[:, None], gradient)
    step = -np.linalg.solve(hessian, gradient[..., None])[..., 0]
    fall = np.where(convex, -(step * gradient).sum(axis=1) / 2, np.inf)
    step *= unit
    long = np.flatnonzero(point.length(step) > _LONGEST)
    if isinstance(point.structure, Unstructured):
        fall[long] = np.inf  # however little is left to gain, it lies towards a singular matrix
    # Levenberg's damping shortens a long step. It also turns it, so that it slides along the edge
    # of the positive definite matrices where a merely shorter one would stick there.
    damping = 0.01 * np.abs(slopes.gradient).max(axis=1)
    while len(long):
        damping[long] *= 4
        ridge = damping[long, None, None] * unit[long, None] ** 2 * np.eye(unit.shape[1])
        shorter = np.linalg.solve(hessian[long] + ridge, gradient[long, :, None])[..., 0]
        step[long] = -shorter * unit[long]
        long = long[point.length(step[long]) > _LONGEST]
    return step.reshape(len(step), point.strata, -1), fall


def _positive(hessian: Array, gradient: Array) -> tuple[Array, Array]:
    """Make a scaled Hessian positive definite, and say where it did not curve down."""
    convex = np.ones(len(gradient), bool)
    bent = np.isnan(cholesky(hessian - 1e-9 * np.eye(gradient.shape[1]))[:, 0, 0])
    if bent.any():
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian[bent]))
        convex[bent] = values[:, 0] > -1e-5
        curvature = np.maximum(np.abs(values), np.clip(-values[:, :1], 1e-9, 1))
        along = (gradient[bent, None] @ vectors)[:, 0]
        curvature[(np.abs(values) < 1e-9) & (np.abs(along) < 1e-10)] = 1  # flat
        hessian[bent] = vectors * curvature[:, None] @ vectors.swapaxes(1, 2)
    return hessian, convex


def _line_search(
    blocks: list[Block], point: Covariance, solution: Solution, step: Array
) -> tuple[Covariance, Solution, Array]:
    """Halve each trial's step until its deviance does not rise. Also says which trials moved."""
    limit = solution.deviance + 1e-12 * np.abs(solution.deviance) + 1e-10
    ahead = point.moved(step)
    found = _evaluate(blocks, ahead)
    worse = np.flatnonzero(found.deviance > limit)
    for halving in range(1, _HALVINGS + 1):
        if not len(worse):
            break
        nearer = point.take(worse).moved(step[worse] / 2**halving)
        tried = _evaluate(take(blocks, worse), nearer)
        ahead.put(worse, nearer)
        found.put(worse, tried)
        worse = worse[tried.deviance > limit[worse]]
    moved = np.ones(len(step), bool)
    if len(worse):
        moved[worse] = False
        ahead.put(worse, point.take(worse))
        found.put(worse, solution.take(worse))
    return ahead, found, moved
