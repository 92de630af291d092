"""A look in a clinician's words: what each comparison has crossed, and what the plan recommends.

The report and the terminal both print these. Benefit and harm are named only if the plan says which
direction is better, and only of arms against the control.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.decisions import Decisions
from seqmixed.monitor.look import Look
from seqmixed.monitor.measure import Measure, confidence
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.sequences import NEVER
from seqmixed.monitor.sides import Sides, sides_of

Kind: TypeAlias = Literal[
    "benefit", "harm", "non-inferiority", "difference", "futility", "closed", "none"
]


@dataclass(frozen=True)
class Finding:
    """Where one comparison stands. ``kind`` is what it has crossed for, and the rest is text."""

    comparison: str
    kind: Kind
    result: str
    estimate: str
    interval: str
    advice: str


@dataclass(frozen=True)
class Reading:
    """A look's recommendation, and a finding for each contrast.

    ``recorded`` quotes the look's verdict. It is empty where that says "stops" of a rule that only
    advises.
    """

    headline: str
    findings: tuple[Finding, ...]
    measure: Measure
    confidence: str
    recorded: str

    def paragraphs(self) -> tuple[str, ...]:
        """For a summary: the verdict, a line for each comparison, and the recommendation."""
        return self.recorded, "\n".join(map(self._line, self.findings)), self.headline

    def _line(self, finding: Finding) -> str:
        size = ""
        if finding.estimate:
            size = f"{self.measure.name.capitalize()} {finding.estimate} {self.measure.unit}"
            size = size.strip()
            if finding.interval:
                size += f" ({self.confidence} repeated interval {finding.interval})"
            size += ". "
        result = finding.result[0].lower() + finding.result[1:]
        return f"{finding.comparison}: {result} {size}{finding.advice}".strip()


class _Decided(NamedTuple):
    """One contrast's part of the `Decisions`. Looks count from 0, and `NEVER` stands for none."""

    rejected_at: int
    side: int
    futile_at: int
    harm_at: int
    withdrawn: bool

    @property
    def given_up_at(self) -> int:
        return min(self.futile_at, self.harm_at)

    @property
    def is_advice(self) -> bool:
        """Whether only a rule of futility or harm has closed it."""
        return self.given_up_at < NEVER and self.rejected_at == NEVER and not self.withdrawn


def _decisions(family: Family, look: Look) -> Decisions:
    """Without the axis of trials. What an older look lacks is as at the start."""
    start = Decisions(*(part[0] for part in Decisions.none(family, 1)))
    return start._replace(**look.memory["standing"])


def _decided(family: Family, look: Look, contrast: int) -> _Decided:
    made = _decisions(family, look)
    return _Decided(
        made.rejected_at[contrast],
        made.side[contrast],
        made.futile_at[contrast],
        made.harm_at[contrast],
        bool((family.weights[contrast] != 0) @ made.arm_withdrawn),
    )


def read_look(plan: Plan, family: Family, looks: Sequence[Look]) -> Reading:
    """The last of ``looks`` in plain words."""
    look, measure = looks[-1], Measure.of(plan)
    decisions = [_decided(family, look, h) for h in range(len(family.names))]
    decisive = any(_ends_the_trial(plan, each) for each in decisions)
    findings = []
    for h, row in enumerate(look.results.to_dict("records")):
        sides = sides_of(family, h)
        kind, result = _crossed(plan, family, sides, decisions[h], look)
        if not result:
            kind, result = _not_crossed(plan, family, looks, h)
        if kind != "harm":
            result += _leans_to_harm(plan, sides, row["lower"], row["upper"])
        has_size = not family.omnibus and not math.isnan(row["estimate"])
        finding = Finding(
            _comparison(plan, family, h, sides),
            kind,
            result,
            measure.value(row["estimate"]) if has_size else "",
            measure.interval(row["lower"], row["upper"]),
            _advice(plan, family, look, decisions[h], decisive),
        )
        findings.append(finding)
    stops_early = look.ended and not look.final
    advised = any(each.is_advice for each in decisions) and not plan.binding
    advisory = stops_early and advised and not decisive
    headline = _headline(plan, family, look, findings, advisory)
    recorded = "" if advisory else f"In the record's words: {look.verdict}"
    return Reading(headline, tuple(findings), measure, confidence(plan), recorded)


