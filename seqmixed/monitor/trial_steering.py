"""The methods of a `Trial` that concern what is still to come: its power, size and allocation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_choice, check_count, check_number
from seqmixed.model.columns import label
from seqmixed.monitor import looking_ahead
from seqmixed.monitor.alpha_spent import check_can_spend
from seqmixed.monitor.amendment import Amendment, check_size_is_known, new_amendment
from seqmixed.monitor.blinded import BlindedReview, Wishes, review
from seqmixed.monitor.contrasts import as_list
from seqmixed.monitor.final_estimates import was_estimable
from seqmixed.monitor.look import resume
from seqmixed.monitor.next_look import versions
from seqmixed.monitor.next_stage import NextStage, SizeRule, size_next_stage
from seqmixed.monitor.trial_state import TrialState
from seqmixed.result import Table


class SteeredTrial(TrialState):
    """The part of `Trial` that looks ahead."""

    def amend(self, *, total: Any, reason: str) -> Amendment:
        """Change the planned end. Earlier looks and the alpha spent stand.

        Outside the combination procedure, the change must not depend on the observed effects.

        Parameters
        ----------
        total
            The new total from the trial's start, as in `Plan`. If the plan's total is a design,
            give the keys that change, such as ``{"subjects": 80}``.
        reason
            Why, for the record. A masked report withholds it.

        Returns
        -------
        Amendment
            Dated, and added to `amendments`. It enters the record's chain of checksums.

        Examples
        --------
        >>> from seqmixed import Plan, Trial
        >>> trial = Trial(Plan(control="c", timing="information", total=50))
        >>> _ = trial.amend(total=100, reason="A smaller effect now matters.")
        >>> trial.look({"a - c": (0.3, 0.2)}).heading()[:21]
        'Look 1: fraction 0.25'
        """
        if self.ended and not self._can_resume():
            raise SeqmixedError(
                f"The trial ended at look {len(self.looks)}, so its total cannot change. Analyse "
                "data that came later as an overrun."
            )
        made = new_amendment(self.plan, self.looks, self.amendments, total, reason, versions())
        self.amendments += (made,)
        return made

    def blinded_review(
        self,
        data: pd.DataFrame,
        *,
        effect: float | None = None,
        power: float = 0.9,
        least: int | None = None,
        most: int | None = None,
        arms: int | Sequence[Any] | None = None,
        date: str | None = None,
        dropout: float | Sequence[float] | None = None,
        subjects: pd.DataFrame | None = None,
    ) -> BlindedReview:
        """Estimate the variances and the dropout without the arms, and find the size needed.

        It is no look: it spends nothing, and changes nothing until its total is given to `amend`.

        Parameters
        ----------
        data
            An export as for `look`, which needs no column of arms. If it has one, that serves only
            where the plan's ``data`` make ids or select rows by it.
        effect, power
            The true value of a contrast, by default the plan's ``effect``, and the probability with
            which that contrast is to be rejected.
        least, most
            The limits on the subjects of an arm; of the smallest, if the arms differ.
        arms
            The arms' labels or their number, if neither the plan nor a look has named them.
        date
            The column of the visits' dates, which tell dropouts from subjects still in follow-up.
            By default it is that of the plan's ``data``, or one called ``"date"``.
        dropout
            The share gone by the last visit, or by each, in place of an estimate. Without visits
            the size counts subjects with an outcome, and a note gives the number to enrol.
        subjects
            The frame with a row per subject, such as ADSL, if the plan's ``data`` join one.

        Returns
        -------
        BlindedReview
            The ``subjects`` an arm and the ``total`` that restore the power, with nothing by arm.

        Examples
        --------
        >>> from seqmixed import Model, Plan, Trial
        >>> trial = Trial(Plan(Model("y ~ arm", "arm"), control="a", total=30))
        >>> trial.blinded_review(pd.DataFrame({"y": [-1, 1] * 10}), effect=1, arms=2).subjects
        24
        """
        wishes = Wishes(effect, power, least, most, arms, date, dropout)
        return review(self.current_plan, self.looks, data, subjects, wishes)

    def next_stage(
        self,
        power: float = 0.9,
        *,
        least: int,
        most: int,
        effect: float | None = None,
        close: Sequence[Any] | None = None,
        subjects: float | Mapping[Any, float] | None = None,
        dropout: float | Sequence[float] | None = None,
    ) -> NextStage:
        """Size the next stage of a combination test for a conditional power. Nothing is changed.

        Parameters
        ----------
        power
            The probability of rejecting the most promising open contrast.
        least, most
            The limits on the subjects to add to an arm; to the smallest, if the arms differ.
        effect
            The true value of each contrast; by default its estimate.
        close
            The arms that will be dropped. Give them to the next look's ``close`` too.
        subjects
            For a plan without a model, the subjects so far: one number for every arm, or by arm.
        dropout
            For repeated measures whose total is no design: of the subjects with data, the share
            who will have left by the last visit, or by each. It is needed if any lacks that visit.

        Returns
        -------
        NextStage
            The ``subjects`` to add by arm, and the ``total`` to give to `amend`.

        Examples
        --------
        >>> from seqmixed import Plan, Trial
        >>> trial = Trial(Plan(control="c", sides=1, procedure="combination", fractions=[0.5, 1]))
        >>> _ = trial.look({"a - c": (0.1, 0.2), "b - c": (0.4, 0.2)})
        >>> trial.next_stage(0.8, least=50, most=99, close=["a"], subjects=50).subjects["b"].item()
        50
        """
        if self.plan.procedure != "combination":
            raise SeqmixedError(
                "Only procedure='combination' keeps its error rate when the size follows the "
                "observed effects. For this plan, use blinded_review."
            )
        if not self.looks or self.ended:
            raise SeqmixedError("A stage is sized after a look at which the trial goes on.")
        rule, last = SizeRule.checked(self.plan, power, least, most, effect), self.looks[-1]
        check_can_spend(self.plan)
        monitor = resume(self._last_plan, last.arms, self.looks)
        closing = [] if close is None else [label(arm) for arm in as_list("close", close)]
        monitor.withdraw(monitor.family.select_arms(closing)[None])
        return size_next_stage(monitor, self.current_plan, self.looks, rule, subjects, dropout)

    def conditional_power(
        self, effect: float | None = None, *, looks: Literal["next", "planned"] = "next"
    ) -> Table:
        """Each undecided contrast's probability of rejection in the rest of the trial.

        Where the plan says which direction is better, only a rejection in that direction counts.

        Parameters
        ----------
        effect
            The true value of each contrast; by default its estimate.
        looks
            ``"next"`` takes the next look as the last. ``"planned"`` counts all the plan's
            ``fractions`` that remain, as the combination procedure always does.

        Returns
        -------
        pandas.DataFrame
            By contrast: the ``effect``, its ``information_fraction``, the ``final_boundary`` on
            the z scale with the sign that a look's table gives it, and the ``conditional_power``.
            If the plan has an ``effect`` and none is given here, ``design_power`` is that at it.

        Examples
        --------
        >>> from seqmixed import Plan, Trial
        >>> trial = Trial(Plan(control="c", alpha=0.025, sides=1))
        >>> _ = trial.look({"a - c": (0.3, 0.2)}, fraction=0.5)
        >>> trial.conditional_power()["conditional_power"].round(2).tolist()
        [0.59]
        """
        if not self.looks or (self.ended and not self._can_resume()):
            raise SeqmixedError("Conditional power needs a trial that has had a look and goes on.")
        assumed = None if effect is None else check_number("effect", effect)
        planned = check_choice("looks", looks, ("next", "planned")) == "planned"
        if self.plan.procedure == "combination":
            check_can_spend(self.plan)
            check_size_is_known(self.plan, self.amendments)
        return looking_ahead.conditional_powers(
            self._last_plan, self.current_plan, self.looks, assumed, planned
        )

    def allocate(self, cohort: int) -> pd.Series:
        """Split the next cohort among the arms, by the plan's allocation rule.

        The open arms get equal shares if the look that the rule goes by could not estimate
        every contrast.

        Parameters
        ----------
        cohort
            The number of new subjects.

        Returns
        -------
        pandas.Series
            Whole numbers of subjects by arm, which add up to ``cohort``.

        Examples
        --------
        >>> from seqmixed import Model, Plan, Trial, datasets
        >>> chicks = datasets.load("chicks")
        >>> model = Model("weight ~ diet * day", arm="diet", time="day", subject="chick")
        >>> plan = Plan(model, control="control", better="higher", total=600, allocation="best")
        >>> trial = Trial(plan)
        >>> _ = trial.look(chicks[chicks["day"] <= 2])
        >>> sorted(trial.allocate(20))
        [4, 4, 4, 8]
        """
        if self.plan.allocation is None or self.plan.model is None:
            raise SeqmixedError("The plan needs a model and an allocation, such as 'efficient'.")
        if not self.looks or self.ended:
            raise SeqmixedError("A cohort is split after a look at which the trial goes on.")
        last, planned = self.looks[-1], self.looks[-1].memory["planned"]
        rule = self.plan.allocation
        if not was_estimable(self.looks[0] if rule.rule == "anscombe" else last).all():
            rule = replace(rule, rule="pairwise")
        split = looking_ahead.allocate(
            rule,
            resume(self._last_plan, last.arms, self.looks),
            np.array([[look.effects for look in self.looks]]),
            np.array([last.subjects]),
            None if planned is None else np.array([planned]),
            check_count("cohort", cohort, 1, limits.SUBJECTS),
        )
        return pd.Series(split[0], pd.Index(last.arms, name="arm"), name="subjects")
