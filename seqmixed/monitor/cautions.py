"""What a look refuses, or tells its reader, about the plan and how far the trial has come."""

from collections.abc import Iterator, Sequence

import numpy as np

from seqmixed.errors import SeqmixedError, listing
from seqmixed.faults import refuse_or_warn, tolerating
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Evidence, Scores
from seqmixed.monitor.look import Look
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.plan_faults import family_faults, reversed_contrasts
from seqmixed.monitor.request import LookRequest
from seqmixed.monitor.rules import Monitor, Step
from seqmixed.monitor.settings import COUNTED
from seqmixed.monitor.tabulate import is_held_up
from seqmixed.notes import Note, as_note, remark, warning
from seqmixed.result import Table

_FEW_DF = 60  # degrees of freedom below which estimated information can raise the error
_WELL_PAST = 1.2  # a fraction beyond what trials overshoot their total by
_SLIP = 1.5  # a first look's fraction that is taken for a total in the wrong unit


def plan_notes(plan: Plan, family: Family, under_way: bool) -> list[Note]:
    """The plan's faults. One that needs the arms to show stops a trial that is not under way."""
    notes = [*(plan.model.faults if plan.model else ()), *plan.faults]
    if plan.faults:
        return notes
    with tolerating(under_way):
        faults = refuse_or_warn(family_faults(plan, family))
    backwards = np.array(family.names)[reversed_contrasts(plan, family)]
    if len(backwards) and plan.sides == 1 and not faults:
        meaning = (
            "takes an arm from the control, so its rejection shows that the control is higher. "
            "That is a benefit only if lower is better."
        )
        text = f"{listing(backwards, 20)} {meaning}"
        notes.append(warning("contrast-reversed", text, masked=f"A contrast {meaning}"))
    return [*notes, *faults]


def progress_notes(
    monitor: Monitor, step: Step, evidence: Evidence, request: LookRequest, earlier: Sequence[Look]
) -> Iterator[Note]:
    """Notes on the look's fraction. A first look that is far past the total is refused."""
    plan, fraction = monitor.plan, float(monitor.thresholds.history[-1].fraction[0])
    if fraction >= _WELL_PAST:
        past = f"is at fraction {fraction:.3g}, well past the planned end"
        cause = _likely_slip(plan, evidence, request)
        if fraction >= _SLIP and not (earlier or request.final or request.remakes):
            raise SeqmixedError(
                f"The first look {past}, and would spend all of alpha. {cause} If this is indeed "
                "the trial's only look, flag it as final."
            )
        shown = f"this look {past}, and spends all of alpha."
        yield warning("fraction-past-total", f"{shown} {cause}", masked=shown)
    if earlier and not step.final[0] and fraction <= earlier[-1].fraction:
        text = "This look adds nothing to the fraction, so it spends nothing."
        yield remark("nothing-spent", text, masked=True)
    if plan.fractions and monitor.look + 1 >= len(plan.fractions) and not step.ended[0]:
        unspent = monitor.spending.total - monitor.thresholds.history[-1].level[0]
        text = (
            f"The plan's {len(plan.fractions)} looks have been made, but at fraction "
            f"{fraction:.3g} the trial is still open, with {unspent:.3g} of alpha unspent. To "
            "spend it, flag a look as final (final=True, or --final): the next export, or this "
            "one again."
        )
        yield remark("last-planned-look", text, masked=True)


def accrual_notes(
    monitor: Monitor, step: Step, request: LookRequest, notes: Sequence[Note]
) -> Iterator[Note]:
    """Guard a trial whose exposure grows, as its ``notes`` say, against a total that is a count."""
    plan = monitor.plan
    counted = plan.design is not None or (plan.total is not None and plan.timing in COUNTED)
    stated = request.final or request.fraction is not None
    grew = any(as_note(note).kind == "exposure-grew" for note in notes)
    # A first look cannot show growth, so with one row a subject it must not end the trial unasked.
    one_row = plan.model is not None and plan.model.exposure and plan.model.time is None
    may_grow = one_row and monitor.look == 0 and step.final[0] and request.replayed is None
    if stated or not counted or not (grew or may_grow):
        return
    fault = "the plan's total counts rows or subjects, and takes no account of exposure to come"
    remedy = "Give each look its fraction, such as the share of the planned exposure"
    if step.final[0] and request.remakes is None:
        raise SeqmixedError(
            f"This look would end the trial, but {fault}. {remedy}, or flag the look as final."
        )
    yield warning("exposure-to-come", f"{fault}, so alpha is spent early. {remedy}.", masked=True)


