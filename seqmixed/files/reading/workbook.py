"""Read one sheet of an Excel workbook."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import repeat
from pathlib import Path
from typing import Any

from seqmixed import limits
from seqmixed.errors import SeqmixedError, listing, suggest
from seqmixed.files.reading.cells import UNCALCULATED, cell_text
from seqmixed.files.reading.grid import Columns, Source, read_grid
from seqmixed.files.reading.layout import Row
from seqmixed.files.reading.options import Options, library, parsing
from seqmixed.model.columns import fold
from seqmixed.notes import Note, remark

# Sheets of data compress about ten to one.
_MOST_COMPRESSION = 200
_ALWAYS_UNPACKED_BYTES = 20 * 1024**2
_MOST_ROWS = 2**20
# What openpyxl does not report when it reads a sheet row by row.
_FEATURES = {
    "formulas": re.compile(rb"<(?:\w+:)?f[ >/]"),
    "merged": re.compile(rb'mergeCell ref="([A-Z]+(\d+):[A-Z]+(?!\2")\d+)"'),
    "hidden": re.compile(rb'row [^<>]*hidden="(?:1|true)"'),
}


def read_workbook(file: Path, options: Options) -> Columns:
    """The table on the chosen sheet, or on the only one that has anything on it."""
    openpyxl = library("openpyxl", "Excel")
    with parsing(file, "an Excel workbook"), warnings.catch_warnings(), ExitStack() as stack:
        # These are about styles and extensions that would be lost on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        archive = stack.enter_context(zipfile.ZipFile(file))
        _check_archive(archive, file)

        def load(results: bool) -> Any:
            stream = stack.enter_context(file.open("rb"))
            book = openpyxl.load_workbook(
                stream, read_only=True, data_only=results, keep_links=False
            )
            for sheet in stack.enter_context(closing(book)).worksheets:
                sheet.reset_dimensions()  # some programs understate them, which would lose rows
            return book

        sheet = _choose_sheet(load(True), file, options)
        features = _features(archive, sheet._worksheet_path)
        _note_features(features, options.notes)
        formulas = load(False)[sheet.title].rows if "formulas" in features else repeat(())
        # Libraries that cannot calculate save 0 as each result and ask Excel to recalculate.
        stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
        rows = _rows(sheet, formulas, stale, options.decimal)
        return read_grid(rows, Source(f"Sheet {sheet.title!r} of {file}"), options)


def _check_archive(archive: zipfile.ZipFile, file: Path) -> None:
    size = sum(part.file_size for part in archive.infolist())
    plausible = max(_MOST_COMPRESSION * file.stat().st_size, _ALWAYS_UNPACKED_BYTES)
    if size > min(plausible, limits.DATA_FILE_BYTES):
        raise SeqmixedError(
            f"{file} is too large when unpacked: {size:,} bytes, and the limit for this file is "
            f"{min(plausible, limits.DATA_FILE_BYTES):,}. Save the sheet as CSV."
        )
    if "xl/workbook.xml" not in archive.namelist():
        raise SeqmixedError(
            f"{file} is a zip archive but not an xlsx workbook. Unpack it, or save the table as "
            "xlsx or CSV."
        )


def _choose_sheet(book: Any, file: Path, options: Options) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if options.sheet is not None:
        alike = [title for title in sheets if fold(title) == fold(options.sheet)]
        if options.sheet not in sheets and len(alike) != 1:
            raise SeqmixedError(
                f"{file} has no sheet named {options.sheet!r}. {suggest(options.sheet, sheets)}"
            )
        return sheets[options.sheet if options.sheet in sheets else alike[0]]
    filled = [
        title
        for title, sheet in sheets.items()
        if any(value is not None for _, row in _numbered(sheet.values) for value in row)
    ]
    visible = [title for title in filled if sheets[title].sheet_state == "visible"] or filled
    if not visible:
        raise SeqmixedError(f"{file} is empty. Check the export.")
    if len(visible) > 1:
        raise SeqmixedError(
            f"{file} has several sheets: {listing(map(repr, visible), 20)}. Name one with "
            "sheet= (--sheet)."
        )
    if hidden := [repr(title) for title in filled if title not in visible]:
        options.notes.append(
            remark(
                "hidden-sheet", f"Read sheet {visible[0]!r}, and not the hidden {listing(hidden)}."
            )
        )
    return sheets[visible[0]]


def _numbered(rows: Iterator[Any]) -> Iterator[tuple[int, Any]]:
    for number, row in enumerate(rows, 1):
        if number > _MOST_ROWS:
            raise ValueError(f"a sheet cannot have more than {_MOST_ROWS:,} rows")
        yield number, row


def _features(archive: zipfile.ZipFile, part: str) -> dict[str, re.Match[bytes]]:
    found: dict[str, re.Match[bytes]] = {}
    block = b""
    with archive.open(part) as stream:
        while more := stream.read(1 << 20):
            block = block[-1000:] + more
            for name, pattern in _FEATURES.items():
                if name not in found and (match := pattern.search(block)):
                    found[name] = match
    return found


def _note_features(features: dict[str, re.Match[bytes]], notes: list[Note]) -> None:
    if "merged" in features:
        notes.append(
            remark(
                "merged-cells",
                f"The sheet has cells merged across rows, such as "
                f"{features['merged'][1].decode()}. Only the first row of each has the value; if "
                "they hold data, unmerge and fill them, or list the column in data.fill_down.",
                masked=True,
            )
        )
    if "hidden" in features:
        notes.append(
            remark(
                "hidden-rows",
                "The sheet has hidden or filtered rows, which were read like the others.",
                masked=True,
            )
        )


def _rows(sheet: Any, formulas: Iterator[Any], stale: bool, decimal: str | None) -> Iterator[Row]:
    for (number, row), sources in zip(_numbered(sheet.rows), formulas, strict=False):
        texts = ["" if cell.value is None else _text(cell, decimal) for cell in row]
        for position, source in enumerate(sources):
            result = row[position]
            # A formula whose result is "" has no value either, but its type says text.
            unsaved = result.value is None and result.data_type != "str"
            if source.data_type == "f" and (unsaved or (stale and texts[position] == "0")):
                texts[position] = UNCALCULATED
        while texts and not texts[-1]:
            texts.pop()
        yield number, texts


def _text(cell: Any, decimal: str | None) -> str:
    """A cell's full value, with the leading zeros of a format such as 000."""
    text = cell_text(cell.value, decimal)
    if cell.data_type == "n" and text.isdigit() and re.fullmatch("00+", cell.number_format):
        return text.zfill(len(cell.number_format))
    return text
