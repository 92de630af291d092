"""The open report, for those who must stay blind. It pools the arms, and shows no outcome.

It is built from a short list of what is safe, and not by taking things out of the closed report.
Nothing here may depend on which subject is in which arm. That rules out decisions, notes, variance
components, checksums and fingerprints; the fraction, which may count information or open arms;
whether a look is final; overruns, which tell that the trial has ended; and a change of size under
the combination procedure, which may follow the effects.
"""

from collections.abc import Mapping
from pathlib import Path

from seqmixed.monitor.amendment import Amendment, in_force
from seqmixed.monitor.export import account
from seqmixed.monitor.trial import Trial
from seqmixed.report import conduct, first_page, page
from seqmixed.report.page import Part, grid
from seqmixed.report.shown import Shown
from seqmixed.report.trial_sections import software

_SCOPE = "This report describes the trial's conduct, with all arms together."
_LEFT_OUT = (
    "It shows no outcome, comparison or recommendation, and no count by arm. Those are in the "
    "closed report, with the warnings on the data and the fit."
)


def write(trial: Trial, shown: Shown, target: Path) -> Path:
    """Write the page."""
    plan, looks, pooled = trial.plan, trial.looks, conduct.Columns({})
    lead: list[Part] = [_LEFT_OUT]
    amendments = trial.amendments
    if plan.procedure == "combination":
        amendments = ()
        lead.append(
            "Accrual is set against the original plan, since a new size could tell of results."
        )
    plans = [in_force(plan, amendments, made) for made in range(len(looks))]
    sections: page.Sections = {
        "Accrual": conduct.accrual(plans, looks, pooled),
        "Amendments": list(map(_amendment, amendments)),
        "Follow-up and baseline": conduct.follow_up_and_baseline(plan, looks, pooled, shown.names),
        "Rows": _rows(trial),
        "Software": [software()],
    }
    verdict = _SCOPE if looks else "No look has been made yet."
    cover = first_page.cover(shown, is_open=True)
    return page.write(target, first_page.title(shown.plan), verdict, lead, sections, cover=cover)


def _amendment(amendment: Amendment) -> str:
    """Its heading, unless that has a size for each arm, which may tell that one has closed."""
    designs = [each for each in (amendment.previous, amendment.total) if isinstance(each, Mapping)]
    if any(isinstance(design["subjects"], Mapping) for design in designs):
        return f"Amendment {amendment.number}, on {amendment.made[:10]}: the total changes."
    return amendment.heading()


def _rows(trial: Trial) -> list[Part]:
    """The last look's account, without the plan's conditions, which may name arms."""
    if not trial.looks or not trial.looks[-1].account:
        return []
    steps = [step.masked() for step in trial.looks[-1].account]
    return [grid(account.as_table(steps), "From the export to the rows analysed.")]
