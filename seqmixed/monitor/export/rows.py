"""An export on its way through the recipe, with the account and the notes so far."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.model.columns import check_frame, find_column, matching_columns
from seqmixed.monitor.export.account import Step, plain_step
from seqmixed.monitor.export.values import is_blank
from seqmixed.notes import Note, as_note
from seqmixed.result import Array


class Rows:
    """The rows as they stand. Columns are replaced whole, so the user's frame never changes."""

    def __init__(self, export: Any) -> None:
        check_frame(export)
        self.frame: pd.DataFrame = export.copy(deep=False)
        self.notes: list[Note] = [as_note(note) for note in export.attrs.get("notes", ())]
        self.account: list[Step] = [plain_step("export", len(export))]

    def has(self, name: str) -> bool:
        """Whether there is such a column."""
        return bool(matching_columns(self.frame, name))

    def column(self, name: str) -> pd.Series:
        """The column that ``name`` means."""
        return find_column(self.frame, name)

    def put(self, name: str, values: Any) -> None:
        """Replace a column, or add it."""
        own = self.column(name).name if self.has(name) else name
        self.frame[own] = values.array if isinstance(values, pd.Series) else values

    def keep(self, chosen: Array, kind: str, text: str | None = None) -> None:
        """Go on with the ``chosen`` rows, and enter that in the account."""
        if not chosen.all():
            self.frame = self.frame.take(np.flatnonzero(chosen))
        left = len(self.frame)
        self.account.append(Step(kind, left, text) if text else plain_step(kind, left))

    def lacking(self, names: Sequence[str]) -> Array:
        """The rows in which one of these columns is blank, of those that there are."""
        blank = np.zeros(len(self.frame), bool)
        for name in filter(self.has, names):
            blank |= is_blank(self.column(name))
        return blank
