"""Read a table from a file of any supported format."""

import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_choice, check_flag
from seqmixed.files.reading.delimited import check_delimiter, read_delimited
from seqmixed.files.reading.grid import Columns
from seqmixed.files.reading.options import Options, folded_names
from seqmixed.files.reading.parquet import read_parquet
from seqmixed.files.reading.sas_stata import read_sas_stata
from seqmixed.files.reading.text import check_encoding, checked_file, reading
from seqmixed.files.reading.workbook import read_workbook

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1\x15": "parquet",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"<stata_dta>": "dta",
}
_SUFFIXES = {
    ".xlsx": "xlsx",
    ".parquet": "parquet",
    ".xpt": "xport",
    ".sas7bdat": "sas7bdat",
    ".dta": "dta",
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip, or an R data file",
    b"$FL2": "an SPSS file",
    b"$FL3": "an SPSS file",
    b"**COMPRESSED**": "from SAS's PROC CPORT, which only SAS reads",
    b"%PDF": "a PDF document",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    text: Iterable[str] = (),
    columns: Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, SAS transport, sas7bdat, Stata or Parquet file.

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
        ``"."`` or ``","``.
    dayfirst
        Whether 01/02/2024 is the first of February.
    text
        Columns that stay text whatever they look like, such as the subject and the arm.
    columns
        The columns that will be used. The others are returned unconverted, so that nothing
        in them can stop the reading. Here and in ``text``, case and absent names are ignored.

    Returns
    -------
    pandas.DataFrame
        Rows numbered from 0. ``attrs["notes"]`` lists what was skipped, guessed or repaired.

    Examples
    --------
    >>> from seqmixed import datasets
    >>> read_table(datasets.path("chicks"), text=["chick"]).shape
    (578, 5)
    """
    options = Options(
        sheet=None if sheet is None else str(sheet),
        encoding=None if encoding is None else check_encoding(encoding),
        delimiter=None if delimiter is None else check_delimiter(delimiter),
        decimal=None if decimal is None else check_choice("decimal", decimal, ".,"),
        dayfirst=None if dayfirst is None else check_flag("dayfirst", dayfirst),
        text=folded_names("text", text),
        columns=None if columns is None else folded_names("columns", columns),
    )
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
        if start.startswith(signature):
            raise SeqmixedError(f"{file} is {description}. Save the table as plain CSV or xlsx.")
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
        return read_delimited(file, options)
    if kind == "parquet":
        return read_parquet(file, options)
    return read_sas_stata(file, kind, options)
