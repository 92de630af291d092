"""A subject's covariance ``Z G Z' + R``, with one set of parameters for each stratum."""

from dataclasses import dataclass, replace

import numpy as np

from seqmixed.model.marginal.blocks import Block
from seqmixed.model.marginal.structures import Structure, Unstructured, Visits, cholesky
from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance in a batch of trials.

    ``theta`` (trials, strata, parameters) belongs to the ``structure`` of ``R``, and ``g`` (trials,
    strata, columns, columns) is ``G``. Steps in ``G`` are steps in its Cholesky factor, taken in
    the basis of its eigenvectors, so that a singular ``G`` is an ordinary point.
    """

    structure: Structure
    theta: Array
    g: Array

    @property
    def size(self) -> int:
        """The number of free parameters in a stratum: those of ``R``, then those of ``G``."""
        columns = self.g.shape[2]
        return self.structure.size + columns * (columns + 1) // 2

    @property
    def strata(self) -> int:
        """The number of strata."""
        return int(self.theta.shape[1])

    def span(self, block: Block) -> slice:
        """Where a block's parameters stand among those of all strata."""
        return slice(block.stratum * self.size, (block.stratum + 1) * self.size)

    def take(self, trials: Array) -> "Covariance":
        """The covariance of some of the trials."""
        return Covariance(self.structure, self.theta[trials], self.g[trials])

    def put(self, trials: Array, other: "Covariance") -> None:
        """Overwrite the parameters of some of the trials."""
        self.theta[trials], self.g[trials] = other.theta, other.g

    def at(self, stratum: int, visit: Array, z: Array) -> Array:
        """Trials, schedules, rows, rows: the covariance at these visits and rows of ``Z``."""
        errors = self.structure.matrix(self.theta[:, stratum], visit)
        if not self.g.shape[2]:
            return errors
        return errors + z @ self.g[:, stratum, None] @ z.swapaxes(1, 2)

    def at_times(self, stratum: int, times: Array, z: Array) -> Array:
        """As `at`, with the times of the visits in place of their numbers."""
        return self.at(stratum, np.searchsorted(self.structure.visits.times, times), z)

    def matrices(self, blocks: list[Block]) -> list[Array]:
        """The covariance of each block's schedules."""
        return [self.at(block.stratum, block.visit, block.z) for block in blocks]

    def derivatives(self, block: Block) -> Array:
        """Trials, schedules, parameters, rows, rows."""
        errors = self.structure.derivatives(self.theta[:, block.stratum], block.visit)
        if not block.z.shape[2]:
            return errors
        sd, axes = _principal(self.g[:, block.stratum])
        row, column = np.tril_indices(sd.shape[1])
        turned = (block.z @ axes[:, None]).swapaxes(2, 3)  # trials, schedules, axes, rows
        scaled = turned * sd[:, None, :, None]
        half = turned[:, :, row, :, None] * scaled[:, :, column, None, :]
        return np.concatenate([errors, half + half.swapaxes(3, 4)], axis=2)

    def curvature(self, block: Block, gradient: Array) -> Array:
        """The second derivatives, each summed against ``gradient``, a matrix by schedule."""
        errors = self.structure.curvature(self.theta[:, block.stratum], block.visit, gradient)
        if not block.z.shape[2]:
            return errors
        found, split = np.zeros((len(errors), self.size, self.size)), self.structure.size
        turned = block.z @ _principal(self.g[:, block.stratum])[1][:, None]
        in_g = (turned.swapaxes(2, 3) @ gradient @ turned).sum(axis=1)
        row, column = np.tril_indices(in_g.shape[1])
        found[:, :split, :split] = errors
        found[:, split:, split:] = 2 * in_g[:, row[:, None], row] * (column[:, None] == column)
        return found

    def length(self, step: Array) -> Array:
        """By trial, how far a step in all the parameters moves ``R``."""
        own = step.reshape(-1, self.size)[:, : self.structure.size]
        return np.asarray(self.structure.length(own).reshape(len(step), -1).max(axis=1))

    def moved(self, step: Array) -> "Covariance":
        """The covariance after a step, whose axes are trials, strata, parameters."""
        split, g = self.structure.size, self.g.copy()
        theta = self.structure.moved(_flat(self.theta), _flat(step)[:, :split])
        if columns := g.shape[2]:
            sd, axes = _principal(g)
            factor = sd[..., None] * np.eye(columns)
            factor[..., *np.tril_indices(columns)] += step[..., split:]
            g = axes @ factor @ (axes @ factor).swapaxes(2, 3)
        return Covariance(self.structure, theta.reshape(self.theta.shape), g)

    def room(self) -> Array:
        """By trial, the least share of a visit's error variance that the earlier ones leave.

        It is NaN if ``R`` is no covariance, which each pattern's own part may hide. Structures for
        which that cannot happen have 1.
        """
        if not isinstance(self.structure, Unstructured) and self.structure.kind != "toeplitz":
            return np.ones(len(self.theta))
        whole = self.structure.whole(_flat(self.theta))
        shares = np.einsum("taa->ta", cholesky(whole)) ** 2 / np.einsum("taa->ta", whole)
        return np.asarray(shares.reshape(len(self.theta), -1).min(axis=1))

    def extended(self, times: Array, planned: Array) -> "Covariance":
        """The covariance on its own visits and these ``times``, with lags along ``planned``."""
        visits = Visits.among(np.concatenate([self.structure.visits.times, times]), planned)
        if len(visits.times) == len(self.structure.visits.times):
            return self
        structure, theta = self.structure.extended(_flat(self.theta), visits)
        return replace(self, structure=structure, theta=theta.reshape(*self.theta.shape[:2], -1))


def _flat(values: Array) -> Array:
    """Treat each stratum of each trial as a trial."""
    return values.reshape(-1, values.shape[2])


def _principal(g: Array) -> tuple[Array, Array]:
    """The standard deviations along the principal axes, largest first, and the axes."""
    values, vectors = np.linalg.eigh(g)
    return np.sqrt(np.maximum(values[..., ::-1], 1e-14)), vectors[..., ::-1]
