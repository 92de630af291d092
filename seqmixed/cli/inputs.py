"""Find and read what a command is given: records, exports, files of subjects and looks."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import seqmixed
from seqmixed.cli.flags import READING, given, number_or_text
from seqmixed.errors import SeqmixedError
from seqmixed.files.exports import read_export
from seqmixed.files.plans import read_looks


def looks(options: Namespace) -> Any:
    """The looks of ``--looks``, or else of the plan file."""
    if options.looks is None:
        return read_looks(options.plan)
    return [number_or_text(part) for text in options.looks for part in text.split(",") if part]


def export(options: Namespace, path: str | Path, plan: Any) -> pd.DataFrame:
    """An export, as the plan needs it."""
    return _read(options, path, plan, given(options, READING))


def _read(options: Namespace, path: str | Path, plan: Any, reading: dict[str, Any]) -> pd.DataFrame:
    roles = None if plan.model is None else plan.model.roles()
    return read_export(path, plan.recipe, roles, [*given(options, ["by"]).values()], **reading)


def subjects_file(options: Namespace, named: str | None, beside: str, plan: Any) -> Path | None:
    """The file that ``--subjects`` names, or else the plan's usual one.

    That is looked for beside the export first, since the two change together.
    """
    usual = plan.recipe.subjects
    if named is not None or not isinstance(usual, str):
        return None if named is None else Path(named)
    folders = [Path(name).parent for name in (beside, getattr(options, "plan", None), ".") if name]
    for folder in folders:
        if (folder / usual).exists():
            return folder / usual
    raise SeqmixedError(
        f"The plan joins the file of subjects {usual}, which is neither beside {beside} nor in "
        "this folder. Put it there, or name it with --subjects."
    )


def subjects(options: Namespace, named: str | None, beside: str, plan: Any) -> pd.DataFrame | None:
    """The table with a row for each subject, if there is one."""
    path = subjects_file(options, named, beside, plan)
    if path is None:
        return None
    if named is None and path != Path(beside).parent / plan.recipe.subjects:
        print(f"The file of subjects is not beside {beside}, so {path} is used.", file=sys.stderr)
    reading = given(options, READING) | {"sheet": options.subjects_sheet}
    try:
        return _read(options, path, plan, reading)
    except SeqmixedError as error:
        message = str(error).replace("--sheet", "--subjects-sheet")
        raise SeqmixedError(f"In the file of subjects: {message}") from None


def check_order(record: str, other: str, usage: str) -> None:
    """Say so if the record and the file after it seem to have changed places."""
    if _is_record(record):
        return
    first, second = Path(record), Path(other)
    to_be_made = first.is_file() and not second.exists() and second.suffix.lower() == ".json"
    if to_be_made or _is_record(other):
        raise SeqmixedError(
            f"The arguments look swapped: the record comes first, as in seqmixed {usage}. Try "
            f"{other} before {record}."
        )
    if first.suffix.lower() == ".toml" and first.is_file():
        raise SeqmixedError(
            f"{record} is a plan file, in the place of the record. Write seqmixed {usage}; a "
            "first look takes the plan with --plan."
        )


def _is_record(path: str) -> bool:
    try:
        with open(path, "rb") as stream:
            return b"seqmixed trial record" in stream.read(200)
    except (OSError, ValueError):
        return False


def trial(options: Namespace, other: str, usage: str) -> Any:
    """The trial in the command's record. ``other`` is the file named after it."""
    check_order(options.record, other, usage)
    return seqmixed.Trial.load(options.record)
