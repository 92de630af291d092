"""Find one column of a user's frame and read it as numbers or as labels."""

import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing, suggest
from seqmixed.notes import Note, remark
from seqmixed.result import Array

MISSING_MARKS = ("", "NA", ".", "N/A", "#N/A")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)

_WHOLE = re.compile(r"(-?\d+)\.0+")
# A hyphen that follows a letter is a separator, as in "week-4", and not a sign.
_NUMBERED = re.compile(r"(\D*?)((?:(?<![^\W_])[-\u2212])?\d+(?:\.\d+|,\d\d?)?)(\D*)", re.ASCII)
_UNITS = {
    "minutes": "min|minute",
    "hours": "h|hr|hour",
    "days": "d|day|studyday",
    "weeks": "w|wk|week",
    "months": "m|mo|month",
    "years": "y|yr|year",
}


def label(value: Any) -> str:
    """An arm, subject or level as text: 7, 7.0 and " 7" are all "7", but "007" is not."""
    if type(value) is int:
        return str(value)
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return unicodedata.normalize("NFC", str(value)).strip()


def fold(value: Any) -> str:
    """A name without regard to case and spaces, or to a whole number's ".0"."""
    return whole_text("".join(unicodedata.normalize("NFKC", label(value)).casefold().split()))


def whole_text(text: str) -> str:
    """The text "7.0" as "7", which it was before it passed through a column of floats."""
    found = _WHOLE.fullmatch(text) if "." in text else None
    return found[1] if found else text


def id_key(text: str) -> str:
    """What an id comes to if it is ever read as a number: "7" for "007" and for "7.0"."""
    if "/" in text:  # an id within its arm or site
        return "/".join(map(id_key, text.split("/")))
    text = whole_text(text)
    return text.lstrip("0").zfill(1) if text.isdigit() else text


def split_number(text: str) -> tuple[str, float] | None:
    """Text with one number in it as its pattern and that number: ("day{}", 7.0) for "Day 7"."""
    found = _NUMBERED.fullmatch(text)
    if not found:
        return None
    number = float(found[2].replace(",", ".").replace("\u2212", "-"))
    after = re.sub(r"(?<=[a-z]{2})s$", "", fold(found[3]))  # "1 week", "2 weeks"
    return f"{fold(found[1])}{{}}{after}", number


def match(what: str, name: Any, known: Iterable[str]) -> str:
    """The one of ``known`` that ``name`` means, without regard to case and spaces."""
    known = list(known)
    same = [item for item in known if item == name] or [k for k in known if fold(k) == fold(name)]
    if not same:
        raise SeqmixedError(f"There is no {what} {label(name)!r}. {suggest(name, known)}")
    return same[0]


def first_rows(data: pd.DataFrame | pd.Series, where: Array) -> str:
    """The first rows at which ``where`` holds, by the frame's own index."""
    rows = data.index[where].unique()
    return f"{data.index.name or 'row'}{'s' if len(rows) > 1 else ''} {listing(rows)}"


def matching_columns(data: pd.DataFrame, name: str) -> list[int]:
    """Positions of the columns with exactly this name or, failing that, in another case."""
    exact = [i for i, column in enumerate(data.columns.tolist()) if str(column) == name]
    return exact or [i for i, column in enumerate(data.columns) if fold(column) == fold(name)]


def check_frame(data: Any) -> None:
    """Refuse anything but a data frame."""
    if not isinstance(data, pd.DataFrame):
        raise SeqmixedError(
            f"The data must be a pandas DataFrame, not {type(data).__name__}. "
            "seqmixed.read_table reads one from a file."
        )


def all_names(data: pd.DataFrame) -> list[Any]:
    """The frame's columns, and those of its file that were not read."""
    return [*data.columns, *data.attrs.get("unread", ())]


def find_column(data: Any, name: str) -> pd.Series:
    """The column that ``name`` means."""
    check_frame(data)
    found = matching_columns(data, name)
    if len(found) > 1:
        same = listing(repr(data.columns[i]) for i in found)
        raise SeqmixedError(f"The name {name!r} fits more than one column: {same}. Rename one.")
    if not found:
        raise SeqmixedError(f"The data have no column {name!r}. {suggest(name, all_names(data))}")
    column = data[data.columns[found[0]]] if data.columns.is_unique else data.iloc[:, found[0]]
    column.attrs = data.attrs  # pandas 2 caches columns, with the attrs that they had at first
    return column


