"""Who each row belongs to, and what is known of a subject once: ids, filling and joining."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing, suggest
from seqmixed.model.columns import as_labels, first_rows, fold, id_key, whole_text
from seqmixed.monitor.export.rows import Rows
from seqmixed.monitor.export.values import is_blank
from seqmixed.notes import Note, remark, warning
from seqmixed.result import Array, count


def _keyed(column: pd.Series, key: Any) -> tuple[Array, list[str]]:
    """Codes (-1 where missing) that are equal where ``key`` is, and the keys they stand for."""
    labels = as_labels(column, natural=False)
    codes, keys = pd.factorize(np.array([key(text) for text in labels.categories], object))
    return np.append(codes, -1)[labels.codes], list(keys)


def subject_codes(column: pd.Series) -> Array:
    """A number for each subject, and -1 where the id is missing."""
    return _keyed(column, whole_text)[0]


def fill_down(rows: Rows, name: str, subject: str | None) -> None:
    """Give each blank the value above it, as a merged cell or a block of rows means."""
    column = rows.column(name)
    source = np.maximum.accumulate(np.where(is_blank(column), -1, np.arange(len(column))))
    if subject and rows.has(subject) and fold(name) != fold(subject):
        _note_borrowed(rows, name, rows.column(subject), source)
    _copy_values(rows, name, source, "from the row above")


def _note_borrowed(rows: Rows, name: str, ids: pd.Series, source: Array) -> None:
    """If most subjects have a value of their own, one without it is in no block: it is missing."""
    who = subject_codes(ids)
    run = np.cumsum(np.diff(who, prepend=-2) != 0)  # equal along a subject's adjacent rows
    written = source == np.arange(len(source))
    owners = np.unique(run[written & (who >= 0)])
    borrowed = (source >= 0) & (who >= 0) & (run[source] != run)
    if 0 < len(np.unique(run[borrowed])) < len(owners) / 2:
        text = (
            f"most subjects have their own {name!r}, but data.fill_down gave that of the subject "
            f"above to {listing(map(repr, map(str, ids[borrowed].unique())))}. Check that it is "
            "theirs; data.fill never takes another subject's value."
        )
        masked = "data.fill_down gave some subjects the value of the subject above."
        rows.notes.append(warning("filled-across", text, masked=masked))


def _copy_values(rows: Rows, name: str, source: Array, how: str) -> None:
    """Replace each value by that in the row ``source``, where that is not -1."""
    own = np.arange(len(source))
    source = np.where(source < 0, own, source)
    if filled := int((source != own).sum()):
        rows.put(name, rows.column(name).array.take(source))
        text = f"{count(filled, 'blank')} in {name!r} filled {how}."
        rows.notes.append(remark("filled", text, masked=f"{count(filled, 'blank')} filled {how}."))


def number_rows(rows: Rows, subject: str, groups: Sequence[str]) -> None:
    """Ids for a wide sheet that has none: each row's number within its group."""
    keys = [_keyed(rows.column(name), fold)[0] for name in groups]
    rows.put(subject, pd.Series(keys[0]).groupby(keys).cumcount().to_numpy() + 1)
    text = (
        f"The sheet has no column {subject!r}, so its rows are numbered within {listing(groups)}. "
        "Keep them in the same order at every look."
    )
    rows.notes.append(remark("ids-numbered", text))


def qualify_ids(rows: Rows, subject: str, groups: Sequence[str]) -> None:
    """Make ids that start again in each group unique, as in "control/7"."""
    parts = [_keyed(rows.column(name), fold) for name in groups]
    parts.append(_keyed(rows.column(subject), whole_text))
    codes = np.column_stack([part for part, _ in parts])
    known = (codes >= 0).all(axis=1)
    if (ungrouped := ~known & (codes[:, -1] >= 0)).any():
        raise SeqmixedError(
            f"Ids start again in each {listing(groups)}, which is blank in "
            f"{first_rows(rows.frame, ungrouped)}. Fill it in; if it is written only on the first "
            "row of a block, list it in data.fill_down."
        )
    distinct, which = np.unique(codes[known], axis=0, return_inverse=True)
    texts = [
        "/".join(keys[code] for code, (_, keys) in zip(row, parts, strict=True))
        for row in distinct.tolist()
    ]
    ids = np.full(len(codes), np.nan, object)
    ids[known] = np.array(texts, object)[which.ravel()]
    rows.put(subject, ids)


