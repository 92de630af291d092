"""A time column that holds the visits' labels, and the grid of visits that a model sees."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing, suggest
from seqmixed.model.columns import as_labels, as_written, first_rows, fold, label
from seqmixed.result import Array


def read_visit_labels(column: pd.Series, declared: Sequence[str], ordered: bool) -> pd.Categorical:
    """The visits in their order: as ``declared``, as a categorical has them, or by their numbers.

    ``ordered`` says that the model depends on the order, which must then be beyond doubt.
    """
    labels = as_labels(column)
    if not declared and isinstance(column.dtype, pd.CategoricalDtype):
        declared = [label(level) for level in column.cat.categories]  # the unused ones too
        if not column.cat.ordered and declared == sorted(declared):
            declared = _not_alphabetical(str(column.name), declared, ordered)
    elif not declared and ordered:
        _check_numbered(str(column.name), list(labels.categories))
    spelling = {fold(visit): visit for visit in reversed(declared or labels.categories)}
    order = list(dict.fromkeys(spelling[fold(v)] for v in declared or labels.categories))
    for visit in labels.categories:
        if fold(visit) not in spelling:
            raise SeqmixedError(
                f"Column {column.name!r} has the visit {visit!r} in "
                f"{first_rows(column, np.asarray(labels == visit))}, which is not among the "
                f"model's visits. Leave out those rows, or correct them. {suggest(visit, order)}"
            )
    codes = np.array([order.index(spelling[fold(visit)]) for visit in labels.categories] + [-1])
    return pd.Categorical.from_codes(codes[labels.codes], pd.Index(order, dtype=object))


def _not_alphabetical(name: str, labels: Sequence[str], ordered: bool) -> Sequence[str]:
    """Nobody means "Week 12" to come before "Week 2". But "Day -14" does come before "Day -7"."""
    by_number = list(as_written(pd.Series(labels, dtype=object)).categories)
    if by_number == labels or any(re.search(r"(^|\s)-\d", text) for text in labels):
        return labels
    if ordered:
        _check_numbered(name, by_number)
    return by_number if _are_numbered(by_number) else labels


def _are_numbered(labels: Sequence[str]) -> bool:
    """Labels such as "Week 2" and "Week 10", perhaps after "Baseline", have an evident order."""
    later = labels[1:] if labels and fold(labels[0]) == "baseline" else labels
    return len({re.sub(r"\d+", "#", fold(text), count=1) for text in later}) <= 1


def _check_numbered(name: str, labels: list[str]) -> None:
    if not _are_numbered(labels):
        raise SeqmixedError(
            f"The model depends on the order of the visits, and the labels in {name!r} do not "
            f"show it: {listing(map(repr, labels), 12)}. List them in order as the model's visits, "
            "or make the column an ordered pandas Categorical."
        )


def times_of(column: pd.Series) -> Array:
    """Each row's time as a number: for labelled visits, their position in the order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes.astype(float)
    return column.to_numpy()
