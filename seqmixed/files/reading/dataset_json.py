"""Read CDISC Dataset-JSON, versions 1.0 and 1.1, and the form with a row on each line (NDJSON)."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.files.reading.cells import Cells, cell_text
from seqmixed.files.reading.convert import convert
from seqmixed.files.reading.grid import Columns, check_size
from seqmixed.files.reading.options import Options, parsing
from seqmixed.files.reading.packages import formatted
from seqmixed.files.reading.typed import settle
from seqmixed.result import Array, count

_OPENING = re.compile(r'[\s\ufeff]*(\[\s*)?\{\s*["}]')
_SPACE = re.compile(r"[\s\ufeff]*")
_BLOCK = 1 << 20  # characters read at a time
_BATCH = 500  # rows held with all their columns
_NUMERIC = ("integer", "float", "double", "decimal")


def is_json(file: Path, encoding: str) -> bool:
    """Whether a text file starts as JSON objects do, or as Dataset-JSON under stray lines."""
    with file.open(encoding=encoding) as stream:
        start = stream.read(4096)
    return bool(_OPENING.match(start) or re.search(r'"datasetJSONVersion"\s*:', start))


class _Scanner:
    """JSON values one at a time, so that a large file is never held whole."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._decode = stream, json.JSONDecoder().raw_decode
        self._text, self._at, self._lines = "", 0, 0

    def _extend(self) -> bool:
        more = self._stream.read(max(_BLOCK, len(self._text) - self._at))
        if more:
            self._lines += self._text.count("\n", 0, self._at)
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)

    def _fault(self, what: str, at: int) -> ValueError:
        line = self._lines + self._text.count("\n", 0, at) + 1
        return ValueError(f"{what} on line {line}")

    def peek(self) -> str:
        """The next character that is no space, or "" at the end."""
        while True:
            spaces = _SPACE.match(self._text, self._at)
            self._at = spaces.end() if spaces else self._at
            if self._at < len(self._text) or not self._extend():
                return self._text[self._at : self._at + 1]

    def take(self, marks: str) -> str:
        """Pass the next character, which must be one of ``marks``."""
        found = self.peek()
        if not found or found not in marks:
            raise self._fault(f"{' or '.join(marks)} is missing", self._at)
        self._at += 1
        return found

    def value(self) -> Any:
        """The next whole value."""
        self.peek()
        while True:
            try:
                value, end = self._decode(self._text, self._at)
            except json.JSONDecodeError as error:
                if self._extend():
                    continue
                raise self._fault(error.msg.removesuffix(" at"), error.pos) from None
            # A number at the end of the block may go on in the next.
            if end < len(self._text) or not self._extend():
                self._at = end
                return value

    def members(self, opening: str, closing: str) -> Iterator[None]:
        """Stop before each member of a list or an object."""
        self.take(opening)
        if self.peek() == closing:
            self.take(closing)
            return
        yield
        while self.take("," + closing) == ",":
            yield


def _rows(file: Path, encoding: str, about: dict[str, Any]) -> Iterator[Any]:
    """The rows of either form. ``about`` gains the other attributes as they are passed."""
    with file.open(encoding=encoding) as stream:
        scanner = _Scanner(stream)
        if scanner.peek() == "[":
            return
        for _ in scanner.members("{", "}"):
            key = scanner.value()
            scanner.take(":")
            if key != "rows":
                about[key] = scanner.value()
                continue
            for _ in scanner.members("[", "]"):
                yield scanner.value()
        yield from _rows_of_version_1_0(about)
        while scanner.peek():
            yield scanner.value()


def _rows_of_version_1_0(about: dict[str, Any]) -> list[Any]:
    """That version nests the data set, and has other names for its parts."""
    holder = about.pop("clinicalData", None) or about.pop("referenceData", None)
    if not holder:
        return []
    if len(holder["itemGroupData"]) != 1:
        raise ValueError(f"it holds {len(holder['itemGroupData'])} data sets, not one")
    (group,) = holder["itemGroupData"].values()
    about["columns"] = [item | {"dataType": item.get("type")} for item in group["items"]]
    about["records"] = group.get("records")
    return group.get("itemData", [])


def read_dataset_json(file: Path, encoding: str, options: Options) -> Columns:
    """The data set, with the types that its ``columns`` declare."""
    about: dict[str, Any] = {}
    with parsing(file, "Dataset-JSON"):
        for _ in _rows(file, encoding, about):  # the columns may be listed after the rows
            if "columns" in about:
                break
        described = about.get("columns")
        if not isinstance(described, list) or not all(isinstance(c, dict) for c in described):
            raise SeqmixedError(
                f"{file} is JSON, but not CDISC Dataset-JSON: it does not describe its columns. "
                "Save the table as CSV or Dataset-JSON."
            )
        names = [str(column["name"]).strip() for column in described]
        chosen = set(options.choose(names))
        gathered = {at: _Gathered() for at, name in enumerate(names) if name in chosen}
        size = _gather(_rows(file, encoding, about), gathered, len(names), file)
    if about.get("records") not in (None, size, str(size)):
        raise SeqmixedError(
            f"{file} states {about['records']!r:.20} records and holds {size:,}. It may be cut "
            "short or edited. Export it again."
        )
    return [
        (names[at], _typed(names[at], described[at], *gathered.pop(at).finish(), options))
        for at in list(gathered)
    ]


class _Gathered:
    """A column as its distinct values, and each row's index into them."""

    def __init__(self) -> None:
        self._index: dict[Any, int] = {}
        self._codes = [np.empty(0, np.int32)]

    def add(self, values: Iterable[Any]) -> None:
        """Append some rows."""
        index = self._index
        self._codes.append(np.array([index.setdefault(v, len(index)) for v in values], np.int32))

    def finish(self) -> tuple[list[Any], Array]:
        """The distinct values, and the indices."""
        return list(self._index), np.concatenate(self._codes)


def _gather(rows: Iterator[Any], gathered: dict[int, _Gathered], width: int, file: Path) -> int:
    size = 0
    while batch := list(islice(rows, _BATCH)):
        for number, row in enumerate(batch, size + 1):
            if not isinstance(row, list) or len(row) != width:
                raise SeqmixedError(
                    f"Row {number} of {file} is not a list of {count(width, 'value')}, one for "
                    f"each column: {row!r:.80}. Export the file again."
                )
        size += len(batch)
        check_size(str(file), size, len(gathered))
        for at, column in gathered.items():
            column.add(row[at] for row in batch)
    return size


def _typed(
    name: str, about: dict[str, Any], values: list[Any], codes: Array, options: Options
) -> Any:
    kind = str(about.get("dataType")).lower()
    if kind in _NUMERIC and all(map(_is_plain_number, values)):
        whole = kind == "integer" and all(type(value) is int for value in values)
        column = pd.Series(np.array(values, np.int64 if whole else float)[codes])
        # Version 1.0 keeps dates as SAS does: a number, and a format.
        display = str(about.get("displayFormat") or "")
        shown = formatted(name, column, display if display[:1].isalpha() else "", options)
        return settle(name, shown, options)
    texts = [cell_text(value, options.decimal) for value in values]
    if kind == "decimal" and options.decimal == ",":  # such numbers are text, with a point
        texts = [text.replace(".", ",") for text in texts]
    cells = Cells.of(name, texts, np.arange(1, len(codes) + 1), "row", codes)
    return convert(cells, options, ".", declared_text=kind == "string")


def _is_plain_number(value: Any) -> bool:
    return value is None or type(value) is float or (type(value) is int and abs(value) < 2**53)
