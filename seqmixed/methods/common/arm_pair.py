"""Which of two arms is the control, which direction is better, and the rows of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing
from seqmixed.methods.common.order import check_not_sorted
from seqmixed.model.columns import as_numbers, first_rows, fold, match
from seqmixed.model.frame import Roles, clean
from seqmixed.notes import Note, as_note
from seqmixed.result import Array


def arm_and_control(arms: Sequence[str], control: Any) -> tuple[str, str]:
    """The labels of the experimental arm and of the control."""
    if len(arms) != 2:
        raise SeqmixedError(
            f"This method compares two arms, but the data have {len(arms)}: "
            f"{listing(map(repr, arms))}. Give rows of one arm and the control, and no others."
        )
    base = match("arm", control, arms)
    return next(arm for arm in arms if arm != base), base


@dataclass(frozen=True, eq=False)
class Responses:
    """One response per subject, in the frame's order. ``stage`` counts from 1."""

    values: Array
    treated: Array
    stage: Array
    arms: tuple[str, str]
    notes: tuple[Note, ...]

    def by_stage(self, least: int) -> list[tuple[Array, Array]]:
        """The arm's and the control's responses in each stage: ``least`` or more of each."""
        stages = []
        for number in range(1, int(self.stage.max()) + 1):
            here = self.stage == number
            pair = self.values[here & self.treated], self.values[here & ~self.treated]
            if min(map(len, pair)) < least:
                raise SeqmixedError(
                    f"Stage {number} has {len(pair[0])} responses on {self.arms[0]!r} and "
                    f"{len(pair[1])} on {self.arms[1]!r}, and needs at least {least} on each. "
                    "Number the stages 1, 2, ... and include only those that are complete."
                )
            stages.append(pair)
        return stages

    def check_order(self, *, interleaved: bool) -> None:
        """Refuse rows sorted by outcome or, if the arms must be ``interleaved``, by arm."""
        remedy = "Put them in the order in which the responses came."
        check_not_sorted(self.treated.astype(int), self.values, interleaved, remedy)


def read_responses(
    data: Any, outcome: Any, arm: Any, control: Any, subject: Any = None, stage: Any = None
) -> Responses:
    """Check a frame with a row per subject."""
    named = {"outcome": outcome, "arm": arm, "subject": subject, "stage": stage}
    named = {k: v for k, v in named.items() if v is not None or k in ("outcome", "arm")}
    for role, name in named.items():
        if not isinstance(name, str):
            raise SeqmixedError(f"{role} must be the name of a column, not {name!r}.")
    if len(set(map(fold, named.values()))) < len(named):
        raise SeqmixedError(f"{listing(named)} must be different columns, not {named}.")
    read = clean(data, Roles((outcome,) if stage is None else (outcome, stage), arm, None, subject))
    frame, arms = read.frame, arm_and_control(read.arms, control)
    if subject is not None and (twice := frame[subject].duplicated(keep=False).to_numpy()).any():
        raise SeqmixedError(
            f"Column {subject!r} repeats in {first_rows(frame, twice)}. This method takes one "
            "response per subject: keep one row for each."
        )
    stages = np.ones(len(frame)) if stage is None else _stage_numbers(frame[stage])
    treated = (frame[arm] == arms[0]).to_numpy()
    notes = tuple(map(as_note, read.notes))
    return Responses(frame[outcome].to_numpy(), treated, stages, arms, notes)


def _stage_numbers(column: pd.Series) -> Array:
    numbers = as_numbers(column)
    if (wrong := (numbers < 1) | (numbers % 1 != 0)).any():
        raise SeqmixedError(
            f"Column {column.name!r} has the stage {numbers[wrong][0]:g} in "
            f"{first_rows(column, wrong)}. Number the stages 1, 2, ..."
        )
    return numbers
