"""What a look adds to each contrast, independently of all the earlier arm effects."""

import numpy as np

from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Evidence
from seqmixed.result import Array

_ROUNDING = 1e-9  # a gain below this share of the information is none
_BIAS = 1e-4  # the weight on other effects beyond which new data do not estimate a contrast


def increments(family: Family, evidence: Evidence, present: Array) -> tuple[Array, Array, Array]:
    """The contrasts' estimates from the last look's new data, their covariance, and which exist.

    With information matrices I and effects b, the new data estimate the arm effects by
    ``(I_now - I_then)^-1 (I_now b_now - I_then b_then)``. For independent rows that is each arm's
    mean over its new subjects. ``present`` flags the open contrasts, by trial.

    In general ``I_then`` is ``I_now`` times the regression of ``b_now`` on ``b_then``. That is the
    same if the look has all the earlier rows, and keeps the stages independent if some have gone.
    """
    own, effects, joint = family.weights, evidence.effects[:, -2:], evidence.joint[:, -2:, :, -2:]
    if effects.shape[1] == 1:
        return effects[:, 0] @ own.T, own @ joint[:, 0, :, 0] @ own.T, np.ones((1, len(own)), bool)
    if evidence.by_contrast:  # the control's own level is unknown, so the contrasts stand in
        basis = own[present[0]]
        own, effects = own @ np.linalg.pinv(basis), effects @ basis.T
        # Axes: t trials, j and k looks, a and b arms, m and n open contrasts.
        joint = np.einsum("ma,tjakb,nb->tjmkn", basis, joint, basis)
    else:  # the level that the arms share would only magnify rounding
        effects = effects - effects[:, -1:, family.control, None]
    now = np.linalg.inv(joint[:, 1, :, 1])
    then = now @ joint[:, 1, :, 0] @ np.linalg.inv(joint[:, 0, :, 0])
    solved = own @ _inverse_gain(now, then)
    exists = np.abs(solved @ (now - then) - own).max(axis=2) < _BIAS * np.abs(own).max(axis=1)
    weights = np.concatenate([-solved @ then, solved @ now], axis=2)  # trials, contrasts, effects
    size = weights.shape[2]
    cov = weights @ joint.reshape(-1, size, size) @ weights.swapaxes(1, 2)
    return (weights @ effects.reshape(-1, size, 1))[..., 0], cov, exists


def _inverse_gain(now: Array, then: Array) -> Array:
    """The inverse of ``now - then``, damped in the directions that gained nothing."""
    root = np.sqrt(np.einsum("taa->ta", now))
    scale = root[:, :, None] * root[:, None]
    left, values, right = np.linalg.svd((now - then) / scale)
    inverse = values / (values**2 + _ROUNDING**2)
    return ((left * inverse[:, None]) @ right).swapaxes(1, 2) / scale
