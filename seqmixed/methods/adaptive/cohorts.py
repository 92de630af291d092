"""Sample size re-estimation for two slopes, by combining independent cohorts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seqmixed import limits
from seqmixed.boundary.spending import SpendingLike
from seqmixed.boundary.tails import z_of_t
from seqmixed.errors import SeqmixedError, check_count, check_flag, check_number, listing, sign_of
from seqmixed.methods.adaptive.combination import Combination
from seqmixed.methods.adaptive.resizing import SizeRule, StageSize
from seqmixed.methods.adaptive.staged import StagedTest, analyse, check_margin
from seqmixed.methods.common.arm_pair import arm_and_control
from seqmixed.methods.common.choices import (
    Better,
    Rounding,
)
from seqmixed.model.columns import fold, label
from seqmixed.model.model import Model
from seqmixed.notes import Note, as_note
from seqmixed.result import Array, Numbers

_SUMMARY = ("estimate", "se", "df", "sizes")
Cohort: TypeAlias = pd.DataFrame | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class CohortStages:
    """Each cohort's own difference of slopes, with its t distribution and its sizes."""

    estimate: Array
    se: Array
    df: Array
    treated: Array
    controls: Array

    def pivots(self, effect: ArrayLike) -> Array:
        """The normal deviates of the t statistics."""
        return z_of_t((self.estimate - effect) / self.se, self.df)

    def subjects(self, information: Array, variance: float | None = None) -> Array:
        """Subjects per arm that give this information, if one's slope estimate has ``variance``.

        By default that is its average over the cohorts so far.
        """
        # A cohort's squared standard error is variance * (1 / treated + 1 / controls). Solve for
        # the variance, and weight the cohorts (the last axis) by their sizes.
        own = (self.se**2 * self.treated * self.controls).sum(axis=-1)
        average = own / (self.treated + self.controls).sum(axis=-1)
        return 2 * information * (average if variance is None else variance)


@dataclass(frozen=True, eq=False)
class _Record:
    """All that is kept of the cohorts used so far, so that later data cannot change them."""

    model: Model | None
    control: Any
    numbers: tuple[tuple[float, ...], ...] = ()
    subjects: frozenset[str] = frozenset()
    arms: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()

    @property
    def stages(self) -> CohortStages:
        return CohortStages(*np.array(self.numbers).T)

    def including(self, cohort: Any) -> "_Record":
        subjects, arms, notes = self.subjects, self.arms, self.notes
        if isinstance(cohort, Mapping):
            numbers = _from_summary(cohort)
        else:
            numbers, new, arms, remarks = self._fit(cohort)
            subjects |= new
            notes += tuple(_of_cohort(len(self.numbers) + 1, note) for note in remarks)
        return _Record(self.model, self.control, (*self.numbers, numbers), subjects, arms, notes)

    def _fit(
        self, data: Any
    ) -> tuple[tuple[float, ...], frozenset[str], tuple[str, ...], tuple[str, ...]]:
        model = self.model
        if not isinstance(model, Model) or model.time is None or model.subject is None:
            raise SeqmixedError(
                f"A cohort's data need model, a Model with time and subject, not {model!r}."
            )
        rows = model.read(data)
        arms = arm_and_control(rows.arms, self.control)
        if self.arms and fold(arms[0]) != fold(self.arms[0]):
            raise SeqmixedError(
                f"This cohort has the arm {arms[0]!r}, but earlier ones had {self.arms[0]!r}. "
                "Every cohort must compare the same two arms."
            )
        subjects = frozenset(rows.frame[model.subject])
        if again := sorted(subjects & self.subjects):
            raise SeqmixedError(
                f"Column {model.subject!r} has subjects of an earlier cohort: "
                f"{listing(map(repr, again))}. Cohorts must be independent, and one that has been "
                "used is frozen. Leave out all rows of those subjects, their later visits too; "
                "if ids restart in each cohort, make them unique."
            )
        fit = model.fit(data)
        found = fit.compare(arms[1]).iloc[0]
        counts = rows.frame.groupby(model.arm, observed=True)[model.subject].nunique()
        numbers = found["estimate"], found["se"], found["df"], *(counts[arm] for arm in arms)
        return tuple(map(float, numbers)), subjects, arms, fit.notes


def _of_cohort(number: int, text: str) -> Note:
    """A fit's note, saying which cohort it is about."""
    note, opening = as_note(text), f"Cohort {number}: "
    masked = None if note.masked is None else opening + note.masked
    return Note(opening + note, note.kind, note.severity, masked)


def _from_summary(cohort: Mapping[str, Any]) -> tuple[float, ...]:
    if set(cohort) != set(_SUMMARY) or np.shape(cohort["sizes"]) != (2,):
        raise SeqmixedError(
            "A cohort's summary needs exactly estimate, se, df and sizes, a pair (arm, control), "
            f"not {dict(cohort)!r}."
        )
    df = np.inf if np.array_equal(cohort["df"], np.inf) else check_number("df", cohort["df"], 0)
    sizes = (check_count("Each of sizes", n, 2, limits.SUBJECTS) for n in cohort["sizes"])
    estimate = check_number("estimate", cohort["estimate"])
    return estimate, check_number("se", cohort["se"], 0), df, *sizes


