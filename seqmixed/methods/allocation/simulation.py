"""Simulate the allocation rules for immediate responses."""

import numpy as np

from seqmixed.errors import SeqmixedError, check_number, sign_of
from seqmixed.methods.allocation.design import AllocationDesign
from seqmixed.methods.allocation.rules import GroupRule, SingleRule
from seqmixed.methods.common.imbalance import averages, relative_difference, spread
from seqmixed.methods.common.measures import Measures
from seqmixed.methods.common.runs import check_runs
from seqmixed.result import Array, simulated_mean


def _run_singly(
    rule: SingleRule, benefit: float, trials: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The final sizes, (arm, control) by trials, and whether each trial rejects."""
    sizes, rejected = np.zeros((2, trials), int), np.zeros(trials, bool)
    going, counts = np.arange(trials), np.ones((2, trials), int)
    sums = rng.normal([[benefit], [0.0]], 1, (2, trials))
    while len(going):
        side = rule.side(rule.log_ratio(counts, sums))
        stop = side != 0
        sizes[:, going[stop]], rejected[going[stop]] = counts[:, stop], side[stop] > 0
        going, counts, sums = going[~stop], counts[:, ~stop], sums[:, ~stop]
        treated = rng.random(len(going)) < rule.chance(counts, sums)
        member = np.array([treated, ~treated])
        counts += member
        sums += member * (benefit * treated + rng.standard_normal(len(going)))
    return sizes, rejected


def _run_in_groups(
    rule: GroupRule, benefit: float, trials: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    stages = len(rule.design)
    counts, differences = np.zeros((2, trials, stages), int), np.zeros((trials, stages))
    rejected, going = np.zeros(trials, bool), np.arange(trials)
    for k in range(stages):
        treated = np.full(len(going), rule.subjects)
        if k:
            treated = rule.split(counts[:, going, :k], differences[going, :k])
        counts[:, going, k] = new = np.array([treated, 2 * rule.subjects - treated])
        differences[going, k] = rng.normal(benefit, np.sqrt((1 / new).sum(axis=0)))
        statistics = rule.statistics(counts[:, going, : k + 1], differences[going, : k + 1])
        rejected[going] = rule.rejects(statistics)[:, -1]
        going = going[~rejected[going]]
    return counts.sum(axis=2), rejected


def _allocation_measures(inferior: Array, total: Array) -> dict[str, tuple[float, float]]:
    """From each trial's subjects on the inferior arm, and in all."""
    excess = total - 2 * inferior
    return {
        "subjects in all": simulated_mean(total),
        "subjects on the inferior arm": simulated_mean(inferior),
        "sd of subjects on the inferior arm": spread(*averages(inferior, inferior**2.0)),
        "RD": relative_difference(*averages(excess, total)),
    }


def simulate_allocation(
    design: AllocationDesign, effect: float, *, trials: int = 10_000, seed: int | None = None
) -> Measures:
    """Simulate an `allocation_design` on normal responses with its standard deviation.

    The measures are the chance of a rejection, the subjects in all, those on the inferior arm
    (the control, if the arms are equal) with their standard deviation, and Cerutti's (1998) RD:
    the better arm's excess of subjects, as a share of all.

    Parameters
    ----------
    design
        A result of `allocation_design`.
    effect
        The true difference, arm minus control, in the outcome's units.
    trials, seed
        Without a seed, one is drawn and reported.

    Returns
    -------
    Measures
        The ``power``, the average ``subjects`` per arm, and every measure with its Monte Carlo
        error.

    Examples
    --------
    >>> from seqmixed.methods.allocation.design import allocation_design
    >>> design = allocation_design("robbins-siegmund", sd=1, effect=0.5)
    >>> round(simulate_allocation(design, 0.5, trials=4000, seed=1).measures["RD"][0], 1)
    0.4
    """
    if not isinstance(design, AllocationDesign):
        raise SeqmixedError(f"design must come from allocation_design, not be {design!r}.")
    effect, (trials, seed) = check_number("effect", effect), check_runs(trials, seed)
    benefit, rng = sign_of(design.better) * effect / design.sd, np.random.default_rng(seed)
    if isinstance(design.rule, SingleRule):
        sizes, rejected = _run_singly(design.rule, benefit, trials, rng)
    else:
        sizes, rejected = _run_in_groups(design.rule, benefit, trials, rng)
    inferior = sizes[1] if benefit >= 0 else sizes[0]
    counted = _allocation_measures(inferior, sizes.sum(axis=0))
    measures = {"rejection": simulated_mean(rejected)} | counted
    return Measures(design.description, effect, measures, sizes.T, rejected, seed)
