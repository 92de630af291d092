"""Read SAS and Stata data sets, with their dates and value labels."""

import mmap
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing
from seqmixed.files.reading.cells import cell_text
from seqmixed.files.reading.grid import Columns
from seqmixed.files.reading.options import Options, library, parsing
from seqmixed.files.reading.typed import settle
from seqmixed.model.columns import fold

_KINDS = {"xport": "SAS transport", "sas7bdat": "SAS", "dta": "Stata"}
# Both programs count from 1960, in a unit that only the display format tells. pyreadstat knows
# some formats at some widths, and leaves the dates in the others as numbers.
_MILLISECONDS = {
    r"%-?t?d.*": 86_400_000,
    r"%-?t[cC].*": 1,
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|[BE]8601D[TNZX]|IS8601D[TNZ]"
    r"|NLDATM\w*|EURDFDT": 1000,
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|JULIAN"
    r"|[BE]8601DA|IS8601DA|NLDATE\w*|EURDF(DD|DE|MY|WDX|WKX)": 86_400_000,
}
_PLAIN_FORMAT = re.compile(
    r"%.*|\$?(BESTD?X?|[DEFZ]|COMMAX?|DOLLARX?|NUMX|PERCENTN?|PVALUE|CHAR|UPCASE|TIME|HHMM|TOD)?"
)
_ZERO_PADDED = re.compile(r"Z(\d\d?)(?:\.0?)?|%0(\d\d?)\.0f")


def read_sas_stata(file: Path, kind: str, options: Options) -> Columns:
    """The data set in a file of ``kind`` "xport", "sas7bdat" or "dta"."""
    pyreadstat = library("pyreadstat", _KINDS[kind])
    with parsing(file, f"a {_KINDS[kind]} file"):
        if kind == "xport":
            _check_transport(file)
        frame, about = _read(getattr(pyreadstat, f"read_{kind}"), file, options)
    columns: Columns = []
    for name, column in frame.items():
        if about.readstat_variable_types[name] == "float":
            column = column.astype(np.float32)
        labels = about.variable_value_labels.get(name, {})
        if column.isin(list(labels)).any():
            columns += _labelled(name, column, labels, frame.columns, options)
        else:
            shown = _formatted(name, column, about.original_variable_types[name] or "", options)
            columns.append((name, settle(name, shown, options)))
    return columns


def _check_transport(file: Path) -> None:
    """The format has no count of rows, so the library reads on into a second data set."""
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        members = len(re.findall(rb"HEADER RECORD\*{7}MEMB", data))
        if members > 1:
            raise SeqmixedError(f"{file} holds {members} data sets. Export one to a file.")
        if len(data) % 80:
            raise ValueError("it ends in the middle of an 80-byte record")


def _read(reader: Any, file: Path, options: Options) -> tuple[pd.DataFrame, Any]:
    def read(encoding: str | None) -> tuple[pd.DataFrame, Any]:
        return reader(str(file), encoding=encoding, disable_datetime_conversion=True)

    try:
        return read(options.encoding)
    except UnicodeDecodeError:
        if options.encoding is not None:
            raise
    options.notes.append(
        "The file's text is not UTF-8 and was read as Windows-1252. If labels look wrong, give "
        "encoding= (--encoding)."
    )
    return read("cp1252")


def _formatted(name: str, column: pd.Series, display: str, options: Options) -> pd.Series:
    """A column as its display format means it: dates, ids with leading zeros, or as stored."""
    family = display if display.startswith("%") else display.upper().rstrip("0123456789.")
    if column.dtype.kind in "iuf" or pd.api.types.infer_dtype(column) == "integer":
        column = column if column.dtype.kind in "iuf" else column.astype(float)
        for formats, unit in _MILLISECONDS.items():
            if re.fullmatch(formats, family):
                return _dates(name, column, unit, options)
        padded = _ZERO_PADDED.fullmatch(display)
        if padded and (column.dropna() % 1 == 0).all():
            width = int(padded[1] or padded[2])
            return column.map(lambda value: f"{value:0{width}.0f}", na_action="ignore")
    if options.needs(name) and not _PLAIN_FORMAT.fullmatch(family) and family != "NULL":
        options.notes.append(
            f"Column {name!r} has the SAS format {family}, which is not in the file, so its "
            "stored codes were read."
        )
    return column


def _dates(name: str, column: pd.Series, unit: int, options: Options) -> pd.Series:
    elapsed = column.to_numpy(dtype=float) * unit
    # About 250 years, which timestamps hold on either side of 1960.
    far = np.abs(elapsed) > 7.9e12
    if far.any():
        if options.needs(name):
            options.notes.append(
                f"Column {name!r} has a date format but stays numbers, because "
                f"{column[far].iloc[0]:g} on row {far.argmax() + 1} is not a plausible date."
            )
        return column
    counts = np.round(np.nan_to_num(elapsed)).astype(np.int64).astype("timedelta64[ms]")
    moments = (np.datetime64("1960-01-01") + counts).astype("datetime64[ns]")
    return pd.Series(moments).mask(np.isnan(elapsed))


def _labelled(
    name: str, column: pd.Series, labels: dict[Any, str], names: pd.Index, options: Options
) -> Columns:
    """The labels in the order of their codes, and the codes in a column of their own.

    Codes alone would make a number of a category, or of 99 for "not done".
    """
    column = pd.to_numeric(column)
    codes, found = pd.factorize(column, sort=True)
    texts = [labels.get(code, "").strip() or cell_text(code, None) for code in found]
    uses = Counter(texts)
    levels = [
        text if uses[text] == 1 else f"{text} ({cell_text(code, None)})"
        for text, code in zip(texts, found, strict=True)
    ]
    other = f"{name}_code"
    while fold(other) in map(fold, names):
        other += "_"
    if options.needs(name):
        options.notes.append(
            f"Column {name!r} was read as its value labels ({listing(map(repr, levels), 3)}); its "
            f"numbers are in {other!r}."
        )
    return [
        (name, pd.Categorical.from_codes(codes, levels)),
        (other, settle(other, column, options)),
    ]
