"""Example data sets."""

import tomllib
from pathlib import Path
from typing import Any

import pandas as pd

from seqmixed.errors import check_choice
from seqmixed.resources import folder

__all__ = ["describe", "load", "names", "path"]


def _index() -> dict[str, Any]:
    return tomllib.loads((folder("datasets") / "credits.toml").read_text(encoding="utf-8"))


def names() -> list[str]:
    """The names of the data sets."""
    return list(_index())


def path(name: str) -> Path:
    """The CSV file of a data set."""
    return folder("datasets") / f"{check_choice('The data set', name, names())}.csv"


def describe(name: str) -> str:
    """What a data set holds, and who made it."""
    entry = _index()[path(name).stem]
    return f"{entry['about']} {entry['credit']}"


def load(name: str) -> pd.DataFrame:
    """A fresh copy of a data set.

    Examples
    --------
    >>> load("chicks").shape
    (578, 5)
    """
    return pd.read_csv(path(name), parse_dates=_index()[path(name).stem].get("dates", False))
