"""Every look's arm effects and their joint covariance, at the newest variance components.

This follows Cerutti (1998), section 2.5.3, and serves any estimator.
"""

import numpy as np

from seqmixed.model.estimates import nested_covariance
from seqmixed.model.estimator import Fitted
from seqmixed.model.rows import PlannedRows, Rows
from seqmixed.model.sample import Seen
from seqmixed.model.sandwich import contributions
from seqmixed.result import Array

_NO_INFORMATION = 1e-12  # an eigenvalue of X' V^-1 X below this share of the largest is zero
_UNKNOWN = 1e6  # the variance of an effect that cannot be estimated, over the largest of the others


def root_and_null(information: Array) -> tuple[Array, Array]:
    """A root of a generalised inverse, and columns that span the directions without information."""
    values, vectors = np.linalg.eigh(information)
    known = values > _NO_INFORMATION * values[-1]
    return vectors[:, known] / np.sqrt(values[known]), vectors[:, ~known]


def project(fitted: Fitted, planned: PlannedRows) -> Array:
    """The covariance that the arm effects would have from the planned rows, as a batch of one."""
    half = planned.functions @ root_and_null(fitted.products(planned.rows)[:-1, :-1])[0]
    return (half @ half.T)[None]


def across_looks(
    fitted: Fitted, rows: Rows, seen: Seen, functions: Array, blind: Array, robust: bool
) -> tuple[Array, Array]:
    """The effects as 1 by looks by arms, and their covariance as 1 by (looks, arms) twice.

    ``rows`` are those of ``seen``, with the present residuals as ``y``; a measurement that has left
    the data has zero. ``blind`` is what the present rows cannot estimate of each arm. A look that
    has since lost rows has NaN for its effects.
    """
    effects, roots, unknown = [], [], []
    for positions in seen.looks:
        products = fitted.products(rows.take(positions))
        root, null = root_and_null(products[:-1, :-1])
        roots.append(root)
        effect = functions @ (fitted.coefficients + root @ (products[-1, :-1] @ root))
        effects.append(effect if _includes(seen.looks[-1], positions) else effect * np.nan)
        loading = functions @ null
        loading[np.abs(loading) < 1e-6 * np.linalg.norm(functions, axis=1).max()] = 0
        unknown.append(unknown_part(np.hstack([loading, blind])))
    solved = [root @ (functions @ root).T for root in roots]  # coefficients by arms
    pairs = zip(seen.looks, seen.looks[1:], strict=False)
    if robust:
        joint = _from_contributions(fitted, rows, seen, functions, roots, solved)
    elif all(_includes(late, early) for early, late in pairs) and not np.any(unknown):
        joint = nested_covariance(np.array([functions @ np.array(solved)]))[0]
    else:
        joint = _from_weights(fitted, rows, seen, solved)
    size = _UNKNOWN * np.einsum("kaka->ka", joint).max()
    for look, part in enumerate(unknown):
        joint[look, :, look] += size * (len(unknown) - look) * part
    return np.array([effects]), joint[None]


def _from_contributions(
    fitted: Fitted,
    rows: Rows,
    seen: Seen,
    functions: Array,
    roots: list[Array],
    solved: list[Array],
) -> Array:
    """The sum over subjects of the products of their contributions to two looks' effects.

    Measurements that have left the data have no residuals, so their part is the model's.
    """
    subjects = rows.subject.max() + 1
    scores = [
        contributions(fitted, rows.take(positions), functions, root, subjects).scores
        for positions, root in zip(seen.looks, roots, strict=True)
    ]
    joint = np.einsum("jsa,ksb->jakb", scores, scores, optimize=True)
    gone = np.ones(seen.measurement.max() + 1, bool)
    gone[seen.measurement[seen.looks[-1]]] = False
    if gone.any():
        joint += _from_weights(fitted, rows, seen, solved, gone)
    return joint + _from_accrual(fitted, rows, seen, solved)


