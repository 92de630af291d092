"""Rules that split the next cohort among the arms (Cerutti 1998, chapter 4)."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from seqmixed.boundary.tails import z_of_tail
from seqmixed.errors import SeqmixedError, check_choice, check_number
from seqmixed.result import Array

AllocationRule: TypeAlias = Literal[
    "pairwise", "best", "anscombe", "efficient", "efficient-twice", "efficient-fixed-control"
]

_ARMS_NEEDED = {"efficient": 2, "efficient-twice": 3, "efficient-fixed-control": 3}
_RULES = {
    "pairwise": "equal allocation",
    "best": "allocation to the best arm so far",
    "anscombe": "allocation to the best arm of the first look (Anscombe)",
    "efficient": "Cerutti's efficient allocation",
    "efficient-twice": "Cerutti's efficient allocation for each treatment in turn (a conjecture)",
    "efficient-fixed-control": "Cerutti's efficient allocation with a fixed share on the control "
    "(a conjecture)",
}


@dataclass(frozen=True)
class Allocation:
    """How each new cohort is split.

    Parameters
    ----------
    rule
        Which arms get more than the floor.

        - ``"efficient"`` (two arms): the better arm gets as much as still lets the next look
          reject.
        - ``"best"``: the best arm so far gets the rest.
        - ``"anscombe"``: the best arm of the first look gets the rest.
        - ``"pairwise"``: none; the open arms get equal shares.
        - ``"efficient-twice"`` (a control and two treatments): the efficient rule for each
          treatment in turn, on half of the cohort.
        - ``"efficient-fixed-control"`` (the same arms): the control gets ``control_share``, and
          the worse treatment as little as still lets one contrast reject.

        The last two are Cerutti's (1998) conjectures.
    floor
        The least share of each cohort that an open arm gets, from 0.01 to 0.5.
    control_share
        The control's share under ``"efficient-fixed-control"``.

    Examples
    --------
    >>> print(Allocation("best", floor=0.1))
    allocation to the best arm so far, with at least 10% for each arm
    """

    rule: AllocationRule = "efficient"
    floor: float = 0.2
    control_share: float = 1 / 3

    def __post_init__(self) -> None:
        check_choice("The allocation rule", self.rule, _RULES)
        object.__setattr__(self, "floor", check_number("floor", self.floor, 0.01, 0.5, closed=True))
        share = check_number("control_share", self.control_share, 0, 1)
        object.__setattr__(self, "control_share", share)

    def __str__(self) -> str:
        if self.rule == "pairwise":
            return _RULES[self.rule]
        return f"{_RULES[self.rule]}, with at least {self.floor:.0%} for each arm"

    def check_arms(self, arms: int, control: int | None) -> None:
        """Refuse a rule that does not fit the trial.

        Parameters
        ----------
        arms
            The number of arms.
        control
            The control's place among them, or None if there is none.

        Examples
        --------
        >>> Allocation("efficient").check_arms(2, 0)
        """
        needed = _ARMS_NEEDED.get(self.rule)
        lacks_control = needed == 3 and control is None
        if needed not in (None, arms) or lacks_control:
            with_control = ", one of them the control" if needed == 3 else ""
            raise SeqmixedError(
                f"The allocation rule {self.rule!r} needs {needed} arms{with_control}; the trial "
                f"has {arms}. 'best', 'anscombe' and 'pairwise' serve any number."
            )
        fixed = self.rule == "efficient-fixed-control"
        least = 2 * self.floor + self.control_share if fixed else arms * self.floor
        if self.rule != "pairwise" and least > 1 + 1e-9:
            raise SeqmixedError(f"The least shares of the arms add up to {least:g}. Lower floor.")


def as_allocation(value: Any) -> Allocation | None:
    """Accept an `Allocation` or the name of its rule."""
    return value if value is None or isinstance(value, Allocation) else Allocation(value)


class Position(NamedTuple):
    """What a rule knows after a look, in a batch of trials.

    ``benefit`` holds the arm effects at every look, signed so that more is better, and ``joint``
    their covariance. ``information`` is that of one subject with every visit. ``levels`` are the
    cumulative levels spent, and ``alpha`` the whole. ``margin`` is the plan's.
    """

    benefit: Array
    joint: Array
    subjects: Array
    open_arms: Array
    information: Array
    levels: Array
    alpha: float
    sides: int
    control: int
    margin: float = 0.0


def split_cohort(rule: Allocation, position: Position, cohort: int) -> Array:
    """Whole numbers of new subjects, by trial and arm."""
    is_open = position.open_arms
    if rule.rule == "pairwise":
        shares = is_open / is_open.sum(axis=1, keepdims=True)
    elif rule.rule in ("best", "anscombe"):
        benefit = position.benefit[:, 0 if rule.rule == "anscombe" else -1]
        shares = is_open * rule.floor
        best = np.where(is_open, benefit, -np.inf).argmax(axis=1)
        shares[np.arange(len(best)), best] += 1 - shares.sum(axis=1)
    else:
        shares = _efficient(rule, position, cohort)
    return apportion(shares, cohort)


def apportion(shares: Array, total: int) -> Array:
    """Whole numbers along the last axis that add up to ``total``, by largest remainders."""
    exact = np.round(shares / shares.sum(axis=-1, keepdims=True) * total, 9)
    whole = np.floor(exact)
    rank = np.argsort(np.argsort(whole - exact, axis=-1, kind="stable"), axis=-1)
    return (whole + (rank < total - whole.sum(axis=-1, keepdims=True))).astype(int)


def _efficient(rule: Allocation, position: Position, cohort: int) -> Array:
    control, is_open = position.control, position.open_arms
    treatments = [arm for arm in range(is_open.shape[1]) if arm != control]
    pairs = np.maximum(is_open[:, treatments].sum(axis=1), 1)
    shares = np.zeros(is_open.shape)
    for arm in treatments:
        floor = np.minimum(rule.floor * pairs, 0.5), 1 - np.minimum(rule.floor, 0.5)
        share = _pair_share(position, arm, cohort / pairs, *floor)
        shares[:, arm] = is_open[:, arm] * share / pairs
    shares[:, control] = 1 - shares.sum(axis=1)
    if rule.rule == "efficient-fixed-control":
        both = (pairs == 2)[:, None]
        return np.where(both, _fixed_control(rule, position, cohort, treatments), shares)
    return shares


def _target(position: Position, arm: int) -> tuple[Array, Array]:
    """The arm's lead, and the ``n1 n2 / (n1 + n2)`` at which the next look would reject.

    By condition 4.3.6 the next increment must reach the last one's size, plus the change in the
    boundary if all the remaining level were spent next.
    """
    weights = np.zeros(position.subjects.shape[1])
    weights[[arm, position.control]] = 1, -1
    lead = position.benefit @ weights  # trials, looks
    from_null = lead + position.margin
    # Axes: t trials, k looks, a and b arms.
    information = 1 / np.einsum("tkakb,a,b->tk", position.joint, weights, weights)
    score, added = (np.diff(x, prepend=0)[:, -1] for x in (from_null * information, information))
    increment = np.abs(score) / np.sqrt(np.where(added > 0, added, np.inf))
    levels = np.pad(position.levels, ((0, 0), (1, 0)))
    before, now = levels[:, -2], levels[:, -1]
    last = z_of_tail((now - before) / (1 - before) / position.sides)
    coming = z_of_tail((position.alpha - now) / (1 - now) / position.sides)
    needed = np.maximum(increment + np.minimum(coming, 40) - np.minimum(last, 40), 0)
    own, other = position.subjects[:, arm], position.subjects[:, position.control]
    gain = needed**2 / np.maximum(position.information * from_null[:, -1] ** 2, 1e-100)
    return lead[:, -1], own * other / (own + other) + gain


def _pair_share(position: Position, arm: int, cohort: Array, low: Array, high: float) -> Array:
    """Rule 4.3.1: of the shares that reach the target, the one that most favours the better arm.

    If none reaches it, the share that evens the arms out, which gains the most information.
    """
    lead, target = _target(position, arm)
    own, other = position.subjects[:, arm], position.subjects[:, position.control]
    total = own + other + cohort
    room = np.sqrt(np.maximum(total**2 / 4 - target * total, 0))
    return np.clip((total / 2 + np.where(lead > 0, room, -room) - own) / cohort, low, high)


def _fixed_control(rule: Allocation, position: Position, cohort: int, arms: list[int]) -> Array:
    """Section 4.5.2: the fewest on the worse treatment, such that one contrast would reject."""
    most = 1 - rule.control_share - rule.floor
    control = position.subjects[:, position.control] + rule.control_share * cohort
    leads, needs = [], []
    for arm in arms:
        lead, target = _target(position, arm)
        size = target * control / np.maximum(control - target, 1e-100)
        leads.append(lead)
        needs.append((size - position.subjects[:, arm]) / cohort)
    first_better = leads[0] >= leads[1]
    better, worse = np.where(first_better, needs, needs[::-1])
    lead_better, lead_worse = np.abs(np.where(first_better, leads, leads[::-1]) + position.margin)
    hopeless = np.where(lead_worse > lead_better, most, rule.floor)
    fallback = np.where(worse <= most, np.maximum(worse, rule.floor), hopeless)
    on_worse = np.where(better <= most, rule.floor, fallback)
    shares = np.full(position.subjects.shape, rule.control_share)
    shares[:, arms[1]] = np.where(first_better, on_worse, 1 - rule.control_share - on_worse)
    shares[:, arms[0]] = 1 - rule.control_share - shares[:, arms[1]]
    return shares
