"""Split a text file into rows of fields."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from seqmixed.errors import SeqmixedError
from seqmixed.files.reading.grid import Columns, Source, read_grid
from seqmixed.files.reading.layout import Row
from seqmixed.files.reading.numerals import is_number
from seqmixed.files.reading.options import Options

_DELIMITERS = "\t;|,"
_SEP_LINE = re.compile(r'"?sep=([^"\n])"?[\t;|, ]*\n?', re.IGNORECASE)
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|html|table)", re.IGNORECASE)
_WORDS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


def check_delimiter(delimiter: Any) -> str:
    """The one character that ``delimiter`` is or names."""
    mark = _WORDS.get(delimiter.lower(), delimiter) if isinstance(delimiter, str) else ""
    if len(mark) != 1 or mark in '"\r\n\0' or mark.isalnum():
        raise SeqmixedError(
            f"delimiter must be one character such as ',' or ';', or 'tab', not {delimiter!r}."
        )
    return mark


def read_delimited(file: Path, encoding: str, options: Options) -> Columns:
    """The table in a CSV, TSV or similar file."""
    with file.open(encoding=encoding) as stream:
        head = [stream.readline().lstrip("\ufeff"), *islice(stream, 200)]
        if _MARKUP.match(head[0]):
            raise SeqmixedError(f"{file} is a web page or XML. Save the table as CSV or xlsx.")
        delimiter = options.delimiter
        if declared := _SEP_LINE.fullmatch(head[0]):
            delimiter = delimiter or check_delimiter(declared[1])
            head[0] = "\n"
        delimiter = delimiter or _find_delimiter([line for line in head if line.strip()])
        # Unless quoted, a field too many in a comma file may be half of a decimal number.
        row_names = delimiter != "," or all(line.startswith('"') for line in head[-2:])
        rows = _rows(chain(head, stream), delimiter, file)
        return read_grid(rows, Source(str(file), delimiter, row_names), options)


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    try:
        return list(csv.reader(_tidy(lines, delimiter), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter that leaves the largest share of fields free of the other candidates."""

    def share(delimiter: str) -> float:
        rows = _split(lines, delimiter)
        fields = [field for row in rows if len(row) > 1 for field in row]
        others = re.compile(f"[{_DELIMITERS.replace(delimiter, '')}]")
        whole = sum(not others.search(field) or is_number(field.strip()) for field in fields)
        return whole / max(sum(map(len, rows)), 1)

    best = max(_DELIMITERS, key=share)
    if share(best):
        return best
    rows = _split(lines, " ")
    if rows and min(map(len, rows)) > 1 and any(map(is_number, rows[-1])):
        return " "
    return ","


def _tidy(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    """Lines without the stray spaces that would be taken for fields or for broken quoting."""
    if delimiter == " ":
        return (line.strip() + "\n" for line in lines)
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    return (padding.sub('"', line) if '" ' in line else line for line in lines)


def _rows(lines: Iterable[str], delimiter: str, file: Path) -> Iterator[Row]:
    reader = csv.reader(
        _tidy(lines, delimiter), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    line = 1
    try:
        for fields in reader:
            if reader.line_num > line and _swallows_rows(fields, delimiter):
                raise csv.Error(f"the quoted text runs on to line {reader.line_num}")
            yield line, fields
            line = reader.line_num + 1
    except csv.Error as error:
        raise SeqmixedError(
            f"Line {line} of {file} has a stray quotation mark or an overlong field ({error}). "
            'Remove the mark, or put the whole value in quotes and double the marks in it (""). '
            f"If the fields are not separated by {delimiter!r}, give delimiter= (--delimiter)."
        ) from None


def _swallows_rows(fields: list[str], delimiter: str) -> bool:
    """Two stray quotes in one column make one valid field of the rows between them."""
    return len(fields) > 1 and any(
        "\n" in field
        and field.count(delimiter) == field.count("\n") * (len(fields) - 1)
        and any(
            is_number(piece.strip()) for piece in field.replace("\n", delimiter).split(delimiter)
        )
        for field in fields
    )
