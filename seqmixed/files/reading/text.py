"""Open a file as text, in whichever encoding it was saved."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from seqmixed.errors import SeqmixedError
from seqmixed.notes import Note, remark

# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_DECODED = re.compile("[^\x00-\x7f\udc80-\udcff]")
_CONTROL = re.compile("[\x00-\x08]")
_SUSPECT = re.compile("[\x00-\x08\udc80-\udcff]")
# Western languages scatter their accents; whole words of such bytes are another script.
_OTHER_SCRIPT = re.compile("[\udc80-\udc9f\udca1-\udcff]{4}|[\udc81\udc8d\udc8f\udc90\udc9d]")
# Two-byte code pages have sequences that are valid UTF-8 by chance, next to some that are not.
_BOTH_IN_A_WORD = re.compile(
    "[\udc80-\udcff][@-~]?[^\x00-\x7f\udc80-\udcff]|[^\x00-\x7f\udc80-\udcff][@-~]?[\udc80-\udcff]"
)
_REMEDY = (
    "Save the file as UTF-8, or name its encoding with encoding= (--encoding), such as cp1252 "
    "(Western), cp1250 (Central European), cp1251 (Cyrillic), gbk, cp932 or cp949."
)


def read_text(path: str | os.PathLike[str], *, limit: int, encoding: str | None = None) -> str:
    """The text of a file of at most ``limit`` bytes, with every line ending in a line feed.

    A byte-order mark settles the encoding. Without one it is ``encoding``, or else UTF-8, UTF-16
    or Windows-1252, whichever fits.
    """
    file = checked_file(path, limit)
    with reading(file):
        try:
            found = find_encoding(file, encoding, [])
        except SeqmixedError as error:  # --encoding applies to tables alone
            raise SeqmixedError(str(error).replace(_REMEDY, "Save the file as UTF-8.")) from None
        return file.read_text(found).lstrip("\ufeff")


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """Explain the operating system's refusal to read ``file``."""
    try:
        yield
    except OSError as error:
        raise SeqmixedError(
            f"Cannot read {file}: {error.strerror or error}. Check the name and its permissions, "
            "and close the file in other programs."
        ) from None


def as_path(path: Any) -> Path:
    """``path``, if it is the name of a file."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise SeqmixedError(f"path must be the name of a file, not {path!r:.60}.")
    return Path(os.path.expanduser(path))


def checked_file(path: Any, limit: int) -> Path:
    """``path``, if it is an ordinary file of at most ``limit`` bytes."""
    file = as_path(path)
    with reading(file):
        if not file.exists():
            raise SeqmixedError(f"There is no file {file}. Check its name and folder.")
        if not file.is_file():
            kind = "a folder" if file.is_dir() else "a pipe or device"
            raise SeqmixedError(f"{file} is {kind}. Give the name of a saved file.")
        size = file.stat().st_size
    if size > limit:
        raise SeqmixedError(
            f"{file} is too large: {size:,} bytes, and the limit is {limit:,}. Check that it is "
            "the right file, and keep only what the analysis needs."
        )
    return file


def check_encoding(encoding: Any) -> str:
    """Python's own name for a text encoding."""
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise SeqmixedError(f"There is no encoding {encoding!r}. {_REMEDY}") from None
    return codecs.lookup(encoding).name


def find_encoding(file: Path, encoding: str | None, notes: list[Note]) -> str:
    """An encoding in which the whole file is text. A guess is added to ``notes``."""
    given = None if encoding is None else check_encoding(encoding)
    with file.open("rb") as stream:
        start = stream.read(4096)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    stated = marked or given or _unmarked_utf16(start)
    name = stated or "utf-8"
    try:
        if not _first(file, name, _SUSPECT):
            return name
        control = _first(file, name, _CONTROL)
        undecoded = _first(file, name, _UNDECODED)
    except UnicodeError:
        raise SeqmixedError(f"{file} is cut short, or is not {name} text. {_REMEDY}") from None
    if control:
        raise SeqmixedError(
            f"{file} is not plain text: it has binary characters on {control}. Remove them, or "
            "export the file again as text."
        )
    if stated or _first(file, name, _OTHER_SCRIPT):
        tried = name.removesuffix("-sig") if stated else "UTF-8 or Windows-1252"
        raise SeqmixedError(f"{file} is not {tried} text: see {undecoded}. {_REMEDY}")
    if _first(file, name, _BOTH_IN_A_WORD):
        raise SeqmixedError(f"{file} is not UTF-8 text: see {undecoded}. {_REMEDY}")
    if decoded := _first(file, name, _DECODED):
        raise SeqmixedError(
            f"{file} is UTF-8 on {decoded} but in another encoding on {undecoded}. {_REMEDY}"
        )
    notes.append(
        remark(
            "encoding-guessed",
            f"The file is not UTF-8 and was read as Windows-1252: see "
            f"{_first(file, 'cp1252', _DECODED)}. If that looks wrong, give encoding= "
            "(--encoding).",
            masked="The file is not UTF-8 and was read as Windows-1252.",
        )
    )
    return "cp1252"


def _unmarked_utf16(start: bytes) -> str | None:
    """In UTF-16, every second byte of Latin text is zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if 4 * max(even, odd) > len(start) and 10 * min(even, odd) < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _first(file: Path, encoding: str, pattern: re.Pattern[str]) -> str | None:
    """The line on which ``pattern`` first occurs, with the text around it."""
    line = 1
    with file.open(encoding=encoding, errors="surrogateescape") as stream:
        while block := stream.read(1 << 20):
            if found := pattern.search(block):
                at = found.start()
                line += block.count("\n", 0, at)
                before = block[max(at - 15, 0) : at].rpartition("\n")[2]
                around = _UNDECODED.sub("?", before + block[at : at + 15].partition("\n")[0])
                return f"line {line} ({around!r})"
            line += block.count("\n")
    return None
