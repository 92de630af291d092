"""Read a table from a file of any supported format."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import pandas as pd

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_choice, check_flag
from seqmixed.files.reading.dataset_json import is_json, read_dataset_json
from seqmixed.files.reading.delimited import check_delimiter, read_delimited
from seqmixed.files.reading.grid import Columns
from seqmixed.files.reading.options import Options, folded_names
from seqmixed.files.reading.packages import read_package
from seqmixed.files.reading.parquet import read_parquet
from seqmixed.files.reading.text import check_encoding, checked_file, find_encoding, reading
from seqmixed.files.reading.workbook import read_workbook

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1\x15": "parquet",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
}
_SUFFIXES = {
    ".xlsx": "xlsx",
    ".parquet": "parquet",
    ".xpt": "xport",
    ".sas7bdat": "sas7bdat",
    ".dta": "dta",
    ".sav": "sav",
}
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    rb"\*\*COMPRESSED\*\*": "from SAS's PROC CPORT, which only SAS reads",
    rb"%PDF": "a PDF document",
    rb"RD[ABX][23]\n|X\n\0\0\0[\2\3]": "an R data file",
    rb"ARROW1": "a Feather file",
    rb"SQLite format 3\0": "a database",
}
_COMPRESSED = {
    rb"\x1f\x8b": "gzip, or an R data file",
    rb"BZh[1-9]1AY&SY": "bzip2",
    rb"\xfd7zXZ\0": "xz",
    rb"\x28\xb5\x2f\xfd": "Zstandard",
    rb"7z\xbc\xaf": "7-Zip",
    rb"Rar!\x1a\x07": "RAR",
    rb"\x78[\x01\x9c\xda][\0-\xff]{0,28}[\0-\x08\x0e-\x1f]": "zlib, as a .dsjc file is",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    text: Iterable[str] = (),
    columns: Iterable[str] | None = None,
    labels: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, SAS, Stata, SPSS, Parquet or Dataset-JSON file.

    The options are needed only where the file is ambiguous, and the error then names the one
    that settles it.

    Parameters
    ----------
    path
        The file. Its content, more than its name, tells the format.
    sheet
        The name of the sheet, in a workbook with several.
    encoding
        The code page of a file that does not state one, such as ``"cp1251"``.
    delimiter
        The character between fields, or ``"tab"``.
    decimal
        The decimal mark, ``"."`` or ``","``.
    dayfirst
        Whether 01/02/2024 is the first of February.
    text
        Columns that stay text whatever they look like, such as the subject and the arm.
    columns
        The columns that will be used. The others are returned unconverted, so that nothing
        in them can stop the reading. Here and in ``text``, case and absent names are ignored.
    labels
        Columns in which everything but a blank is a label, even ``NA`` or ``701``. They are
        returned as categoricals.

    Returns
    -------
    pandas.DataFrame
        Rows numbered from 0. ``attrs["notes"]`` lists what was skipped, guessed or repaired,
        each as a `Note`.

    Raises
    ------
    SeqmixedError
        If the file cannot be read, or could be read in two ways.

    Examples
    --------
    >>> from seqmixed import datasets
    >>> read_table(datasets.path("chicks"), text=["chick"]).shape
    (578, 5)
    """
    options = checked_options(sheet, encoding, delimiter, decimal, dayfirst, text, columns, labels)
    return read_with(path, options)


def checked_options(
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    text: Iterable[str] = (),
    columns: Iterable[str] | None = None,
    labels: Iterable[str] = (),
) -> Options:
    """The arguments of `read_table`, checked."""
    return Options(
        sheet=None if sheet is None else str(sheet),
        encoding=None if encoding is None else check_encoding(encoding),
        delimiter=None if delimiter is None else check_delimiter(delimiter),
        decimal=None if decimal is None else check_choice("decimal", decimal, ".,"),
        dayfirst=None if dayfirst is None else check_flag("dayfirst", dayfirst),
        text=folded_names("text", text),
        columns=None if columns is None else folded_names("columns", columns),
        labels=folded_names("labels", labels),
    )


def read_with(path: str | os.PathLike[str], options: Options) -> pd.DataFrame:
    """The table in a file. ``attrs["unread"]`` names any columns that ``options`` leave out."""
    file = checked_file(path, limits.DATA_FILE_BYTES)
    with reading(file):
        found = _read(file, options)
    names = [name for name, _ in found]
    for name, uses in Counter(names).items():
        if uses > 1 and options.needs(name):
            raise SeqmixedError(
                f"{file} has {uses} columns named {name!r}. Keep that name for one."
            )
    frame = pd.DataFrame(dict(enumerate(values for _, values in found)), copy=False)
    frame.columns = pd.Index(names)
    frame.attrs["notes"] = options.notes
    if options.blanked:
        frame.attrs["blanked"] = options.blanked
    if options.unread:
        frame.attrs["unread"] = options.unread
    return frame


def _format(file: Path) -> str:
    with file.open("rb") as stream:
        start = stream.read(32)
    if not start:
        raise SeqmixedError(f"{file} is empty. Check the export.")
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    for signature, description in _UNSUPPORTED.items():
        if re.match(signature, start):
            raise SeqmixedError(f"{file} is {description}. Save the table as plain CSV or xlsx.")
    for signature, method in _COMPRESSED.items():
        if re.match(signature, start):
            raise SeqmixedError(
                f"{file} is compressed with {method}. Unpack it, or save the table as plain CSV."
            )
    return _SUFFIXES.get(file.suffix.lower(), "text")


def _read(file: Path, options: Options) -> Columns:
    kind = _format(file)
    if kind == "xlsx":
        return read_workbook(file, options)
    if options.sheet is not None:
        raise SeqmixedError(
            f"{file} is not a workbook and has no sheets. Leave out sheet (--sheet)."
        )
    if kind == "text":
        encoding = find_encoding(file, options.encoding, options.notes)
        reader = read_dataset_json if is_json(file, encoding) else read_delimited
        return reader(file, encoding, options)
    if kind == "parquet":
        return read_parquet(file, options)
    return read_package(file, kind, options)
