"""Choi's two-stage tests: an SPRT stops recruitment, and delayed responses join a final test."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.boundary.tails import z_of_tail
from seqmixed.errors import (
    SeqmixedError,
    check_choice,
    check_count,
    check_flag,
    check_number,
    check_numbers,
    sign_of,
)
from seqmixed.methods.common.arm_pair import read_responses
from seqmixed.methods.common.choices import (
    Better,
    Response,
)
from seqmixed.methods.common.fixed import fixed_size
from seqmixed.methods.common.measures import Measures
from seqmixed.methods.common.runs import check_runs
from seqmixed.methods.common.wald import wald_limits
from seqmixed.methods.delayed.looks import DelayedTest, follow
from seqmixed.methods.delayed.rule import DelayedRule, Operation
from seqmixed.notes import Note, remark
from seqmixed.result import Array, Block, Result, Table, count, note_blocks, simulated_mean

_SMALLEST = {True: 0.02, False: 0.05}  # benefits below which a trial needs over 10,000 pairs
_MOST_DELAYED = 2_000


@dataclass(frozen=True, repr=False, eq=False)
class DelayedDesign(Result):
    """What `delayed_design` returns. Pairs of values are under the null, then the alternative.

    Attributes
    ----------
    first_levels, first_look
        The SPRT's alpha and beta, and the pairs at its first look.
    approximate_errors
        The final test's alpha and beta by Choi's approximation, which neglects overshoot.
    errors, mc_errors
        The true ones, exact for proportions and simulated for means, with Monte Carlo errors.
    subjects, fixed_subjects
        Per arm: the expected number, delayed responses included, and a fixed design's.
    rule
        The rule itself; ``rule.limits`` and ``rule.threshold`` are log likelihood ratios.
    """

    rule: DelayedRule
    better: str
    rate: float
    approximate_errors: tuple[float, float]
    fixed_subjects: float
    notes: tuple[Note, ...]
    _truth: tuple[Operation, Operation]

    @property
    def first_levels(self) -> tuple[float, float]:
        """The SPRT's alpha and beta."""
        return (self.rule.first_alpha, self.rule.first_beta)

    @property
    def first_look(self) -> int:
        """The pairs at the first look."""
        return self.rule.first_look

    @property
    def errors(self) -> tuple[float, float]:
        """The final test's true alpha and beta."""
        return (self._truth[0].rejection, 1 - self._truth[1].rejection)

    @property
    def mc_errors(self) -> tuple[float, float]:
        """The Monte Carlo errors of `errors`."""
        return (self._truth[0].rejection_error, self._truth[1].rejection_error)

    @property
    def subjects(self) -> tuple[float, float]:
        """The expected number per arm."""
        return (self._truth[0].subjects, self._truth[1].subjects)

    @property
    def description(self) -> str:
        """The design in words."""
        rule, effect = self.rule, sign_of(self.better) * self.rule.benefit
        size = f"{effect:g} in proportions" if rule.binary else f"{effect:g} standard deviations"
        return (
            f"Choi's one-sided test of no difference against {size}, arm minus control. An SPRT at "
            f"alpha {rule.first_alpha:g} and beta {rule.first_beta:g} looks after every pair from "
            f"pair {rule.first_look}; the final test adds {count(rule.delayed, 'delayed pair')} "
            f"and rejects at a log likelihood ratio of {rule.threshold:.4g} or more."
        )

    def table(self) -> Table:
        columns = {
            "hypothesis": ("null", "alternative"),
            "first_level": self.first_levels,
            "approximate_error": self.approximate_errors,
            "error": self.errors,
            "mc_error": self.mc_errors,
            "subjects": self.subjects,
            "subjects_mc_error": [true.subjects_error for true in self._truth],
        }
        return Table(columns).assign(fixed_subjects=self.fixed_subjects)

    def _blocks(self) -> list[Block]:
        simulated = ["mc_error", "subjects_mc_error"] if self.rule.binary else []
        return [self.description, self.table().drop(columns=simulated), *note_blocks(self.notes)]

    def test(
        self,
        data: pd.DataFrame,
        *,
        outcome: str,
        arm: str,
        control: Any,
        subject: str | None = None,
        final: bool = False,
    ) -> DelayedTest:
        """Apply the rule to the responses so far.

        The n-th response of each arm forms the n-th pair. The final test is made once the planned
        delayed pairs are in.

        Parameters
        ----------
        data
            A row per subject, in the order in which the responses came.
        outcome, arm
            Column names.
        control
            The control arm's label.
        subject
            A column of ids, to guard against a subject that appears twice.
        final
            No more responses will come, although fewer pairs than planned are in.

        Returns
        -------
        DelayedTest
            Whether recruitment has stopped, the ``decision``, and a row per pair.

        Examples
        --------
        >>> design = delayed_design("binary", 0.3, delayed=2)
        >>> data = pd.DataFrame({"arm": ["new", "old"] * 10, "cured": [1, 0] * 10})
        >>> design.test(data, outcome="cured", arm="arm", control="old").decision
        'reject'
        """
        responses = read_responses(data, outcome, arm, control, subject)
        final = check_flag("final", final)
        return follow(self.rule, responses, sign_of(self.better), final, self.description)


