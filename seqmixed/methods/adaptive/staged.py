"""The analysis that all combination tests share: intervals, decisions and homogeneity."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmixed.errors import SeqmixedError, check_number, sign_of
from seqmixed.methods.adaptive.combination import Combination, Stages, decisions
from seqmixed.methods.adaptive.resizing import check_open
from seqmixed.notes import Note
from seqmixed.result import Array, Block, Result, Table, note_blocks


def check_margin(margin: Any) -> float:
    """A non-inferiority margin is a distance, whichever direction is better."""
    return check_number("margin", margin, 0, closed=True)


def evidence(stages: Stages, margin: float, better: str) -> Array:
    """Each stage's pivot against being worse by ``margin``; large values favour the arm."""
    sign = sign_of(better)
    return sign * stages.pivots(-sign * margin)


def analyse(design: Combination, stages: Stages, margin: float, better: str) -> Table:
    """A row per stage."""
    done = len(stages.se)
    design.check_stages(done)
    pivots, number = evidence(stages, margin, better), np.arange(1, done + 1)
    rejected, superior = design.crossed(pivots), design.crossed(evidence(stages, 0, better))
    intervals = design.intervals(stages)
    return Table({"stage": number, "fraction": design.fractions[:done], **intervals}).assign(
        statistic=design.statistics(pivots),
        boundary=design.boundary[:done],
        homogeneous=intervals["lower"] <= intervals["upper"],
        shown=np.where(superior, "superiority", np.where(rejected, "non-inferiority", "nothing")),
        decision=decisions(rejected, number == len(design)),
    )


@dataclass(frozen=True, repr=False, eq=False)
class StagedTest(Result):
    """A one-sided combination test, up to its latest stage.

    Attributes
    ----------
    lower, estimate, upper
        The latest nested interval, at level ``1 - 2 * alpha`` or more, and the median-unbiased
        estimate, for arm minus control.
    decision, shown
        The decision at ``margin``, and ``"superiority"``, ``"non-inferiority"`` or ``"nothing"``.
    homogeneous
        False once the nested interval is empty: the stages' effects differ, at ``2 * alpha``.
    design
        The planned ``fractions``, with the ``weights`` and ``boundary`` of every stage.
    """

    design: Combination
    margin: float
    better: str
    notes: tuple[Note, ...]
    _rows: Table

    @property
    def lower(self) -> float:
        """The latest nested lower limit."""
        return float(self._rows["lower"].iloc[-1])

    @property
    def estimate(self) -> float:
        """The latest median-unbiased estimate."""
        return float(self._rows["estimate"].iloc[-1])

    @property
    def upper(self) -> float:
        """The latest nested upper limit."""
        return float(self._rows["upper"].iloc[-1])

    @property
    def decision(self) -> str:
        """The decision so far."""
        return str(self._rows["decision"].iloc[-1])

    @property
    def shown(self) -> str:
        """What has been shown so far."""
        return str(self._rows["shown"].iloc[-1])

    @property
    def homogeneous(self) -> bool:
        """Whether the nested interval still holds any effect."""
        return bool(self._rows["homogeneous"].iloc[-1])

    def table(self) -> Table:
        return self._rows.copy()

    def _subject(self) -> str:
        """What is estimated, in words."""
        raise NotImplementedError

    def _aim(
        self, stages: Stages, effect: Any, margin: Any, skip: bool
    ) -> tuple[Combination, Array, float, float]:
        """The design, evidence, effect and margin from which the next stage is sized."""
        margin = self.margin if margin is None else check_margin(margin)
        if margin > self.margin:
            raise SeqmixedError(
                f"margin is {margin:g}, but the trial's margin is {self.margin:g}. A margin cannot "
                "widen once data are seen; plan with one from 0 to the trial's."
            )
        pivots = evidence(stages, margin, self.better)
        check_open(self.design, pivots)
        if effect is None:
            effect = float(self.design.centre(stages.estimate, stages.se))
        design = self.design.skipping(len(pivots)) if skip else self.design
        return design, pivots, check_number("effect", effect), margin

    def _blocks(self) -> list[Block]:
        aim = f"non-inferiority margin {self.margin:g}" if self.margin else "no margin"
        opening = (
            f"Inverse-normal combination test of {self._subject()}; {self.better} is better, "
            f"with {aim}. {self.design.description} Intervals are nested, with alpha on each side."
        )
        notes = list(self.notes)
        if not self.homogeneous:
            text = (
                "The nested interval is empty: the stages do not share one effect. Rest no "
                "conclusion on the stage at which it became empty, or on later ones."
            )
            notes.append(Note(text, "stages-differ", "warning", text))
        columns = ["stage", "estimate", "lower", "upper", "statistic", "boundary", "shown"]
        return [opening, self._rows[[*columns, "decision"]], *note_blocks(notes)]
