"""Standardized mean differences in adaptive group sequential trials (Hartung and Knapp)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seqmixed import limits
from seqmixed.boundary.spending import SpendingLike
from seqmixed.errors import (
    SeqmixedError,
    check_choice,
    check_count,
    check_flag,
    check_number,
    check_numbers,
    sign_of,
)
from seqmixed.methods.adaptive.combination import Combination
from seqmixed.methods.adaptive.noncentral import z_of_noncentral_t
from seqmixed.methods.adaptive.resizing import SizeRule, StageSize
from seqmixed.methods.adaptive.staged import StagedTest, analyse, check_margin
from seqmixed.methods.common.arm_pair import Responses, read_responses
from seqmixed.methods.common.choices import (
    Better,
    PivotMethod,
    Rounding,
)
from seqmixed.notes import Note
from seqmixed.result import Array, Numbers, Table

LARGEST = 1e6  # a standardized difference beyond this is a mistake in the data


@dataclass(frozen=True, eq=False)
class SmdStages:
    """Each stage's difference of means over its pooled standard deviation, and its sizes."""

    g: Array
    treated: Array
    controls: Array
    exact: bool

    @property
    def _precision(self) -> Array:
        return self.treated * self.controls / (self.treated + self.controls)

    @property
    def _df(self) -> Array:
        return self.treated + self.controls - 2

    @property
    def estimate(self) -> Array:
        """The nearly unbiased estimates (24)."""
        return (1 - 3 / (4 * self._df - 1)) * self.g

    @property
    def se(self) -> Array:
        """Their approximate standard errors (25)."""
        return np.sqrt(1 / self._precision + self.g**2 / (2 * self._df))

    def pivots(self, effect: ArrayLike) -> Array:
        """Equation (7), or its approximation in (26)."""
        if not self.exact:
            return (self.estimate - effect) / self.se
        root = np.sqrt(self._precision)
        return z_of_noncentral_t(root * self.g, self._df, root * np.asarray(effect))


def is_exact(method: Any) -> bool:
    """Check the name of the pivot."""
    return check_choice("method", method, ("exact", "approximate")) == "exact"


def smd_subjects(information: Array, effect: ArrayLike, guess: Any = None) -> Array:
    """Subjects per arm by (36), whose variance depends a little on the size itself.

    Without a ``guess`` at that size, the paper's iteration is replaced by its limit, the larger
    root of a quadratic.
    """
    squared = np.square(effect)
    if guess is not None:
        return information * (2 + squared / (4 - 4 / check_number("size_guess", guess, 1)))
    # Putting the size n for the guess gives n^2 - middle * n + 2 * information = 0.
    middle = 1 + information * (2 + squared / 4)
    finite = np.minimum(information, 1e300)
    root = middle / 2 * (1 + np.sqrt(np.maximum(1 - 8 * finite / middle / middle, 0)))
    return np.where(information > 0, root, 0.0)


@dataclass(frozen=True, repr=False, eq=False)
class SmdTest(StagedTest):
    """What `smd_test` returns: a `StagedTest`, with `next_size`.

    ``table()`` also has each stage's ``subjects_arm``, ``subjects_control``, ``g``, its corrected
    form ``stage_estimate`` with ``stage_se``, and the ``meta_estimate`` so far (32).
    """

    _stages: SmdStages

    def _subject(self) -> str:
        pivots = "noncentral t" if self._stages.exact else "approximate normal"
        return f"the standardized mean difference, arm minus control, with {pivots} pivots"

    def next_size(
        self,
        *,
        power: float = 0.9,
        effect: float | None = None,
        margin: float | None = None,
        skip: bool = False,
        block: int = 2,
        rounding: Rounding = "up",
        min_subjects: int = 2,
        max_subjects: int | None = None,
        size_guess: float | None = None,
    ) -> StageSize:
        """The next stage's size per arm (Hartung and Knapp, equations 42 to 44).

        Parameters
        ----------
        power
            The chance of a rejection to aim at, given the data so far.
        effect
            The standardized difference to plan for; by default the estimate of equation (31).
        margin
            By default the trial's. ``margin=0`` switches from non-inferiority to superiority.
        skip
            Let this stage replace all that remain. It must then be analysed with ``skip=True``.
        block
            The randomisation block over both arms. Sizes come in whole blocks.
        rounding
            ``"up"``, ``"nearest"`` or ``"down"``: the way to a whole block.
        min_subjects, max_subjects
            Limits on one stage, per arm.
        size_guess
            The size per arm at which the estimate's variance is taken (the paper's m0). By default
            it is the size found.

        Returns
        -------
        StageSize
            The ``subjects`` per arm, with the unrounded size and the conditional error.

        Examples
        --------
        >>> first = smd_test([0.4], sizes=[(20, 20)], stages=2)
        >>> first.next_size(power=0.9).subjects > first.next_size(power=0.8).subjects
        True
        """
        rule = SizeRule.checked(power, block, rounding, min_subjects, max_subjects)
        aim = self._aim(self._stages, effect, margin, check_flag("skip", skip))
        return _size(rule, *aim, self.better, size_guess)


