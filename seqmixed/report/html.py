"""The monitoring report and the design report, each one self-contained HTML file."""

from pathlib import Path
from typing import Any

from seqmixed.errors import SeqmixedError, check_flag
from seqmixed.model.fit import Fit
from seqmixed.monitor.export.intake import Export, fingerprint_of
from seqmixed.monitor.observe import observe
from seqmixed.monitor.trial import Trial
from seqmixed.planning.design import Design
from seqmixed.planning.simulate import Simulation
from seqmixed.planning.stress import Stress, stress
from seqmixed.report import closed_report, design_sections, open_report, page
from seqmixed.report.shown import Shown
from seqmixed.result import PathLike


def trial_report(
    trial: Trial,
    path: PathLike,
    data: Any = None,
    mask: bool = False,
    subjects: Any = None,
    is_open: bool = False,
) -> Path:
    """See `Trial.report`."""
    target, masked = page.check_target(path), check_flag("mask", mask)
    if check_flag("open", is_open):
        return open_report.write(trial, Shown.of(trial, masked), target)
    fit, source = _fit(trial, data, subjects)
    return closed_report.write(trial, Shown.of(trial, masked), fit, source, target)


def _fit(trial: Trial, data: Any, subjects: Any) -> tuple[Fit | None, str]:
    """The fit to show, and the name of the analysis that it belongs to."""
    analyses = {f"look {look.number}": look for look in trial.looks[-1:]}
    analyses |= {f"overrun {len(trial.overruns)}": look for look in trial.overruns[-1:]}
    if data is None and subjects is not None:
        raise SeqmixedError("subjects (--subjects) goes with data (--data). Give both, or neither.")
    if data is None:
        return trial.fit, next(reversed(analyses), "")
    model = trial.plan.model
    if model is None or not analyses:
        reason = "The plan has no model" if model is None else "No look has been made yet"
        raise SeqmixedError(f"{reason}, so the report has no use for data. Leave them out.")
    for name, look in analyses.items():
        export = Export(data, subjects, look)
        if fingerprint_of(trial.plan, trial.looks[:-1], export) == look.fingerprint:
            # As the look made it: the first look's covariates and knots fix the estimand.
            closed = look.options.get("close", ())
            return observe(trial.plan, trial.looks[:-1], export, None, closed).fit, name
    raise SeqmixedError(
        f"These data are not those of {' or '.join(analyses)}: their fingerprint differs. Give "
        "that export unchanged, or leave the data out. After a replay, give only the rows that its "
        "last look used."
    )


def design_report(
    design: Design,
    path: PathLike,
    simulation: Simulation | None = None,
    stressed: Stress | bool | None = False,
) -> Path:
    """See `Design.report`."""
    target = page.check_target(path)
    if simulation is not None and not isinstance(simulation, Simulation):
        raise SeqmixedError(
            f"simulation must come from seqmixed.simulate, not be {type(simulation).__name__}."
        )
    if not isinstance(stressed, Stress | bool | None):
        raise SeqmixedError(
            f"stress must come from seqmixed.stress, or be True, not be {type(stressed).__name__}."
        )
    if stressed is True:
        stressed = stress(design.plan, design.scenario, design.looks)
    sections = design_sections.sections(design, simulation, stressed or None)
    title, cover = design_sections.title(design), design_sections.cover(design)
    return page.write(target, title, design.verdict, [], sections, cover=cover)
