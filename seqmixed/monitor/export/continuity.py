"""Read a later export as the earlier ones were read, so that a subject stays the same subject."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.columns import (
    MISSING_MARKS,
    as_labels,
    as_numbers,
    fold,
    id_key,
    looks_numeric,
    whole_text,
)
from seqmixed.model.frame import Roles
from seqmixed.monitor.export.rows import Rows
from seqmixed.notes import remark, warning
from seqmixed.result import count


def match_ids(rows: Rows, subject: str, known: set[str]) -> None:
    """Spell ids as the earlier looks did, where they differ only as 7, 7.0 and 007 do."""
    ids = as_labels(rows.column(subject), natural=False)
    now = set(ids.categories)
    by_whole = {whole_text(text): text for text in sorted(known)}
    spelling = {
        text: by_whole[whole_text(text)]
        for text in sorted(now - known)
        if whole_text(text) in by_whole
    }
    lost = known - now - set(spelling.values())
    spelling |= _without_zeros(subject, lost, now - known - spelling.keys())
    if spelling:
        texts = [spelling.get(text, text) for text in ids.categories]
        rows.put(subject, pd.Categorical(np.array([*texts, np.nan], object)[ids.codes]))
        written, earlier = next(iter(spelling.items()))
        text = f"{count(len(spelling), 'id')} matched to another spelling at the earlier looks"
        example = f"{text}, as {written!r} to {earlier!r}."
        rows.notes.append(remark("ids-matched", example, masked=f"{text}."))


def _without_zeros(subject: str, lost: set[str], new: set[str]) -> dict[str, str]:
    """The ``new`` ids that are ``lost`` ones but for leading zeros, each with the lost one."""
    before, after = defaultdict(list), defaultdict(list)
    for text in sorted(lost):
        before[id_key(text)].append(text)
    for text in sorted(new) if lost else ():
        after[id_key(text)].append(text)
    spelling: dict[str, str] = {}
    for key in sorted(before.keys() & after.keys()):
        if any(len(set(map(whole_text, texts[key]))) > 1 for texts in (before, after)):
            raise SeqmixedError(
                f"Column {subject!r} had {listing(map(repr, before[key]))} at earlier looks and "
                f"now has {listing(map(repr, after[key]))}, so leading zeros were lost or added "
                "and the subjects cannot be matched. Export the ids as text, as they were."
            )
        spelling |= dict.fromkeys(after[key], before[key][0])
    return spelling


def spell_arms(rows: Rows, arm: str, planned: Sequence[str]) -> None:
    """Read the arms 0.0 and 1.0 as 0 and 1, if ``planned`` has one of them so."""
    column = rows.column(arm)
    if column.dtype.kind in "iufb" or not any(str(name).isdigit() for name in planned):
        return
    arms = as_labels(column)
    whole = [whole_text(text) for text in arms.categories]
    if any(name in whole and name not in arms.categories for name in planned):
        texts = np.array([*whole, np.nan], object)[arms.codes]
        rows.put(arm, pd.Categorical(texts, list(dict.fromkeys(whole))))


def _declared(rows: Rows, names: Iterable[str]) -> list[str]:
    present = filter(rows.has, names)
    return [name for name in present if isinstance(rows.column(name).dtype, pd.CategoricalDtype)]


def keep_numeric(rows: Rows, roles: Roles, first: pd.DataFrame) -> None:
    """Version 0.1.0 took a file's text codes for numbers. A trial that began so goes on so."""
    for name in _declared(rows, roles.covariates):
        text = rows.column(name).astype(object)
        if name in first and first[name].dtype.kind in "iuf" and looks_numeric(text):
            rows.put(name, as_numbers(text))
            said = f"column {name!r} is text in the file, but counts as a number, as at look 1."
            masked = "a column of text codes counts as a number, as at look 1."
            rows.notes.append(warning("codes-as-numbers", said, masked=masked))


def blank_marks(rows: Rows, roles: Roles) -> None:
    """Version 0.1.0 took NA for missing even where a file declares it to be text."""
    for name in _declared(rows, roles.predictors):
        column = rows.column(name)
        marks = [level for level in column.cat.categories if str(level).strip() in MISSING_MARKS]
        rows.put(name, column.cat.remove_categories(marks))


def spell_visits(rows: Rows, name: str, before: Sequence[str]) -> None:
    """Write the visits' labels as the last look did, where only case or spaces differ."""
    column, spelling = rows.column(name), {fold(visit): visit for visit in before}
    if not spelling:
        return
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    written = column.cat.categories if declared else column.dropna().unique()
    changes = {own: spelling[fold(own)] for own in written if spelling.get(fold(own), own) != own}
    if not changes:
        return
    spelt = column.astype(object).map(lambda own: changes.get(own, own))
    order = list(dict.fromkeys(changes.get(own, own) for own in written))
    rows.put(name, pd.Categorical(spelt, order, column.cat.ordered) if declared else spelt)
    text = f"The visits {listing(map(repr, changes), 8)} are read as the last look wrote them."
    rows.notes.append(
        remark("visits-respelt", text, masked="Visits are spelt as at the last look.")
    )
