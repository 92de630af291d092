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
    """The names of the data sets.

    Returns
    -------
    list of str
        Each can be given to `load`, `path` and `describe`.

    Examples
    --------
    >>> "chicks" in names()
    True
    """
    return list(_index())


def path(name: str) -> Path:
    """The CSV file of a data set.

    Parameters
    ----------
    name
        One of `names`.

    Returns
    -------
    pathlib.Path
        The file, which is part of the installed package.

    Examples
    --------
    >>> path("chicks").name
    'chicks.csv'
    """
    return folder("datasets") / f"{check_choice('The data set', name, names())}.csv"


def describe(name: str) -> str:
    """What a data set holds, and who made it.

    Parameters
    ----------
    name
        One of `names`.

    Returns
    -------
    str
        A description, followed by the credit.

    Examples
    --------
    >>> describe("chicks")[:29]
    'Weights in grams of 50 chicks'
    """
    entry = _index()[path(name).stem]
    return f"{entry['about']} {entry['credit']}"


def load(name: str) -> pd.DataFrame:
    """A fresh copy of a data set.

    Parameters
    ----------
    name
        One of `names`.

    Returns
    -------
    pandas.DataFrame
        The data, with dates as ``datetime64``.

    Examples
    --------
    >>> load("chicks").shape
    (578, 5)
    """
    return pd.read_csv(path(name), parse_dates=_index()[path(name).stem].get("dates", False))
