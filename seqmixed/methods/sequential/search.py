"""The maximal sample size at which a fully sequential test reaches a given power."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass

from seqmixed.errors import SeqmixedError, check_count
from seqmixed.methods.common.choices import (
    SequentialName,
)
from seqmixed.methods.common.fixed import FixedSize, fixed_size, standardised_means
from seqmixed.methods.common.runs import check_runs
from seqmixed.methods.sequential.rule import sequential_rule
from seqmixed.methods.sequential.simulation import (
    SequentialSimulation,
    simulate_rule,
    stopping_entries,
)
from seqmixed.result import Block, Numbers, Result, Table, simulated_table


@dataclass(frozen=True, repr=False, eq=False)
class SequentialSize(Result):
    """What `sequential_size` returns.

    Attributes
    ----------
    subjects
        The maximal number per arm: the simulated power reaches the target here, and not with one
        subject fewer.
    unrounded
        The size at the target power, interpolated between those two.
    mc_error
        The Monte Carlo standard error of the size; NaN if the power is flat around it.
    simulation
        The test's behaviour at ``subjects``, in the trials that the search used.
    fixed
        The exact size of a single F test with the same level and power.
    searched
        The ``subjects`` that were tried, and the simulated ``power`` of each.
    """

    subjects: int
    unrounded: float
    mc_error: float
    simulation: SequentialSimulation
    fixed: FixedSize
    searched: Table

    @property
    def total(self) -> int:
        """The maximal number of subjects in all arms."""
        return self.subjects * self.fixed.arms

    def table(self) -> Table:
        sizes = {
            "subjects": (self.subjects, self.mc_error),
            "total": (self.total, self.mc_error * self.fixed.arms),
        }
        run = self.simulation.table()
        return simulated_table(sizes | {row.measure: row[2:] for row in run.itertuples()})

    def _blocks(self) -> list[Block]:
        design, runs, _, verdict = self.simulation._blocks()
        answer = (
            f"Power {self.fixed.target:g} needs at most {self.subjects:,} subjects per arm, "
            f"{self.subjects / self.fixed.subjects:.2f} times the {self.fixed.subjects:,} of a "
            "single F test."
        )
        return [answer, design, runs, self.table(), verdict]


def sequential_size(
    means: Numbers,
    *,
    sd: float = 1.0,
    power: float = 0.9,
    test: SequentialName = "rao1",
    alpha: float = 0.05,
    start: int | None = None,
    trials: int = 10_000,
    seed: int | None = None,
) -> SequentialSize:
    """Search by simulation for the maximal subjects per arm of a fully sequential test.

    Every size is tried on the same simulated outcomes, with its own critical value. The
    assumptions are those of `simulate_sequential`.

    Parameters
    ----------
    means, sd
        The true mean of each arm, and the common standard deviation in the same units.
    power
        The power to reach.
    test
        ``"rao"`` (two randomised arms), ``"rao1"``, ``"rao2"`` or ``"f"``; see `sequential_test`.
    alpha
        The nominal level over all entries.
    start
        The first entry that ``"f"`` tests; by default a fifth of each size tried.
    trials, seed
        The number of trials at each size. Without a seed, one is drawn and reported.

    Returns
    -------
    SequentialSize
        The maximal ``subjects`` per arm with its Monte Carlo error, beside the size of a single
        test.

    References
    ----------
    Yang (2008), section 3.4.2.

    Examples
    --------
    >>> size = sequential_size([0, 0, 0.98], power=0.8, seed=1)
    >>> size.subjects, size.fixed.subjects
    (19, 17)
    """
    shifts = standardised_means(means, sd)
    fixed = fixed_size(means, sd=sd, alpha=alpha, power=power)
    trials, seed = check_runs(trials, seed)
    if trials < (needed := round(10 / min(fixed.target, 1 - fixed.target))):
        raise SeqmixedError(f"A search for power {power:g} needs at least {needed:,} trials.")
    least = 3 if start is None else check_count("start", start, 2) + 1
    tried: dict[int, float] = {}

    def power_at(subjects: int) -> float:
        if subjects not in tried:
            rule = sequential_rule(test, fixed.arms, subjects, alpha, start)
            stops = stopping_entries(rule, shifts, trials, seed)
            tried[subjects] = float((stops <= rule.entries).mean())
        return tried[subjects]

    subjects = _smallest(power_at, fixed.target, least, max(fixed.subjects, least))
    unrounded, error = _precision(power_at, fixed.target, least, subjects, trials)
    rule = sequential_rule(test, fixed.arms, subjects, alpha, start)
    searched = Table(sorted(tried.items()), columns=["subjects", "power"])
    simulation = simulate_rule(rule, shifts, trials, seed)
    return SequentialSize(subjects, unrounded, error, simulation, fixed, searched)


def _smallest(power_at: Callable[[int], float], target: float, least: int, guess: int) -> int:
    """A size that reaches ``target`` while the one before it does not, or is below ``least``."""
    low, high = least - 1, guess
    while power_at(high) < target:
        low, high = high, math.ceil(1.25 * high)
    return bisect.bisect_left(range(high), True, low + 1, key=lambda n: power_at(n) >= target)


def _precision(
    power_at: Callable[[int], float], target: float, least: int, subjects: int, trials: int
) -> tuple[float, float]:
    """The interpolated size, and the error of the power carried over by the curve's slope."""
    unrounded = float(subjects)
    if subjects > least:
        unrounded -= (power_at(subjects) - target) / (power_at(subjects) - power_at(subjects - 1))
    step = math.ceil(subjects / 10)
    low, high = max(subjects - step, least), subjects + step
    slope = (power_at(high) - power_at(low)) / (high - low)
    error = math.sqrt(target * (1 - target) / trials)
    return unrounded, error / slope if slope > 0 else math.nan
