"""Try a model's structures in order, until each trial has a fit or none is left."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from seqmixed.model.estimates import Estimates
from seqmixed.model.marginal.blocks import Block, arrange, take
from seqmixed.model.marginal.covariance import Covariance
from seqmixed.model.marginal.reml import Optimum, optimise
from seqmixed.model.marginal.starts import on_grid
from seqmixed.model.marginal.structures import INDEPENDENT, Visits, most_visits, structure_named
from seqmixed.model.rows import Rows
from seqmixed.model.whitening import whitening
from seqmixed.result import Array

_SINGULAR = 1e-6  # an eigenvalue of G, as a share of the errors' variance


@dataclass(frozen=True)
class Settings:
    """The ``structures`` in the order in which they are tried, and whether they are ``by_arm``."""

    structures: tuple[str, ...] = (INDEPENDENT,)
    by_arm: bool = False

    def blocks(self, rows: Rows, visits: Visits) -> list[Block]:
        """The rows arranged to suit these structures."""
        by_visit = any(len(visits.times) <= most_visits(name) < np.inf for name in self.structures)
        return arrange(rows, visits.times, self.by_arm, by_visit)


def unit_z(z: Array) -> Array:
    """A matrix that turns the columns of ``z`` into uncorrelated ones of mean square 1."""
    if not z.shape[1]:
        return np.zeros((0, 0))
    return whitening(z).transform * np.sqrt(len(z))


def fit_structure(blocks: list[Block], name: str, visits: Visits) -> Optimum | None:
    """Fit one structure to every trial. None if no trial has an optimum."""
    if len(visits.times) > most_visits(name):
        return None
    if name == "unstructured" and on_grid(blocks, visits):
        # Random effects that depend on the visit alone add nothing to an unstructured matrix.
        blocks = [replace(block, z=block.z[..., :0]) for block in blocks]
    gaps = np.concatenate([np.diff(visits.times[block.visit]).ravel() for block in blocks])
    gaps = gaps[gaps > 0]
    shortest = max(gaps.min(), 1e-4 * gaps.mean()) if len(gaps) else 1.0
    return optimise(blocks, structure_named(name, visits, shortest))


class Choice(NamedTuple):
    """The ``trials`` that ended with the structure at ``rank`` in the list, and their fits."""

    rank: int
    trials: Array
    covariance: Covariance
    estimates: Estimates


def choose(
    blocks: list[Block], structures: Sequence[str], visits: Visits, functions: Array
) -> list[Choice]:
    """The first structure of each trial that has an optimum, and fixes the effects' variance.

    ``functions`` is trials by effects by coefficients.
    """
    left, choices = np.arange(len(functions)), []
    for rank, name in enumerate(structures):
        optimum = fit_structure(take(blocks, left), name, visits) if len(left) else None
        if optimum is None:
            continue
        trials = left[optimum.trials]
        estimates = optimum.adjustment.estimates(functions[trials])
        if len(good := np.flatnonzero(estimates.determined)):
            covariance = optimum.covariance.take(good)
            choices.append(Choice(rank, trials[good], covariance, estimates.take(good)))
            left = np.setdiff1d(left, trials[good])
    return choices


def error_variances(covariance: Covariance) -> Array:
    """Trials by strata: the errors' variance, averaged over the visits."""
    structure = covariance.structure
    each = np.arange(min(len(structure.visits.times), 60))[:, None]  # any further ones are equal
    by_stratum = [structure.matrix(theta, each) for theta in covariance.theta.swapaxes(0, 1)]
    return np.stack(by_stratum, axis=1).mean(axis=(2, 3, 4))


def singular(covariance: Covariance) -> Array:
    """By trial, whether the random effects' covariance is singular in any stratum."""
    if not covariance.g.shape[2]:
        return np.zeros(len(covariance.g), bool)
    least = np.linalg.eigvalsh(covariance.g)[..., 0]
    return np.asarray((least < _SINGULAR * error_variances(covariance)).any(axis=1))