def _size(
    rule: SizeRule,
    design: Combination,
    pivots: Array,
    effect: float,
    margin: float,
    better: str,
    guess: Any,
) -> StageSize:
    effect = check_number("effect", effect, -LARGEST, LARGEST)
    information = rule.information(design, pivots, sign_of(better) * effect + margin)
    remaining = float(smd_subjects(information, effect, guess))
    return rule.report(design, pivots, remaining, effect, margin)


def _from_summaries(effects: Any, sizes: Any, exact: bool) -> SmdStages:
    g = np.array(check_numbers("effects", effects, -LARGEST, LARGEST))
    given = list(sizes) if isinstance(sizes, Iterable) else []
    if len(given) != len(g) or any(np.ndim(pair) != 1 or len(pair) != 2 for pair in given):
        raise SeqmixedError(
            f"sizes must hold a pair (arm, control) for each of the {len(g)} effects, such as "
            f"[(12, 12), (6, 6)], not {sizes!r}. Count each stage's own subjects."
        )
    counts = [[check_count("Each of sizes", n, 2, limits.SUBJECTS) for n in pair] for pair in given]
    treated, controls = np.array(counts, dtype=float).T
    return SmdStages(g, treated, controls, exact)


def _from_responses(responses: Responses, exact: bool) -> SmdStages:
    effects, sizes = [], []
    for number, (arm, control) in enumerate(responses.by_stage(2), 1):
        if np.ptp(arm) == np.ptp(control) == 0:
            raise SeqmixedError(
                f"The outcome is constant within each arm in stage {number}, so it has no "
                "standard deviation. Check that the right column was exported."
            )
        squares = arm.var() * len(arm) + control.var() * len(control)
        effects.append(
            (arm.mean() - control.mean()) / np.sqrt(squares / (len(arm) + len(control) - 2))
        )
        sizes.append((len(arm), len(control)))
    return _from_summaries(effects, sizes, exact)


def smd_test(
    data: pd.DataFrame | Sequence[float],
    *,
    sizes: Sequence[Sequence[int]] | None = None,
    outcome: str | None = None,
    arm: str | None = None,
    control: Any = None,
    stage: str | None = None,
    subject: str | None = None,
    stages: int | None = None,
    fractions: Numbers | None = None,
    alpha: float = 0.025,
    shape: str | None = None,
    spending: SpendingLike | None = None,
    margin: float = 0.0,
    better: Better = "higher",
    method: PivotMethod = "exact",
    skip: bool = False,
) -> SmdTest:
    """Test a standardized mean difference over stages whose sizes may depend on earlier data.

    The effect is arm minus control, in common standard deviations. Responses are normal, and
    each stage has its own subjects. The method is Hartung and Knapp's.

    Parameters
    ----------
    data
        A frame with a row per subject, or each stage's own difference of means over its pooled
        standard deviation, without bias correction.
    sizes
        With such differences: each stage's subjects, as (arm, control).
    outcome, arm, control, stage, subject
        With a frame: column names, and the control's label. Stages are numbered from 1. ``subject``
        is optional, and guards against a subject that appears twice.
    stages, fractions
        The planned number of equally weighted stages, or their cumulative shares of the weight.
    alpha, shape, spending
        The one-sided level and its boundaries, as in `boundaries`.
    margin
        How much worse, in standard deviations, the arm may be and still count as no worse.
    better
        ``"higher"`` or ``"lower"``: the direction of benefit.
    method
        ``"exact"`` (noncentral t pivots) or ``"approximate"`` (normal ones).
    skip
        The latest stage was declared, before its data were seen, to replace all that remained.

    Returns
    -------
    SmdTest
        The ``decision``, what is ``shown``, and the nested interval. `SmdTest.next_size` sizes the
        next stage.

    Examples
    --------
    >>> result = smd_test([1.177, 1.073], sizes=[(12, 12), (6, 6)], stages=3, alpha=0.005,
    ...                   shape="pocock", margin=0.2)
    >>> result.table()["shown"].tolist()
    ['non-inferiority', 'superiority']
    """
    design = Combination.plan(stages, fractions, alpha, shape, spending)
    margin = check_number("margin", check_margin(margin), high=LARGEST)
    notes: tuple[Note, ...] = ()
    if not isinstance(data, pd.DataFrame):
        found = _from_summaries(data, sizes, is_exact(method))
    elif stage is None or sizes is not None:
        raise SeqmixedError("With a data frame, name the column stage and leave sizes out.")
    else:
        responses = read_responses(data, outcome, arm, control, subject, stage)
        found, notes = _from_responses(responses, is_exact(method)), responses.notes
    if check_flag("skip", skip):
        design = design.skipping(len(found.g) - 1)
    precision = 1 / found.se**2
    rows = analyse(design, found, margin, better).assign(
        subjects_arm=found.treated.astype(int),
        subjects_control=found.controls.astype(int),
        g=found.g,
        stage_estimate=found.estimate,
        stage_se=found.se,
        meta_estimate=np.cumsum(precision * found.estimate) / np.cumsum(precision),
    )
    return SmdTest(design, margin, better, notes, rows, found)