def default_first_look(benefit: float, first_alpha: float, first_beta: float) -> int:
    """A first look for means that is late enough for the estimated variance to do no harm.

    A variance that is small by chance inflates the level, the more so the smaller the level, so
    no one number will do. The formula is empirical; the manual gives the levels measured with it.
    """
    return max(10, math.ceil(math.log((1 - first_beta) / first_alpha) ** 2 / benefit))


def _at_levels(rule: DelayedRule, alpha: float, beta: float, first_look: int | None) -> DelayedRule:
    if first_look is None:
        first_look = 1 if rule.binary else default_first_look(rule.benefit, alpha, beta)
    return replace(rule, first_alpha=float(alpha), first_beta=float(beta), first_look=first_look)


def _grid(target: float) -> Array:
    """Levels to try: round numbers near the target, and sparser ones up to one half."""
    step = 10.0 ** math.floor(math.log10(target / 9.99))
    levels = np.concatenate([np.arange(1, 1000) * step, np.geomspace(1000 * step, 1, 200)])
    return np.round(levels[levels < 0.4999], 14)


def _calibrated(rule: DelayedRule, rate: float, first_look: int | None) -> DelayedRule:
    """The narrowest SPRT that ends within the rule's own levels; equal ones stay equal.

    For proportions the errors are not monotone in the levels, so a whole grid is tried. The
    product of the limits is proportional to Wald's expected size midway between the hypotheses.
    """
    alpha, beta = rule.first_alpha, rule.first_beta
    grids = (
        [_grid(alpha)] * 2 if math.isclose(alpha, beta) else np.meshgrid(_grid(alpha), _grid(beta))
    )
    levels = np.reshape(grids, (2, -1))  # (alpha, beta) by candidates, as are the errors
    errors = np.array(rule.approximate_errors(0.5, *levels))
    if not rule.binary:
        # A late first look forgoes early stops on the nearer limit, which can raise the smaller
        # error towards Wald's bound, alpha / (1 - beta). Leave room for that.
        errors *= np.maximum((1 - levels) / (1 - levels[::-1]), 1)
    levels = levels[:, np.maximum(errors[0] / alpha, errors[1] / beta) <= 1 + 1e-9]
    lower, upper = wald_limits(*levels)
    for first_alpha, first_beta in levels.T[np.argsort(-lower * upper)]:
        found = _at_levels(rule, first_alpha, first_beta, first_look)
        if not rule.binary or all(
            found.exact(0, p).rejection <= alpha
            and found.exact(rule.benefit, p).rejection >= 1 - beta
            for p in {0.5, rate}
        ):
            return found
    raise SeqmixedError(
        f"No first-stage levels give alpha {alpha:g} and power {1 - beta:g}. Give first_levels."
    )


