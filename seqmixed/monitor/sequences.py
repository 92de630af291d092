"""Tracks: which statistics a sequence of boundaries is for, and how they are formed."""

from typing import NamedTuple

import numpy as np

from seqmixed.boundary.integral import correlation_of
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.plan import Plan
from seqmixed.result import Array

Members = tuple[int, ...]


class TestSequence(NamedTuple):
    """A sequence of tests that ends at the last of its looks.

    Attributes
    ----------
    members
        The contrasts in the family at each look from ``start``. A boundary's integral has the
        last of these families at every look; the earlier ones set the earlier boundaries.
    start
        Its first look, from 0: later than that once a conditional procedure starts afresh.
    statistic
        ``"cumulative"``; ``"arms"``, each arm's own increment since the look before ``start``;
        ``"conditional"``, given the contrasts ``given`` at that look; or ``"increment"``, given
        them at each look's predecessor.
    share
        The factor by which its levels differ from the plan's.
    binding
        Whether futility bounds count in the integral.
    """

    members: tuple[Members, ...]
    start: int = 0
    statistic: str = "cumulative"
    given: Members = ()
    share: float = 1.0
    binding: bool = False

    @property
    def look(self) -> int:
        """Its last look, from 0."""
        return self.start + len(self.members) - 1

    def until(self, look: int) -> "TestSequence":
        """The part up to ``look``."""
        return self._replace(members=self.members[: look + 1 - self.start])


def _between(joint: Array, i: int, j: int, left: Array, right: Array) -> Array:
    return left @ joint[:, i, :, j] @ right.T


def _inverse(matrices: Array) -> Array:
    return np.linalg.pinv(matrices, 1e-9, hermitian=True)


def combination(
    sequence: TestSequence, family: Family, joint: Array, look: int, contrasts: Members
) -> Array:
    """The weights that one look's statistics put on all looks' arm effects.

    The axes are trials, contrasts, and looks by arms. A contrast that has gained no information
    since the look it is compared with gets no weight at all.
    """
    own, looks = family.weights[list(contrasts)], joint.shape[1]
    base = look - 1 if sequence.statistic == "increment" else sequence.start - 1
    plain = sequence.statistic == "cumulative" or base < 0
    weights = np.zeros((1 if plain else len(joint), len(own), looks, own.shape[1]))
    if plain:
        weights[:, :, look] = own
    elif sequence.statistic == "arms":
        now, then = _inverse(joint[:, look, :, look]), _inverse(joint[:, base, :, base])
        solved = own @ _inverse(now - then)
        known = np.abs(solved @ (now - then) - own).max(axis=2) < 1e-6 * np.abs(own).max(axis=1)
        noise = np.abs(solved @ now).max(axis=2) > 1e8 * np.abs(own).max(axis=1)
        solved *= (known & ~noise)[..., None]
        weights[:, :, look], weights[:, :, base] = solved @ now, -solved @ then
    else:
        given = family.weights[list(sequence.given)]
        slope = _between(joint, look, base, own, given) @ _inverse(
            _between(joint, base, base, given, given)
        )
        weights[:, :, look], weights[:, :, base] = own, -slope @ given
        left = np.abs(own - slope @ given).max(axis=2) > 1e-8 * np.abs(own).max(axis=1)
        weights *= left[..., None, None]
    return weights.reshape(*weights.shape[:2], looks * own.shape[1])


def null_effects(plan: Plan, family: Family) -> Array:
    """Arm effects at which every contrast lies on the plan's margin."""
    return np.linalg.pinv(family.weights) @ np.full(len(family.weights), -plan.sign * plan.margin)


def flatten(joint: Array) -> Array:
    """The joint covariance as a matrix for each trial."""
    return joint.reshape(len(joint), joint.shape[1] * joint.shape[2], -1)


def correlation(
    sequence: TestSequence, family: Family, joint: Array, members: list[Members]
) -> Array:
    """The correlation of the statistics of ``members``, listed for each look of the track."""
    if family.omnibus:
        return _omnibus_correlation(family, joint)
    parts = [
        combination(sequence, family, joint, look, contrasts)
        for look, contrasts in enumerate(members, sequence.start)
    ]
    trials = max(map(len, parts))
    weights = np.concatenate([np.broadcast_to(p, (trials, *p.shape[1:])) for p in parts], axis=1)
    cov = weights @ flatten(joint) @ weights.swapaxes(1, 2)
    diagonal = np.einsum("tii->ti", cov)
    diagonal[diagonal <= 0] = 1  # a statistic with no weight counts as an unrelated one
    return correlation_of(cov)


def _omnibus_correlation(family: Family, joint: Array) -> Array:
    """The root mean square canonical correlation between looks.

    The chi-square recursion is exact when the looks' covariances are proportional; all the
    canonical correlations are then equal.
    """
    blocks = np.einsum("ma,tjakb,nb->tjkmn", family.weights, joint, family.weights)
    ratios = np.linalg.inv(np.einsum("tkkmn->tkmn", blocks))[:, :, None] @ blocks
    return np.sqrt(np.einsum("tjkmn,tkjnm->tjk", ratios, ratios) / len(family.weights))