def _comparison(plan: Plan, family: Family, contrast: int, sides: Sides | None) -> str:
    name = family.names[contrast]
    if family.omnibus:
        return "All arms together"
    if sides is None:
        return name
    return f"{name} ({sides.versus()})" if isinstance(plan.contrasts, Mapping) else sides.versus()


def _ends_the_trial(plan: Plan, decided: _Decided) -> bool:
    if plan.procedure == "directional":
        return decided.side == plan.sign
    return plan.procedure == "stop" and decided.rejected_at < NEVER


def _crossed(
    plan: Plan, family: Family, sides: Sides | None, decided: _Decided, look: Look
) -> tuple[Kind, str]:
    """The boundaries that a contrast has crossed, if any. With a margin it can cross two."""

    def sentence(kind: Kind, at: int, meaning: str) -> tuple[Kind, str]:
        purpose = "" if kind == "difference" else f" for {kind}"
        when = "" if at + 1 == look.number else f" at look {at + 1}"
        return kind, f"Crossed the boundary{purpose}{when}: {meaning}."

    found = []
    if decided.harm_at < NEVER:
        found.append(sentence("harm", decided.harm_at, _direction(plan, sides, -plan.sign)[1]))
    if decided.rejected_at < NEVER:
        kind, meaning = _rejection(plan, family, sides, decided.side)
        found.append(sentence(kind, decided.rejected_at, meaning))
    if decided.futile_at < NEVER and not found:
        meaning = "the results so far fall short of what the plan asks for going on"
        found.append(sentence("futility", decided.futile_at, meaning))
    return found[0][0] if found else "none", " ".join(text for _, text in found)


def _rejection(plan: Plan, family: Family, sides: Sides | None, side: int) -> tuple[Kind, str]:
    if family.omnibus:
        return "difference", "the arms differ, but this test does not say which is ahead"
    if not plan.margin:
        return _direction(plan, sides, side)
    margin = f"the margin of {plan.margin:g}"
    if plan.model is not None and plan.model.ratio:
        margin = f"the margin, a ratio of {math.exp(-plan.sign * min(plan.margin, 700)):.4g}"
    if sides is None:
        beyond = "above minus" if plan.sign > 0 else "below"
        if plan.model is not None and plan.model.ratio:
            beyond = beyond.removesuffix(" minus")
        return "difference", f"the contrast is {beyond} {margin}"
    if plan.better is None:
        return (
            "difference",
            f"{sides.first} is not lower than {sides.second} by as much as {margin}",
        )
    return (
        "non-inferiority",
        f"{sides.first} is not worse than {sides.second} by as much as {margin}",
    )


def _direction(plan: Plan, sides: Sides | None, side: int) -> tuple[Kind, str]:
    """What it means that a contrast lies on this side of zero."""
    if sides is None:
        return "difference", f"the contrast is {'above' if side > 0 else 'below'} zero"
    arm, other = sides.first, sides.second
    if sides.control == 1:  # written as the control minus an arm, but the news is of the arm
        arm, other, side = other, arm, -side
    if plan.better is None:
        return "difference", f"{arm} is {'higher' if side > 0 else 'lower'} than {other}"
    if side == plan.sign:
        return "benefit" if sides.control else "difference", f"{arm} is better than {other}"
    return "harm" if sides.control else "difference", f"{arm} is worse than {other}"


def _not_crossed(
    plan: Plan, family: Family, looks: Sequence[Look], contrast: int
) -> tuple[Kind, str]:
    look, row = looks[-1], looks[-1].results.iloc[contrast]
    earlier = [_decided(family, each, contrast) for each in looks[:-1]]
    history = ""
    if overruled := [each for each in earlier if each.given_up_at < NEVER]:
        rule = "harm" if overruled[-1].harm_at < NEVER else "futility"
        at = overruled[-1].given_up_at + 1
        history = f" It crossed for {rule} at look {at}, and that was overruled."
    if _decided(family, look, contrast).withdrawn:
        return "closed", f"Closed by a decision outside the tests.{history}"
    if math.isnan(row["estimate"]) and not family.omnibus:
        return "none", "Cannot be estimated from these data, so it was not tested."
    if not row["tested"]:
        return "none", f"Not tested at this look.{history}"
    if streak := _decisions(family, look).streak:
        return "none", f"Beyond the boundary at {streak} of the {plan.run} looks in a row needed."
    if look.final:
        unshown = "non-inferiority" if plan.margin and plan.better else "a difference"
        if plan.sides == 1 and not plan.margin:
            unshown = "a better outcome" if plan.better else "a higher outcome"
        return "none", f"Did not cross the boundary, so {unshown} is not shown.{history}"
    if history:
        return "none", f"Crosses no boundary at this look.{history}"
    return (
        "none",
        "Has not crossed a boundary." if look.ended else "Has not crossed a boundary yet.",
    )


