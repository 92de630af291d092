"""The closed report: the committee's pages, and the statistical appendix behind them."""

from functools import partial
from pathlib import Path

from seqmixed.model.fit import Fit
from seqmixed.monitor.amendment import in_force
from seqmixed.monitor.export import account
from seqmixed.monitor.findings import read_look
from seqmixed.monitor.trial import Trial
from seqmixed.notes import Note, is_warning
from seqmixed.report import bounds, conduct, first_page, masking, page, trial_sections, variances
from seqmixed.report.page import Part, grid, picture
from seqmixed.report.plots import FIT_PLOTS
from seqmixed.report.shown import Shown

_MASKED = (
    "The arms' names are masked by letters, which stay the same from look to look. Masking cannot "
    "hide which arm is the reference, the order or weights that the contrasts give the arms, their "
    "sizes, which have closed, or what their results suggest. Text that may name an arm is "
    "withheld."
)
_NEEDS_DATA = (
    "The figures of means by visit and of subjects' own lines need the last look's export, because "
    "a record holds no outcomes. Give it as data= in Python, or with --data on the command line."
)


def write(trial: Trial, shown: Shown, fit: Fit | None, source: str, target: Path) -> Path:
    """Write the page. ``source`` names the analysis that ``fit`` belongs to."""
    headline, recorded = "No look has been made yet.", ""
    lead: list[Part] = []
    if shown.looks and shown.family is not None:
        reading = read_look(shown.plan, shown.family, shown.looks)
        headline, recorded = reading.headline, reading.recorded
        lead.append(first_page.findings(shown, reading))
    warnings = _warnings(trial, shown)
    # Behind a long table of findings, the warnings would miss the first page.
    many = shown.family is not None and len(shown.family.names) > 6
    lead = [*warnings, *lead] if many else [*lead, *warnings]
    sections = {
        "Outcome": _outcome(trial, shown, fit, source),
        "Boundaries on the outcome's scale": bounds.on_effect_scale(trial, shown),
        "Amendments": _amendments(trial, shown),
        **_conduct(trial, shown),
        "Variances": variances.components(trial.plan.model, trial.looks, shown.names),
        "Subjects' outcomes": _subjects(shown, fit, source),
    }
    return page.write(
        target,
        first_page.title(shown.plan),
        headline,
        [*lead, *_pointers(trial, shown)],
        sections,
        cover=first_page.cover(shown, is_open=False),
        appendix=trial_sections.sections(trial, shown, fit, source, recorded),
    )


def _warnings(trial: Trial, shown: Shown) -> list[Note]:
    """Those that bear on the decision. The looks of an earlier release omit the plan's faults."""
    plan = trial.plan
    notes = [note for look in (*shown.looks[-1:], *shown.overruns[-1:]) for note in look.notes]
    faults = [*(plan.model.faults if plan.model else ()), *plan.faults]
    faults = masking.masked_notes(faults) if shown.masked else faults
    return list(dict.fromkeys([*filter(is_warning, notes), *faults]))


def _pointers(trial: Trial, shown: Shown) -> list[Part]:
    """What a reader of the first page alone should know to be further on."""
    pointers = []
    if trial.amendments:
        pointers.append("The trial's size has been amended; see Amendments.")
    if shown.overruns:
        pointers.append("Data came after the end; the appendix analyses them. The decision stands.")
    if any(look.notes for look in shown.analyses().values()):
        pointers.append("See also the data notes in the appendix.")
    return [" ".join(pointers), _MASKED if shown.masked else ""]


def _outcome(trial: Trial, shown: Shown, fit: Fit | None, source: str) -> list[Part]:
    if fit is None:
        return [_NEEDS_DATA] if trial.looks and trial.plan.model else []
    words = (
        f"From the model, with the data of {source}. The intervals describe each mean alone. They "
        "allow for neither looks nor comparisons, so their overlap is no test."
    )
    return [picture(partial(FIT_PLOTS["means"], fit, names=shown.names, plan=trial.plan), words)]


def _subjects(shown: Shown, fit: Fit | None, source: str) -> list[Part]:
    if fit is None:
        return []
    words = f"The data of {source}."
    if fit.model.time:
        words += " Observed means can stray from the fitted lines where subjects have dropped out."
    return [picture(partial(FIT_PLOTS["curves"], fit, names=shown.names), words)]


def _amendments(trial: Trial, shown: Shown) -> list[Part]:
    """A reason is free text, so a masked report withholds it."""
    parts: list[Part] = []
    for each in trial.amendments:
        reason = "The reason is withheld." if shown.masked else f"Reason: {each.reason}"
        parts += [each.heading(), reason, each.consequence]
    return parts


def _conduct(trial: Trial, shown: Shown) -> dict[str, list[Part]]:
    if not trial.looks:
        return {}
    plan, looks, names = trial.plan, trial.looks, shown.names
    columns = conduct.Columns(names.arms(looks[-1].arms))
    plans = [in_force(plan, trial.amendments, made) for made in range(len(looks))]
    rows: list[Part] = []
    if steps := shown.looks[-1].account:
        caption = f"Look {len(looks)}: from the export to the rows analysed."
        rows.append(grid(account.as_table(steps), caption))
    return {
        "Accrual": conduct.accrual(plans, looks, columns),
        "Follow-up and baseline": conduct.follow_up_and_baseline(plan, looks, columns, names),
        "Rows": rows,
    }
