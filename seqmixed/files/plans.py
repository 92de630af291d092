"""Plan files: TOML with the tables ``[model]``, ``[plan]``, ``[data]`` and ``[scenario]``."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_choice
from seqmixed.files.reading.text import read_text
from seqmixed.monitor.plan import Plan
from seqmixed.planning.scenario import Scenario
from seqmixed.result import PathLike

VERSION = 1
_TABLES = ("model", "plan", "data", "scenario")
# What word processors and web pages put in the place of a space, or between letters.
_INVISIBLE = re.compile("[\u00a0\u00ad\u2000-\u200f\u202f\u2060\u3000\ufeff]")


@contextmanager
def _naming(path: PathLike | None, text: str = "") -> Iterator[None]:
    """Add the file's name to an error, and any invisible character in ``text`` that caused it."""
    try:
        yield
    except SeqmixedError as error:
        message = _invisible_cause(str(error), text) or str(error)
        raise SeqmixedError(f"In {path}: {message}" if path else message) from None


def _invisible_cause(message: str, text: str) -> str | None:
    for number, line in enumerate(text.split("\n"), 1):
        found = _INVISIBLE.search(line)
        if found is None or line.startswith("#"):
            continue
        around = line[max(found.start() - 1, 0) : found.end() + 1].strip("\"' ")
        cited = f"(at line {number}, column {found.end()})" in message
        if cited or repr(around)[1:-1] in message:
            name = unicodedata.name(found[0]).lower()
            return (
                f"Line {number} has a {name} at column {found.end()}, as text copied from a "
                f"document often does: {line[:80]!r}. Delete it, and type a plain space if one "
                "belongs there."
            )
    return None


def _read(path: PathLike) -> tuple[dict[str, Any], str]:
    """The file's tables, and its text."""
    text = read_text(path, limit=limits.PLAN_FILE_BYTES)
    if not text.strip():
        raise SeqmixedError(f"{path} is empty. seqmixed init writes a plan to start from.")
    with _naming(path, text):
        try:
            content = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            advice = "Text needs quotes, and decimals a point."
            if any(quote in text for quote in "“”‘’"):
                advice += " Use straight quotes, not curly ones."
            raise SeqmixedError(f"This is not valid TOML: {error}. {advice}") from None
        _check_version(content.pop("version", VERSION))
        _check_tables(content)
    return content, text


def _check_version(version: Any) -> None:
    if isinstance(version, str) and version.strip().removesuffix(".0") == str(VERSION):
        raise SeqmixedError(
            f"The version is a number. Remove the quotes around it: version = {VERSION}"
        )
    if version != VERSION:
        raise SeqmixedError(
            f"The file has format version {version!r}, and this seqmixed reads version "
            f"{VERSION}. If it is newer, upgrade seqmixed."
        )


def _check_tables(content: dict[str, Any]) -> None:
    for name, table in content.items():
        if name not in _TABLES and not isinstance(table, dict):
            raise SeqmixedError(
                f"The key {name!r} belongs under [model], [plan] or [scenario], or under [data]."
            )
        if not isinstance(content[check_choice("A table's name", name, _TABLES)], dict):
            raise SeqmixedError(f"{name} must be a table, written [{name}].")
    if "model" in content.get("plan", {}):
        raise SeqmixedError("The model has a table of its own, written [model].")
    if "data" in content.get("plan", {}) and "data" in content:
        raise SeqmixedError(
            "data is given twice. Keep the table [data], and not the key in [plan]."
        )


def read_plan(path: PathLike) -> Plan:
    """Read a plan from a TOML file.

    Parameters
    ----------
    path
        A file whose tables ``[model]``, ``[plan]`` and ``[data]`` hold the arguments of `Model`,
        those of `Plan`, and its ``data``. ``seqmixed init`` writes one.

    Returns
    -------
    Plan
        The plan. Unknown keys are refused, and so is a formula that could run code.

    Examples
    --------
    >>> from seqmixed import datasets
    >>> read_plan(datasets.path("adam_scores").with_suffix(".toml")).control
    'Placebo'
    """
    return plan_from(path, {}, {})


def plan_from(path: PathLike | None, model: Mapping[str, Any], plan: Mapping[str, Any]) -> Plan:
    """The plan in a file, if there is one, with these settings in place of the file's."""
    content, text = _read(path) if path else ({}, "")
    settings = content.get("plan", {}) | dict(plan)
    if "model" in content or model:
        settings["model"] = content.get("model", {}) | dict(model)
    if "data" in content:
        settings["data"] = content["data"]
    with _naming(path, text):
        return Plan.from_dict(settings)


def read_scenario(path: PathLike) -> Scenario:
    """Read the assumed truth from a plan file.

    Parameters
    ----------
    path
        A TOML file whose table ``[scenario]`` holds the arguments of `Scenario`. Its key ``looks``
        is for the commands, and is passed over.

    Returns
    -------
    Scenario
        The scenario, for `design`, `sample_size` and `simulate`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder) / "plan.toml"
    ...     _ = file.write_text("[scenario]\\nmeans = { a = 0, b = 1 }\\nsubjects = 20")
    ...     read_scenario(file).generate(seed=1).shape[0]
    40
    """
    content, text = _read(path)
    settings = content.get("scenario")
    with _naming(path, text):
        if settings is None:
            raise SeqmixedError("There is no [scenario] table. `seqmixed init` writes an example.")
        return Scenario.from_dict({key: v for key, v in settings.items() if key != "looks"})


def read_looks(path: PathLike) -> Any:
    """The ``looks`` of a plan file's ``[scenario]`` table."""
    looks = _read(path)[0].get("scenario", {}).get("looks")
    if looks is None:
        raise SeqmixedError(f"Give the looks, under [scenario] in {path} or with --looks.")
    return looks
