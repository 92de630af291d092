"""The properties of an SCPRT design, by simulation (Wang, Yuan and Tan 2016)."""

import math
from dataclasses import dataclass

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.methods.common.runs import check_runs
from seqmixed.methods.scprt.design import ScprtDesign
from seqmixed.result import Array, Block, Result, Table, simulated_mean, simulated_table


@dataclass(frozen=True, repr=False, eq=False)
class ScprtSimulation(Result):
    """What `simulate_scprt` returns.

    Attributes
    ----------
    design
        The design that was simulated.
    measures
        Each measure's value and Monte Carlo standard error, by name.
    rejected, rejected_null
        The share of trials that have rejected, by look, under the alternative and the null.
    trials, seed
        The trials under each hypothesis, and the seed that repeats them.
    """

    design: ScprtDesign
    measures: dict[str, tuple[float, float]]
    rejected: Array
    rejected_null: Array
    trials: int
    seed: int

    @property
    def type_i_error(self) -> float:
        """The share of trials that reject under the null."""
        return float(self.rejected_null[-1])

    @property
    def power(self) -> float:
        """The share of trials that reject under the alternative."""
        return float(self.rejected[-1])

    def table(self) -> Table:
        return simulated_table(self.measures)

    def _blocks(self) -> list[Block]:
        design = self.design
        return [
            f"{self.trials:,} simulated trials under each hypothesis, with seed {self.seed}, of "
            f"the SCPRT with discordance {design.discordance:.3g} at nominal one-sided alpha "
            f"{design.alpha:g}. The alternative has drift {design.drift:.4g}.",
            self.table(),
        ]


def simulate_scprt(
    design: ScprtDesign, *, trials: int = 100_000, seed: int | None = None
) -> ScprtSimulation:
    """Estimate by simulation what `scprt_design` integrates.

    Each trial draws its last z statistic, and then the interim ones as one Brownian bridge to
    it, so that a trial which stops early still has an end to disagree with.

    Parameters
    ----------
    design
        A result of `scprt_design`, whose drift is the alternative.
    trials, seed
        The number of trials under each hypothesis. Without a seed, one is drawn and reported.

    Returns
    -------
    ScprtSimulation
        The ``type_i_error``, the ``power``, and every measure with its Monte Carlo error.

    References
    ----------
    Wang, Yuan and Tan (2016), formula (9) and the algorithms that follow it.

    Examples
    --------
    >>> from seqmixed.methods.scprt.design import scprt_design
    >>> round(simulate_scprt(scprt_design([0.5, 1], power=0.9), seed=1).power, 2)
    0.9
    """
    if not isinstance(design, ScprtDesign):
        raise SeqmixedError(f"design must come from scprt_design, not be {design!r}.")
    trials, seed = check_runs(trials, seed)
    rng, t, critical = np.random.default_rng(seed), design.fractions, design.upper[-1]
    null, shifted, worst = (
        _run(design, drift + rng.standard_normal(trials), rng)
        for drift in (0.0, design.drift, critical)
    )
    pinned = _run(design, np.full(trials, critical), rng)
    measures = {
        "type_i_error": simulated_mean(null.rejects),
        "power": simulated_mean(shifted.rejects),
        "average_fraction_null": simulated_mean(t[null.look]),
        "average_fraction": simulated_mean(t[shifted.look]),
        "discordance_null": simulated_mean(null.reversed),
        "discordance_alternative": simulated_mean(shifted.reversed),
        "summed_discordance_null": null.summed_discordance(),
        "max_discordance": simulated_mean(worst.reversed),
        "max_conditional_discordance": simulated_mean(pinned.reversed),
    }
    rejected, rejected_null = (
        np.bincount(run.look[run.rejects], minlength=len(t)).cumsum() / trials
        for run in (shifted, null)
    )
    return ScprtSimulation(design, measures, rejected, rejected_null, trials, seed)


@dataclass(frozen=True, eq=False)
class _Run:
    """By trial: the look of the stop, whether it rejects, and whether the last look would."""

    look: Array
    rejects: Array
    end_rejects: Array

    @property
    def reversed(self) -> Array:
        return self.rejects != self.end_rejects

    def summed_discordance(self) -> tuple[float, float]:
        """Formula (9) and its error; NaN unless both final decisions occur."""
        sides = [self.reversed[self.end_rejects], self.reversed[~self.end_rejects]]
        if not all(map(len, sides)):
            return math.nan, math.nan
        values, errors = zip(*map(simulated_mean, sides), strict=True)
        return sum(values), math.hypot(*errors)


def _run(design: ScprtDesign, end: Array, rng: np.random.Generator) -> _Run:
    end_rejects = end > design.upper[-1]
    look, rejects = np.zeros(len(end), dtype=int), end_rejects.copy()
    going, score, before = np.ones(len(end), dtype=bool), np.zeros(len(end)), 0.0
    for t, low, high in zip(design.fractions[:-1], design.lower_s, design.upper_s, strict=False):
        pull = (t - before) / (1 - before)
        score += pull * (end - score) + math.sqrt(pull * (1 - t)) * rng.standard_normal(len(end))
        stops = going & ((score < low) | (score > high))
        rejects[stops] = score[stops] > high
        going &= ~stops
        look += going
        before = t
    return _Run(look, rejects, end_rejects)
