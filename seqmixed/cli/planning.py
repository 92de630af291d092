"""The commands that plan a trial."""

from argparse import Namespace
from typing import Any

import seqmixed
from seqmixed.cli import inputs
from seqmixed.cli.flags import given
from seqmixed.cli.output import check_not_an_input, say, show

_DESIGN_FACTS = (
    *("subjects", "total", "power", "power_all"),
    *("expected_subjects", "expected_observations", "inflation"),
)


def _planned(options: Namespace) -> tuple[Any, Any, Any]:
    """The plan, the scenario and the looks."""
    plan, scenario = seqmixed.read_plan(options.plan), seqmixed.read_scenario(options.plan)
    return plan, scenario, inputs.looks(options)


def design(options: Namespace) -> None:
    """Power at the scenario's size, or the size for a power."""
    if options.power is None:
        result = seqmixed.design(*_planned(options))
    else:
        result = seqmixed.sample_size(*_planned(options), options.power, goal=options.goal)
    facts = {name: getattr(result, name) for name in _DESIGN_FACTS}
    show(options, result, **facts, power_each=result.power_each.to_dict())
    if options.report:
        check_not_an_input(options.report, options.plan)
        say(options, f"The report is in {result.report(options.report)}")


def simulate(options: Namespace) -> None:
    """Simulate the plan under the scenario."""
    arguments = given(options, ("trials", "seed", "n_jobs", "known_variances", "keep"))
    result = seqmixed.simulate(*_planned(options), **arguments)
    show(options, result, trials=result.trials, failed=result.failed, seed=result.seed)
