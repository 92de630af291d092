"""Read the column of arms: which arms there are, and how each is spelt."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from seqmixed import limits
from seqmixed.errors import SeqmixedError, listing, suggest
from seqmixed.model.columns import as_labels, first_rows, fold
from seqmixed.notes import Note, remark, warning
from seqmixed.result import Array

_NOT_RANDOMISED = re.compile(r"screen|scrnfail|not(assigned|assgn|random|treated)|unassigned")


def read_arms(
    column: pd.Series, arms: Sequence[str] | None, measured: Array, notes: list[Note]
) -> pd.Categorical:
    """Each row's arm. Labels that differ only in case or spaces are one arm.

    A label that has no ``measured`` row makes no arm, unless it is one of ``arms``.
    """
    labels = as_labels(column)
    spellings: dict[str, list[str]] = {}
    for text in labels.categories:
        spellings.setdefault(fold(text), []).append(text)
    if len(spellings) > limits.ARMS:
        raise SeqmixedError(
            f"Column {column.name!r} has {len(spellings):,} arms; the limit is {limits.ARMS}. "
            "Was a subject id or a measurement given as the arm?"
        )
    rows, outcomes = _counts(labels), _counts(labels[measured])
    active = [key for key, texts in spellings.items() if any(map(outcomes.get, texts))]
    if arms is None:
        # The plan's control stays, as do all if none could be compared, to be found too small.
        control = column.attrs.get("control")
        kept = [key for key in spellings if key in active or key == control or len(active) < 2]
        chosen = {key: max(spellings[key], key=rows.__getitem__) for key in kept}
    else:
        chosen = {fold(arm): arm for arm in arms}
    for key in sorted({*active} - chosen.keys()):
        where = first_rows(column, np.asarray(labels.isin(spellings[key])))
        raise SeqmixedError(
            f"Column {column.name!r} has the unknown arm {spellings[key][0]!r} in {where}. "
            f"{suggest(spellings[key][0], chosen.values())} An arm cannot join after the first "
            "look."
        )
    notes += _spelling_notes(column, spellings, chosen)
    notes += _alike(list(chosen.values()))
    notes += [_no_arm(texts[0], arms) for key, texts in spellings.items() if key not in chosen]
    position = {key: at for at, key in enumerate(chosen)}
    codes = np.array([position.get(fold(text), -1) for text in labels.categories] + [-1])
    return pd.Categorical.from_codes(codes[labels.codes], pd.Index(chosen.values(), dtype=object))


def _counts(labels: pd.Categorical) -> dict[str, int]:
    sizes = np.bincount(labels.codes + 1, minlength=len(labels.categories) + 1)[1:]
    return dict(zip(labels.categories.tolist(), sizes.tolist(), strict=True))


def _spelling_notes(
    column: pd.Series, spellings: dict[str, list[str]], chosen: dict[str, str]
) -> list[Note]:
    written = {key: set(texts) for key, texts in spellings.items() if key in chosen}
    for text in column.unique().tolist():
        if isinstance(text, str) and fold(text) in written:
            written[fold(text)].add(text)
    return [
        remark(
            "arm-spellings",
            f"Arm labels {listing(map(repr, sorted(texts)))} are read as {chosen[key]!r}.",
        )
        for key, texts in written.items()
        if texts != {chosen[key]}
    ]


def _alike(arms: list[str]) -> list[Note]:
    """Arms that differ only by a stray mark of punctuation at an end."""
    bare = [fold(arm).strip(".,;:!?*'") for arm in arms]
    twins = [repr(arm) for arm, key in zip(arms, bare, strict=True) if bare.count(key) > 1]
    if not twins:
        return []
    text = f"{listing(twins)} are taken for different arms. If one is misspelt, correct it."
    return [warning("arms-alike", text, masked="two arms have nearly the same label.")]


def _no_arm(label: str, arms: Sequence[str] | None) -> Note:
    text = f"label {label!r} is on no row with an outcome, so it makes no arm."
    masked = "label is on no row with an outcome, so it makes no arm."
    if arms is not None or _NOT_RANDOMISED.search(fold(label)):
        return remark("no-arm", f"The {text}", masked=f"A {masked}")
    advice = "If it is one, wait for its data: an arm cannot join after the first look."
    return warning("no-arm", f"the {text} {advice}", masked=f"a {masked}")
