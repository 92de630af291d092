"""The plan of a trial: everything that is fixed before the first look."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from seqmixed.boundary.futility import Futility
from seqmixed.errors import SeqmixedError, check_choice
from seqmixed.faults import refuse_or_warn, tolerating
from seqmixed.model.model import Model
from seqmixed.monitor.allocation import Allocation
from seqmixed.monitor.contrasts import Family, build_family
from seqmixed.monitor.plan_checks import check_family, check_together, tidied
from seqmixed.monitor.plan_faults import plan_faults
from seqmixed.monitor.settings import CALLABLE, LABELS, PlanSettings
from seqmixed.monitor.wording import describe_plan
from seqmixed.notes import Note
from seqmixed.result import Summary

__all__ = ["CALLABLE", "Plan"]


@dataclass(frozen=True, repr=False)
class Plan(PlanSettings):
    """What is tested, at what level, and how that level is spent over the looks.

    Parameters
    ----------
    model
        The `Model`, or None if the looks bring estimates and standard errors from elsewhere.
    control
        The label of the control arm. Differences are arm minus control.
    contrasts
        What is tested.

        - ``"control"``: each arm minus the control.
        - ``"pairwise"``: every pair of arms.
        - ``"successive"``: each arm minus the one before it.
        - ``"rest"``: each arm minus the mean of the others.
        - ``"omnibus"``: the single hypothesis that all arms are equal.
        - A list such as ``["(low + high) / 2 - control"]``, or ``{name: {arm: weight}}``.
    alpha
        The family-wise level, over all looks and contrasts, and over both sides if there are two.
    sides
        2 to test for a difference either way, or 1 to test for a benefit alone.
    better
        ``"higher"`` or ``"lower"``: the direction in which the outcome is good. One-sided plans
        assume higher. Two-sided ones need it for futility, allocation and ``"directional"``.
    margin
        A one-sided plan's non-inferiority margin: how much worse still counts as no worse. It is
        positive whichever direction is better.
    spending
        How much of alpha may have been used by each fraction ``t``.

        - ``"obf"`` (the default): O'Brien-Fleming type, very little at early looks. Each side
          spends its own half of alpha.
        - ``"obf-total"``: the same function of the whole two-sided alpha.
        - ``"pocock"``: Pocock type, with nearly equal boundaries.
        - ``"power(s)"``: ``alpha * t**s``.
        - ``"hsd(g)"``: Hwang, Shih and DeCani's family; a negative ``g`` spends late.
        - ``"remaining(s)"``: a share of what the look before has left.
        - A list of cumulative levels by look, or a function of the fraction.
    shape
        A classical boundary in place of ``spending``, such as ``"pocock"``; see `boundaries`.
    fractions
        The planned looks, ending at 1. A shape and beta spending need them. Without a ``total``
        they are also the fractions that the looks spend by.
    calibrate
        Bring the shapes ``"scprt"`` and ``"whitehead"``, which exceed alpha, to level alpha.
    timing
        What a fraction counts.

        - ``"observations"``: rows of data.
        - ``"subjects"``: subjects with at least one row.
        - ``"information"``: one over the variance of the contrasts.
        - ``"calendar"``: the time since ``start``.
        - ``"completers"``: subjects seen at the compared visit; for a slope, at the window's end or
          the last planned visit.
    total
        The planned end in the unit of ``timing``, over all arms: a number, a date, or a design
        such as ``{"subjects": 50, "visits": [0, 1, 2]}`` with subjects per arm.
    start
        The number or date from which calendar time runs.
    procedure
        What follows a rejection.

        - ``"stepdown"``: the other contrasts go on, with the boundaries they would have had alone.
        - ``"stop"``: the trial ends.
        - ``"bonferroni"``: nothing changes, since each contrast has an equal part of alpha.
        - ``"directional"``: as step-down, but a superior arm ends the trial.
        - ``"recycle"``: what the rejected contrast had spent returns to the others.
        - ``"conditional"``: the others are tested on new data alone, at the level that is left.
        - ``"combination"``: the others go on, in a closed test that joins the stages with the fixed
          weights of ``fractions``. Arms may be dropped, and stages sized, from the effects seen.

        All control the family-wise error under any true effects, except that for ``"recycle"``
        and ``"conditional"`` this is proved only when all arms are equal.
    later_levels
        Selects Cerutti's own conditional procedure, with a level to follow each rejection.
    inference
        How a statistic allows for estimated variances.

        - ``"kenward-roger"``: adjusted standard errors, and each contrast's own degrees of freedom.
        - ``"normal"``: not at all; the variances are taken as known.
        - ``"multivariate-t"``: jointly, on the smallest degrees of freedom, as in Dunnett's test.
        - ``"satterthwaite"``: unadjusted standard errors, with each contrast's degrees of freedom.
        - ``"robust"``: the small-sample sandwich, which holds when the model's covariance is wrong.
          It is the default for a model with a ``family``.
        - ``"score"``: for a model with a ``family``, the robust score test in place of the Wald
          test. It keeps nearer to its level in small trials.
    futility
        A `Futility`, or a list of non-binding z bounds in the direction of benefit.
    subsets
        For each look, the names of the contrasts to test, if they are fixed in advance.
    arms
        The arms in their order; by default those of the first look. With them, everything that
        depends on the arms is checked when the plan is made.
    shares
        ``{arm: share}``, the planned split of the subjects; by default equal.
    allocation
        An `Allocation`, or the name of its rule, by which `Trial.allocate` splits new cohorts.
    statistic
        ``"cumulative"`` tests all the data so far, and ``"increment"`` what each look adds.
    data
        How an export becomes analysis rows. The manual's page on exports has the details.

        - ``where``: by column, a value, a list, ``""`` for a blank, or ``{"from", "to", "not"}``.
        - ``missing``: codes that mean missing, as a list or by column.
        - ``recode``: by column, each value's number, as in ``{"AVALC": {"Y": 1, "N": 0}}``.
        - ``labels``, ``numbers``: columns to read as categories (even ``NA``), or as numbers.
        - ``fill``, ``fill_down``: columns to fill within a subject, or from the row above.
        - ``ids_within``: the column, such as the arm, in which ids start again.
        - ``subjects``: True, or a file's usual name, to join a table with a row per subject.
        - ``visit``, ``times``: the column of the visits' labels, and each label's time.
        - ``dates``: ``{"visit", "start", "unit", "round"}``, for a time from two dates.
        - ``wide``: True, or headers such as ``"Day {}"``, for a column per visit.
        - ``baseline``: ``{"of", "at", "name", "change", "keep"}``, to derive it and the change.
    harm
        The family-wise level of a one-sided plan's harm boundary. A contrast that crosses it is
        worse than zero, and closes. It never lowers the efficacy boundary.
    harm_spending
        How that level is spent: a name or a list, as for ``spending``; by default ``"pocock"``.
    effect
        The true value of a contrast for which the trial was sized. Conditional power is also shown
        at it, and a blinded review restores the power at it.
    title, protocol
        The trial's title and its protocol's number, for the reports.
    outcome_label, units
        What the outcome is called, such as ``"Change in eGFR"``, and the units of its column.
    confidentiality
        The mark on every page of the reports, in place of the usual one.

    Attributes
    ----------
    faults
        Warnings about a recorded plan that would be refused if it were made today. Every look
        repeats them. A new plan has none.

    Raises
    ------
    SeqmixedError
        If an argument is out of range, or the arguments do not go together.

    Examples
    --------
    >>> model = Model("weight ~ diet * day", arm="diet", time="day", subject="chick")
    >>> Plan(model, control="control", total=600).procedure
    'stepdown'
    """

    faults: ClassVar[tuple[Note, ...]] = ()  # each plan sets its own; no field, so never saved

    def __post_init__(self) -> None:
        for name, value in (tidied(self) | _labels(self)).items():
            object.__setattr__(self, name, value)
        check_together(self)
        family = None if self.arms is None else self.family(self.arms)
        object.__setattr__(self, "faults", refuse_or_warn(plan_faults(self, family)))

    def family(self, arms: Sequence[str]) -> Family:
        """The plan's contrasts among these arms.

        Parameters
        ----------
        arms
            The arms' labels, in order.

        Returns
        -------
        Family
            The contrasts' ``names``, and their ``weights`` by contrast and arm.

        Examples
        --------
        >>> Plan(control="placebo").family(["placebo", "low", "high"]).names
        ('low - placebo', 'high - placebo')
        """
        family = build_family(self.contrasts, arms, self.control)
        check_family(self, family)
        return family

    def replace(self, **changes: Any) -> "Plan":
        """A copy with some arguments changed.

        Parameters
        ----------
        **changes
            Any of the arguments of `Plan`.

        Returns
        -------
        Plan
            Checked like a new plan, except that a copy of one with `faults` is only warned about.

        Examples
        --------
        >>> Plan(control="placebo").replace(alpha=0.01).alpha
        0.01
        """
        with tolerating(bool(self.faults)):
            return replace(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain data.

        Returns
        -------
        dict
            The arguments that are not None, as plan files hold them.

        Examples
        --------
        >>> Plan(control="placebo").to_dict()["alpha"]
        0.05
        """
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: _plain(value) for name, value in settings.items() if value is not None}

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Plan":
        """A plan from a file's settings. Unknown keys and unsafe formulas are refused.

        Parameters
        ----------
        settings
            The arguments by name, with ``model``, ``futility`` and ``allocation`` as mappings.

        Returns
        -------
        Plan

        Examples
        --------
        >>> Plan.from_dict({"control": "placebo", "sides": 1, "futility": {"bounds": [0]}}).sides
        1
        """
        given = dict(settings)
        _check_keys("the plan", given, cls)
        if "model" in given:
            given["model"] = Model.from_dict(given["model"])
        for name, kind in (("futility", Futility), ("allocation", Allocation)):
            if isinstance(given.get(name), Mapping):
                _check_keys(name, given[name], kind)
                given[name] = kind(**given[name])
        return cls(**given)

    def summary(self) -> Summary:
        """The plan in words.

        Returns
        -------
        Summary
            Text that prints in a terminal and in a notebook.

        Examples
        --------
        >>> "two-sided" in Plan(control="placebo").summary()
        True
        """
        family = self.family(self.arms) if self.arms else None
        return Summary([describe_plan(self, family), *self.faults])

    def __repr__(self) -> str:
        return str(self.summary())


def _labels(plan: PlanSettings) -> dict[str, str | None]:
    """The texts for reports, each on one line. A blank one is none."""
    texts = {name: text for name in LABELS if (text := getattr(plan, name)) is not None}
    for name, text in texts.items():
        if not isinstance(text, str):
            raise SeqmixedError(f"{name} must be text, not {text!r}. Put it in quotes.")
    return {name: " ".join(text.split()) or None for name, text in texts.items()}


def _check_keys(where: str, settings: Mapping[str, Any], kind: Any) -> None:
    for name in settings:
        check_choice(f"A key of {where}", name, [field.name for field in fields(kind)])


def _plain(value: Any) -> Any:
    if isinstance(value, Model):
        return value.to_dict()
    if isinstance(value, Futility | Allocation):
        value = {name: part for name, part in asdict(value).items() if part is not None}
    if isinstance(value, Mapping):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, tuple | list | np.ndarray):
        return [_plain(part) for part in value]
    return CALLABLE if callable(value) else value
