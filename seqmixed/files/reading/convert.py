"""Give a column of text its type: labels, truth values, numbers or dates."""

import re
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.files.reading.cells import UNCALCULATED, Cells
from seqmixed.files.reading.dates import read_dates
from seqmixed.files.reading.numerals import read_numbers
from seqmixed.files.reading.options import Options

_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|#{2,})")


def convert(cells: Cells, options: Options, usual_decimal: str | None) -> Any:
    """The values of one column. ``usual_decimal`` is the file's decimal mark, if that is clear."""
    if not options.needs(cells.name):
        return cells.text()
    _check_errors(cells, options)
    if options.keeps_text(cells.name):
        return cells.text()
    if not cells.values:
        return np.full(len(cells.codes), np.nan)
    if all(value.lower() in ("true", "false") for value in cells.values):
        truth = cells.spread(np.array([value.lower() == "true" for value in cells.values]), False)
        missing = cells.codes < 0
        return pd.arrays.BooleanArray(truth, missing) if missing.any() else truth
    values = read_numbers(cells, options, usual_decimal)
    if values is None:
        values = read_dates(cells, options)
    return cells.text() if values is None else values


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
    options.notes.append(problem)
