"""A plan file for one of the model templates."""

import string
from collections.abc import Mapping
from typing import Any

from seqmixed import formulas
from seqmixed.errors import SeqmixedError, listing
from seqmixed.files.starters import document
from seqmixed.files.starters.document import comment, setting
from seqmixed.files.starters.scenarios import scenario_table
from seqmixed.result import PathLike

_NUMBERS = {"knot": 2, "baseline_time": 0}  # a template's other fields are columns
OWN_FORMULA = [
    "# In place of template and outcome, any model can be written out:",
    '# formula = "weight ~ arm * day + sex"',
    '# random = "~ day"',
]


def fields_of(template: str) -> list[str]:
    """The arguments that fill a template."""
    parts = string.Formatter().parse(formulas.load(template)["formula"])
    return list(dict.fromkeys([*(name for _, name, _, _ in parts if name), "subject"]))


def model_settings(template: str, given: Mapping[str, Any], visits: list[Any]) -> dict[str, Any]:
    """The table ``[model]``. A column that is not ``given`` is called by its role."""
    fields, spec = fields_of(template), formulas.load(template)
    order = ["outcome", "arm", "time", "subject"]
    fields.sort(key=lambda name: order.index(name) if name in order else len(order))
    settings: dict[str, Any] = {"template": template}
    settings |= {name: given.get(name, _NUMBERS.get(name, name)) for name in fields}
    if "covariance" in spec or "compare_at" in given:
        settings["compare_at"] = given.get("compare_at", visits[-1])
    elif template in ("quadratic-growth", "two-slope"):
        settings["window"] = [visits[0], visits[-1]]
    return settings


def write_starter(path: PathLike, given: Mapping[str, Any]) -> bool:
    """Write the file, and tell whether it has a scenario.

    ``given`` has the template and any known columns, control, visits and total.
    """
    template = given.get("template", "linear-growth")
    spec = formulas.load(template)
    if unused := given.keys() & {"baseline", *_NUMBERS} - {*fields_of(template)}:
        raise SeqmixedError(f"The template {template!r} takes no {listing(sorted(unused))}.")
    by_visit, visits = "covariance" in spec, _visits(template, given)
    control = given.get("control", "control")
    remarks = {
        "model.template": spec["about"],
        "model.window": "The times between which change is compared.",
        "model.compare_at": "The visit at which the arms' means are compared.",
    }
    settings = model_settings(template, given, visits)
    model = document.table("model", settings, remarks)
    scenario = scenario_table(settings, control, visits)
    document.write(
        path,
        "A seqmixed plan. The keys are the arguments of Model, Plan and Scenario.",
        model + OWN_FORMULA,
        document.plan_table(control, by_visit),
        _total(spec, given.get("total"), visits),
        scenario,
    )
    return bool(scenario)


def checked_visits(visits: Any) -> list[float]:
    """The value of ``--visits``."""
    if not isinstance(visits, list) or not all(isinstance(visit, float) for visit in visits):
        raise SeqmixedError("--visits takes the times of two or more visits, as numbers.")
    return visits


def _visits(template: str, given: Mapping[str, Any]) -> list[Any]:
    """The planned visits or, failing those, some that suit the other settings."""
    if "visits" in given:
        return checked_visits(given["visits"])
    at, knot = given.get("compare_at"), given.get("knot")
    if "covariance" not in formulas.load(template):
        step = knot / _NUMBERS["knot"] if isinstance(knot, float) and knot > 0 else 1
        return [step * number for number in range(6)]
    if "total" in given:
        raise SeqmixedError(f"With the template {template!r}, --total needs --visits as well.")
    last = at if isinstance(at, float) else 12
    later = [last / 4, last / 2, last]
    return [given.get("baseline_time", 0), *later] if template == "clda" else later


def _total(spec: Mapping[str, str], total: float | None, visits: list[Any]) -> list[str]:
    design = setting("total", {"subjects": total or 50, "visits": visits})
    if "covariance" in spec:
        lines = comment(
            "The planned end, which the first look needs: subjects per arm, and visits."
        )
        return [*lines, design if total else f"# {design}"]
    lines = comment("The planned end, which the first look needs. `seqmixed design` reports it.")
    lines.append(setting("total", total) if total is not None else "# total = 600")
    if "random" in spec:
        example = setting("total", {"subjects": 50, "visits": visits})
        lines.append(f"# A design serves as well: {example}")
    return lines
