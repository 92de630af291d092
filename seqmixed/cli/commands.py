"""One function for each command: arguments in, a public call, output."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import seqmixed
from seqmixed.cli.arguments import MODEL_FLAGS, PLAN_FLAGS, READING, number_or_text
from seqmixed.errors import SeqmixedError
from seqmixed.files.plans import plan_from, read_looks, write_starter
from seqmixed.files.writing import to_csv
from seqmixed.result import Summary, plain


def _given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def _show(options: Namespace, result: Any, **facts: Any) -> None:
    """Print a result or a table. ``facts`` go into JSON beside the table."""
    bare = isinstance(result, pd.DataFrame)
    table, summary = (result, Summary([result])) if bare else (result.table(), result.summary())
    if options.format == "csv":
        print(to_csv(table).replace("\r\n", "\n"), end="")
    elif options.format == "json":
        content = facts | {"table": table.to_dict("records"), "summary": str(summary)}
        print(json.dumps(plain(content), indent=1, allow_nan=False))
    else:
        print(summary)


def _say(options: Namespace, text: str) -> None:
    """A remark, kept out of the output that programs read."""
    for_people = getattr(options, "format", "text") == "text"
    print(
        "\n" * ("format" in options and for_people) + text,
        file=sys.stdout if for_people else sys.stderr,
    )


def _show_trial(options: Namespace, trial: Any, result: Any = None) -> None:
    _show(
        options,
        trial if result is None else result,
        ended=trial.ended,
        verdict=trial.looks[-1].verdict if trial.looks else None,
        notes=[list(look.notes) for look in trial.looks],
        checksums=trial.checksums(),
    )


def _read(options: Namespace, path: str, plan: Any) -> pd.DataFrame:
    """The export, with only the plan's columns interpreted and its labels kept as text."""
    text, columns = ["contrast", "arm"], None
    if plan.model is not None:
        roles = plan.model.roles()
        text = [name for name in (roles.subject, roles.arm) if name]
        columns = [*roles.predictors, *roles.outcomes, *_given(options, ["by"]).values()]
    data = seqmixed.read_table(path, text=text, columns=columns, **_given(options, READING))
    return data.set_axis(pd.RangeIndex(1, len(data) + 1, name="data row"))


def _looks(options: Namespace) -> Any:
    if options.looks is None:
        return read_looks(options.plan)
    return [number_or_text(part) for text in options.looks for part in text.split(",") if part]


def _check_not_an_input(output: str, *inputs: str | None) -> None:
    if any(name and Path(name).resolve() == Path(output).resolve() for name in inputs):
        raise SeqmixedError(f"The report would overwrite {output}. Give it a name of its own.")


def demo(options: Namespace) -> None:
    """Replay the chick trial."""
    model = seqmixed.Model("weight ~ diet * day", arm="diet", time="day", subject="chick")
    plan = seqmixed.Plan(model, control="control")
    trial = seqmixed.replay(plan, seqmixed.datasets.load("chicks"), looks=[10, 16, 21])
    if options.format == "text":
        print(Summary([seqmixed.datasets.describe("chicks")]), end="\n\n")
    _show_trial(options, trial)
    _say(options, f"The report is in {trial.report(options.report)}")


def init(options: Namespace) -> None:
    """Write a plan file to edit."""
    given = _given(options, [*MODEL_FLAGS, *PLAN_FLAGS])
    write_starter(options.plan, given.pop("template", "linear-growth"), given)
    _say(options, f"Wrote {options.plan}. Edit it, then try: seqmixed design {options.plan}")


def replay(options: Namespace) -> None:
    """Run a finished data set through a plan."""
    settings, model = _given(options, PLAN_FLAGS), _given(options, MODEL_FLAGS)
    if options.plan is None and not model:
        raise SeqmixedError("Give a plan file with --plan, or a model with --formula and --arm.")
    if options.contrasts:
        settings["contrasts"] = options.contrasts if options.contrasts[1:] else options.contrasts[0]
    plan = plan_from(options.plan, model, settings)
    trial = seqmixed.replay(plan, _read(options, options.data, plan), _looks(options), options.by)
    if options.record:
        trial.save(options.record)
    _show_trial(options, trial)


def look(options: Namespace) -> None:
    """Append a look to a record."""
    plan = seqmixed.read_plan(options.plan) if options.plan else None
    if Path(options.record).exists():
        trial = seqmixed.Trial.load(options.record, plan=plan)
    elif plan is None:
        raise SeqmixedError(f"There is no record {options.record}. To start one, add --plan.")
    else:
        trial = seqmixed.Trial(plan)
    data = _read(options, options.data, trial.plan)
    arguments = _given(options, ("fraction", "test", "close", "overrule", "at"))
    if options.overrun and (arguments or options.final):
        raise SeqmixedError("--overrun repeats the last look as it was made; it takes no options.")
    result = trial.overrun(data) if options.overrun else None
    if not options.overrun:
        trial.look(data, final=options.final, **arguments)
    if not options.dry_run:  # before anything is shown, so that no look is seen but not kept
        trial.save(options.record)
    _show_trial(options, trial, result)
    saved = f"Saved to {options.record}, with checksum {trial.checksums()[-1]}"
    _say(options, "This was a dry run: nothing was saved." if options.dry_run else saved)


def status(options: Namespace) -> None:
    """Show a record, or something that follows from it."""
    trial, result = seqmixed.Trial.load(options.record), None
    if options.final_estimates:
        result = trial.final_estimates()
    elif options.conditional_power or options.effect is not None:
        result = trial.conditional_power(options.effect)
    elif options.allocate is not None:
        result = trial.allocate(options.allocate).reset_index()
    _show_trial(options, trial, result)


def verify(options: Namespace) -> int:
    """Check a record against its exports."""
    trial = seqmixed.Trial.load(options.record)
    result = trial.verify([_read(options, path, trial.plan) for path in options.exports])
    _show(options, result, verified=result.verified, checksums=trial.checksums())
    return 0 if result.verified else 1


def report(options: Namespace) -> None:
    """Write a record's report."""
    _check_not_an_input(options.output, options.record, options.data)
    trial = seqmixed.Trial.load(options.record)
    data = _read(options, options.data, trial.plan) if options.data else None
    _say(options, f"The report is in {trial.report(options.output, data=data, mask=options.mask)}")


def design(options: Namespace) -> None:
    """Power at the scenario's size, or the size for a power."""
    given = seqmixed.read_plan(options.plan), seqmixed.read_scenario(options.plan), _looks(options)
    if options.power is None:
        result = seqmixed.design(*given)
    else:
        result = seqmixed.sample_size(*given, options.power, goal=options.goal)
    names = (
        "subjects",
        "total",
        "power",
        "power_all",
        "expected_subjects",
        "expected_observations",
    )
    facts = {name: getattr(result, name) for name in (*names, "inflation")}
    _show(options, result, **facts, power_each=result.power_each.to_dict())
    if options.report:
        _check_not_an_input(options.report, options.plan)
        _say(options, f"The report is in {result.report(options.report)}")


def simulate(options: Namespace) -> None:
    """Simulate the plan under the scenario."""
    result = seqmixed.simulate(
        seqmixed.read_plan(options.plan),
        seqmixed.read_scenario(options.plan),
        _looks(options),
        **_given(options, ("trials", "seed", "n_jobs", "known_variances", "keep")),
    )
    _show(options, result, trials=result.trials, failed=result.failed, seed=result.seed)
