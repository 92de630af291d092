"""Every command and flag. Nothing heavy is imported here, so that ``--help`` is quick."""

import argparse
from collections.abc import Sequence
from typing import Any

from seqmixed import __version__

MODEL_FLAGS = {
    "formula": "a patsy formula",
    "template": "a named model, in place of a formula",
    "outcome": "the outcome column of a template",
    "covariate": "the covariate column of a template",
    "arm": "the arm column",
    "time": "the column of times since entry",
    "subject": "the subject column",
    "random": "the random effects, such as '~ day'",
}
PLAN_FLAGS = {
    "control": "the control arm",
    "alpha": "the family-wise level",
    "sides": "1 or 2",
    "better": "higher or lower",
    "margin": "a non-inferiority margin",
    "spending": "a spending function, such as obf or 'power(2)'",
    "timing": "observations, information, subjects or calendar",
    "total": "the planned end",
    "procedure": "stepdown, stop, conditional, recycle, directional or bonferroni",
    "inference": "kenward-roger, normal or multivariate-t",
}
READING = ("sheet", "encoding", "delimiter", "decimal", "dayfirst")
_NUMERIC = ("alpha", "sides", "margin", "total")


def number_or_text(text: str) -> float | str:
    """A number if the text is one; dates and mistakes are left for the package to judge."""
    try:
        return float(text)
    except ValueError:
        return text


def _settings(parser: Any, flags: dict[str, str], names: Sequence[str] | None = None) -> None:
    for name in names or flags:
        kind = number_or_text if name in _NUMERIC else str
        parser.add_argument(f"--{name}", type=kind, help=flags[name])


def _reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading data (detected unless given)")
    group.add_argument("--sheet", help="the name of a workbook's sheet")
    group.add_argument("--encoding", help="such as utf-8 or cp1250")
    group.add_argument("--delimiter", help="the character between cells")
    group.add_argument("--decimal", help="the decimal mark: . or ,")
    order = group.add_mutually_exclusive_group()
    order.add_argument("--dayfirst", action="store_const", const=True, help="01/02 is 1 February")
    order.add_argument(
        "--monthfirst",
        dest="dayfirst",
        action="store_const",
        const=False,
        help="01/02 is 2 January",
    )


def _monitoring(command: Any) -> None:
    replay = command("replay", "run a finished data set through a plan")
    replay.add_argument("data", help="a table with a row per measurement")
    replay.add_argument("--plan", help="a plan file; flags replace its settings")
    replay.add_argument("--looks", nargs="+", required=True, help="times or dates")
    replay.add_argument("--by", help="the column that the looks cut on (default: time)")
    replay.add_argument("--record", help="also save the trial to this record")
    _settings(replay.add_argument_group("model"), MODEL_FLAGS)
    plan = replay.add_argument_group("plan")
    _settings(plan, PLAN_FLAGS)
    plan.add_argument("--contrasts", nargs="+", help="a kind, or contrasts such as 'high - low'")

    look = command("look", "analyse a new export and append the look to the record")
    look.add_argument("record", help="the trial's record, made at the first look")
    look.add_argument("data", help="an export of all the data so far")
    look.add_argument("--plan", help="the plan file, which the first look needs")
    look.add_argument("--dry-run", action="store_true", help="show the look without saving it")
    look.add_argument("--final", action="store_true", help="end here, spending all that is left")
    look.add_argument("--fraction", type=float, help="the fraction, in place of the plan's timing")
    look.add_argument("--at", type=number_or_text, help="the look's date or calendar time")
    look.add_argument("--test", nargs="+", metavar="CONTRAST", help="test only these now")
    look.add_argument("--close", nargs="+", metavar="ARM", help="close these arms first")
    look.add_argument("--overrule", nargs="+", metavar="CONTRAST", help="go on despite futility")
    look.add_argument("--overrun", action="store_true", help="the data came after the end")

    status = command("status", "show a record")
    status.add_argument("record", help="the trial's record")
    view = status.add_mutually_exclusive_group()
    view.add_argument("--final-estimates", action="store_true", help="estimates after the end")
    view.add_argument("--conditional-power", action="store_true", help="if the next look is final")
    view.add_argument("--allocate", type=int, metavar="COHORT", help="split the next cohort")
    status.add_argument("--effect", type=float, help="the effect that conditional power assumes")

    verify = command("verify", "make a record's looks again from their exports")
    verify.add_argument("record", help="the trial's record")
    verify.add_argument("exports", nargs="+", help="the export of each look, in order")

    report = command("report", "write a record's HTML report", formats=False)
    report.add_argument("record", help="the trial's record")
    report.add_argument("output", help="the HTML file to write")
    report.add_argument("--data", help="the last look's export, for curves and diagnostics")
    report.add_argument("--mask", action="store_true", help="hide the arms' names")
    for parser in (replay, look, verify, report):
        _reading(parser)


def _planning(command: Any) -> None:
    design = command("design", "power, or sample size, by integration")
    simulate = command("simulate", "power and error rates by patient-level simulation")
    for parser in (design, simulate):
        parser.add_argument("plan", help="a plan file with a [scenario] table")
        parser.add_argument("--looks", nargs="+", help="in place of the file's")
    design.add_argument("--power", type=float, help="find the size that has this power")
    design.add_argument("--goal", default="any", help="any, all or a contrast (default: any)")
    design.add_argument("--report", help="also write an HTML report to this file")
    simulate.add_argument("--trials", type=int, default=10_000, help="default: 10000")
    simulate.add_argument("--seed", type=int, help="by default a new one, which is shown")
    simulate.add_argument("--n-jobs", type=int, default=1, help="workers; -1 for all")
    simulate.add_argument("--known-variances", action="store_true", help="do not estimate them")
    simulate.add_argument("--keep", type=int, help="treatments kept after the first look")


def build_parser() -> argparse.ArgumentParser:
    """Every command and flag."""
    parser = argparse.ArgumentParser(
        prog="seqmixed", description="Monitor, plan and simulate group sequential trials."
    )
    parser.add_argument("--version", action="version", version=f"seqmixed {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")

    def command(name: str, about: str, formats: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        if formats:
            sub.add_argument(
                "--format", choices=("text", "json", "csv"), default="text", help="default: text"
            )
        return sub

    demo = command("demo", "replay the chick trial and write its report")
    demo.add_argument("--report", default="seqmixed-demo.html", help="default: %(default)s")
    init = command("init", "write a commented plan file", formats=False)
    init.add_argument("plan", nargs="?", default="plan.toml", help="default: %(default)s")
    _settings(init, MODEL_FLAGS, ("template", "outcome", "covariate", "arm", "time", "subject"))
    _settings(init, PLAN_FLAGS, ("control",))
    init.add_argument("--total", type=float, help="the planned number of rows")
    _planning(command)
    _monitoring(command)
    return parser
