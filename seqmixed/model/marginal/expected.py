"""Fits in expectation: the covariance that a model tends to, and a planned trial's information."""

from dataclasses import replace

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.estimates import Estimates
from seqmixed.model.marginal.blocks import arrange
from seqmixed.model.marginal.covariance import Covariance
from seqmixed.model.marginal.fallbacks import Settings, fit_structure, unit_z
from seqmixed.model.marginal.kenward_roger import Adjustment
from seqmixed.model.marginal.likelihood import differentiate, solve
from seqmixed.model.marginal.pooling import pooled
from seqmixed.model.marginal.structures import Visits
from seqmixed.model.rows import PlannedRows, Rows
from seqmixed.model.truth import Truth
from seqmixed.result import Array


def limit(settings: Settings, truth: Truth, rows: Rows, to_z: Array) -> tuple[Covariance, float]:
    """The covariance that fits to ever more subjects like ``rows`` tend to, and its unit.

    It maximises the expected likelihood, so it is the true covariance if the model can express
    that. The part of the true means that the formula cannot fit adds to it.
    """
    visits = Visits.among(rows.time, rows.visits)
    true_visit = np.abs(visits.times[:, None] - truth.visits).argmin(axis=1)
    true = truth.covariance()[:, true_visit[:, None], true_visit]
    sd = float(np.sqrt(np.einsum("avv->av", true).mean()))
    means = truth.means[rows.arm, true_visit[np.searchsorted(visits.times, rows.time)]]
    root = np.ones(len(rows)) if rows.weight is None else np.sqrt(rows.weight[rows.subject])
    misfit = means - rows.x @ np.linalg.lstsq(rows.x * root[:, None], means * root, rcond=None)[0]
    bare = replace(rows, x=np.zeros((len(rows), 1)), y=misfit / sd, z=rows.z @ to_z)
    values, vectors = np.linalg.eigh(true / sd**2)
    factors = vectors * np.sqrt(np.maximum(values, 0))[:, None]  # arms, visits, stand-ins
    blocks = []
    for block in map(pooled, arrange(bare, visits.times, by_arm=True, on_grid=True)):
        block.data[..., 0] = 0  # the rounding that pooling leaves would be fitted as a covariate
        weight = np.sqrt(block.count)[..., None, None] * block.seen[..., None]
        scatter = weight * factors[block.stratum][block.visit]
        blocks.append(replace(block, stratum=block.stratum * settings.by_arm, scatter=scatter))
    for name in settings.structures:
        if (optimum := fit_structure(blocks, name, visits)) is not None:
            return optimum.covariance, sd
    raise SeqmixedError(
        "The model's covariance cannot be fitted to the scenario's: the nearest one is singular. "
        "Give the scenario more residual variance, or the model another covariance."
    )


def at_truth(settings: Settings, truth: Truth, planned: PlannedRows) -> Estimates:
    """The covariance and degrees of freedom of a planned trial, from the expected information."""
    rows = planned.rows
    if rows.weight is not None:
        rows = rows.take(np.flatnonzero(rows.weight[rows.subject] > 0))
    to_z = unit_z(rows.z)
    covariance, sd = limit(settings, truth, rows, to_z)
    scaled = replace(rows, z=rows.z @ to_z[:, : covariance.g.shape[2]])
    blocks = [pooled(block) for block in settings.blocks(scaled, covariance.structure.visits)]
    solution = solve(blocks, covariance.matrices(blocks))
    slopes = differentiate(blocks, covariance, solution)
    adjustment = Adjustment(blocks, covariance, solution, slopes, observed=False)
    return adjustment.estimates(sd * planned.functions)
