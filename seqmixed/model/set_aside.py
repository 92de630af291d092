"""Rows that leave a model without a fit, although the trial's contrasts may not need them.

A plan cannot change in mid-trial, and a closed arm or an early visit never gains data. So a look
goes on without such rows, says so, and leaves untested only what needs them.
"""

from collections.abc import Sequence

import numpy as np

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.estimand import visit_name
from seqmixed.model.estimator import Separation, Unfitted
from seqmixed.model.matrices import Matrices
from seqmixed.model.rows import Rows
from seqmixed.model.sample import Seen
from seqmixed.notes import Note, warning
from seqmixed.result import Array, count


def rows_to_set_aside(
    matrices: Matrices, rows: Rows, error: SeqmixedError, seen: Seen
) -> tuple[Array, Note] | None:
    """Which of the ``rows`` to blame for the estimator's ``error``, and the note that says so."""
    model, locked = matrices.model, len(seen.looks) > 1
    # Before the plan is locked, only a closed arm is past mending.
    settled = np.full(len(rows), locked)
    if seen.closing is not None:
        settled |= seen.closing[rows.arm]
    if isinstance(error, Separation):
        compared = np.isin(rows.time, matrices.times_at(model.target.visits))
        if (error.rows & ~settled & (compared | (not model.by_visit))).any():
            return None
        aside, why = error.rows, "the formula predicts their outcomes perfectly (separation)"
    elif not model.by_visit:
        return None
    elif (
        locked
        and isinstance(error, Unfitted)
        and (aside := _unscheduled(matrices, rows, seen.planned_visits)).any()
    ):
        why = "the covariance cannot be estimated with their unscheduled visits"
    elif model.variance == "by-arm":
        aside = _in_thin_cells(matrices, rows) & settled
        why = "they are too few for their arm's variances"
    else:
        return None
    if not aside.any() or len(np.unique(rows.arm[~aside])) < len(matrices.arms):
        return None
    what = f"this fit sets aside {count(int(aside.sum()), 'row')}, because {why}"
    text = f"{what}: {_cells(matrices, rows, aside)}. A contrast that needs them is not tested."
    return aside, warning("rows-set-aside", text, masked=f"{what}.")


def _unscheduled(matrices: Matrices, rows: Rows, planned: Sequence[float]) -> Array:
    """Rows at no ``planned`` visit or, without any, at one that far fewer had than a later one."""
    wanted = np.isin(rows.time, matrices.times_at(matrices.model.target.visits))
    if planned:
        return ~np.isin(rows.time, planned) & ~wanted
    _, visit, counts = np.unique(rows.time, return_inverse=True, return_counts=True)
    most_from_here = np.maximum.accumulate(counts[::-1])[::-1]
    return np.asarray((4 * counts < most_from_here)[visit] & ~wanted)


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
