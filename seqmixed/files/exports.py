"""Read the files of one look as a plan needs them: its columns, with labels kept as text."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from seqmixed import limits
from seqmixed.files.reading.text import checked_file
from seqmixed.files.tables import checked_options, read_with
from seqmixed.model.columns import fold
from seqmixed.model.frame import Roles
from seqmixed.model.layout_checks import TELLING_COLUMNS
from seqmixed.monitor.export.recipe import Recipe
from seqmixed.monitor.export.recode import fills_blanks
from seqmixed.monitor.export.wide import may_be_a_visit

# In a smaller file the other columns cost nothing, and can explain why rows repeat.
_LARGE_BYTES = 2 * 1024**2


def read_export(
    path: str | os.PathLike[str],
    recipe: Recipe,
    roles: Roles | None,
    also: Sequence[str] = (),
    **reading: Any,
) -> pd.DataFrame:
    """An export or a file of subjects, with rows numbered from 1 for messages.

    Without ``roles`` it holds estimates made elsewhere. ``also`` names columns beyond the plan's,
    and ``reading`` has the options of `read_table`.
    """
    if roles is None:
        options = checked_options(text=["contrast", "arm"], **reading)
    else:
        text = [name for name in (roles.subject, roles.arm, *recipe.ids_within) if name]
        columns = [*recipe.columns(roles), *also]
        # Where a blank gets a number, a mark such as NA must stay apart from it.
        filled = [name for name, codes in recipe.recode.items() if fills_blanks(codes)]
        labels = [*recipe.labels, *filled]
        options = checked_options(text=text, columns=columns, labels=labels, **reading)
        large = checked_file(path, limits.DATA_FILE_BYTES).stat().st_size > _LARGE_BYTES
        options = replace(
            options,
            also=partial(may_be_a_visit, recipe),
            loaded=frozenset(map(fold, TELLING_COLUMNS)) if large else None,
            marks_stay=True,
        )
    data = read_with(path, options)
    data.index = pd.RangeIndex(1, len(data) + 1, name="data row")
    return data
