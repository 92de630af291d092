"""Plan files: TOML with the tables ``[model]``, ``[plan]`` and, for planning, ``[scenario]``."""

import json
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from seqmixed import formulas, limits
from seqmixed.errors import SeqmixedError, check_choice
from seqmixed.files.reading.text import read_text
from seqmixed.monitor.plan import Plan
from seqmixed.planning.scenario import Scenario
from seqmixed.result import PathLike

VERSION = 1
_TABLES = ("model", "plan", "scenario")


@contextmanager
def _naming(path: PathLike | None) -> Iterator[None]:
    try:
        yield
    except SeqmixedError as error:
        raise SeqmixedError(f"In {path}: {error}" if path else str(error)) from None


def _read(path: PathLike) -> dict[str, Any]:
    text = read_text(path, limit=limits.PLAN_FILE_BYTES)
    with _naming(path):
        try:
            content = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            curly = " Use straight quotes, not curly ones." * any(q in text for q in "“”‘’")
            raise SeqmixedError(
                f"This is not valid TOML: {error}. Text needs quotes, and decimals a point.{curly}"
            ) from None
        version = content.pop("version", VERSION)
        if version != VERSION:
            raise SeqmixedError(
                f"The file has format version {version!r}, and this seqmixed reads version "
                f"{VERSION}. If it is newer, upgrade seqmixed."
            )
        for name, table in content.items():
            if name not in _TABLES and not isinstance(table, dict):
                raise SeqmixedError(
                    f"The key {name!r} belongs under [model], [plan] or [scenario]."
                )
            if not isinstance(content[check_choice("A table's name", name, _TABLES)], dict):
                raise SeqmixedError(f"{name} must be a table, written [{name}].")
        if "model" in content.get("plan", {}):
            raise SeqmixedError("The model has a table of its own, written [model].")
    return content


def read_plan(path: PathLike) -> Plan:
    """The `Plan` in a TOML file. Unknown keys and unsafe formulas are refused."""
    return plan_from(path, {}, {})


def plan_from(path: PathLike | None, model: Mapping[str, Any], plan: Mapping[str, Any]) -> Plan:
    """The plan in a file, if there is one, with these settings in place of the file's."""
    content = _read(path) if path else {}
    settings = content.get("plan", {}) | dict(plan)
    if "model" in content or model:
        settings["model"] = content.get("model", {}) | dict(model)
    with _naming(path):
        return Plan.from_dict(settings)


def read_scenario(path: PathLike) -> Scenario:
    """The `Scenario` in a plan file's ``[scenario]`` table."""
    settings = _read(path).get("scenario")
    with _naming(path):
        if settings is None:
            raise SeqmixedError("There is no [scenario] table. `seqmixed init` writes an example.")
        return Scenario.from_dict({key: v for key, v in settings.items() if key != "looks"})


def read_looks(path: PathLike) -> Any:
    """The ``looks`` of a plan file's ``[scenario]`` table."""
    looks = _read(path).get("scenario", {}).get("looks")
    if looks is None:
        raise SeqmixedError(f"Give the looks, under [scenario] in {path} or with --looks.")
    return looks


_STARTER = """\
# A seqmixed plan. The keys are the arguments of Model, Plan and Scenario.
version = {version}

[model]
# {about}
template = {template}
{columns}
# In place of template and outcome, any model can be written out:
# formula = "weight ~ arm * day + sex"
# random = "~ day"

[plan]
control = {control}
contrasts = "control"        # or "pairwise", "successive", "rest", "omnibus", ["high - low"]
alpha = 0.05                 # family-wise, over all looks and contrasts
sides = 2
# better = "higher"          # the direction of benefit, for one-sided tests and futility
# margin = 0.5               # non-inferiority, with sides = 1
spending = "obf"             # or "pocock", "power(2)", "hsd(-4)", [0.01, 0.03, 0.05]
timing = "observations"      # or "information", "subjects", "calendar"
procedure = "stepdown"       # or "stop", "conditional", "recycle", "directional", "bonferroni"
inference = "kenward-roger"  # or "normal", "multivariate-t"
# futility = {{ conditional_power = 0.1 }}   # or {{ bounds = [0, 0.5] }}; non-binding

# The planned end, which the first look needs. `seqmixed design` reports it.
{total}

# The assumed truth, for `seqmixed design` and `seqmixed simulate` only.
[scenario]
{scenario}
"""
_CURVES = """\
slopes = {{ {control} = 1.0, treated = 1.4 }}
subjects = 50                # per arm
visits = [0, 1, 2, 3, 4, 5]
cov_re = [[1.0, 0.2], [0.2, 0.5]]   # covariance of a subject's level and slope
scale = 1.0                  # residual variance
entry = 6                    # subjects enter evenly up to this time
dropout = 0.1                # share lost by the last visit
looks = [5, 8, 11]           # calendar times"""
_MEANS = """\
means = {{ {control} = 0.0, treated = 0.5 }}
subjects = 50                # per arm
scale = 1.0                  # residual variance
looks = [0.5, 1]             # shares of the subjects"""


def write_starter(path: PathLike, template: str, given: Mapping[str, Any]) -> None:
    """Write a commented plan file. ``given`` has any known column names, control and total."""
    spec = formulas.load(template)
    roles = ["outcome", "arm", *["time"] * ("random" in spec), "subject"]
    roles += ["covariate"] * ("{covariate}" in spec["formula"])

    def value(key: str) -> str:
        return json.dumps(given.get(key, key), ensure_ascii=False)

    columns = [f"{role} = {value(role)}" for role in roles]
    if template == "quadratic-growth":
        columns.append("window = [0, 5]              # the times between which change is compared")
    total = f"total = {given['total']:g}" if "total" in given else "# total = 600"
    scenario = (_CURVES if "random" in spec else _MEANS).format(control=value("control"))
    if template == "random-intercept":
        scenario = scenario.replace("[[1.0, 0.2], [0.2, 0.5]]", "[[1.0, 0.0], [0.0, 0.0]]")
    if "random" in spec:
        total += (
            "\n# A design serves as well: total = { subjects = 50, visits = [0, 1, 2, 3, 4, 5] }"
        )
    text = _STARTER.format(
        version=VERSION,
        about=spec["about"],
        template=json.dumps(template),
        columns="\n".join(columns),
        control=value("control"),
        total=total,
        scenario=scenario,
    )
    try:
        with Path(path).open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise SeqmixedError(f"{path} exists already. Choose another name, or remove it.") from None
