"""A change to a running trial's total, and the plan that holds after it."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from seqmixed.errors import SeqmixedError, check_number
from seqmixed.model.estimates import variances
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.look import Look
from seqmixed.monitor.moments import as_number
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.settings import COUNTED
from seqmixed.monitor.timing import planned_counts
from seqmixed.monitor.wording import total_in_words
from seqmixed.notes import Note, remark
from seqmixed.result import Array, Block, Result, Table, plain

_ROUNDING = 1e-9
_FROM_THE_START = (
    "A total counts the whole trial from its start. To end the trial now, flag a look as final."
)


@dataclass(frozen=True, repr=False, eq=False)
class Amendment(Result):
    """What `Trial.amend` returns, and `Trial.amendments` keeps.

    Attributes
    ----------
    number, after
        Its number from 1, and the number of looks that came before it.
    total, previous
        The planned end from now on, and the one that it replaces.
    reason
        The user's words.
    consequence
        What the change means for the tests.
    made, versions
        The time in UTC, and the software's versions.
    as_recorded
        For the trial's own use: the plain data that it was loaded from.

    Examples
    --------
    >>> from seqmixed import Plan, Trial
    >>> trial = Trial(Plan(control="c", timing="information", total=50))
    >>> trial.amend(total=80, reason="A smaller effect now matters.").previous
    50.0
    """

    number: int
    after: int
    total: Any
    previous: Any
    reason: str
    consequence: str
    made: str
    versions: dict[str, str]
    as_recorded: dict[str, Any] | None = field(default=None, init=False)

    def heading(self) -> str:
        """The change in a line, which names no arm.

        Returns
        -------
        str
            The line with which its summary opens.

        Examples
        --------
        >>> from seqmixed import Plan, Trial
        >>> trial = Trial(Plan(control="c", timing="information", total=50))
        >>> trial.amend(total=80, reason="A smaller effect now matters.").heading()[-32:]
        'the total changes from 50 to 80.'
        """
        when = f"after look {self.after}" if self.after else "before the first look"
        change = f"is set to {total_in_words(self.total, losses=True)}"
        if self.previous is not None:
            before, now = (total_in_words(t, losses=True) for t in (self.previous, self.total))
            change = f"changes from {before} to {now}"
        return f"Amendment {self.number}, on {self.made[:10]}, {when}: the total {change}."

    def table(self) -> Table:
        names = ("number", "after", "made", "previous", "total", "reason")
        return Table([{name: getattr(self, name) for name in names}])

    def _blocks(self) -> list[Block]:
        return [self.heading(), f"Reason: {self.reason}", self.consequence]


def in_force(plan: Plan, amendments: Sequence[Amendment], looks: int) -> Plan:
    """The plan for the look that follows this many."""
    totals = [each.total for each in amendments if each.after <= looks]
    if not totals or _counts_nothing(plan):
        return plan
    return plan.replace(total=totals[-1])


def in_order(looks: Sequence[Look], amendments: Sequence[Amendment]) -> list[Look | Amendment]:
    """The looks with the amendments between them."""
    placed: list[tuple[float, Look | Amendment]] = [(look.number, look) for look in looks]
    placed += [(each.after + 0.5, each) for each in amendments]
    return [part for _, part in sorted(placed, key=lambda pair: pair[0])]


def replay_notes(amendments: Sequence[Amendment]) -> list[Note]:
    """What a verification says of the amendments."""
    return [remark("amended", f"Replayed: {each.heading()}", masked=True) for each in amendments]


def new_amendment(
    plan: Plan,
    looks: Sequence[Look],
    earlier: Sequence[Amendment],
    total: Any,
    reason: Any,
    versions: Mapping[str, str],
) -> Amendment:
    """Check a change to the original ``plan``, so that no later look can fail for it."""
    if not isinstance(reason, str) or not reason.strip():
        raise SeqmixedError("An amendment needs its reason, in words, for the record.")
    current = in_force(plan, earlier, len(looks))
    previous = earlier[-1].total if earlier else plain(plan.total)
    if _counts_nothing(plan) and plan.procedure == "combination":
        total = check_number("total", total, 0)
    else:
        amended = _with_total(current, total)
        total = plain(amended.total)
        if looks:
            _check_not_passed(amended, in_force(plan, earlier, len(looks) - 1), looks)
    if total == previous:
        raise SeqmixedError(f"The total is {total_in_words(total)} already. Give the new one.")
    return Amendment(
        number=len(earlier) + 1,
        after=len(looks),
        total=total,
        previous=previous,
        reason=reason.strip(),
        consequence=_consequence(plan),
        made=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        versions=dict(versions),
    )


def _counts_nothing(plan: Plan) -> bool:
    """Whether the plan has neither rows to count nor another timing."""
    return plan.model is None and plan.timing in COUNTED


def _with_total(plan: Plan, total: Any) -> Plan:
    if _counts_nothing(plan):
        raise SeqmixedError(
            "This plan has no total to amend, since it counts nothing. Give each later look its "
            "fraction of the new size."
        )
    if total is None:
        raise SeqmixedError(
            "An amendment needs the new total, in the form that Plan takes. A review or a next "
            "stage gives none where the subjects do not determine it, as under calendar timing."
        )
    if plan.design is not None and not isinstance(total, Mapping):
        raise SeqmixedError(
            "The plan's total is a design, and a bare number could be subjects or rows. Give what "
            "changes, such as total={'subjects': 80} for the subjects of each arm (--per-arm 80)."
        )
    return plan.replace(total=total if plan.design is None else {**plan.total, **total})


def _check_not_passed(plan: Plan, last_plan: Plan, looks: Sequence[Look]) -> None:
    """Refuse a total that the last look, made under ``last_plan``, had passed."""
    last = looks[-1]
    for reached, planned, unit in _progress(plan, last):
        if planned * (1 + _ROUNDING) < reached:
            raise SeqmixedError(
                f"Look {last.number} had {reached:,.6g} {unit} in its open arms, and the new total "
                f"gives them only {planned:,.6g}. {_FROM_THE_START}"
            )
    if plan.timing == "calendar" and "at" in last.options:
        if as_number(plan.total) < as_number(last.options["at"]):
            raise SeqmixedError(
                f"Look {last.number} was at {last.options['at']}, so the new end must be later."
            )
    elif plan.timing in ("calendar", "completers") and not plan.design:
        # The record has neither the completers nor a time taken from the data, only their fraction.
        if last_plan.total is None or not _fraction_was_counted(plan, looks):
            return
        fraction = last.fraction / growth(last_plan, plan, plan.family(last.arms))[0]
        if fraction > 1 + _ROUNDING:
            raise SeqmixedError(
                f"Look {last.number} was at {fraction:.3g} times the new total. {_FROM_THE_START}"
            )


def _progress(plan: Plan, last: Look) -> Iterator[tuple[float, float, str]]:
    """What the look had in its open arms, what the plan gives them, and the unit of both."""
    open_arms = np.array(last.memory["standing"]["arm_closed_after"]) >= last.number
    if not open_arms.any():
        open_arms = ~open_arms
    subjects, rows = np.dot(last.subjects, open_arms), np.dot(last.rows, open_arms)
    planned = float(planned_counts(plan, last.arms)[open_arms].sum())
    if (design := plan.design) is not None:
        design.retention(last.arms)  # refuses a dropout that does not fit the trial's arms
        planned = float(design.due_in_full(last.arms)[open_arms].sum())
        yield subjects, planned, "subjects"
        if plan.timing == "observations":  # fewer may have been lost than the design expects
            yield rows, planned * len(design.visits), "rows"
    elif plan.timing == "subjects":
        yield subjects, planned, "subjects"
    elif plan.timing == "observations":
        yield rows, planned, "rows"
    elif plan.timing == "information":
        information = 1 / variances(plan.family(last.arms).weights, last.cov)
        yield information.min(), plan.total, "information"


def _fraction_was_counted(plan: Plan, looks: Sequence[Look]) -> bool:
    """Whether the last look's fraction is its own share of the total."""
    last = looks[-1]
    stated = plan.procedure == "combination" or "fraction" in last.options
    held = len(looks) > 1 and last.fraction == looks[-2].fraction
    caught_up = any(note.kind == "catching-up" for note in last.notes)
    return not (stated or held or caught_up)