def _distinct(column: pd.Series, marks: tuple[str, ...] = MISSING_MARKS) -> tuple[Array, list[Any]]:
    """Codes (-1 where missing) and the values they stand for, in a categorical's own order."""
    try:
        codes, found = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    except TypeError:
        raise SeqmixedError(f"Column {column.name!r} must hold plain numbers or text.") from None
    values = found.tolist()
    absent = np.array([isinstance(v, str) and v.strip() in marks for v in values] + [True])
    renumbered = np.where(absent, -1, np.cumsum(~absent) - 1)
    return renumbered[codes], [v for v, gone in zip(values, absent, strict=False) if not gone]


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or bool(_NUMBER.fullmatch(str(value).strip()))


def looks_numeric(column: pd.Series) -> bool:
    """Whether a covariate is meant as numbers: most of it is, and not codes such as "007"."""
    if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_bool_dtype(column):
        return False
    if column.dtype.kind in "iufmM":
        return True
    codes, values = _distinct(column)
    if any(isinstance(v, bool) or re.fullmatch(r"0\d+", str(v).strip()) for v in values):
        return False
    # A decimal comma or a censored value still shows that numbers were meant.
    numeric = [_is_number(str(v).lstrip("<>=≤≥ ").replace(",", ".")) for v in values]
    return bool(2 * np.array([*numeric, False])[codes].sum() >= (codes >= 0).sum())


def as_numbers(column: pd.Series, remedy: str = "") -> Array:
    """Finite floats, with NaN where a value is missing. ``remedy`` extends the error for text."""
    if column.dtype.kind in "mMc":
        raise SeqmixedError(
            f"Column {column.name!r} holds {column.dtype} values, and the model needs plain "
            "numbers. For dates, give the time since each subject's entry, in days for instance."
        )
    if column.dtype.kind in "iufb":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, distinct = _distinct(column)
        text = np.array([not _is_number(value) for value in distinct] + [False])
        if text.any():
            examples = listing((repr(distinct[i]) for i in np.flatnonzero(text)), 3)
            raise SeqmixedError(
                f"Column {column.name!r} has text among its numbers: {examples}, in "
                f"{first_rows(column, text[codes])}. Replace each by a number or leave it "
                f"empty{remedy}."
            )
        values = np.array([*map(float, distinct), np.nan])[codes]
    if np.isinf(values).any():
        raise SeqmixedError(
            f"Column {column.name!r} is infinite in {first_rows(column, np.isinf(values))}. "
            "Correct those values or leave them empty."
        )
    return values + 0.0  # a copy, in which -0.0 is 0.0


def as_times(column: pd.Series) -> tuple[Array, list[Note]]:
    """Times as numbers. Labels in one unit, such as "Week 4", give theirs, with a note."""
    if column.dtype.kind in "iufbmMc":
        return as_numbers(column), []
    codes, distinct = _distinct(column)
    parts = [split_number(label(value)) for value in distinct]
    units = {part and unit_of(part[0]) for part in parts}
    if len(units) != 1 or None in units:
        return as_numbers(column, ", or give each visit's time in the plan, as data.times"), []
    numbers = [part[1] for part in parts if part]
    text = f"Column {column.name!r} was read as {min(map(str, units))}"
    note = remark("time-from-labels", f"{text}: {distinct[-1]!r} is {numbers[-1]:g}.")
    return np.array([*numbers, np.nan])[codes] + 0.0, [note]


def unit_of(pattern: str) -> str | None:
    """The unit of time in a pattern such as "wk{}", if that is all it has."""
    word = pattern.replace("{}", "").strip("_.-")
    return next(
        (unit for unit, words in _UNITS.items() if re.fullmatch(f"({words})s?", word)), None
    )


def _natural(text: str) -> tuple[Any, ...]:
    """A key that sorts numbers by value, and "dose 5" before "dose 10"."""
    if _is_number(text):
        return 0, float(text), text
    return 1, re.sub(r"\d+", lambda digits: digits[0].zfill(20), text.casefold()), text


def as_labels(column: pd.Series, *, natural: bool = True) -> pd.Categorical:
    """Text labels, in a categorical's own order or else sorted.

    Without ``natural`` they are always sorted as plain text, which is quicker. A categorical
    declares its labels, so there only a blank is missing, and not a mark such as "NA".
    """
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    return _labels(column, natural, ("",) if declared else MISSING_MARKS)


def as_written(column: pd.Series) -> pd.Categorical:
    """Text labels, among which only a blank is missing."""
    return _labels(column, True, ("",))


def _labels(column: pd.Series, natural: bool, marks: tuple[str, ...]) -> pd.Categorical:
    codes, distinct = _distinct(column, marks)
    texts = [label(value) for value in distinct]
    levels = list(dict.fromkeys(texts))
    if not natural or not isinstance(column.dtype, pd.CategoricalDtype):
        levels.sort(key=_natural if natural else None)
    place = {level: code for code, level in enumerate(levels)}
    recoded = np.array([*(place[text] for text in texts), -1])[codes]
    return pd.Categorical.from_codes(recoded, pd.Index(levels, dtype=object), validate=False)
