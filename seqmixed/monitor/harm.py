"""A one-sided plan's harm boundary: a second test, of the other side, with a level of its own."""

import numpy as np

from seqmixed.boundary.tails import z_of_t
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Statistics
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.sequences import TestSequence
from seqmixed.monitor.thresholds import BoundaryInputs, Thresholds
from seqmixed.result import Array


class HarmWatch:
    """The harm boundaries of a batch of trials. They know nothing of the efficacy boundaries.

    Every look uses the whole family's boundary, so the level holds under any true effects.
    """

    def __init__(self, plan: Plan, family: Family, trials: int, exact: bool) -> None:
        self.sign, self.spending = plan.sign, plan.harm_function()
        self.members = tuple(range(len(family.names)))
        self.thresholds = Thresholds(family, 1, (), trials, exact)

    @property
    def _sequence(self) -> TestSequence:
        return TestSequence((self.members,) * len(self.thresholds.history))

    def add_look(self, inputs: BoundaryInputs, final: Array) -> None:
        """Spend the harm level at the fraction of these efficacy inputs."""
        history, spending = self.thresholds.history, self.spending
        level = np.full(len(inputs.fraction), spending.total)
        past_the_list = spending.family == "listed" and len(history) >= len(spending.listed)
        if not past_the_list:
            before = (history[-1].fraction, history[-1].level) if history else np.zeros((2, 1))
            level = np.where(final, level, spending.level(len(history), inputs.fraction, *before))
        history.append(inputs._replace(level=level))

    def test(self, found: Statistics, candidates: Array) -> tuple[Array, Array]:
        """By trial and contrast, what shows harm; and by trial, the boundary as a normal deviate.

        Harm is a contrast on the wrong side of zero, whatever the plan's margin.
        """
        z = np.where(candidates, -self.sign * z_of_t(found.at(0.0), found.df), np.nan)
        boundary = self.thresholds.boundary(self._sequence, np.arange(len(z)), z)
        return z >= boundary[:, None], boundary

    def memory(self) -> dict[str, float]:
        """The last level and boundary of a single trial."""
        boundary = self.thresholds.boundary(self._sequence, np.zeros(1, int))
        return {"level": self.thresholds.history[-1].level[0], "boundary": boundary[0]}

    def resume(self, inputs: BoundaryInputs, memory: dict[str, float]) -> None:
        """Add a recorded look."""
        self.thresholds.history.append(inputs._replace(level=np.array([memory["level"]], float)))
        self.thresholds.solved[self._sequence, None] = np.array([memory["boundary"]], float)
