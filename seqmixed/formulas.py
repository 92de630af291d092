"""Named model templates, which `Model.from_template` fills with column names."""

import tomllib

from seqmixed.errors import check_choice
from seqmixed.resources import folder

__all__ = ["load", "names"]


def names() -> list[str]:
    """The names of the templates."""
    return sorted(file.stem for file in folder("formulas").glob("*.toml"))


def load(name: str) -> dict[str, str]:
    """A template: ``about``, ``formula`` and, for repeated measures, ``random``."""
    file = folder("formulas") / f"{check_choice('template', name, names())}.toml"
    return tomllib.loads(file.read_text(encoding="utf-8"))
