"""Sequences of tests: which statistics a run of boundaries is for, and how they are formed.

Throughout, ``joint`` is the arm effects' covariance (trials, looks, arms, looks, arms).
"""

from typing import NamedTuple

import numpy as np

from seqmixed.boundary.integral import correlation_of
from seqmixed.model.estimates import variances
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.plan import Plan
from seqmixed.result import Array

Members = tuple[int, ...]  # contrasts, by their place in the family
NEVER = 10**6  # in place of a look at which something has not happened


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
        them at each look's predecessor, or with no ``given``, given each contrast's own past.
    given
        See ``statistic``.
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


def sequence_after(plan: Plan, family: Family, rejected_at: Array, look: int) -> TestSequence:
    """The sequence that tests a trial at ``look``, given ``rejected_at`` by contrast."""

    def unrejected(before: int) -> Members:
        return tuple(np.flatnonzero(rejected_at >= before).tolist())

    if plan.procedure == "recycle":
        return TestSequence(tuple(map(unrejected, range(look + 1))), binding=plan.binding)
    left = unrejected(NEVER)
    rounds = np.unique(rejected_at[rejected_at < NEVER]).tolist()  # the looks that rejected
    if plan.procedure == "conditional" and rounds:
        start = rounds[-1] + 1
        members = (left,) * (look + 1 - start)
        if plan.later_levels is None:
            return TestSequence(members, start, "arms")
        share = plan.later_levels[len(rounds) - 1] / plan.alpha
        return TestSequence(members, start, "conditional", unrejected(start - 1), share)
    # Conditioning on the other contrasts takes them to lie on the margin too.
    conditions = plan.statistic == "increment" and _share_a_null(plan, family)
    given = unrejected(0) if conditions else ()
    return TestSequence((left,) * (look + 1), 0, plan.statistic, given, binding=plan.binding)


def _share_a_null(plan: Plan, family: Family) -> bool:
    return not plan.margin or family.can_all_be_equal


def _between(joint: Array, i: int, j: int, left: Array, right: Array) -> Array:
    """By trial, the covariance of the contrasts ``left`` at look i with ``right`` at look j."""
    return left @ joint[:, i, :, j] @ right.T


def _inverse(matrices: Array, like: Array | None = None) -> Array:
    """Generalised inverses. The rank is judged relative to the diagonal of ``like``, by default
    their own, so that one very large variance does not hide the others."""
    sd = np.sqrt(np.einsum("tii->ti", matrices if like is None else like))
    scale = sd[:, :, None] * sd[:, None]
    return np.linalg.pinv(matrices / scale, 1e-9, hermitian=True) / scale


def _largest(weights: Array) -> Array:
    return np.abs(weights).max(axis=-1)


def combination(
    sequence: TestSequence, family: Family, joint: Array, look: int, contrasts: Members
) -> Array:
    """The weights that one look's statistics put on all looks' arm effects.

    The axes are trials, contrasts, and looks by arms. A contrast that has gained no information
    since the look it is compared with gets no weight at all.
    """
    own = family.weights[list(contrasts)]
    looks, arms = joint.shape[1:3]
    base = look - 1 if sequence.statistic == "increment" else sequence.start - 1
    cumulative = sequence.statistic == "cumulative" or base < 0
    weights = np.zeros((1 if cumulative else len(joint), len(own), looks, arms))
    if cumulative:
        weights[:, :, look] = own
    elif sequence.statistic == "arms":
        weights[:, :, look], weights[:, :, base] = _arm_increments(own, joint, look, base)
    else:
        given = family.weights[list(sequence.given)]
        weights[:, :, look], weights[:, :, base] = _residuals(own, given, joint, look, base)
    return weights.reshape(*weights.shape[:2], looks * arms)


