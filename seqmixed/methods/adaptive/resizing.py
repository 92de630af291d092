"""The size of the next stage of a combination test (Hartung and Knapp, section 4)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_choice, check_count, check_number
from seqmixed.methods.adaptive.combination import Combination
from seqmixed.notes import Note, remark
from seqmixed.result import Array, Block, Result, Table, count, note_blocks

_ROUNDING: dict[str, Callable[[Array], Array]] = {
    "up": np.ceil,
    "nearest": lambda x: np.floor(x + 0.5),
    "down": np.floor,
}


@dataclass(frozen=True, repr=False, eq=False)
class StageSize(Result):
    """The size of the next stage. Numbers of subjects are per arm.

    Attributes
    ----------
    stage
        The stage to come, counted from 1.
    subjects
        Its size, in whole blocks and within the limits.
    unrounded
        Its size by the formula.
    remaining
        The size, by the formula, of all remaining stages together.
    effect, margin, power
        What was planned for. The power is conditional on the data so far.
    conditional_error
        The p-value that one last stage would need for a rejection.
    notes
        Whatever keeps the stage from the size that the formula asks for.
    """

    stage: int
    subjects: int
    unrounded: float
    remaining: float
    effect: float
    margin: float
    power: float
    conditional_error: float
    notes: tuple[Note, ...]

    def table(self) -> Table:
        return Table([{f.name: getattr(self, f.name) for f in fields(self) if f.name != "notes"}])

    def _blocks(self) -> list[Block]:
        aim = f"non-inferiority with margin {self.margin:g}" if self.margin else "superiority"
        opening = (
            f"Stage {self.stage} takes {count(self.subjects, 'subject')} per arm, to show {aim} "
            f"with power {self.power:g} if the effect is {self.effect:.4g}."
        )
        return [opening, self.table(), *note_blocks(self.notes)]


@dataclass(frozen=True)
class SizeRule:
    """The power to aim at, and how a size is rounded and limited. ``step`` is half a block."""

    power: float
    step: int
    rounding: str
    least: int
    most: int | None

    @classmethod
    def checked(
        cls, power: Any, block: Any, rounding: Any, min_subjects: Any, max_subjects: Any
    ) -> "SizeRule":
        """From a user's arguments. The limits move inwards to whole blocks."""
        step, odd = divmod(check_count("block", block, 2, limits.SUBJECTS), 2)
        if odd:
            raise SeqmixedError(f"block covers both arms equally, so it must be even, not {block}.")
        fewest = check_count("min_subjects", min_subjects, 2, limits.SUBJECTS)
        least = math.ceil(fewest / step) * step
        most = None
        if max_subjects is not None:
            most = check_count("max_subjects", max_subjects, least, limits.SUBJECTS) // step * step
        rounding = check_choice("rounding", rounding, _ROUNDING)
        return cls(check_number("power", power, 0, 1), step, rounding, least, most)

    def information(self, design: Combination, pivots: Array, benefit: ArrayLike) -> Array:
        """The reciprocal of the variance that the remaining stages need to detect ``benefit``.

        No amount is enough for a benefit that is not positive.
        """
        distance = np.maximum(design.needed(pivots) + ndtri(self.power), 0)
        ahead = np.asarray(benefit) > 1e-100  # a smaller one would overflow
        return np.where(ahead, (distance / np.where(ahead, benefit, 1)) ** 2, np.inf)

    def whole(self, subjects: ArrayLike) -> Array:
        """Sizes in whole blocks, within the limits."""
        blocks = np.round(np.minimum(subjects, 2.0 * limits.SUBJECTS) / self.step, 9)
        rounded = _ROUNDING[self.rounding](blocks) * self.step
        return np.clip(rounded, self.least, self.most).astype(int)

    def report(
        self, design: Combination, pivots: Array, remaining: float, effect: float, margin: float
    ) -> StageSize:
        """The next stage of one trial that needs ``remaining`` more subjects per arm."""
        unrounded = remaining * design.share(len(pivots))
        if self.most is None and unrounded > limits.SUBJECTS:
            raise SeqmixedError(
                f"No practical size gives power {self.power:g} at the effect {effect:.4g} with "
                f"margin {margin:g}. Check the sign against better, plan for another effect, or "
                "give max_subjects."
            )
        subjects, notes = int(self.whole(unrounded)), []
        if subjects < unrounded - 1e-9:
            cause = "max_subjects" if subjects == self.most else f"Rounding {self.rounding}"
            text = f"{cause} leaves this stage short of what that power needs."
            notes.append(remark("stage-short", text, masked=True))
        error = float(ndtr(-design.needed(pivots)))
        sizes = len(pivots) + 1, subjects, unrounded, remaining
        return StageSize(*sizes, effect, margin, self.power, error, tuple(notes))


def check_open(design: Combination, pivots: Array) -> None:
    """Refuse to size a stage when the trial has ended or its aim is reached."""
    if len(pivots) >= len(design):
        raise SeqmixedError(f"The trial ended at stage {len(design)}, so there is no next stage.")
    if design.crossed(pivots).any():
        raise SeqmixedError(
            "The hypothesis at this margin is already rejected, so it needs no further stage. "
            "To go on from non-inferiority to superiority, plan with margin=0."
        )
