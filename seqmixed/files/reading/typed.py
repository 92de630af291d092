"""Bring columns that arrive with types, as those of SAS or Parquet do, to the form of the rest."""

from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.files.reading.cells import Cells, cell_text
from seqmixed.files.reading.convert import convert
from seqmixed.files.reading.dates import YEARS
from seqmixed.files.reading.options import Options
from seqmixed.notes import remark


def settle(name: str, column: pd.Series, options: Options) -> Any:
    """The values of one column. Text stays text, unless it spells dates or decimal numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if pd.api.types.is_string_dtype(column.cat.categories):
            return column.array  # which keeps the order of the levels
        column = column.astype(object)
    if column.dtype.kind == "f" and column.dtype.itemsize < 8:
        column = _widened(name, column, options)
    if column.dtype.kind == "M":
        column = _local_times(name, column, options)
    if column.dtype.kind in "iufbmM" and not options.keeps_text(name):
        return column.array
    decimal = None if options.keeps_text(name) else options.decimal
    try:
        codes, found = pd.factorize(column)
    except TypeError:  # lists or tables within cells
        codes, found = pd.factorize(column.map(str, na_action="ignore"))
    values = found.tolist()
    texts = [cell_text(_decoded(name, value, options), decimal) for value in values]
    if (codes < 0).any():
        texts.append("")  # which the code -1 points to
    cells = Cells.of(name, texts, np.arange(1, len(codes) + 1), "row", codes)
    return convert(cells, options, ".", all(isinstance(value, str | bytes) for value in values))


def _decoded(name: str, value: Any, options: Options) -> Any:
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode(options.encoding or "utf-8").rstrip("\0")
    except UnicodeError:
        if not options.needs(name):
            return value
        raise SeqmixedError(
            f"Column {name!r} has bytes that are not {options.encoding or 'UTF-8'} text, such as "
            f"{value[:30]!r}. Name their encoding with encoding= (--encoding)."
        ) from None


def _widened(name: str, column: pd.Series, options: Options) -> pd.Series:
    """Single precision as it prints; otherwise a visit at time 0.1 comes after a look at 0.1."""
    values = column.to_numpy(dtype=f"f{column.dtype.itemsize}", na_value=np.nan)
    distinct, codes = np.unique(values, return_inverse=True)
    exact = distinct.astype(float)
    printed = np.where(exact == np.round(exact), exact, distinct.astype(str).astype(float))
    if options.needs(name) and not np.array_equal(exact, printed, equal_nan=True):
        options.notes.append(
            remark(
                "single-precision",
                f"Column {name!r} is stored in single precision and was read as it prints, to "
                "about seven digits.",
            )
        )
    return pd.Series(printed[codes])


def _local_times(name: str, column: pd.Series, options: Options) -> pd.Series:
    if column.dt.tz is not None:
        if options.needs(name):
            options.notes.append(
                remark(
                    "time-zone",
                    f"Column {name!r} has the time zone {column.dt.tz}. It was dropped and the "
                    "clock times kept.",
                )
            )
        column = column.dt.tz_localize(None)
    if column.dropna().dt.year.isin(YEARS).all():
        return column.astype("datetime64[ns]")
    return column.astype(object)  # read as text, for the note that names the stray date
