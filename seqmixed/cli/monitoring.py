"""The commands that make looks, and show or check a record."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import seqmixed
from seqmixed.cli import inputs
from seqmixed.cli.flags import MODEL_FLAGS, PLAN_FLAGS, given, settings
from seqmixed.cli.output import check_not_an_input, say, show, show_trial
from seqmixed.errors import SeqmixedError
from seqmixed.faults import tolerating
from seqmixed.files.plans import plan_from


def replay(options: Namespace) -> None:
    """Run a finished data set through a plan."""
    model = settings(options, MODEL_FLAGS)
    if options.plan is None and not model:
        raise SeqmixedError("Give a plan file with --plan, or a model with --formula and --arm.")
    plan = plan_from(options.plan, model, settings(options, PLAN_FLAGS))
    data = inputs.export(options, options.data, plan)
    subjects = inputs.subjects(options, options.subjects, options.data, plan)
    trial = seqmixed.replay(plan, data, inputs.looks(options), options.by, subjects=subjects)
    if options.record:
        trial.save(options.record)
    show_trial(options, trial)


def _open_or_start(options: Namespace) -> Any:
    inputs.check_order(options.record, options.data, "look RECORD DATA")
    if Path(options.record).exists():
        with tolerating():  # the plan was accepted when the record was made
            plan = seqmixed.read_plan(options.plan) if options.plan else None
        return seqmixed.Trial.load(options.record, plan=plan)
    if options.plan is None:
        raise SeqmixedError(f"There is no record {options.record}. To start one, add --plan.")
    return seqmixed.Trial(seqmixed.read_plan(options.plan))


def look(options: Namespace) -> None:
    """Append a look to a record."""
    trial = _open_or_start(options)
    arguments = given(options, ("fraction", "test", "close", "overrule", "at"))
    if options.overrun and (arguments or options.final):
        raise SeqmixedError("--overrun repeats the last look as it was made; it takes no options.")
    data = inputs.export(options, options.data, trial.plan)
    subjects = inputs.subjects(options, options.subjects, options.data, trial.plan)
    result = None
    if options.overrun:
        result = trial.overrun(data, subjects=subjects)
    else:
        trial.look(data, final=options.final, subjects=subjects, **arguments)
    if not options.dry_run:  # before anything is shown, so that no look is seen but not kept
        trial.save(options.record)
    show_trial(options, trial, result)
    saved = f"Saved to {options.record}, with checksum {trial.checksums()[-1]}"
    say(options, "This was a dry run: nothing was saved." if options.dry_run else saved)


def status(options: Namespace) -> None:
    """Show a record, or something that follows from it."""
    trial = seqmixed.Trial.load(options.record)
    result: Any = None
    if options.final_estimates:
        result = trial.final_estimates()
    elif options.repeated_p:
        result = trial.repeated_p_values()
    elif options.conditional_power or options.planned_looks or options.effect is not None:
        looks: Any = "planned" if options.planned_looks else "next"
        result = trial.conditional_power(options.effect, looks=looks)
    elif options.allocate is not None:
        result = trial.allocate(options.allocate).reset_index()
    show_trial(options, trial, result)


def verify(options: Namespace) -> int:
    """Check a record against its exports."""
    trial = inputs.trial(options, options.exports[-1], "verify RECORD EXPORT...")
    named: Sequence[str | None] = options.subjects or [None]
    if len(named) not in (1, len(options.exports)):
        raise SeqmixedError("--subjects takes one file for all the exports, or one for each.")
    if len(named) == 1:
        named = [*named] * len(options.exports)
    subjects = [
        inputs.subjects(options, name, path, trial.plan)
        for name, path in zip(named, options.exports, strict=True)
    ]
    exports = [inputs.export(options, path, trial.plan) for path in options.exports]
    result = trial.verify(exports, subjects=subjects)
    show(options, result, verified=result.verified, checksums=trial.checksums())
    return 0 if result.verified else 1


def report(options: Namespace) -> None:
    """Write a record's report."""
    check_not_an_input(options.output, options.record, options.data, options.subjects)
    trial = inputs.trial(options, options.output, "report RECORD OUTPUT")
    data = subjects = None
    if options.data:
        joined = inputs.subjects_file(options, options.subjects, options.data, trial.plan)
        check_not_an_input(options.output, str(joined or ""))
        data = inputs.export(options, options.data, trial.plan)
        subjects = inputs.subjects(options, options.subjects, options.data, trial.plan)
    elif options.subjects:
        raise SeqmixedError("--subjects goes with --data. Give both, or neither.")
    path = trial.report(
        options.output, data=data, subjects=subjects, mask=options.mask, open=options.open
    )
    say(options, f"The report is in {path}")
