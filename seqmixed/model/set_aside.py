"""Rows that leave a model without a fit, although the trial's contrasts may not need them.

A plan cannot change in mid-trial, and a closed arm or an early visit never gains data. So a look
goes on without such rows, says so, and leaves untested only what needs them.
"""

import numpy as np

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.estimand import visit_name
from seqmixed.model.estimator import Separation
from seqmixed.model.matrices import Matrices
from seqmixed.model.rows import Rows
from seqmixed.notes import Note, warning
from seqmixed.result import Array, count


def rows_to_set_aside(
    matrices: Matrices, rows: Rows, error: SeqmixedError, locked: bool
) -> tuple[Array, Note] | None:
    """Which of the ``rows`` to blame for the estimator's ``error``, and the note that says so."""
    model = matrices.model
    if isinstance(error, Separation):
        compared = np.isin(rows.time[error.rows], matrices.times_at(model.target.visits))
        if not locked and (compared.any() or not model.by_visit):
            return None
        aside, why = error.rows, "the formula predicts their outcomes perfectly (separation)"
    elif locked and model.variance == "by-arm" and model.by_visit:
        aside, why = _in_thin_cells(matrices, rows), "they are too few for their arm's variances"
    else:
        return None
    if not aside.any() or len(np.unique(rows.arm[~aside])) < len(matrices.arms):
        return None
    what = f"this fit sets aside {count(int(aside.sum()), 'row')}, because {why}"
    text = f"{what}: {_cells(matrices, rows, aside)}. A contrast that needs them is not tested."
    return aside, warning("rows-set-aside", text, masked=f"{what}.")


def _in_thin_cells(matrices: Matrices, rows: Rows) -> Array:
    """Rows whose arm has too few at their visit to regress it on the earlier ones."""
    visit = np.unique(rows.time, return_inverse=True)[1]
    cell = rows.arm * (visit.max() + 1) + visit
    return np.bincount(cell)[cell] <= visit + 2 + len(matrices.roles.covariates)


def _cells(matrices: Matrices, rows: Rows, chosen: Array) -> str:
    parts = []
    for arm in np.unique(rows.arm[chosen]):
        where = f"arm {matrices.arms[arm]!r}"
        if matrices.model.by_visit:
            visits = matrices.visits_at(np.unique(rows.time[chosen & (rows.arm == arm)]))
            where += f" at {matrices.model.time} {listing(map(visit_name, visits))}"
        parts.append(where)
    return "; ".join(parts)
