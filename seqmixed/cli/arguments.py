"""Every command and flag. Nothing heavy is imported here, so that ``--help`` is quick."""

import argparse
from functools import partial
from typing import Any

from seqmixed import __version__
from seqmixed.cli.flags import MODEL_FLAGS, PLAN_FLAGS, TEMPLATE_FLAGS, add_flags, number_or_text


def _command(
    commands: Any, module: str, name: str, about: str, formats: bool = True
) -> argparse.ArgumentParser:
    """A command, which is run by the function of its name in ``module``."""
    parser = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
    parser.set_defaults(module=module)
    if formats:
        parser.add_argument(
            "--format", choices=("text", "json", "csv"), default="text", help="default: text"
        )
    return parser


def _reading(parser: argparse.ArgumentParser, several: bool = False) -> None:
    parser.add_argument(
        "--subjects",
        nargs="+" if several else None,
        metavar="FILE",
        help="the file with a row for each subject, such as ADSL, if the plan joins one",
    )
    group = parser.add_argument_group("reading data (detected unless given)")
    group.add_argument("--sheet", help="the name of a workbook's sheet")
    group.add_argument("--subjects-sheet", help="the same for the file of subjects")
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


def _looking(command: Any) -> None:
    replay = command("replay", "run a finished data set through a plan")
    replay.add_argument("data", help="an export of all the data")
    replay.add_argument("--plan", help="a plan file; flags replace its settings")
    replay.add_argument("--looks", nargs="+", required=True, help="times or dates")
    replay.add_argument("--by", help="the column that the looks cut on (default: time)")
    replay.add_argument("--record", help="also save the trial to this record")
    add_flags(replay.add_argument_group("model"), MODEL_FLAGS)
    add_flags(replay.add_argument_group("plan"), PLAN_FLAGS)
    _reading(replay)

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
    look.add_argument(
        "--overrule", nargs="+", metavar="CONTRAST", help="go on despite futility or harm"
    )
    look.add_argument("--overrun", action="store_true", help="the data came after the end")
    _reading(look)


def _reviewing(command: Any) -> None:
    status = command("status", "show a record")
    status.add_argument("record", help="the trial's record")
    view = status.add_mutually_exclusive_group()
    view.add_argument("--final-estimates", action="store_true", help="estimates after the end")
    view.add_argument("--conditional-power", action="store_true", help="if the next look is final")
    view.add_argument("--repeated-p", action="store_true", help="p-values to compare with alpha")
    view.add_argument("--allocate", type=int, metavar="COHORT", help="split the next cohort")
    status.add_argument(
        "--planned-looks", action="store_true", help="conditional power over all that remain"
    )
    status.add_argument("--effect", type=float, help="the effect that conditional power assumes")

    verify = command("verify", "make a record's looks again from their exports")
    verify.add_argument("record", help="the trial's record")
    verify.add_argument("exports", nargs="+", help="the export of each look, in order")
    _reading(verify, several=True)

    report = command("report", "write a record's HTML report", formats=False)
    report.add_argument("record", help="the trial's record")
    report.add_argument("output", help="the HTML file to write")
    report.add_argument("--data", help="the last look's export, for the figures of outcomes")
    report.add_argument("--mask", action="store_true", help="hide the arms' names")
    report.add_argument("--open", action="store_true", help="pool the arms, and show no outcome")
    _reading(report)


def _resizing(command: Any) -> None:
    amend = command("amend", "change a running trial's total, and append that to the record")
    amend.add_argument("record", help="the trial's record")
    amend.add_argument("--reason", required=True, help="why, for the record")
    amend.add_argument("--total", help="the new end: a number, a date, or a design as JSON")
    amend.add_argument("--per-arm", nargs="+", metavar="N", help="a design's subjects, or ARM=N")
    amend.add_argument("--visits", nargs="+", help="a design's visits")
    amend.add_argument("--missed", nargs=1, help="a design's chance of missing a visit")
    amend.add_argument("--plan", help="the plan file, if there is no record yet")
    amend.add_argument("--dry-run", action="store_true", help="show it without saving it")

    review = command("review", "estimate variances and dropout blind, and find the size needed")
    review.add_argument("record", help="the trial's record, or its plan file (.toml)")
    review.add_argument("data", help="an export, which needs no column of arms")
    review.add_argument("--arms", nargs="+", help="their labels or number, if the plan lacks them")
    review.add_argument("--date", help="the column of the visits' dates")
    for parser in (amend, review):
        parser.add_argument("--dropout", nargs="+", help="the share gone by the last or each visit")
    _reading(review)

    resize = command("resize", "size the next stage of a combination test")
    resize.add_argument("record", help="the trial's record")
    resize.add_argument("--close", nargs="+", metavar="ARM", help="the arms that will be dropped")
    resize.add_argument("--so-far", nargs="+", metavar="N", help="subjects an arm, without a model")
    resize.add_argument("--dropout", nargs="+", help="the share gone by the last or each visit")
    for parser, what in ((review, "in an arm"), (resize, "to add to an arm")):
        needed = parser is resize
        parser.add_argument("--power", type=float, help="default: 0.9")
        parser.add_argument("--effect", type=float, help="the true contrast to assume")
        parser.add_argument("--least", type=int, required=needed, help=f"fewest subjects {what}")
        parser.add_argument("--most", type=int, required=needed, help=f"most subjects {what}")