def smd_intervals(
    effects: Numbers,
    sizes: Sequence[Sequence[int]],
    stages: int | None = None,
    alpha: float = 0.025,
    shape: str | None = None,
    *,
    fractions: Numbers | None = None,
    spending: SpendingLike | None = None,
    method: PivotMethod = "exact",
    skip: bool = False,
) -> Table:
    """Hartung and Knapp's nested intervals for a standardized mean difference.

    The assumptions are those of `smd_test`, whose result has more.

    Parameters
    ----------
    effects
        Each stage's own difference of means over its pooled standard deviation, without bias
        correction.
    sizes
        Each stage's own subjects, as (arm, control).
    stages, fractions
        The planned number of equally weighted stages, or their cumulative shares of the weight.
    alpha, shape, spending
        The one-sided level, and a classical shape or a spending function, as in `boundaries`.
    method
        ``"exact"`` (noncentral t pivots) or ``"approximate"`` (normal ones).
    skip
        The latest stage was declared, before its data were seen, to replace all that remained.

    Returns
    -------
    DataFrame
        By stage: ``lower``, the median-unbiased ``estimate`` and ``upper``, for arm minus control.
        Each limit has the one-sided level ``alpha`` over all stages. ``lower`` above ``upper`` is
        an empty interval: the stages do not share one effect.

    Examples
    --------
    >>> found = smd_intervals([1.177, 1.073], [(12, 12), (6, 6)], 3, alpha=0.005, shape="pocock")
    >>> found.round(3).to_numpy().tolist()
    [[-0.109, 1.163, 2.447], [0.063, 1.114, 2.173]]
    """
    design = Combination.plan(stages, fractions, alpha, shape, spending)
    found = _from_summaries(effects, sizes, is_exact(method))
    design.check_stages(len(found.g))
    if check_flag("skip", skip):
        design = design.skipping(len(found.g) - 1)
    table = design.intervals(found)[["lower", "estimate", "upper"]]
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="stage"))


def smd_sample_size(
    effect: float,
    *,
    stages: int | None = None,
    fractions: Numbers | None = None,
    alpha: float = 0.025,
    shape: str | None = None,
    spending: SpendingLike | None = None,
    margin: float = 0.0,
    better: Better = "higher",
    power: float = 0.9,
    block: int = 2,
    rounding: Rounding = "up",
    min_subjects: int = 2,
    max_subjects: int | None = None,
    size_guess: float | None = None,
) -> StageSize:
    """The first stage's size per arm, by Hartung and Knapp's normal approximation (45).

    Later stages come from `SmdTest.next_size`. The design is given as to `smd_test`.

    Parameters
    ----------
    effect, power
        The expected standardized difference, arm minus control, and the power wanted there.
    stages, fractions
        The planned number of equally weighted stages, or their cumulative shares of the weight.
    alpha, shape, spending
        The one-sided level, and a classical shape or a spending function, as in `boundaries`.
    margin
        How much worse, in standard deviations, the arm may be and still count as no worse.
    better
        ``"higher"`` or ``"lower"``: the direction of benefit.
    block
        The randomisation block over both arms. Sizes come in whole blocks.
    rounding
        ``"up"``, ``"nearest"`` or ``"down"``: the way to a whole block.
    min_subjects, max_subjects
        Limits on one stage, per arm.
    size_guess
        The size per arm at which the estimate's variance is taken (the paper's m0). By default it
        is the size found.

    Returns
    -------
    StageSize
        The ``subjects`` per arm, with the unrounded size and the conditional error.

    Examples
    --------
    >>> smd_sample_size(0.8, stages=3, alpha=0.005, shape="pocock", margin=0.2, block=6,
    ...                 rounding="nearest").subjects
    12
    """
    design = Combination.plan(stages, fractions, alpha, shape, spending)
    rule = SizeRule.checked(power, block, rounding, min_subjects, max_subjects)
    return _size(rule, design, np.empty(0), effect, check_margin(margin), better, size_guess)
