"""Size, power and stopping time of the fully sequential tests, by simulation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.methods.common.choices import (
    SequentialName,
)
from seqmixed.methods.common.fixed import standardised_means
from seqmixed.methods.common.runs import check_runs
from seqmixed.methods.sequential.rule import SequentialRule, sequential_rule
from seqmixed.result import Array, Block, Numbers, Result, Table, simulated_mean, simulated_table

_MOST_OUTCOMES = 5 * 10**9  # a few minutes of drawing


@dataclass(frozen=True, repr=False, eq=False)
class SequentialSimulation(Result):
    """What `simulate_sequential` returns. `table` adds the Monte Carlo errors.

    Attributes
    ----------
    rule
        The design: ``test``, ``arms``, ``alpha``, ``subjects``, ``start``, ``boundary``.
    type_i_error, power
        The share of trials that reject, with equal means and with the given ones.
    average_total, average_total_null
        The mean number of subjects in all arms when a trial ends, with the given means and with
        equal ones.
    rejected, rejected_null
        The share of trials that have rejected, by entry.
    errors
        The Monte Carlo standard error of each of the four measures, by name.
    trials, seed
        The trials under each hypothesis, and the seed that repeats them.
    """

    rule: SequentialRule
    type_i_error: float
    power: float
    average_total: float
    average_total_null: float
    rejected: Array
    rejected_null: Array
    errors: dict[str, float]
    trials: int
    seed: int

    def table(self) -> Table:
        return simulated_table({name: (getattr(self, name), e) for name, e in self.errors.items()})

    def _blocks(self) -> list[Block]:
        alpha = self.rule.alpha
        excess = (self.type_i_error - alpha) / np.sqrt(alpha * (1 - alpha) / self.trials)
        if abs(excess) <= 2:
            verdict = "The type I error is within two Monte Carlo errors of alpha."
        elif excess < 0:
            verdict = "The test is conservative here: its type I error is below alpha."
        else:
            verdict = "The type I error is above alpha here, by more than two Monte Carlo errors."
        runs = f"{self.trials:,} simulated trials under each hypothesis, with seed {self.seed}."
        return [str(self.rule), runs, self.table(), verdict]


def draw_entries(
    rule: SequentialRule, shifts: Array, trials: int, seed: int
) -> Iterator[tuple[Array, Array]]:
    """For each entry, arms by trials: who gains a subject, and the outcomes (0 for the others).

    A longer trial with the same seed begins with the same outcomes, which steadies a search.
    """
    rng = np.random.default_rng(seed)
    everyone, means = np.ones((rule.arms, 1)), shifts[:, None]
    for _ in range(rule.entries):
        if rule.test == "rao":
            member = rng.integers(2, size=trials, dtype=bool) == np.array([[False], [True]])
            yield member, member * (means + rng.standard_normal(trials))
        else:
            yield everyone, means + rng.standard_normal((rule.arms, trials))


def stopping_entries(rule: SequentialRule, shifts: Array, trials: int, seed: int) -> Array:
    """The entry at which each trial rejects; one past the last entry if it never does."""
    if trials * rule.subjects * rule.arms > _MOST_OUTCOMES:
        raise SeqmixedError(
            f"{trials:,} trials of {rule.subjects:,} subjects per arm need more than "
            f"{_MOST_OUTCOMES:,} outcomes. Simulate fewer trials."
        )
    counts, sums, squares = (
        np.zeros((rule.arms, 1)),
        np.zeros((rule.arms, trials)),
        np.zeros(trials),
    )
    going, stops = np.ones(trials, dtype=bool), np.ones(trials, dtype=int)
    for member, outcomes in draw_entries(rule, shifts, trials, seed):
        counts = counts + member
        sums += outcomes
        squares += (outcomes**2).sum(axis=0)
        going &= ~rule.rejects(rule.statistic(counts, sums, squares))
        stops += going
    return stops


def simulate_rule(
    rule: SequentialRule, shifts: Array, trials: int, seed: int
) -> SequentialSimulation:
    """Simulate a checked design, with equal means and with these standardised ones."""
    null, shifted = (stopping_entries(rule, m, trials, seed) for m in (0 * shifts, shifts))
    measures = {
        "type_i_error": simulated_mean(null <= rule.entries),
        "power": simulated_mean(shifted <= rule.entries),
        "average_total": simulated_mean(np.minimum(shifted, rule.entries) * rule.entry_size),
        "average_total_null": simulated_mean(np.minimum(null, rule.entries) * rule.entry_size),
    }

    def by_entry(stops: Array) -> Array:
        return np.bincount(stops, minlength=rule.entries + 2)[1:-1].cumsum() / trials

    return SequentialSimulation(
        rule=rule,
        rejected=by_entry(shifted),
        rejected_null=by_entry(null),
        errors={name: error for name, (_, error) in measures.items()},
        trials=trials,
        seed=seed,
        **{name: value for name, (value, _) in measures.items()},
    )


def simulate_sequential(
    means: Numbers,
    *,
    subjects: int,
    sd: float = 1.0,
    test: SequentialName = "rao1",
    alpha: float = 0.05,
    start: int | None = None,
    trials: int = 10_000,
    seed: int | None = None,
) -> SequentialSimulation:
    """The true size, the power and the average stopping time of a fully sequential test.

    Outcomes are independent and normal. The test ``"rao"`` allocates each subject by a fair coin;
    the others take one subject per arm at each entry.

    Parameters
    ----------
    means, sd
        The true mean of each arm, and the common standard deviation in the same units.
    subjects
        The maximal number per arm.
    test
        ``"rao"`` (two randomised arms), ``"rao1"``, ``"rao2"`` or ``"f"``; see `sequential_test`.
    alpha
        The nominal level over all entries.
    start
        The first entry that ``"f"`` tests; by default a fifth of ``subjects``.
    trials, seed
        The number of trials under each hypothesis. Without a seed, one is drawn and reported.

    Returns
    -------
    SequentialSimulation
        The ``type_i_error``, ``power`` and ``average_total``, with their Monte Carlo errors.

    References
    ----------
    Yang (2008), sections 2.4.2 and 3.4.2.

    Examples
    --------
    >>> result = simulate_sequential([0, 0, 0.49], subjects=67, trials=20_000, seed=1)
    >>> round(result.type_i_error, 2), round(result.power, 1)
    (0.04, 0.8)
    """
    shifts = standardised_means(means, sd)
    rule = sequential_rule(test, len(shifts), subjects, alpha, start)
    return simulate_rule(rule, shifts, *check_runs(trials, seed))