def fill(rows: Rows, name: str, subject: str, chosen: Array, spare: Sequence[Array]) -> None:
    """Give the blanks among the ``chosen`` rows their subject's one value.

    A subject with no value in those rows takes it from the first set of ``spare`` rows that has
    one, such as an enrolment form that is not analysed.
    """
    who, values = subject_codes(rows.column(subject)), _keyed(rows.column(name), fold)[0]
    source = np.full(len(who), -1)
    for donors in (chosen, *spare):
        wanting = chosen & (values < 0) & (who >= 0) & (source < 0)
        giving = np.flatnonzero(donors & (values >= 0) & np.isin(who, who[wanting]))
        donor = np.full(who.max(initial=0) + 1, -1)
        donor[who[giving]] = giving
        if (clash := giving[values[giving] != values[donor[who[giving]]]]).size:
            first, second = rows.column(name).iloc[[clash[0], donor[who[clash[0]]]]].tolist()
            raise SeqmixedError(
                f"Column {name!r} cannot be filled for subject "
                f"{str(rows.column(subject).iloc[clash[0]])!r}, who has both {first!r} and "
                f"{second!r}. Correct one. If ids start again in each arm, use data.fill_down and "
                "data.ids_within."
            )
        source[wanting] = donor[who[wanting]]
    _copy_values(rows, name, source, "within subjects")


def join(rows: Rows, subjects: Rows, subject: str, wanted: Sequence[str]) -> None:
    """Add the ``wanted`` columns that a table with one row for each subject has."""
    if not subjects.has(subject):
        raise SeqmixedError(
            f"The file of subjects has no column {subject!r}. "
            f"{suggest(subject, subjects.frame.columns)}"
        )
    source = _rows_of_subjects(rows.column(subject), subjects.column(subject))
    added = []
    for name in wanted:
        if fold(name) == fold(subject) or not subjects.has(name):
            continue
        theirs = pd.Series(subjects.column(name).array.take(source, allow_fill=True))
        if rows.has(name):
            _check_agree(rows, name, subject, theirs)
        if not rows.has(name) or is_blank(rows.column(name))[~is_blank(theirs)].any():
            rows.put(name, _completed(rows, name, theirs))
            added.append(repr(name))
    rows.notes += [
        Note(f"In the file of subjects: {note}", note.kind, note.severity, note.masked)
        for note in subjects.notes
    ]
    found = f"{len(np.unique(source[source >= 0])):,} of the {len(subjects.frame):,} subjects"
    text = f"{found} in the file of subjects were joined, for {listing(added, 20)}."
    if not added:
        text = (
            f"{found} in the file of subjects are in the export, which needs nothing from that "
            "file. The two agree wherever both have a column that the plan uses."
        )
    rows.notes.append(remark("joined", text))


def _completed(rows: Rows, name: str, theirs: pd.Series) -> pd.Series:
    """Their values, and the export's own where only it has one."""
    if not rows.has(name):
        return theirs
    own = rows.column(name).reset_index(drop=True)
    only_own = is_blank(theirs) & ~is_blank(own)
    return theirs.astype(object).mask(only_own, own.astype(object)) if only_own.any() else theirs


def _rows_of_subjects(ids: pd.Series, listed: pd.Series) -> Array:
    """For each of ``ids``, its position in ``listed``; -1 only where the id is missing."""
    codes, keys = _keyed(listed, whole_text)
    if repeated := [repr(keys[code]) for code in np.flatnonzero(np.bincount(codes + 1)[1:] > 1)]:
        raise SeqmixedError(
            f"The file of subjects has more than one row for {listing(repeated)}. It must have one "
            "row for each subject; check that the two files were not swapped."
        )
    position = {keys[code]: row for row, code in enumerate(codes.tolist()) if code >= 0}
    own_codes, own = _keyed(ids, whole_text)
    # One of the files may have lost its leading zeros.
    loose = {id_key(key): row for key, row in position.items()}
    if len(loose) < len(position) or len(set(map(id_key, own))) < len(own):
        loose = {}
    found = [position.get(key, loose.get(id_key(key), -1)) for key in own]
    if absent := [repr(key) for key, row in zip(own, found, strict=True) if row < 0]:
        raise SeqmixedError(
            f"The file of subjects lacks {count(len(absent), 'subject')} of the export: "
            f"{listing(absent)}. Its ids are {listing(map(repr, keys), 3) or 'blank'}. Give the "
            "file that was made with this export."
        )
    return np.array([*found, -1])[own_codes]


def _check_agree(rows: Rows, name: str, subject: str, theirs: pd.Series) -> None:
    own = rows.column(name)
    both = pd.concat([own.astype(object), theirs.astype(object)], ignore_index=True)
    first, second = _keyed(both, lambda text: id_key(fold(text)))[0].reshape(2, -1)
    differ = (first != second) & (first >= 0) & (second >= 0)
    if own.dtype.kind in "iuf" and theirs.dtype.kind in "iuf":  # formats round differently
        numbers = [column.to_numpy(float, na_value=np.nan) for column in (own, theirs)]
        differ &= ~np.isclose(numbers[0], numbers[1], rtol=1e-6, atol=0)
    if differ.any():
        row = int(differ.argmax())
        raise SeqmixedError(
            f"The two files disagree on {name!r}: subject {str(rows.column(subject).iloc[row])!r} "
            f"has {str(own.iloc[row])!r} in the export and {str(theirs.iloc[row])!r} in the file "
            "of subjects. Give files from the same transfer, or correct one."
        )
