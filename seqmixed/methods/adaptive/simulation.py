"""Simulate combination tests whose stages are sized from the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from seqmixed import limits
from seqmixed.boundary.spending import SpendingLike
from seqmixed.errors import SeqmixedError, check_count, check_flag, check_number, sign_of
from seqmixed.methods.adaptive.cohort_draws import Growth
from seqmixed.methods.adaptive.cohorts import CohortStages
from seqmixed.methods.adaptive.combination import Combination, Stages
from seqmixed.methods.adaptive.resizing import SizeRule
from seqmixed.methods.adaptive.smd import LARGEST, SmdStages, is_exact, smd_subjects
from seqmixed.methods.adaptive.staged import check_margin, evidence
from seqmixed.methods.common.choices import (
    Better,
    PivotMethod,
    Rounding,
)
from seqmixed.methods.common.measures import Measures
from seqmixed.methods.common.runs import check_runs
from seqmixed.result import Array, Numbers, simulated_mean


@dataclass(frozen=True)
class _Family:
    """One kind of trial: how a stage is drawn and read, and what information costs in subjects."""

    name: str
    draw: Callable[[Array, np.random.Generator], Array]  # numbers by trials, at sizes per arm
    read: Callable[[Array], Stages]
    subjects: Callable[[Any, Array, Array], Array]  # from the stages, information and effect


@dataclass(frozen=True)
class _Policy:
    """What the trialists aim at, and how they size each stage."""

    design: Combination
    rule: SizeRule
    first: int
    assumed: float | None
    margin: float
    better: str
    switch: bool

    def next_sizes(self, family: _Family, stages: Stages, pivots: Array) -> Array:
        """Zero for a trial that stops. ``pivots`` are at the margin, then at no difference."""
        design = self.design
        effect = design.centre(stages.estimate, stages.se)
        if self.assumed is not None:
            effect = np.full(effect.shape, self.assumed)
        sizes = []
        for own, margin in zip(pivots, (self.margin, 0.0), strict=True):
            information = self.rule.information(design, own, sign_of(self.better) * effect + margin)
            remaining = family.subjects(stages, information, effect)
            sizes.append(remaining * design.share(own.shape[-1]))
        higher = self.switch & (sizes[1] <= (self.rule.most or limits.SUBJECTS))
        reached = design.crossed(pivots)[..., -1]
        stop = reached[1] | (reached[0] & ~higher)
        return np.where(stop, 0, self.rule.whole(np.where(higher, sizes[1], sizes[0])))

    def __str__(self) -> str:
        target = "the estimate" if self.assumed is None else f"the effect {self.assumed:g}"
        words = (
            f"{self.design.description} The first stage has {self.first} per arm, and later ones "
            f"{self.rule.least} to {self.rule.most}, for power {self.rule.power:g} at {target}."
        )
        if self.margin:
            words += f" The non-inferiority margin is {self.margin:g}."
        if self.switch:
            words += " The aim is superiority whenever that is within reach."
        return words


def _simulate(family: _Family, policy: _Policy, effect: float, trials: Any, seed: Any) -> Measures:
    trials, seed = check_runs(trials, seed)
    rng, design = np.random.default_rng(seed), policy.design
    sizes = np.zeros((trials, len(design)), int)  # trials by stages; 0 after the stop
    # Hypotheses (the margin, zero, the truth) by trials by stages.
    pivots = np.full((3, trials, len(design)), np.nan)
    going, sizes[:, 0] = np.arange(trials), policy.first
    history: list[Array] = []
    for k in range(len(design)):
        history.append(family.draw(sizes[going, k], rng))
        stage = family.read(history[-1])
        pivots[0, going, k] = own = evidence(stage, policy.margin, policy.better)
        pivots[1, going, k] = evidence(stage, 0, policy.better) if policy.margin else own
        pivots[2, going, k] = stage.pivots(effect)
        if k + 1 == len(design):
            break
        stages = family.read(np.stack(history, axis=-1))
        sizes[going, k + 1] = new = policy.next_sizes(family, stages, pivots[:2, going, : k + 1])
        going, history = going[new > 0], [numbers[:, new > 0] for numbers in history]
    rejected, superior, too_high = design.crossed(pivots)[..., -1]
    too_low, stages_run = design.crossed(-pivots[2])[:, -1], (sizes > 0).sum(axis=1)
    total = sizes.sum(axis=1)
    at_the_truth = design.statistics(pivots[2])[np.arange(trials), stages_run - 1]
    measures = {"rejection": rejected}
    if policy.margin:
        measures["superiority"] = superior
    measures |= {
        "coverage": ~(too_high | too_low),
        "lower limit above the effect": too_high,
        "upper limit below the effect": too_low,
        "estimate above the effect": at_the_truth > 0,
        "subjects per arm": total,
        "stages": stages_run,
    }
    means = {name: simulated_mean(values) for name, values in measures.items()}
    both = np.column_stack([total, total])
    return Measures(f"{family.name}. {policy}", effect, means, both, rejected, seed)


def _policy(
    design: Combination,
    rule: SizeRule,
    subjects: Any,
    assumed: Any,
    margin: Any,
    better: str,
    switch: Any,
    skip_after: Any,
) -> _Policy:
    if rule.most is None:
        raise SeqmixedError("Give max_subjects: an estimate near zero asks for any number.")
    if skip_after is not None:
        design = design.skipping(check_count("skip_after", skip_after, 0, len(design) - 1))
    first = check_count("subjects", subjects, 2, limits.SUBJECTS)
    assumed = None if assumed is None else check_number("assumed", assumed)
    margin, switch = check_margin(margin), check_flag("switch", switch)
    if switch and not margin:
        raise SeqmixedError("switch moves between non-inferiority and superiority. Give a margin.")
    return _Policy(design, rule, first, assumed, margin, better, switch)


def simulate_smd(
    effect: float,
    *,
    subjects: int,
    max_subjects: int,
    stages: int | None = None,
    fractions: Numbers | None = None,
    alpha: float = 0.025,
    shape: str | None = None,
    spending: SpendingLike | None = None,
    margin: float = 0.0,
    better: Better = "higher",
    method: PivotMethod = "exact",
    power: float = 0.9,
    assumed: float | None = None,
    block: int = 2,
    rounding: Rounding = "up",
    min_subjects: int = 2,
    switch: bool = False,
    skip_after: int | None = None,
    trials: int = 10_000,
    seed: int | None = None,
) -> Measures:
    """Simulate `smd_test` on normal responses, with later stages sized by `SmdTest.next_size`.

    Parameters
    ----------
    effect
        The true standardized difference, arm minus control.
    subjects, max_subjects
        Per arm: the first stage, and the most in any later one.
    stages, fractions
        The planned number of equally weighted stages, or their cumulative shares of the weight.
    alpha, shape, spending
        The one-sided level, and a classical shape or a spending function, as in `boundaries`.
    margin
        How much worse, in standard deviations, the arm may be and still count as no worse.
    better
        ``"higher"`` or ``"lower"``: the direction of benefit.
    method
        ``"exact"`` (noncentral t pivots) or ``"approximate"`` (normal ones).
    power
        The conditional power for which each later stage is sized.
    assumed
        The effect to plan for; by default the estimate so far.
    block
        The randomisation block over both arms. Sizes come in whole blocks.
    rounding
        ``"up"``, ``"nearest"`` or ``"down"``: the way to a whole block.
    min_subjects
        The fewest per arm in a later stage.
    switch
        At each look, aim at superiority if its next stage is within ``max_subjects``, and otherwise
        at non-inferiority. Without it, a trial stops once it rejects at ``margin``.
    skip_after
        After this stage, one last stage replaces all that remain.
    trials, seed
        The number of trials. Without a seed, one is drawn and reported.

    Returns
    -------
    Measures
        The ``power``, the average ``subjects`` per arm, and every measure with its Monte Carlo
        error.

    Examples
    --------
    >>> found = simulate_smd(0.0, subjects=12, max_subjects=60, stages=3, trials=4000, seed=1)
    >>> abs(found.power - 0.025) < 0.006
    True
    """
    effect, exact = check_number("effect", effect, -LARGEST, LARGEST), is_exact(method)

    def draw(sizes: Array, rng: np.random.Generator) -> Array:
        df = 2 * sizes - 2
        g = rng.normal(effect, np.sqrt(2 / sizes)) / np.sqrt(rng.chisquare(df) / df)
        return np.array([g, sizes])

    family = _Family(
        f"A standardized mean difference, with {method} pivots",
        draw,
        lambda numbers: SmdStages(numbers[0], numbers[1], numbers[1], exact),
        lambda _, information, planned: smd_subjects(information, planned),
    )
    design = Combination.plan(stages, fractions, alpha, shape, spending)
    rule = SizeRule.checked(power, block, rounding, min_subjects, max_subjects)
    policy = _policy(design, rule, subjects, assumed, margin, better, switch, skip_after)
    return _simulate(family, policy, effect, trials, seed)


def simulate_cohorts(
    effect: float,
    *,
    subjects: int,
    max_subjects: int,
    visits: Numbers,
    cov_re: ArrayLike,
    scale: float = 1.0,
    dropout: float = 0.0,
    stages: int | None = None,
    fractions: Numbers | None = None,
    alpha: float = 0.025,
    shape: str | None = None,
    spending: SpendingLike | None = None,
    margin: float = 0.0,
    better: Better = "higher",
    power: float = 0.9,
    assumed: float | None = None,
    block: int = 2,
    rounding: Rounding = "up",
    min_subjects: int = 5,
    switch: bool = False,
    skip_after: int | None = None,
    trials: int = 2_000,
    seed: int | None = None,
) -> Measures:
    """Simulate `cohort_test`, with every later cohort sized by `CohortTest.next_size`.

    Subjects follow straight lines with a normal random level and slope. Every cohort gets a REML
    fit of ``outcome ~ arm * time`` and a Kenward-Roger test.

    Parameters
    ----------
    effect
        The true difference of slopes, arm minus control.
    subjects, max_subjects
        Per arm: the first stage, and the most in any later one.
    visits
        Three or more times, the same in every cohort.
    cov_re, scale
        The covariance of the random level and slope, and the residual variance.
    dropout
        The share who have left by the last visit. Everyone has the first two.
    stages, fractions
        The planned number of equally weighted stages, or their cumulative shares of the weight.
    alpha, shape, spending
        The one-sided level, and a classical shape or a spending function, as in `boundaries`.
    margin
        How much worse, in the slopes' units, the arm may be and still count as no worse.
    better
        ``"higher"`` or ``"lower"``: the direction of benefit.
    power
        The conditional power for which each later stage is sized.
    assumed
        The effect to plan for; by default the estimate so far.
    block
        The randomisation block over both arms. Sizes come in whole blocks.
    rounding
        ``"up"``, ``"nearest"`` or ``"down"``: the way to a whole block.
    min_subjects
        The fewest per arm in a later stage.
    switch
        At each look, aim at superiority if its next stage is within ``max_subjects``, and otherwise
        at non-inferiority. Without it, a trial stops once it rejects at ``margin``.
    skip_after
        After this stage, one last stage replaces all that remain.
    trials, seed
        The number of trials. Without a seed, one is drawn and reported.

    Returns
    -------
    Measures
        The ``power``, the average ``subjects`` per arm, and every measure with its Monte Carlo
        error.

    Examples
    --------
    >>> found = simulate_cohorts(0.6, subjects=15, max_subjects=80, visits=range(4),
    ...                          cov_re=[[1, 0], [0, 0.5]], stages=2, trials=400, seed=1)
    >>> found.power > 0.85
    True
    """
    growth = Growth.checked(effect, visits, cov_re, scale, dropout)
    family = _Family(
        "A difference of slopes over independent cohorts",
        growth.cohorts,
        lambda numbers: CohortStages(*numbers),
        lambda stages, information, _: stages.subjects(information),
    )
    design = Combination.plan(stages, fractions, alpha, shape, spending)
    rule = SizeRule.checked(power, block, rounding, min_subjects, max_subjects)
    policy = _policy(design, rule, subjects, assumed, margin, better, switch, skip_after)
    return _simulate(family, policy, growth.effect, trials, seed)
