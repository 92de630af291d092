"""Fit every look of a batch of simulated trials."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.estimates import Estimates, nested_covariance
from seqmixed.model.estimator import BatchLook, VisitGrid
from seqmixed.model.marginal.blocks import Block, arrange, take
from seqmixed.model.marginal.covariance import Covariance
from seqmixed.model.marginal.expected import limit
from seqmixed.model.marginal.fallbacks import Choice, Settings, choose, singular, unit_z
from seqmixed.model.marginal.likelihood import solve, summed_products
from seqmixed.model.marginal.pooling import Subjects, pooled
from seqmixed.model.marginal.structures import Visits
from seqmixed.model.rows import SubjectArrays, visits_seen
from seqmixed.result import Array

_ENTRIES = 1_000_000  # of the largest array of the trials that are fitted side by side


class _Look(NamedTuple):
    """One look's data by trial, with orthonormal ``X`` and least squares residuals.

    The effects are ``offset + functions @ coefficients``.
    """

    blocks: list[Block]
    functions: Array
    offset: Array

    def take(self, trials: Array) -> "_Look":
        return _Look(take(self.blocks, trials), self.functions[trials], self.offset[trials])


class MarginalBatch:
    """See `seqmixed.model.estimator.BatchFitter`.

    A trial's outcomes are in units of the standard deviation of its first look's residuals.
    """

    def __init__(self, settings: Settings, grid: VisitGrid) -> None:
        population = grid.population.rows
        self._settings, self._functions = settings, grid.population.functions
        self._planned, self._times = population.visits, np.unique(population.time)
        self._to_z, self._end = unit_z(population.z), grid.end
        self._z = self._by_visit(population.z @ self._to_z, population.time)
        self._known = None
        if grid.known is not None:
            self._known = limit(settings, grid.known, population, self._to_z)
        if grid.end is not None:
            rows = replace(grid.end.rows, z=grid.end.rows.z @ self._to_z)
            self._end_times = np.unique(rows.time)
            blocks = arrange(rows, self._end_times, settings.by_arm, on_grid=True)
            self._end_blocks = [pooled(block) for block in blocks]
        self._history: list[_Look] = []
        self._centre = self._sd = np.zeros(0)

    def _by_visit(self, z: Array, times: Array) -> Array:
        found, visit = np.zeros((len(self._times), z.shape[1])), np.searchsorted(self._times, times)
        found[visit] = z
        if not np.allclose(found[visit], z):
            raise SeqmixedError(
                "To simulate a model with a covariance or with variances by arm, its random "
                "effects must depend on time alone, as in random='~ 1' or '~ time'."
            )
        return found

    def enrol(self, subjects: SubjectArrays) -> None:
        """Take the subjects of the trials still going."""
        if not self._history:  # a rough centre keeps the sums of products accurate
            x = subjects.x[0].reshape(subjects.x.shape[1], -1).T
            self._centre = np.linalg.lstsq(x, subjects.y[0].ravel(), rcond=None)[0]
        centred = subjects.y - np.einsum("c,tcvs->tvs", self._centre, subjects.x)
        self._subjects = Subjects.of(subjects.x, centred)
        self._attended = np.broadcast_to(subjects.attended, centred.shape)
        self._arm = np.broadcast_to(subjects.arm, centred[:, 0].shape)
        self._due = subjects.due

    def keep(self, trials: Array) -> None:
        """Go on with these trials only."""
        self._subjects = self._subjects.take(trials)
        self._attended, self._arm = self._attended[trials], self._arm[trials]
        self._sd, self._history = self._sd[trials], [look.take(trials) for look in self._history]

    def look(self, last_look: Array, eligible: Array) -> BatchLook | None:
        """Fit the ``eligible`` trials; None if all fits fail."""
        seen = visits_seen(self._attended, self._due, self._arm, last_look)
        estimable = self._add_look(seen)
        reached = np.asarray(seen.any(axis=2))
        parts = [
            self._finish(trials[choice.trials], choice)
            for trials in self._alike(reached, eligible & estimable)
            for choice in self._fit(trials, np.flatnonzero(reached[trials[0]]))
        ]
        if not parts:
            return None
        found = _joined(parts)
        self.keep(found.fitted)
        return found

    def _add_look(self, seen: Array) -> Array:
        """Add a look to the history, and say in which trials its effects can be estimated."""
        members = [seen]
        if self._settings.by_arm:
            members = [seen & (self._arm == arm)[:, None] for arm in range(len(self._functions))]
        blocks = [self._subjects.block(s, own, self._z) for s, own in enumerate(members)]
        products = np.sum([summed_products(b.data, b.data) for b in blocks], axis=0)
        values, vectors = np.linalg.eigh(products[:, :-1, :-1])
        kept = values > 1e-11 * values[:, -1:]
        to_x = vectors / np.sqrt(np.where(kept, values, np.inf))[:, None]
        white = to_x.swapaxes(1, 2) @ products[:, :-1, -1:]
        beta, rows = (to_x @ white)[..., 0], seen.sum(axis=(1, 2))
        if not self._history:
            squares = products[:, -1, -1] - (white**2).sum(axis=(1, 2))
            squares += sum((block.scatter**2).sum(axis=(1, 2, 3)) for block in blocks)
            self._sd = np.sqrt(np.maximum(squares, 1e-200) / np.maximum(rows, 1))
            if self._known is not None:
                self._sd[:] = self._known[1]
        transform = np.zeros(products.shape)
        transform[:, :-1, :-1] = to_x
        transform[:, :, -1] = np.column_stack([-beta, np.ones(len(beta))]) / self._sd[:, None]
        functions = self._functions @ to_x * self._sd[:, None, None]
        offset = (self._centre + beta) @ self._functions.T
        self._history.append(_Look([_transformed(b, transform) for b in blocks], functions, offset))
        blind = np.abs(self._functions @ vectors * ~kept[:, None]).max(axis=(1, 2))
        return (blind < 1e-6 * np.abs(self._functions).max()) & (rows > kept.sum(axis=1))

    def _alike(self, reached: Array, wanted: Array) -> Iterator[Array]:
        """Groups of trials that have reached the same visits, small enough to hold at once."""
        blocks = self._history[-1].blocks
        _, _, visits, _, columns = blocks[0].data.shape
        largest = max(sum(b.data[0].size for b in blocks), (visits * max(columns, visits)) ** 2)
        most = max(_ENTRIES // largest, 1)
        for visits_reached in np.unique(reached[wanted], axis=0):
            trials = np.flatnonzero(wanted & (reached == visits_reached).all(axis=1))
            yield from np.array_split(trials, -(-len(trials) // most))

    def _fit(self, trials: Array, reached: Array) -> list[Choice]:
        look = self._history[-1].take(trials)
        if self._known is not None:
            covariance = self._known[0].take(np.zeros(len(trials), int))
            exact = Estimates.exact(*self._generalised(look, covariance))
            return [Choice(0, np.arange(len(trials)), covariance, exact)]
        visits = Visits.among(self._times[reached], self._planned)
        blocks = [_restricted(block, reached) for block in look.blocks]
        return choose(blocks, self._settings.structures, visits, look.functions)

    def _generalised(self, look: _Look, covariance: Covariance) -> tuple[Array, Array]:
        """A look's effects, less their offset, and their covariance at ``covariance``.

        A visit that it lacks is one that nobody has had, so any value serves there.
        """
        matrices = [
            covariance.at_times(b.stratum, self._clipped(covariance), b.z) for b in look.blocks
        ]
        return solve(look.blocks, matrices).effects(look.functions)

    def _clipped(self, covariance: Covariance) -> Array:
        return np.minimum(self._times, covariance.structure.visits.times[-1])[None]

    def _finish(self, trials: Array, choice: Choice) -> BatchLook:
        """Re-evaluate the earlier looks, and the planned end, at each trial's covariance."""
        covariance, estimates = choice.covariance, choice.estimates
        found = [self._generalised(look.take(trials), covariance) for look in self._history[:-1]]
        found.append((estimates.effects, estimates.cov))
        effects, covariances = (np.stack(part, axis=1) for part in zip(*found, strict=True))
        effects += np.stack([look.offset[trials] for look in self._history], axis=1)
        return BatchLook(
            trials,
            replace(estimates, effects=effects[:, -1]),
            effects,
            nested_covariance(covariances),
            self._projected(covariance, self._sd[trials]),
            singular(covariance),
            np.full(len(trials), choice.rank > 0),
            self._on_grid(covariance) * self._sd[trials, None, None, None] ** 2,
            np.zeros((len(trials), 1, 0, 0)),
        )

    def _on_grid(self, covariance: Covariance) -> Array:
        """Trials by strata by visits by visits."""
        times, strata = self._clipped(covariance), range(covariance.strata)
        return np.concatenate([covariance.at_times(s, times, self._z[None]) for s in strata], 1)

    def _projected(self, covariance: Covariance, sd: Array) -> Array | None:
        """The effects' covariance at the planned end."""
        if self._end is None:
            return None
        wider, found = covariance.extended(self._end_times, self._end.rows.visits), []
        size = sum(block.data.size for block in self._end_blocks)
        for trials in np.array_split(
            np.arange(len(sd)), min(len(sd) * size // _ENTRIES + 1, len(sd))
        ):
            blocks = [block.take(0 * trials) for block in self._end_blocks]
            part = wider.take(trials)
            matrices = [part.at_times(b.stratum, self._end_times[b.visit], b.z) for b in blocks]
            found.append(solve(blocks, matrices).effects(self._end.functions)[1])
        return np.concatenate(found) * sd[:, None, None] ** 2


def _transformed(block: Block, transform: Array) -> Block:
    """The block with ``[X y] @ transform`` for its data."""
    data = block.data.reshape(len(transform), -1, transform.shape[1]) @ transform
    scatter = block.scatter * transform[:, -1, -1, None, None, None]
    return replace(block, data=data.reshape(block.data.shape), scatter=scatter)


def _restricted(block: Block, visits: Array) -> Block:
    """The block on some of its visits, which are numbered afresh."""
    if len(visits) == block.visit.shape[1]:
        return block
    seen, data, scatter = (
        np.take(a, visits, axis=2) for a in (block.seen, block.data, block.scatter)
    )
    schedule = np.arange(len(visits))[None]
    return Block(block.stratum, schedule, block.z[:, visits], seen, block.count, data, scatter)


def _joined(parts: list[BatchLook]) -> BatchLook:
    """The fits of several groups of trials as one, in the order of the trials."""
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate([part.fitted for part in parts]))

    def joined(arrays: list[Array]) -> Array:
        """Structures differ in their number of parameters, so zeros fill the rest."""
        shape = np.max([array.shape for array in arrays], axis=0)
        padding = ([(0, 0), *((0, gap) for gap in (shape - a.shape)[1:])] for a in arrays)
        return np.concatenate(list(map(np.pad, arrays, padding)))[order]

    fields = zip(*(vars(part.estimates).values() for part in parts), strict=True)
    projected = [part.planned for part in parts if part.planned is not None]
    return BatchLook(
        joined([part.fitted for part in parts]),
        Estimates(*(joined(list(field)) for field in fields)),
        joined([part.effects for part in parts]),
        joined([part.joint for part in parts]),
        joined(projected) if projected else None,
        joined([part.singular for part in parts]),
        joined([part.fell_back for part in parts]),
        joined([part.errors for part in parts]),
        joined([part.cov_re for part in parts]),
    )