def _fixed_subjects(rule: DelayedRule, rate: float, alpha: float, beta: float) -> float:
    """A t test's unrounded size, or Kramer and Greenhouse's for two proportions."""
    if not (1e-11 < alpha < 0.5 and 2e-5 < beta < 0.5):
        return math.nan
    if not rule.binary:
        return fixed_size([0, rule.benefit], alpha=alpha, sides=1, power=1 - beta).unrounded
    null = 2 * rate * (1 - rate)
    spreads = np.sqrt([null, null - rule.benefit**2 / 2])
    plain = float(z_of_tail([alpha, beta]) @ spreads / rule.benefit) ** 2
    return math.ceil(plain / 4 * (1 + math.sqrt(1 + 8 / (plain * rule.benefit))) ** 2)


def _check_rate(rate: Any, binary: bool, effect: float) -> float:
    if not binary and rate is not None:
        raise SeqmixedError("rate is for a binary response. Leave it out.")
    if not binary:
        return 0.5
    half = abs(check_number("effect", effect, -1, 1)) / 2
    return check_number("rate", 0.5 if rate is None else rate, half, 1 - half)


def _operation(rule: DelayedRule, benefit: float, rate: float, trials: int, seed: int) -> Operation:
    if rule.binary:
        return rule.exact(benefit, rate)
    stopped, _, rejected = rule.run(benefit, rate, trials, np.random.default_rng(seed))
    rejection, subjects = simulated_mean(rejected), simulated_mean(stopped + rule.delayed)
    return Operation(rejection[0], subjects[0], rejection[1], subjects[1])


def delayed_design(
    response: Response,
    effect: float,
    *,
    delayed: int,
    alpha: float = 0.05,
    power: float = 0.95,
    first_levels: tuple[float, float] | None = None,
    better: Better = "higher",
    rate: float | None = None,
    first_look: int | None = None,
    trials: int = 20_000,
    seed: int | None = 1,
) -> DelayedDesign:
    """Design Choi's one-sided test of two arms whose responses come after a follow-up period.

    An SPRT on the completed pairs stops recruitment. When the subjects still in follow-up have
    responded, the test rejects if the log likelihood ratio of all pairs reaches the midpoint of
    the SPRT's limits, which is 0 when its two levels are equal.

    Parameters
    ----------
    response
        ``"binary"`` (0 or 1), or ``"normal"`` with a common unknown variance.
    effect
        The alternative, arm minus control, as a difference of proportions or in standard
        deviations.
    delayed
        The subjects per arm expected to be in follow-up when recruitment stops.
    alpha, power
        Targets for the final test. The SPRT gets the narrowest limits that meet them by Choi's
        approximation and, for proportions, exactly.
    first_levels
        The SPRT's alpha and beta, in place of that search. The fixed design is then sized for the
        approximate errors.
    better
        ``"higher"`` or ``"lower"``: the direction of benefit.
    rate
        The two arms' average proportion (default 0.5), at which the results are evaluated.
    first_look
        The pairs at the first look. For means the default keeps the level despite the estimated
        variance; an earlier look may not.
    trials, seed
        For means, the simulation of the true errors under each hypothesis.

    Returns
    -------
    DelayedDesign
        The SPRT's ``first_levels``, the true ``errors`` and the expected ``subjects``.
        `DelayedDesign.test` applies it to data.

    Examples
    --------
    >>> design = delayed_design("binary", 0.3, delayed=30)
    >>> design.first_levels, round(design.subjects[0]), design.fixed_subjects
    ((0.083, 0.083), 54, 71)
    """
    binary = check_choice("response", response, ("binary", "normal")) == "binary"
    benefit = sign_of(better) * check_number("effect", effect, -100, 100)
    if benefit < _SMALLEST[binary]:
        raise SeqmixedError(
            f"effect must favour the arm by at least {_SMALLEST[binary]}, but it is {effect:g} and "
            f"{better} is better. Check its sign, and give it as arm minus control."
        )
    rate, (trials, seed) = _check_rate(rate, binary, effect), check_runs(trials, seed)
    targets = check_number("alpha", alpha, 1e-6, 0.5), 1 - check_number("power", power, 0.5, 0.9999)
    if first_look is not None:
        first_look = check_count("first_look", first_look, 1 if binary else 2, 10_000)
    delayed = check_count("delayed", delayed, 0, _MOST_DELAYED)
    rule = DelayedRule(binary, benefit, delayed, 1, *targets)
    if first_levels is None:
        rule = _calibrated(rule, rate, first_look)
    elif len(levels := check_numbers("first_levels", first_levels, 1e-9, 0.5)) == 2:
        rule = _at_levels(rule, levels[0], levels[1], first_look)
    else:
        raise SeqmixedError(f"first_levels must be a pair (alpha, beta), not {first_levels!r}.")
    low, high = map(float, rule.approximate_errors(rate))
    goal = targets if first_levels is None else (low, high)
    null, alternative = (_operation(rule, b, rate, trials, seed) for b in (0.0, benefit))
    notes = _notes(rule, rate, goal, null, alternative, f"{trials:,} trials with seed {seed}")
    fixed = _fixed_subjects(rule, rate, *goal)
    return DelayedDesign(rule, better, rate, (low, high), fixed, notes, (null, alternative))


