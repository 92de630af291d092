"""The commands that plan a trial."""

from argparse import Namespace
from typing import Any

import seqmixed
from seqmixed.cli import inputs
from seqmixed.cli.flags import given, number_or_text
from seqmixed.cli.output import check_not_an_input, say, show
from seqmixed.errors import SeqmixedError

_DESIGN_FACTS = (
    *("subjects", "total", "power", "power_all"),
    *("expected_subjects", "expected_observations", "inflation"),
    *("looks", "expected_entered", "expected_duration"),
)
_SIMULATION_FLAGS = ("trials", "seed", "n_jobs", "known_variances", "keep")


def _looks(options: Namespace, path: str) -> Any:
    """The looks of the flags, or else of this plan file."""
    for kind in ("information", "completers"):
        if (values := getattr(options, kind)) is not None:
            return {kind: inputs.looks(Namespace(looks=values))}
    return inputs.looks(Namespace(looks=options.looks, plan=path))


def _planned(options: Namespace) -> tuple[Any, Any, Any]:
    """The plan, the scenario and the looks."""
    plan, scenario = seqmixed.read_plan(options.plan), seqmixed.read_scenario(options.plan)
    return plan, scenario, _looks(options, options.plan)


def _simulation(options: Namespace) -> dict[str, Any]:
    """The arguments of a simulation."""
    arguments = given(options, _SIMULATION_FLAGS)
    if options.resize or options.blinded:
        pairs = (word.partition("=") for word in options.resize or ())
        rule: dict[str, Any] = {key: number_or_text(value) for key, _, value in pairs}
        arguments["resize"] = {"blinded": options.blinded} | rule
    return arguments


def design(options: Namespace) -> None:
    """Power at the scenario's size, or the size for a power."""
    if options.stress and not options.report:
        raise SeqmixedError("--stress goes with --report. For the test alone, use seqmixed stress.")
    if options.power is None:
        result = seqmixed.design(*_planned(options))
    else:
        result = seqmixed.sample_size(*_planned(options), options.power, goal=options.goal)
    facts = {name: getattr(result, name) for name in _DESIGN_FACTS}
    show(
        options,
        result,
        **facts,
        **{name: getattr(result, name).to_dict() for name in ("power_each", "effects")},
    )
    if options.report:
        check_not_an_input(options.report, options.plan)
        say(options, f"The report is in {result.report(options.report, stress=options.stress)}")


def stress(options: Namespace) -> None:
    """The error rate under each departure from the scenario."""
    planned = _planned(options)
    if options.report:
        check_not_an_input(options.report, options.plan)
    result = seqmixed.stress(*planned, **given(options, ("trials", "seed", "n_jobs")))
    facts = {"changes": result.changes, "left_out": result.left_out}
    show(options, result, trials=options.trials, seed=options.seed, **facts)
    if options.report:
        written = seqmixed.design(*planned).report(options.report, stress=result)
        say(options, f"The report is in {written}")


def simulate(options: Namespace) -> None:
    """Simulate the plan under the scenario."""
    result = seqmixed.simulate(*_planned(options), **_simulation(options))
    facts = {name: getattr(result, name) for name in ("trials", "failed", "fallbacks", "seed")}
    show(options, result, **facts, looks=result.looks)


def compare(options: Namespace) -> None:
    """Simulate each file's plan under the first file's scenario."""
    first = options.plans[0]
    plans = {path: seqmixed.read_plan(path) for path in options.plans}
    scenario, looks = {first: seqmixed.read_scenario(first)}, _looks(options, first)
    show(options, seqmixed.compare(plans, scenario, looks, **_simulation(options)))
