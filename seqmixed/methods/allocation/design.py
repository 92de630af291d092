"""Response-adaptive allocation of subjects whose responses come at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqmixed import limits
from seqmixed.boundary.names import parse_name
from seqmixed.boundary.spending import SpendingLike
from seqmixed.errors import SeqmixedError, check_count, check_number, listing, sign_of
from seqmixed.methods.adaptive.combination import Combination, decisions
from seqmixed.methods.adaptive.staged import check_margin
from seqmixed.methods.allocation.rules import FAMILIES, GroupRule, SingleRule
from seqmixed.methods.common.arm_pair import Responses, read_responses
from seqmixed.methods.common.choices import (
    Better,
)
from seqmixed.methods.common.wald import wald_limits
from seqmixed.notes import Note, remark
from seqmixed.result import Array, Block, Result, Table, count, note_blocks

_CLOSEST = 0.05  # nearer hypotheses, in standard deviations, need tens of thousands of subjects


@dataclass(frozen=True, repr=False, eq=False)
class NextAllocation(Result):
    """What `AllocationDesign.allocate` returns.

    ``table()`` has a row per look: ``subjects_arm`` and ``subjects_control`` so far, the
    ``estimate`` of arm minus control, the ``statistic`` (large when the arm is better) with its
    limits ``lower_boundary`` and ``boundary``, and the ``decision``.

    Attributes
    ----------
    decision
        ``"continue"``, ``"reject"`` or ``"not rejected"``.
    next_subjects
        By label, the subjects to assign next; empty once the trial has ended. Fractions mean
        that one subject is to be randomised with those probabilities.
    """

    design: "AllocationDesign"
    decision: str
    next_subjects: dict[str, float]
    notes: tuple[Note, ...]
    _rows: Table

    def table(self) -> Table:
        return self._rows.copy()

    def _blocks(self) -> list[Block]:
        parts = " and ".join(f"{n:.4g} to {arm!r}" for arm, n in self.next_subjects.items() if n)
        if not parts:
            closing = f"The trial has ended. Decision: {self.decision}."
        elif any(n % 1 for n in self.next_subjects.values()):
            closing = f"Continue, and randomise the next subject with probability {parts}."
        else:
            closing = f"Continue, and assign {parts}."
        return [self.design.description, self._rows.tail(5), closing, *note_blocks(self.notes)]


@dataclass(frozen=True, repr=False, eq=False)
class AllocationDesign(Result):
    """What `allocation_design` returns. ``table()`` gives the limits of its statistic."""

    rule: SingleRule | GroupRule
    sd: float
    better: str
    description: str

    def table(self) -> Table:
        rule = self.rule
        if isinstance(rule, SingleRule):
            return Table({"lower_boundary": [rule.lower], "boundary": [rule.upper]})
        upper = rule.design.boundary
        lower = -upper if rule.sides == 2 else -np.inf
        return Table({"look": range(1, len(upper) + 1), "lower_boundary": lower, "boundary": upper})

    def _blocks(self) -> list[Block]:
        return [self.description, self.table()]

    def allocate(
        self,
        data: pd.DataFrame,
        *,
        outcome: str,
        arm: str,
        control: Any,
        stage: str | None = None,
        subject: str | None = None,
    ) -> NextAllocation:
        """Test the responses so far, and say where the next subjects go.

        Parameters
        ----------
        data
            A row per subject. One at a time, the rows are in the order of entry, and the trial
            starts with a subject on each arm.
        outcome, arm
            Column names.
        control
            The control arm's label.
        stage
            For a design in groups, the column that numbers them from 1. The first is split equally.
        subject
            A column of ids, to guard against a subject that appears twice.

        Returns
        -------
        NextAllocation
            The ``decision`` and, while the trial goes on, the ``next_subjects`` by arm.

        Examples
        --------
        >>> design = allocation_design("louis", sd=2.0, effect=1.0)
        >>> data = pd.DataFrame({"arm": ["new", "old"], "y": [6.1, 4.0]})
        >>> design.allocate(data, outcome="y", arm="arm", control="old").decision
        'continue'
        """
        rule = self.rule
        if isinstance(rule, GroupRule) == (stage is None):
            raise SeqmixedError("Name the column stage for a design in groups, and only for one.")
        responses = read_responses(data, outcome, arm, control, subject, stage)
        unit = sign_of(self.better) * self.sd
        if isinstance(rule, SingleRule):
            counts, columns, following = _singly(rule, responses, unit)
        else:
            counts, columns, following = _in_groups(rule, responses, unit)
        sizes = {"subjects_arm": counts[0], "subjects_control": counts[1]}
        rows = Table({"look": np.arange(1, counts.shape[1] + 1)} | sizes | columns)
        ends, notes = np.flatnonzero(rows["decision"] != "continue"), responses.notes
        if not len(ends):
            plan = dict(zip(responses.arms, following, strict=True))
            return NextAllocation(self, "continue", plan, notes, rows)
        if extra := len(responses.values) - int(counts[:, ends[0]].sum()):
            text = f"The decision leaves out {count(extra, 'response')} after the stop."
            notes += (remark("rows-unused", text, masked=True),)
        return NextAllocation(self, rows["decision"][ends[0]], {}, notes, rows[: ends[0] + 1])


_Looks = tuple[Array, dict[str, Any], tuple[float, ...]]  # sizes, columns, the next subjects


def _singly(rule: SingleRule, responses: Responses, unit: float) -> _Looks:
    responses.by_stage(1)
    responses.check_order(interleaved=True)
    member = np.array([responses.treated, ~responses.treated])
    values = (responses.values - responses.values[0]) / unit
    # Running totals, (arm, control) by subjects entered.
    counts, sums = member.cumsum(axis=1), (member * values).cumsum(axis=1)
    both = counts.min(axis=0) > 0
    counts, sums = counts[:, both], sums[:, both]
    ratio = rule.log_ratio(counts, sums)
    columns = {
        "estimate": unit * np.subtract(*(sums / counts)),
        "statistic": ratio,
        "lower_boundary": rule.lower,
        "boundary": rule.upper,
        "decision": decisions(rule.side(ratio) > 0, rule.side(ratio) < 0),
    }
    chance = float(rule.chance(counts[:, -1], sums[:, -1]))
    return counts, columns, (chance, 1 - chance)


def _in_groups(rule: GroupRule, responses: Responses, unit: float) -> _Looks:
    groups = responses.by_stage(1)
    rule.design.check_stages(len(groups))
    counts = np.array([[len(part) for part in group] for group in groups]).T
    differences = np.array([arm.mean() - control.mean() for arm, control in groups]) / unit
    statistics, upper = rule.statistics(counts, differences), rule.design.boundary[: len(groups)]
    last = np.arange(1, len(groups) + 1) == len(rule.design)
    columns = {
        "estimate": unit * rule.estimates(counts, differences),
        "statistic": statistics,
        "lower_boundary": -upper if rule.sides == 2 else -np.inf,
        "boundary": upper,
        "decision": decisions(rule.rejects(statistics), last),
    }
    treated = 0 if last[-1] else int(rule.split(counts, differences))
    return counts.cumsum(axis=1), columns, (treated, 2 * rule.subjects - treated)


def allocation_design(
    rule: str,
    *,
    sd: float,
    alpha: float = 0.025,
    better: Better = "higher",
    floor: float = 0.1,
    effect: float | None = None,
    margin: float | None = None,
    power: float | None = None,
    subjects: int | None = None,
    stages: int | None = None,
    sides: int | None = None,
    shape: str | None = None,
    spending: SpendingLike | None = None,
) -> AllocationDesign:
    """A rule that sends more subjects to the arm that is ahead, with its stopping rule.

    Responses are normal with a known standard deviation, and arrive before the next allocation.
    The rules are 4.1.2 to 4.1.5 of Cerutti (1998).

    Parameters
    ----------
    rule
        One subject at a time, stopped by an SPRT: ``"robbins-siegmund(1.5)"``, ``"siegmund(20)"``
        or ``"louis(5)"``, shown with their default parameters. In groups, stopped by boundaries:
        ``"zoubeidi"``. ``"pairwise"`` is equal allocation in either form.
    sd, alpha
        The standard deviation of a response, and the level.
    better
        ``"higher"`` or ``"lower"``: the direction of benefit.
    floor
        The least share that an arm is to have, of all subjects or of a group.
    effect, margin, power
        One at a time: the SPRT tests being worse by ``margin`` (default 0) against ``effect``, arm
        minus control, where it has ``power`` (default 0.9). The papers' choice between two opposite
        effects is ``margin=abs(effect), power=1 - alpha``.
    subjects, stages, sides, shape, spending
        In groups: half a group's size, the number of groups, and the arguments of `boundaries`
        (one-sided by default).

    Returns
    -------
    AllocationDesign
        The rule with its limits. `AllocationDesign.allocate` applies it to data.

    Examples
    --------
    >>> design = allocation_design("louis", sd=2.0, effect=1.0)
    >>> data = pd.DataFrame({"arm": ["new", "old", "new", "old"], "y": [6.1, 4.0, 7.3, 5.2]})
    >>> design.allocate(data, outcome="y", arm="arm", control="old").next_subjects
    {'new': 1.0, 'old': 0.0}
    """
    family, parameter, words = _parse(rule)
    sd, floor = check_number("sd", sd, 0), check_number("floor", floor, 0, 0.5, closed=True)
    single = {"effect": effect, "margin": margin, "power": power}
    bounds = {"sides": sides, "shape": shape, "spending": spending}
    grouped: dict[str, Any] = {"subjects": subjects, "stages": stages, **bounds}
    in_groups = family == "zoubeidi" or (family == "pairwise" and effect is None)
    own, others = (grouped, single) if in_groups else (single, grouped)
    if unused := [name for name, value in others.items() if value is not None]:
        raise SeqmixedError(
            f"This design allocates {'in groups' if in_groups else 'one subject at a time'}, so "
            f"it takes no {listing(unused)}. Its options are {listing(own)}."
        )
    made: SingleRule | GroupRule
    if in_groups:
        half = check_count("subjects", subjects, 1, limits.SUBJECTS)
        sides = 1 if sides is None else sides
        design = Combination.plan(
            check_count("stages", stages), None, alpha, shape, spending, sides
        )
        made = GroupRule(family, floor, design, sides, half)
        words += f", in groups of {2 * half}. {design.description}"
    else:
        made, test = _sprt(family, parameter, floor, sign_of(better) * sd, alpha, **single)
        words += f", one subject at a time. {test}"
    direction = "Higher" if sign_of(better) > 0 else "Lower"
    words = f"Allocation by {words} {direction} is better; the standard deviation is {sd:g}."
    return AllocationDesign(made, sd, better, words)


def _parse(rule: Any) -> tuple[str, float, str]:
    family, given = parse_name("rule", str(rule), FAMILIES)
    words, default, least = FAMILIES[family]
    if default is None:
        if given is not None:
            raise SeqmixedError(f"rule {rule!r} takes no parameter. Write {family!r}.")
        return family, 0.0, words
    name = f"The parameter of rule {family!r}"
    parameter = check_number(name, default if given is None else given, least, 1e4)
    return family, parameter, words.format(parameter)


def _sprt(
    family: str,
    parameter: float,
    floor: float,
    unit: float,
    alpha: Any,
    effect: Any,
    margin: Any,
    power: Any,
) -> tuple[SingleRule, str]:
    effect, margin = check_number("effect", effect), check_margin(0 if margin is None else margin)
    alpha = check_number("alpha", alpha, 1e-12, 0.5)
    power = check_number("power", 0.9 if power is None else power, 0.5, 1)
    null, alternative = 0 - margin / abs(unit), effect / unit
    if not _CLOSEST <= alternative - null < 1e6:
        raise SeqmixedError(
            f"effect {effect:g} must be better than the null hypothesis by at least {_CLOSEST} "
            "standard deviations. Check its sign against better, and the units of sd."
        )
    lower, upper = map(float, wald_limits(alpha, 1 - power))
    words = (
        f"An SPRT of the difference {null * unit + 0:g} against {effect:g}, arm minus control, at "
        f"alpha {alpha:g} and power {power:g}."
    )
    if margin:
        words += " A rejection rules out the first; it does not show that the arms differ."
    return SingleRule(family, parameter, floor, null, alternative, lower, upper), words
