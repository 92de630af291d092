"""The text of a plan file, with its comments."""

import json
import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from seqmixed.errors import SeqmixedError
from seqmixed.files.plans import VERSION
from seqmixed.result import PathLike

_WIDTH = 100
_PLAN = """\
# title = "A trial of ..."   # these five are text for the reports
# protocol = "ABC-123"
# outcome_label = "Body weight"
# units = "g"
# confidentiality = "Confidential"
contrasts = "control"        # or "pairwise", "successive", "rest", "omnibus", ["high - low"]
alpha = 0.05                 # family-wise, over all looks and contrasts
sides = 2
# better = "higher"          # the direction of benefit, for one-sided tests and futility
# margin = 0.5               # non-inferiority, with sides = 1
spending = "obf"             # or "pocock", "power(2)", "hsd(-4)", [0.01, 0.03, 0.05]
{timing}
procedure = "stepdown"       # or "stop", "conditional", "recycle", "directional", "bonferroni"
{inference}
# futility = {{ conditional_power = 0.1 }}   # or {{ bounds = [0, 0.5] }}; non-binding"""
_NORMAL = 'inference = "kenward-roger"  # or "satterthwaite", "robust", "normal", "multivariate-t"'
_LINKED = 'inference = "robust"         # or "score", which suits fewer than 100 subjects an arm'
_BY_ROWS = 'timing = "observations"      # or "information", "subjects", "completers", "calendar"'
_BY_VISIT = (
    'timing = "information"       # or "completers"; rows say little about one visit\'s mean'
)


def toml(value: Any) -> str:
    """A value as TOML writes it on one line."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(setting(key, part) for key, part in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def setting(key: str, value: Any) -> str:
    """The line that sets a key."""
    return f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else toml(key)} = {toml(value)}"


def comment(text: str) -> list[str]:
    """Comment lines. Nothing in a user's text can end them."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return [f"# {line}" for line in textwrap.wrap(printable, _WIDTH - 2)]


def table(name: str, settings: Mapping[str, Any], remarks: Mapping[str, str]) -> list[str]:
    """A table's lines, each under its remark. A long table within it follows as its own."""
    lines, nested = [f"[{name}]"], []
    for key, value in settings.items():
        above = comment(remarks.get(f"{name}.{key}", ""))
        inner = isinstance(value, Mapping) and any(r.startswith(f"{name}.{key}.") for r in remarks)
        if inner or (isinstance(value, Mapping) and len(setting(key, value)) > _WIDTH):
            nested += ["", *above, *table(f"{name}.{key}", value, remarks)]
        else:
            lines += [*above, setting(key, value)]
    return lines + nested


def plan_table(control: str, by_visit: bool, remark: str = "", linked: bool = False) -> list[str]:
    """The table ``[plan]`` up to its total. ``linked`` says that the model has a family."""
    timing, inference = _BY_VISIT if by_visit else _BY_ROWS, _LINKED if linked else _NORMAL
    rest = _PLAN.format(timing=timing, inference=inference)
    return ["[plan]", *comment(remark), setting("control", control), rest]


def write(path: PathLike, heading: str, *sections: list[str]) -> None:
    """Write a new file. One that exists is left alone."""
    opening = [*comment(heading), f"version = {VERSION}"]
    text = "\n\n".join("\n".join(lines) for lines in (opening, *sections) if lines)
    try:
        with Path(path).open("x", encoding="utf-8") as file:
            file.write(text + "\n")
    except FileExistsError:
        raise SeqmixedError(f"{path} exists already. Choose another name, or remove it.") from None