def _notes(
    rule: DelayedRule,
    rate: float,
    goal: tuple[float, float],
    null: Operation,
    alternative: Operation,
    runs: str,
) -> tuple[Note, ...]:
    source = f"exact at the average rate {rate:g}" if rule.binary else f"from {runs}"
    text = (
        f"Subjects are per arm. The true errors and sizes are {source}. The fixed design has "
        f"alpha {goal[0]:.3g} and beta {goal[1]:.3g}."
    )
    notes = [remark("method", text, masked=True)]
    errors: Array = np.array([null.rejection, 1 - alternative.rejection])
    noise = 3 * np.array([null.rejection_error, alternative.rejection_error])
    if np.any(errors - noise > np.array(goal)):
        remedy = "Lower first_levels" + ("." if rule.binary else ", or raise first_look.")
        text = f"A true error rate is above the fixed design's. {remedy}"
        notes.append(Note(text, "error-above-target", "warning", text))
    return tuple(notes)


def simulate_delayed(
    design: DelayedDesign,
    effect: float,
    *,
    rate: float | None = None,
    delayed: int | None = None,
    trials: int = 20_000,
    seed: int | None = None,
) -> Measures:
    """Simulate a `delayed_design` (Choi) at any true effect, rate and delay.

    The measures are the chance of a rejection, that of a reversal (the final test goes against
    the side on which the SPRT stopped), and the subjects per arm.

    Parameters
    ----------
    design
        A result of `delayed_design`.
    effect
        The true difference, arm minus control, on the design's scale.
    rate, delayed
        The true average proportion and delayed subjects per arm; by default the design's.
    trials, seed
        Without a seed, one is drawn and reported.

    Returns
    -------
    Measures
        The ``power``, the average ``subjects`` per arm, and every measure with its Monte Carlo
        error.

    Examples
    --------
    >>> design = delayed_design("binary", 0.3, delayed=30)
    >>> round(simulate_delayed(design, 0.3, seed=1).power, 2)
    0.96
    """
    if not isinstance(design, DelayedDesign):
        raise SeqmixedError(f"design must come from delayed_design, not be {design!r}.")
    rule, effect = design.rule, check_number("effect", effect, -100, 100)
    rate = _check_rate(design.rate if rate is None and rule.binary else rate, rule.binary, effect)
    words = design.description
    if rule.binary:
        words += f" The average rate is {rate:g}."
    if delayed is not None:
        rule = replace(rule, delayed=check_count("delayed", delayed, 0, _MOST_DELAYED))
        words += f" The true delay is {count(rule.delayed, 'pair')}."
    trials, seed = check_runs(trials, seed)
    benefit, rng = sign_of(design.better) * effect, np.random.default_rng(seed)
    stopped, side, rejected = rule.run(benefit, rate, trials, rng)
    total = stopped + rule.delayed
    measures = {
        "rejection": rejected,
        "reversal": rejected != (side > 0),
        "subjects per arm": total,
    }
    means = {name: simulated_mean(values) for name, values in measures.items()}
    return Measures(words, effect, means, np.column_stack([total, total]), rejected, seed)