def _from_accrual(fitted: Fitted, rows: Rows, seen: Seen, solved: list[Array]) -> Array | float:
    """What the earlier looks add to the covariance, if counts have grown with their exposure.

    An earlier count is not kept. At a steady rate within a subject, it is a binomial share of the
    present one, so the present residual gives only its mean. This is the variance about that mean.
    """
    if rows.offset is None or rows.predictor is None:
        return 0.0
    now = np.full(seen.measurement.max() + 1, -1)  # each measurement's present row
    now[seen.measurement[seen.looks[-1]]] = seen.looks[-1]
    # Measurements by looks: the share of the present exposure, and the mean count.
    share, mean = np.ones((2, len(now), len(solved)))
    for look, positions in enumerate(seen.looks):
        own = positions[now[seen.measurement[positions]] >= 0]
        measurement = seen.measurement[own]
        share[measurement, look] = np.exp(
            np.minimum(rows.offset[own] - rows.offset[now[measurement]], 0)
        )
        mean[measurement, look] = np.exp(rows.predictor[own])
    if not (grown := (share < 1).any(axis=1)).any():
        return 0.0
    share, mean = share[grown], mean[grown]
    events = mean[:, -1] * (1 + rows.y[now[grown]])
    per_event = _weights(fitted, rows, seen, solved)[0][grown] / mean[..., None]
    # Axes: m measurements, j and k looks, a and b arms.
    binomial = np.minimum(share[:, :, None], share[:, None]) - share[:, :, None] * share[:, None]
    return np.asarray(np.einsum("m,mjk,mja,mkb->jakb", events, binomial, per_event, per_event))


def _includes(positions: Array, others: Array) -> bool:
    return bool(np.isin(others, positions, kind="table").all())


def unknown_part(blind: Array) -> Array:
    """Arms by arms: a covariance of about 1 for effects that cannot be estimated, and else 0.

    What most arms lack alike cancels in their contrasts, so it is left out.
    """
    size = np.abs(blind).max(axis=0, initial=0)
    scaled = blind[:, size > 0] / size[size > 0]
    alike = (np.abs(scaled[:, None] - scaled) < 1e-6).all(axis=2)
    known = ~scaled.any(axis=1)
    usual = int(known.argmax() if known.any() else alike.sum(axis=1).argmax())
    own = np.where(alike[usual, :, None], 0.0, scaled - scaled[usual])
    own /= np.maximum(np.linalg.norm(own, axis=1).max(), 1e-300)
    return own @ own.T


def _weights(fitted: Fitted, rows: Rows, seen: Seen, solved: list[Array]) -> tuple[Array, Array]:
    """Each outcome's weight in the effects (measurements, looks, arms), and its newest row."""
    weights = np.zeros((seen.measurement.max() + 1, len(solved), solved[0].shape[1]))
    latest = np.zeros(len(weights), int)
    for look, positions in enumerate(seen.looks):
        own, measurement = rows.take(positions), seen.measurement[positions]
        latest[measurement] = positions
        for block in own.by_subject():
            right = own.x[block] @ solved[look]
            weights[measurement[block], look] = np.linalg.solve(
                fitted.covariance(own, block), right
            )
    return weights, latest


def _from_weights(
    fitted: Fitted, rows: Rows, seen: Seen, solved: list[Array], only: Array | None = None
) -> Array:
    """The joint covariance ``w_j' V w_k``, from the weights that each look puts on each outcome.

    ``only`` chooses the measurements that count.
    """
    weights, latest = _weights(fitted, rows, seen, solved)
    _, looks, arms = weights.shape
    if only is not None:
        weights[~only] = 0
    every, flat = rows.take(latest), weights.reshape(len(weights), -1)
    joint = np.zeros((looks * arms,) * 2)
    for block in every.by_subject():
        spread = fitted.covariance(every, block) @ flat[block]  # subjects by rows by (looks, arms)
        joint += np.tensordot(flat[block], spread, ((0, 1), (0, 1)))
    return joint.reshape(looks, arms, looks, arms)
