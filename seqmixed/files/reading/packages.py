"""Read SAS, Stata and SPSS data sets, with their dates and value labels."""

import re
from collections import Counter
from datetime import date
from functools import partial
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
from seqmixed.notes import remark

_KINDS = {"xport": "SAS transport", "sas7bdat": "SAS", "dta": "Stata", "sav": "SPSS"}
_COLUMNS_AT_ONCE = 4
# SAS and Stata count from 1960, in a unit that only the display format tells. pyreadstat knows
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
    r"%.*|\$?(BESTD?X?|[DEFNZ]|COMMAX?|DOLLARX?|NUMX|PERCENTN?|PVALUE|CHAR|UPCASE|TIME|HHMM|TOD)?"
)
# SPSS counts seconds from the start of the Gregorian calendar.
_SPSS_DATES = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*")
_SPSS_SECONDS_TO_1960 = (date(1960, 1, 1) - date(1582, 10, 14)).total_seconds()
_ZERO_PADDED = re.compile(r"[ZN](\d\d?)(?:\.0?)?|%0(\d\d?)\.0f")


def read_package(file: Path, kind: str, options: Options) -> Columns:
    """The data set in a file of ``kind`` "xport", "sas7bdat", "dta" or "sav"."""
    reader = getattr(library("pyreadstat", _KINDS[kind]), f"read_{kind}")
    damage = partial(parsing, file, f"a {_KINDS[kind]} file")
    with damage():
        if kind == "xport":
            _check_transport(file)
        names = _read(reader, file, options, metadataonly=True)[1].column_names
    chosen = options.choose(names)
    # The library makes an object of every text cell, so a large file is read a few columns at once.
    step = max(len(chosen), 1) if options.loaded is None else _COLUMNS_AT_ONCE
    columns: Columns = []
    for start in range(0, len(chosen), step):
        with damage():
            frame, about = _read(reader, file, options, usecols=chosen[start : start + step])
        for name in list(frame):
            columns += _typed(name, frame.pop(name), about, kind, names, options)
    return columns


def _typed(
    name: str, column: pd.Series, about: Any, kind: str, names: list[str], options: Options
) -> Columns:
    if about.readstat_variable_types[name] == "float":
        column = column.astype(np.float32)
    labels = about.variable_value_labels.get(name, {})
    if labels and column.isin(list(labels)).any():
        return _labelled(name, column, labels, names, options)
    display = about.original_variable_types[name] or ""
    if kind == "sav" and _SPSS_DATES.fullmatch(display):
        column, display = column - _SPSS_SECONDS_TO_1960, "DATETIME"
    elif kind == "sav" and not _ZERO_PADDED.fullmatch(display):
        display = ""
    return [(name, settle(name, formatted(name, column, display, options), options))]


def _check_transport(file: Path) -> None:
    """The format has no count of rows, so the library reads on into a second data set."""
    members = 0
    with file.open("rb") as stream:
        # Whole 80-byte records, so that no header is split between two blocks.
        while block := stream.read(80 << 14):
            members += block.count(b"HEADER RECORD*******MEMB")
    if members > 1:
        raise SeqmixedError(f"{file} holds {members} data sets. Export one to a file.")
    if file.stat().st_size % 80:
        raise ValueError("it ends in the middle of an 80-byte record")


def _read(reader: Any, file: Path, options: Options, **parts: Any) -> tuple[pd.DataFrame, Any]:
    read = partial(reader, str(file), disable_datetime_conversion=True, **parts)
    try:
        return read(encoding=options.encoding)
    except UnicodeDecodeError:
        if options.encoding is not None:
            raise
    text = (
        "The file's text is not UTF-8 and was read as Windows-1252. If labels look wrong, give "
        "encoding= (--encoding)."
    )
    if text not in options.notes:
        options.notes.append(remark("encoding-guessed", text, masked=True))
    return read(encoding="cp1252")


def formatted(name: str, column: pd.Series, display: str, options: Options) -> pd.Series:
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
            remark(
                "format-absent",
                f"Column {name!r} has the SAS format {family}, which is not in the file, so its "
                "stored codes were read.",
            )
        )
    return column


def _dates(name: str, column: pd.Series, unit: int, options: Options) -> pd.Series:
    elapsed = column.to_numpy(dtype=float) * unit
    # About 250 years, which timestamps hold on either side of 1960.
    far = np.abs(elapsed) > 7.9e12
    if far.any():
        if options.needs(name):
            options.notes.append(
                remark(
                    "stays-numbers",
                    f"Column {name!r} has a date format but stays numbers, because "
                    f"{column[far].iloc[0]:g} on row {far.argmax() + 1} is not a plausible date.",
                )
            )
        return column
    counts = np.round(np.nan_to_num(elapsed)).astype(np.int64).astype("timedelta64[ms]")
    moments = (np.datetime64("1960-01-01") + counts).astype("datetime64[ns]")
    return pd.Series(moments).mask(np.isnan(elapsed))


def _labelled(
    name: str, column: pd.Series, labels: dict[Any, str], names: list[str], options: Options
) -> Columns:
    """The labels in the order of their codes, and the codes in a column of their own.

    Codes alone would make a number of a category, or of 99 for "not done".
    """
    if not any(isinstance(code, str) for code in labels):
        column = pd.to_numeric(column)
    codes, found = pd.factorize(column.mask(column == ""), sort=True)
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
            remark(
                "value-labels",
                f"Column {name!r} was read as its value labels ({listing(map(repr, levels), 3)}); "
                f"its numbers are in {other!r}.",
            )
        )
    return [
        (name, pd.Categorical.from_codes(codes, levels)),
        (other, settle(other, column, options)),
    ]