def _leans_to_harm(plan: Plan, sides: Sides | None, lower: float, upper: float) -> str:
    """An arm that has closed, or is tested for benefit alone, can do harm and cross nothing."""
    if plan.better is None or sides is None or not sides.control or not lower <= upper:
        return ""
    towards_benefit = -sides.control * plan.sign
    if max(towards_benefit * lower, towards_benefit * upper) < 0:
        return " Its interval lies wholly on the side of harm."
    return ""


def _advice(plan: Plan, family: Family, look: Look, decided: _Decided, decisive: bool) -> str:
    """What the plan recommends for one contrast. After the final look there is nothing to do."""
    if look.final:
        return ""
    what = "testing this comparison" if family.treated is None else "this arm"
    if len(family.names) == 1:
        what = "the trial"
    if decided.withdrawn:
        return "It stays closed."
    if decisive:
        return "Stop the trial."
    decided_at = min(decided.rejected_at, decided.given_up_at) + 1
    if decided_at < look.number:
        what += f", as at look {decided_at}"
    if decided.rejected_at < NEVER:
        return f"Stop {what}."
    if decided.given_up_at == NEVER:
        return "Continue."
    if plan.binding:
        return f"Stop {what}; the plan's futility rule is binding."
    return f"Consider stopping {what}; the rule is non-binding."


def _headline(
    plan: Plan, family: Family, look: Look, findings: Sequence[Finding], advisory: bool
) -> str:
    if look.final:
        return f"Look {look.number} is the final analysis. {_tally(findings)}"
    if not look.ended:
        closed_after = _decisions(family, look).arm_closed_after
        closed = [arm for arm, at in zip(family.arms, closed_after, strict=True) if at < NEVER]
        without = f", without {' and without '.join(closed)}" if closed else ""
        if len(closed) > 3:
            without = f", without {len(closed)} of its arms"
        return f"The plan recommends that the trial continue{without}. {_tally(findings)}"
    text = f"The plan recommends stopping the trial at look {look.number}. {_tally(findings)}"
    if advisory:
        return f"{text} A non-binding rule only advises, and the committee may go on."
    if plan.binding and any(finding.kind == "futility" for finding in findings):
        return f"{text} The futility rule is binding: the error rate holds only if it is obeyed."
    return text


def _tally(findings: Sequence[Finding]) -> str:
    """How many comparisons have crossed, and for what."""
    kinds = [finding.kind for finding in findings if finding.kind not in ("closed", "none")]
    if not kinds:
        return "No boundary is crossed."
    purposes = {kind: "a difference" if kind == "difference" else kind for kind in kinds}
    if len(findings) == 1:
        return f"The boundary for {purposes[kinds[0]]} is crossed."
    counts = ", ".join(f"{kinds.count(kind)} for {purpose}" for kind, purpose in purposes.items())
    if len(purposes) == 1:
        verb = "has" if len(kinds) == 1 else "have"
        return (
            f"Of {len(findings)} comparisons, {len(kinds)} {verb} crossed for {purposes[kinds[0]]}."
        )
    return f"Of {len(findings)} comparisons, {len(kinds)} have crossed: {counts}."


def add_conclusion(plan: Plan, looks: Sequence[Look]) -> None:
    """Give the last of a trial's own ``looks`` the words that close its summary."""
    reading = read_look(plan, plan.family(looks[-1].arms), looks)
    object.__setattr__(looks[-1], "conclusion", reading.paragraphs())
