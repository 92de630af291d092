"""Give a column of text its type: labels, truth values, numbers or dates."""

import re
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.files.reading.cells import UNCALCULATED, Cells
from seqmixed.files.reading.dates import read_dates
from seqmixed.files.reading.numerals import is_number, read_numbers
from seqmixed.files.reading.options import Options
from seqmixed.model.columns import as_written, fold
from seqmixed.notes import remark, warning

_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|#{2,})")


def convert(
    cells: Cells, options: Options, usual_decimal: str | None, declared_text: bool = False
) -> Any:
    """The values of one column. ``usual_decimal`` is the file's decimal mark, if that is clear.

    In a column that the file declares to be text, whole numbers are codes and only a blank is
    missing. Dates and decimal numbers, which CDISC files keep as text, are still read as such.
    """
    if not options.needs(cells.name):
        return cells.text()
    _check_errors(cells, options)
    if fold(cells.name) in options.labels:
        return _categories(cells)
    if options.keeps_text(cells.name):
        return _labels(cells, options, declared_text)
    if declared_text and _are_codes(cells):
        return _categories(cells)
    if cells.written and not (declared_text or options.marks_stay):
        options.blanked.append(cells.name)
    if not cells.values:
        as_text = cells.written and (declared_text or options.marks_stay)
        return (
            _labels(cells, options, declared_text) if as_text else np.full(len(cells.codes), np.nan)
        )
    if all(value.lower() in ("true", "false") for value in cells.values):
        truth = cells.spread(np.array([value.lower() == "true" for value in cells.values]), False)
        missing = cells.codes < 0
        return pd.arrays.BooleanArray(truth, missing) if missing.any() else truth
    values = read_numbers(cells, options, usual_decimal)
    if values is None:
        values = read_dates(cells, options)
    return _labels(cells, options, declared_text) if values is None else values


def _are_codes(cells: Cells) -> bool:
    """Whether most values are numerals, and all of those are digits alone."""
    numerals = [is_number(value) for value in cells.values]
    if not any(numerals) or not cells.mostly(numerals):
        return False
    return all(value.lstrip("+-").isdigit() for value in compress(cells.values, numerals))


def _categories(cells: Cells) -> pd.Categorical:
    """As a categorical, which tells a model to take every value for a label."""
    cells = cells.written or cells
    distinct = as_written(pd.Series(cells.values, dtype=object))
    return distinct.take(cells.codes, allow_fill=True)


def _labels(cells: Cells, options: Options, declared_text: bool) -> Any:
    if cells.written is None:
        return cells.text()
    if declared_text:
        return _categories(cells)
    if options.marks_stay:
        return cells.written.text()
    options.blanked.append(cells.name)
    if "NA" in cells.written.values:
        first = cells.written.cite(cells.written.values.index("NA"))
        options.notes.append(
            warning(
                "na-label",
                f"column {cells.name!r} has {first} among its labels, which was read as missing. "
                f"If it is a label, such as North America, give labels=[{cells.name!r}].",
                masked="NA among the labels of a column was read as missing.",
            )
        )
    return cells.text()


def _check_errors(cells: Cells, options: Options) -> None:
    """Among numbers the model reports an error cell, but it would take one for a label."""
    if "#" not in "".join(cells.values):
        return
    if UNCALCULATED in cells.values:
        place = cells.cite(cells.values.index(UNCALCULATED)).partition(" ")[2]
        raise SeqmixedError(
            f"Column {cells.name!r} has a formula with no saved result {place}. Open the workbook "
            "in a spreadsheet program, recalculate it and save it."
        )
    index = next((i for i, value in enumerate(cells.values) if _ERROR.fullmatch(value)), None)
    if index is None:
        return
    problem = f"Column {cells.name!r} has the spreadsheet error {cells.cite(index)}."
    if options.keeps_text(cells.name):
        raise SeqmixedError(f"{problem} Correct the cell or leave it empty.")
    options.notes.append(remark("spreadsheet-error", problem))