def _consequence(plan: Plan) -> str:
    stands = "Earlier looks and the alpha spent stand."
    if plan.procedure == "combination":
        return (
            f"{stands} The stages keep their planned weights, so the change may depend on the "
            "observed effects."
        )
    if plan.shape or not (isinstance(plan.spending or "", str) or callable(plan.spending)):
        stands += " So does the planned number of looks."
    return (
        f"{stands} The error rate holds only if the change did not depend on the observed "
        "effects; only procedure='combination' allows that."
    )


def design_subjects(arms: Sequence[str], sizes: Array) -> int | dict[str, int]:
    """Sizes rounded up, as a design takes them: one number if the arms are equal."""
    whole: list[int] = np.ceil(sizes - _ROUNDING).astype(int).tolist()
    return dict(zip(arms, whole, strict=True)) if np.ptp(whole) else whole[0]


def check_size_is_known(plan: Plan, amendments: Sequence[Amendment]) -> None:
    """Refuse conditional power where it would be that of a size which has been amended."""
    if amendments and _counts_nothing(plan):
        raise SeqmixedError(
            "The size has been amended, and this plan counts nothing by which to tell how much is "
            "still to come. next_stage (seqmixed resize) gives the conditional power, with least "
            "and most both set to the subjects that the next stage adds to an arm."
        )


def growth(old: Plan, new: Plan, family: Family) -> Array:
    """By contrast, the factor by which a new total raises the final information."""
    if old.total == new.total:
        return np.ones(len(family.weights))
    was, now = old.design, new.design
    if was and now and replace(was, subjects=now.subjects) == now:
        before, after = (design.due_in_full(family.arms)[:, -1] for design in (was, now))
        return (family.weights**2 @ (1 / before)) / (family.weights**2 @ (1 / after))
    if old.total is None:
        raise SeqmixedError(
            "The last look had no total, so the information still to come is not known until the "
            "next."
        )
    if was or now:
        raise SeqmixedError(
            "The total has changed in more than its size since the last look, so the information "
            "still to come is not known until the next."
        )
    start = as_number(old.start or 0.0)
    factor = (as_number(new.total) - start) / (as_number(old.total) - start)
    return np.full(len(family.weights), factor)
