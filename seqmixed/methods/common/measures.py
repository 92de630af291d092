"""The result of simulating an adaptive, delayed-response or allocation design."""

from dataclasses import dataclass

from seqmixed.result import Array, Block, Result, Table, simulated_table


@dataclass(frozen=True, repr=False, eq=False)
class Measures(Result):
    """Operating characteristics at one true effect.

    Attributes
    ----------
    power
        The share of trials that reject; under the null hypothesis, the level.
    subjects
        The average number per arm.
    measures
        Every measure by name, as its value and Monte Carlo standard error.
    sizes, rejected
        For each trial: its subjects as (arm, control), and whether it rejected.
    effect, trials, seed, description
        What was simulated, and the seed that repeats it.
    """

    description: str
    effect: float
    measures: dict[str, tuple[float, float]]
    sizes: Array
    rejected: Array
    seed: int

    @property
    def power(self) -> float:
        """The share of trials that reject."""
        return float(self.rejected.mean())

    @property
    def subjects(self) -> float:
        """The average number per arm."""
        return float(self.sizes.mean())

    @property
    def trials(self) -> int:
        """The number of trials."""
        return len(self.rejected)

    def table(self) -> Table:
        return simulated_table(self.measures)

    def _blocks(self) -> list[Block]:
        runs = f"{self.trials:,} simulated trials at the effect {self.effect:g}, seed {self.seed}."
        return [f"{self.description} {runs}", self.table()]