def _arm_increments(own: Array, joint: Array, look: int, base: int) -> tuple[Array, Array]:
    """The weights on two looks' effects that give the contrasts of the new data alone.

    With information matrices I and effects b, the new data estimate the arm effects by
    ``(I_look - I_base)^-1 (I_look b_look - I_base b_base)``.
    """
    now, then = _inverse(joint[:, look, :, look]), _inverse(joint[:, base, :, base])
    gained = now - then
    solved = own @ _inverse(gained, like=now)
    estimable = _largest(solved @ gained - own) < 1e-6 * _largest(own)
    rounding_only = _largest(solved @ now) > 1e8 * _largest(own)
    solved *= (estimable & ~rounding_only)[..., None]
    return solved @ now, -solved @ then


def _residuals(own: Array, given: Array, joint: Array, look: int, base: int) -> tuple[Array, Array]:
    """The weights on two looks' effects that give each contrast less its regression on the past.

    The past is the contrasts ``given`` at ``base`` or, if there are none, the contrast itself.
    """
    if len(given):
        past = _inverse(_between(joint, base, base, given, given))
        predicted = _between(joint, look, base, own, given) @ past @ given
    else:
        slope = variances(own, joint[:, look, :, base]) / variances(own, joint[:, base, :, base])
        predicted = slope[..., None] * own
    has_gained = (_largest(own - predicted) > 1e-8 * _largest(own))[..., None]
    return own * has_gained, -predicted * has_gained


def new_data_statistics(
    plan: Plan, family: Family, sequence: TestSequence, effects: Array, joint: Array, se: Array
) -> tuple[Array, Array]:
    """By trial and contrast, the statistics of a sequence that is not cumulative.

    ``se`` is the cumulative estimates' standard error. The second array tells how far each
    statistic moves when the cumulative one moves by 1 and the earlier looks stay as they are.
    """
    own = family.weights
    weights = combination(sequence, family, joint, sequence.look, tuple(range(len(own))))
    by_look = weights.reshape(*weights.shape[:2], *joint.shape[1:3])  # ..., looks, arms
    on_arms = by_look.sum(axis=2)
    if _share_a_null(plan, family):
        null_mean = on_arms @ null_effects(plan, family)
    else:  # each statistic then estimates a multiple of its own contrast
        null_mean = -plan.sign * plan.margin * _multiple(on_arms, own)
    value = (weights @ effects.reshape(len(effects), -1, 1))[..., 0] - null_mean
    # The small-sample adjustment of the cumulative variance carries over in proportion.
    inflation = se**2 / variances(own, joint[:, -1, :, -1])
    variance = variances(weights, flatten(joint)) * inflation
    sd = np.sqrt(np.where(variance > 0, variance, np.nan))
    return value / sd, _multiple(by_look[:, :, -1], own) * se / sd


def _multiple(weights: Array, own: Array) -> Array:
    """By trial and contrast, the multiple of the contrast that lies nearest to ``weights``."""
    return (weights * own).sum(axis=-1) / (own**2).sum(axis=-1)


def null_effects(plan: Plan, family: Family) -> Array:
    """Arm effects at which every contrast lies on the plan's margin.

    Unless `Family.can_all_be_equal` there are none, and these only come nearest.
    """
    return np.linalg.pinv(family.weights) @ np.full(len(family.weights), -plan.sign * plan.margin)


def flatten(joint: Array) -> Array:
    """The joint covariance as a matrix for each trial."""
    return joint.reshape(len(joint), joint.shape[1] * joint.shape[2], -1)


def correlation(
    sequence: TestSequence, family: Family, joint: Array, members: list[Members]
) -> Array:
    """The correlation of the statistics of ``members``, listed for each look of the sequence."""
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
    # The covariance of the contrasts at two looks. Axes: trials, looks, looks, rows, rows.
    blocks = np.einsum("ma,tjakb,nb->tjkmn", family.weights, joint, family.weights)
    ratios = np.linalg.inv(np.einsum("tkkmn->tkmn", blocks))[:, :, None] @ blocks
    # The squared canonical correlations add up to the trace of V_j^-1 C_jk V_k^-1 C_kj.
    return np.sqrt(np.einsum("tjkmn,tkjnm->tjk", ratios, ratios) / len(family.weights))
