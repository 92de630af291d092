"""What a design would give at the last look's variances, from the record alone."""

from collections.abc import Sequence

import numpy as np

from seqmixed.model.across_looks import root_and_null
from seqmixed.model.covariates import time_columns
from seqmixed.model.frame import Clean
from seqmixed.model.matrices import Matrices
from seqmixed.model.model import Model
from seqmixed.model.planned import PlannedDesign, analysed_visits, planned_rows
from seqmixed.model.population import Population
from seqmixed.model.rows import Rows
from seqmixed.monitor.look import Look
from seqmixed.monitor.row_history import stack
from seqmixed.result import Array


def last_rows(model: Model, looks: Sequence[Look]) -> Clean:
    """The last look's rows, indexed by their place in the history. Their outcomes mean nothing."""
    entries = [look.entry for look in looks if look.entry is not None]
    frame = stack([entry.added for entry in entries]).drop(index=entries[-1].absent)
    if model.labelled:
        frame[model.time] = frame[model.time].cat.set_categories(
            looks[-1].components["visit_labels"], ordered=True
        )
    outcomes = dict.fromkeys(model.roles().outcomes, 1.0)
    return model.read(frame.assign(**outcomes), looks[-1].arms)


def projected(
    model: Model, looks: Sequence[Look], data: Clean, design: PlannedDesign
) -> Array | None:
    """Arms by arms: the effects' covariance at the end of ``design``. ``data`` is `last_rows`.

    It is None if the record lacks a variance that the design needs.
    """
    frame, roles = data.frame, data.roles
    in_random = [name for name in roles.covariates if name in model.random_side.names()]
    if any(frame[name].dtype == "category" for name in in_random):
        return None  # a record does not keep the order of their levels
    assert looks[0].entry is not None
    first = frame[frame.index < len(looks[0].entry.added)]
    visits: Sequence[float] = ()
    if not model.labelled:
        visits = analysed_visits(model, design.visits, frame[model.time].min()).tolist()
    matrices = Matrices(model, roles, frame, first if len(first) else None, visits)
    planned = planned_rows(Population(matrices, time_columns(frame, roles)[0]), design)
    information = _information(looks[-1], matrices, planned.rows)
    if information is None:
        return None
    half = planned.functions @ root_and_null(information)[0]
    return np.asarray(half @ half.T)


def _information(look: Look, matrices: Matrices, rows: Rows) -> Array | None:
    """``X' V^-1 X`` of planned rows, where a subject's ``V`` is ``Z G Z' + R``."""
    assert rows.weight is not None
    times, visit = np.unique(rows.time, return_inverse=True)
    errors = _errors(look, matrices, times)
    if errors is None:
        return None
    effects = rows.z.shape[1]
    # Axes: strata, and the random effects twice.
    cov_re = np.reshape(look.components["cov_re"], (len(errors), effects, effects))
    total = np.zeros((rows.x.shape[1],) * 2)
    for positions in rows.by_subject():  # subjects by rows
        first, own, z = positions[:, 0], visit[positions], rows.z[positions]
        stratum = rows.arm[first] if len(errors) > 1 else np.zeros(len(first), int)
        # Axes: subjects, and their rows twice.
        covariance = errors[stratum[:, None, None], own[:, :, None], own[:, None, :]]
        covariance = covariance + z @ cov_re[stratum] @ z.swapaxes(1, 2)
        x = rows.x[positions]
        weighted = x * rows.weight[rows.subject[first], None, None]
        total += np.tensordot(weighted, np.linalg.solve(covariance, x), ((0, 1), (0, 1)))
    return total


def _errors(look: Look, matrices: Matrices, times: Array) -> Array | None:
    """Strata by times by times: the errors' covariance, if the look recorded it at these times."""
    kept = look.components
    if "structure" not in kept:
        return np.asarray(np.reshape(kept["scale"], (-1, 1, 1)) * np.eye(len(times)))
    recorded = matrices.times_at(kept.get("visits", [])).tolist()
    if not set(times.tolist()) <= set(recorded):
        return None
    places = [recorded.index(time) for time in times.tolist()]
    return np.array(kept["by_visit"], float)[:, places][:, :, places]
