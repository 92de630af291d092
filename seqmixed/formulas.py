"""Named model templates, which `Model.from_template` fills with column names."""

import tomllib

from seqmixed.errors import check_choice
from seqmixed.resources import folder

__all__ = ["load", "names"]


def names() -> list[str]:
    """The names of the templates.

    Returns
    -------
    list of str
        In alphabetical order.

    Examples
    --------
    >>> "mmrm" in names()
    True
    """
    return sorted(file.stem for file in folder("formulas").glob("*.toml"))


def load(name: str) -> dict[str, str]:
    """Read a template.

    Parameters
    ----------
    name
        One of `names`.

    Returns
    -------
    dict
        Its ``about`` and ``formula`` and, for repeated measures, ``random`` or ``covariance``.

    Examples
    --------
    >>> load("two-arm")["formula"]
    '{outcome} ~ {arm}'
    """
    file = folder("formulas") / f"{check_choice('template', name, names())}.toml"
    return tomllib.loads(file.read_text(encoding="utf-8"))
