"""What robust inference gives on average: the true covariance, on Bell and McCaffrey's df."""

from dataclasses import replace

import numpy as np

from seqmixed.model.batch_sandwich import Weighted
from seqmixed.model.cells import Cells
from seqmixed.model.estimates import Estimates
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.planning.typical import Information
from seqmixed.result import Array

_ENTRIES = 2_000_000  # cells times pairs of visits; with more, the patterns are thinned


def robust_fit(trial: PlannedTrial, look: int, working: Array, cov: Array | None) -> Estimates:
    """A look's estimates under the ``working`` covariance, as in `Working`.

    ``cov`` is the effects' true covariance, where that is not the working model's own.
    """
    typical, subjects = trial.typical, trial.subjects
    arms, profiles, visits = typical.means.shape
    patterns, counts = subjects.design.patterns(subjects.arms, trial.due[look])
    most = max(_ENTRIES // (arms * profiles * visits**2), 4 * visits)
    cells = Cells.planned(typical.x, *_thinned(patterns, counts, most))
    strata = working.reshape(1, -1, visits, visits)
    stratum = np.repeat(np.arange(strata.shape[1]), cells.count.size // strata.shape[1])
    weighted = Weighted(cells, cells.precision(strata, stratum[None]), typical.rows.functions)
    found = weighted.estimates(np.zeros((1, arms)), np.zeros(cells.seen.shape))[0]
    model_cov = found.model_cov
    if len(patterns) > most and working.shape[1] == 1:
        model_cov = Information(typical, working[:, 0]).cov(patterns, counts)[None]
    true = model_cov if cov is None else cov[None]
    return replace(found, cov=true, adjusted=true, model_cov=model_cov)


def _thinned(patterns: Array, counts: Array, most: int) -> tuple[Array, Array]:
    """A systematic sample of each arm's patterns, which serves for degrees of freedom."""
    if len(patterns) <= most:
        return patterns, counts
    places, found = (np.arange(most) + 0.5) / most, np.zeros(counts.shape)
    for arm, own in enumerate(counts):
        np.add.at(found[arm], np.searchsorted(own.cumsum(), places * own.sum()), own.sum() / most)
    kept = found.any(axis=0)
    return patterns[kept], found[:, kept]