def _planning(command: Any) -> None:
    design = command("design", "power, or sample size, by integration")
    simulate = command("simulate", "power and error rates by patient-level simulation")
    compare = command("compare", "simulate several plans on the same subjects")
    stress = command("stress", "the error rate when the truth departs from the model")
    for parser in (design, simulate, stress):
        parser.add_argument("plan", help="a plan file with a [scenario] table")
    compare.add_argument("plans", nargs="+", help="plan files; the first has the [scenario]")
    for parser in (design, simulate, compare, stress):
        looks = parser.add_mutually_exclusive_group()
        looks.add_argument("--looks", nargs="+", help="in place of the file's")
        looks.add_argument("--information", nargs="+", help="looks at these fractions of it")
        looks.add_argument("--completers", nargs="+", help="looks at these numbers, over all arms")
    design.add_argument("--power", type=float, help="find the size that has this power")
    design.add_argument("--goal", default="any", help="any, all or a contrast (default: any)")
    design.add_argument("--report", help="also write an HTML report to this file")
    design.add_argument("--stress", action="store_true", help="put a stress test in that report")
    stress.add_argument("--report", help="also write the design report, with this test in it")
    stress.add_argument("--seed", type=int, default=1, help="default: 1")
    for parser in (simulate, compare, stress):
        parser.add_argument("--trials", type=int, default=10_000, help="default: 10000")
        parser.add_argument("--n-jobs", type=int, default=1, help="workers; -1 for all")
    for parser in (simulate, compare):
        parser.add_argument("--seed", type=int, help="by default a new one, which is shown")
        parser.add_argument("--known-variances", action="store_true", help="do not estimate them")
        parser.add_argument("--keep", type=int, help="treatments kept after the first look")
        parser.add_argument(
            "--resize", nargs="+", metavar="KEY=VALUE", help="a size rule, such as most=200"
        )
        parser.add_argument("--blinded", action="store_true", help="resize by a blinded review")


def _starting(command: Any) -> None:
    demo = command("demo", "replay the chick trial and write its report")
    demo.add_argument("--report", default="seqmixed-demo.html", help="default: %(default)s")

    init = command("init", "write a commented plan file", formats=False)
    init.add_argument("plan", nargs="?", default="plan.toml", help="default: %(default)s")
    init.add_argument("--from", dest="export", help="an export, from which the plan is guessed")
    add_flags(
        init, MODEL_FLAGS, (*TEMPLATE_FLAGS, "arm", "time", "subject", "compare_at", "visits")
    )
    add_flags(init, PLAN_FLAGS, ("control",))
    init.add_argument(
        "--total",
        type=float,
        help="the planned number of rows; for mmrm and clda, subjects per arm",
    )
    _reading(init)


def build_parser() -> argparse.ArgumentParser:
    """Every command and flag.

    Returns
    -------
    argparse.ArgumentParser
        The parser of the ``seqmixed`` program.

    Examples
    --------
    >>> build_parser().parse_args(["status", "trial.json"]).record
    'trial.json'
    """
    parser = argparse.ArgumentParser(
        prog="seqmixed", description="Monitor, plan and simulate group sequential trials."
    )
    parser.add_argument("--version", action="version", version=f"seqmixed {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")
    _starting(partial(_command, commands, "starting"))
    _planning(partial(_command, commands, "planning"))
    _looking(partial(_command, commands, "monitoring"))
    _reviewing(partial(_command, commands, "monitoring"))
    _resizing(partial(_command, commands, "resizing"))
    return parser