@dataclass(frozen=True, repr=False, eq=False)
class CohortTest(StagedTest):
    """What `cohort_test` returns: a `StagedTest`, with `add` and `next_size`.

    ``table()`` also has each cohort's own ``stage_estimate``, ``stage_se``, ``df``,
    ``subjects_arm`` and ``subjects_control``.
    """

    _record: _Record

    def _subject(self) -> str:
        contrast = " - ".join(map(label, self._record.arms)) or "arm minus control"
        return f"the difference of slopes, {contrast}, over independent cohorts"

    def add(self, cohort: Cohort, *, skip: bool = False) -> "CohortTest":
        """The test with one more cohort, of new subjects only. Earlier cohorts stay as used.

        Parameters
        ----------
        cohort
            Its rows or its summary, as for `cohort_test`.
        skip
            This cohort was declared, before its data were seen, to be the last.

        Returns
        -------
        CohortTest
            A new result; this one is unchanged.

        Examples
        --------
        >>> summary = {"estimate": 0.5, "se": 0.35, "df": 38, "sizes": (20, 20)}
        >>> first = cohort_test(summary, stages=2)
        >>> first.add({"estimate": 0.55, "se": 0.22, "df": 96, "sizes": (49, 49)}).decision
        'reject'
        """
        done = len(self._rows)
        self.design.check_stages(done + 1)
        design = self.design.skipping(done) if check_flag("skip", skip) else self.design
        return _test(design, self._record.including(cohort), self.margin, self.better)

    def next_size(
        self,
        *,
        power: float = 0.9,
        effect: float | None = None,
        variance: float | None = None,
        margin: float | None = None,
        skip: bool = False,
        block: int = 2,
        rounding: Rounding = "up",
        min_subjects: int = 5,
        max_subjects: int | None = None,
    ) -> StageSize:
        """The next cohort's size per arm, by the normal approximation.

        Parameters
        ----------
        power
            The chance of a rejection to aim at, given the data so far.
        effect
            The difference of slopes to plan for; by default the cohorts' weighted mean.
        variance
            That of one subject's slope estimate. By default the next cohort is taken to be followed
            as the earlier ones were.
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

        Returns
        -------
        StageSize
            The ``subjects`` per arm, with the unrounded size and the conditional error.

        Examples
        --------
        >>> summary = {"estimate": 0.5, "se": 0.35, "df": 38, "sizes": (20, 20)}
        >>> first = cohort_test(summary, stages=2)
        >>> first.next_size(power=0.8).subjects
        49
        """
        rule = SizeRule.checked(power, block, rounding, min_subjects, max_subjects)
        stages = self._record.stages
        design, pivots, effect, margin = self._aim(stages, effect, margin, check_flag("skip", skip))
        variance = None if variance is None else check_number("variance", variance, 0)
        information = rule.information(design, pivots, sign_of(self.better) * effect + margin)
        remaining = float(stages.subjects(information, variance))
        return rule.report(design, pivots, remaining, effect, margin)


def _test(design: Combination, record: _Record, margin: float, better: str) -> CohortTest:
    stages = record.stages
    rows = analyse(design, stages, margin, better).assign(
        subjects_arm=stages.treated.astype(int),
        subjects_control=stages.controls.astype(int),
        stage_estimate=stages.estimate,
        stage_se=stages.se,
        df=stages.df,
    )
    return CohortTest(design, margin, better, record.notes, rows, record)


def cohort_test(
    cohort: Cohort,
    *,
    model: Model | None = None,
    control: Any = None,
    stages: int | None = None,
    fractions: Numbers | None = None,
    alpha: float = 0.025,
    shape: str | None = None,
    spending: SpendingLike | None = None,
    margin: float = 0.0,
    better: Better = "higher",
) -> CohortTest:
    """Start a two-arm slope trial whose later cohorts are sized from the unblinded data.

    Each cohort is fitted alone, and its Kenward-Roger t test enters an inverse-normal combination
    with fixed weights (Lehmacher and Wassmer 1999). The level is kept as far as those t tests keep
    theirs, provided that no subject is in two cohorts and no cohort is analysed again with later
    visits. The effect is the arm's slope minus the control's, per unit of time.

    Parameters
    ----------
    cohort
        The first cohort's rows, or a dict of its ``estimate``, ``se``, ``df`` and ``sizes`` (arm,
        control). `CohortTest.add` takes the later ones.
    model, control
        For rows: a `Model` with time and subject, and the control's label.
    stages, fractions
        The planned number of equally weighted stages, or their cumulative shares of the weight.
    alpha, shape, spending
        The one-sided level, and a classical shape or a spending function, as in `boundaries`.
    margin
        How much worse, in the slopes' units, the arm may be and still count as no worse.
    better
        ``"higher"`` or ``"lower"``: the direction of benefit.

    Returns
    -------
    CohortTest
        The ``decision`` and the nested interval so far. `CohortTest.next_size` sizes the next
        cohort.

    Examples
    --------
    >>> first = cohort_test({"estimate": 0.5, "se": 0.35, "df": 38, "sizes": (20, 20)}, stages=2)
    >>> first.decision, first.next_size(power=0.8).subjects
    ('continue', 49)
    >>> first.add({"estimate": 0.55, "se": 0.22, "df": 96, "sizes": (49, 49)}).decision
    'reject'
    """
    design = Combination.plan(stages, fractions, alpha, shape, spending)
    return _test(design, _Record(model, control).including(cohort), check_margin(margin), better)