def _likely_slip(plan: Plan, evidence: Evidence, request: LookRequest) -> str:
    """What the total should count, and what it may have been mistaken for."""
    rows, subjects = int(evidence.rows.sum()), int(evidence.subjects.sum())
    if request.fraction is not None and request.remakes is None:
        return "A look's fraction is a share of the planned end, not a time or a count."
    if plan.total is None:
        return "Check the fractions given to the looks."
    if plan.design is not None:
        return (
            f"The data have {subjects:,} subjects and {rows:,} rows; check the subjects and the "
            "visits of the plan's total, and that its visits are in the unit of the data's time."
        )
    if plan.timing == "calendar":
        return (
            f"The calendar ends at {plan.total} and the look is at {evidence.at}; check that both "
            "are in one unit, and count from the plan's start."
        )
    if plan.timing == "information":
        return (
            f"The total, {plan.total:g}, must be information: 1 / the variance of the final "
            "estimate, not its standard error, or a count of subjects or events."
        )
    if plan.timing == "completers":
        return f"The total, {plan.total:g}, must count the completers of all arms together."
    if plan.timing == "subjects" or rows == subjects:
        return (
            f"The total, {plan.total:g}, must count the subjects of all arms together, not of one "
            f"arm; the data have {subjects:,}."
        )
    return (
        f"The total, {plan.total:g}, must count the rows of all arms; the data have {rows:,} rows "
        f"from {subjects:,} subjects. If it counts subjects, give the planned rows instead, a "
        "design such as {'subjects': 50, 'visits': [0, 1, 2]}, or timing='subjects'."
    )


def result_notes(monitor: Monitor, step: Step, evidence: Evidence, table: Table) -> Iterator[Note]:
    """Notes on how to read the look's table."""
    plan, rejected_at = monitor.plan, monitor.decisions.rejected_at[0]
    if plan.timing == "information" and isinstance(plan.total, float) and not step.final[0]:
        own_df = evidence.estimates.standard_errors(monitor.family.weights)[1]
        df = np.where(step.estimable, own_df, np.inf).min()
        if df < _FEW_DF:
            text = (
                f"information is estimated on only {df:.0f} degrees of freedom. Against a plain "
                "number as total, a low variance estimate both raises the statistic and spends "
                "more alpha, which inflates the error. A planned design as total avoids that."
            )
            yield warning("information-estimated", text, masked=True)
    yield from _unconfirmed_crossings(monitor, evidence, table)
    if any(is_held_up(monitor, tried) for tried in step.comparisons):
        text = (
            "the binding futility bounds have left too little probability to spend this look's "
            "level. The boundary is held at the highest earlier bound, or at zero, and alpha_spent "
            "is what that spends."
        )
        yield warning("boundary-held", text, masked=True)
    null = -plan.sign * plan.margin + 0  # adding zero turns -0 into 0
    holds_null = (table["lower"] <= null) & (null <= table["upper"])
    holding = table["contrast"][holds_null & (rejected_at == monitor.look)]
    if len(holding):
        reason = (
            f"holds {null:g} although it is rejected: intervals use the whole family's boundary, "
            "and the test did not need to."
        )
        text = f"The interval of {listing(holding, 20)} {reason}"
        yield remark("interval-holds-null", text, masked=f"The interval of a contrast {reason}")
    restarted = plan.procedure == "conditional" and (rejected_at < monitor.look).any()
    if restarted or (plan.statistic == "increment" and monitor.look):
        text = "The statistics rest on the new data alone; estimates and intervals on all."
        yield remark("new-data-alone", text, masked=True)


def _unconfirmed_crossings(monitor: Monitor, evidence: Evidence, table: Table) -> Iterator[Note]:
    """Warn of a Wald statistic that has just crossed, if the score statistic would not have."""
    plan, family = monitor.plan, monitor.family
    crossed = monitor.decisions.rejected_at[0] == monitor.look
    by_wald = plan.inference == "robust" and plan.statistic == "cumulative"
    if evidence.score is None or not by_wald or family.omnibus or not crossed.any():
        return
    wald = table["statistic"].to_numpy()
    scores = Scores(evidence.score, family.weights, crossed)
    score = scores.in_place_of(wald[None], -plan.sign * plan.margin)[0]
    if (doubtful := crossed & (score * np.sign(wald) < table["boundary"].abs().to_numpy())).any():
        why = (
            "by the plan's Wald test, but not by the score test, which keeps nearer to its level "
            "in a small trial. The decision stands, but it is a close one."
        )
        names = listing(np.array(family.names)[doubtful], 20)
        text, masked = (f"{what} crossed {why}" for what in (names, "a contrast"))
        yield warning("close-crossing", text, masked=masked)
