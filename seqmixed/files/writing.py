"""Write tables whose text no spreadsheet will take for a formula."""

import csv
import datetime
import io
import math
import numbers
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.files.reading.cells import cell_text
from seqmixed.files.reading.options import library
from seqmixed.files.reading.text import as_path

# A spreadsheet set to another region starts a new cell at a semicolon, tab or line end.
_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 2**20, 2**14, 32_767


def to_csv(frame: pd.DataFrame) -> str:
    """The table as CSV, unrounded, with an apostrophe before text that could start a formula."""
    lines = []
    for row in _rows(frame):
        line = io.StringIO()
        # The default line end makes the writer quote both of its characters.
        csv.writer(line).writerow(map(_csv_field, row))
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Save a table as ``.csv`` or ``.xlsx``, replacing the file only once it is whole.

    Numbers are written unrounded, and text in a way that no spreadsheet takes for a formula.

    Parameters
    ----------
    frame
        The table. Its index is written unless it is unnamed row numbers.
    path
        The file, whose ending chooses the format.

    Returns
    -------
    None

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder) / "table.csv"
    ...     write_table(pd.DataFrame({"arm": ["=high"], "mean": [1.5]}), file)
    ...     print(file.read_text(), end="")
    arm,mean
    '=high,1.5
    """
    file = as_path(path)
    if file.suffix.lower() == ".csv":
        text = to_csv(frame)
        # Without the byte-order mark Excel garbles accents.
        content = text.encode("ascii" if text.isascii() else "utf-8-sig")
    elif file.suffix.lower() == ".xlsx":
        content = _to_xlsx(frame)
    else:
        raise SeqmixedError(f"Cannot write a table to {file}. End the name in .csv or .xlsx.")
    try:
        _replace(file, content)
    except OSError as error:
        raise SeqmixedError(
            f"Cannot write {file}: {error.strerror or error}. Check that its folder exists and "
            "that the file is not open in another program."
        ) from None


def _replace(file: Path, content: bytes) -> None:
    file = file.resolve()
    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        # Unblinded results may be in a file that few can read.
        draft.touch(mode=file.stat().st_mode & 0o777 if file.exists() else 0o666)
        draft.write_bytes(content)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _rows(frame: pd.DataFrame) -> Iterator[list[Any]]:
    """The header and then each row, with None for missing values."""
    if not isinstance(frame, pd.DataFrame):
        raise SeqmixedError(f"The table must be a pandas DataFrame, not {type(frame).__name__}.")
    if frame.index.names != [None] or (len(frame) and frame.index.dtype.kind not in "iu"):
        frame = frame.reset_index(allow_duplicates=True)
    yield [" ".join(map(str, c)).strip() if isinstance(c, tuple) else c for c in frame.columns]
    for row in frame.itertuples(index=False, name=None):
        yield [None if pd.isna(value) is True else value for value in row]


def _csv_field(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return repr(float(value))
    text = cell_text(value, None)
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", text)


def _to_xlsx(frame: pd.DataFrame) -> bytes:
    book = library("openpyxl", "Excel").Workbook()
    for number, row in enumerate(_rows(frame), 1):
        if len(frame) >= _SHEET_ROWS or len(row) > _SHEET_COLUMNS:
            raise SeqmixedError(f"A table of shape {frame.shape} does not fit a sheet. Use .csv.")
        for position, value in enumerate(row, 1):
            if value is not None:
                _fill(book.active.cell(number, position), value)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _fill(cell: Any, value: Any) -> None:
    if isinstance(value, bool | np.bool_):
        cell.value = bool(value)
    elif isinstance(value, numbers.Integral) and abs(int(value)) < 10**15:
        cell.value = int(value)
    elif isinstance(value, float | np.floating) and math.isfinite(value):
        # Given a float, openpyxl writes 16 digits, one too few to read the same float back.
        cell.value = repr(float(value))
        cell.data_type = "n"
    elif isinstance(value, datetime.date) and not getattr(value, "tzinfo", None):
        cell.value = value
    else:
        text = cell_text(value, None)
        if len(text) > _CELL_CHARACTERS or _NOT_XML.search(text):
            raise SeqmixedError(
                f"The text {text[:40]!r} for cell {cell.coordinate} is too long for a sheet or "
                "has control characters. Change it, or use .csv."
            )
        cell.value = text
        cell.data_type = "s"
        cell.quotePrefix = True  # so that it is still text after someone edits the cell
