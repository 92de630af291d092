"""The commands for a first encounter: the demonstration, and a plan file to edit."""

from argparse import Namespace

import seqmixed
from seqmixed.cli.flags import MODEL_FLAGS, PLAN_FLAGS, READING, given, settings
from seqmixed.cli.output import say, show_trial
from seqmixed.errors import SeqmixedError
from seqmixed.files.starters.from_export import write_proposal
from seqmixed.files.starters.from_template import write_starter
from seqmixed.result import Summary


def demo(options: Namespace) -> None:
    """Replay the chick trial."""
    model = seqmixed.Model("weight ~ diet * day", arm="diet", time="day", subject="chick")
    plan = seqmixed.Plan(model, control="control")
    trial = seqmixed.replay(plan, seqmixed.datasets.load("chicks"), looks=[10, 16, 21])
    if options.format == "text":
        print(Summary([seqmixed.datasets.describe("chicks")]), end="\n\n")
    show_trial(options, trial)
    say(options, f"The report is in {trial.report(options.report)}")


def init(options: Namespace) -> None:
    """Write a plan file to edit."""
    known = settings(options, MODEL_FLAGS | PLAN_FLAGS)
    if options.export is None:
        if options.subjects:
            raise SeqmixedError("--subjects goes with --from, which names the export.")
        step = "design" if write_starter(options.plan, known) else "look trial.json DATA --plan"
        say(options, f"Wrote {options.plan}. Edit it, then try: seqmixed {step} {options.plan}")
        return
    subjects = options.subjects and (options.subjects, options.subjects_sheet)
    doubts = write_proposal(options.plan, options.export, subjects, known, given(options, READING))
    say(options, f"Wrote {options.plan}. It is a guess: check each line against the protocol.")
    for doubt in doubts:
        say(options, f"- {doubt}")
    say(
        options,
        f"Then try: seqmixed look trial.json {options.export} --plan {options.plan} --dry-run",
    )
