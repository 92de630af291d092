"""Falissard and Lellouch's rule: reject after several significant looks in a row."""

import numpy as np
from scipy.optimize import brentq

from seqmixed.boundary.recursion import grid, normal_kernel
from seqmixed.result import Array

_EDGE = 8.0


def consecutive_exits(t: Array, upper: Array, run: int, sides: int) -> Array:
    """The probability that a first run of ``run`` significant looks ends at each look."""
    steps = np.maximum(np.diff(t, prepend=0), 1e-4 * t)
    t, sd = np.cumsum(steps), np.sqrt(steps)
    # The density of the score over paths without a completed run: run length so far by nodes.
    nodes, mass = np.zeros(1), np.eye(run, 1)
    exits = np.zeros(len(t))
    for k, limit in enumerate(np.minimum(upper, _EDGE)):
        # A grid in three parts, so that no panel straddles a critical value.
        lower = -limit if sides == 2 else -_EDGE
        edges = np.sqrt(t[k]) * np.array([-_EDGE, lower, limit, _EDGE])
        parts = [grid(edges[i], edges[i + 1], sd[k : k + 2].min()) for i in range(3)]
        to, weights = map(np.concatenate, zip(*parts, strict=True))
        pieces = np.array_split(to, 8)  # to keep each kernel small
        moved = weights * np.hstack([mass @ normal_kernel(p, nodes, sd[k]).T for p in pieces])
        significant = (to < edges[1]) | (to > edges[2])
        exits[k] = moved[-1] @ significant
        restarted = moved.sum(axis=0) * ~significant
        lengthened = moved[:-1] * significant
        nodes, mass = to, np.vstack([restarted, lengthened])
    return exits


def consecutive_boundaries(
    t: Array, run: int, alpha: float, sides: int, used: Array | None = None
) -> Array:
    """The critical value, common to the looks not yet ``used``, that gives the level ``alpha``."""
    made = np.empty(0) if used is None else used

    def upper(value: float) -> Array:
        return np.concatenate([made, np.full(len(t) - len(made), value)])

    def gap(value: float) -> float:
        return consecutive_exits(t, upper(value), run, sides).sum() - alpha

    # A trial cut short cannot use its whole level; the critical value does not collapse for that.
    lowest = 0.8 * made[0] if len(made) else 0.0
    if gap(lowest) <= 0:
        return upper(made[-1] if len(made) else np.inf)
    return upper(brentq(gap, lowest, _EDGE, xtol=1e-8) if gap(_EDGE) < 0 else np.inf)
