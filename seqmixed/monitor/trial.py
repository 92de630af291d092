"""A trial under way: its plan and the looks made so far."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_count, check_number
from seqmixed.model.fit import Fit
from seqmixed.monitor import looking_ahead, record
from seqmixed.monitor.export.intake import Export
from seqmixed.monitor.export.prepare import Prepared
from seqmixed.monitor.final_estimates import FinalEstimates, final_estimates, was_estimable
from seqmixed.monitor.look import Look, brief, resume
from seqmixed.monitor.next_look import next_look
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.request import LookRequest
from seqmixed.monitor.tabulate import COLUMNS
from seqmixed.monitor.verify import Verification, verify
from seqmixed.monitor.wording import describe_plan
from seqmixed.result import Block, PathLike, Result, Table


class Trial(Result):
    """A trial monitored by a `Plan`.

    Parameters
    ----------
    plan
        What is tested and how. It cannot change once the trial is made.

    Attributes
    ----------
    plan
        The plan.
    looks, overruns
        Each `Look` so far, and each analysis of data that came after the end.
    fit
        The `Fit` of the last look made since loading. A record does not keep it.

    Examples
    --------
    >>> plan = Plan(control="placebo", alpha=0.025, sides=1)
    >>> trial = Trial(plan)
    >>> trial.look({"drug - placebo": (0.62, 0.2)}, fraction=0.5).verdict
    'The trial stops at look 1: drug - placebo is rejected (above zero).'
    """

    def __init__(self, plan: Plan) -> None:
        if not isinstance(plan, Plan):
            raise SeqmixedError(f"A Trial takes a seqmixed.Plan, not {type(plan).__name__}.")
        self._plan = plan
        self._saved_plan: Any = None  # the plan as a loaded record held it
        self.looks: tuple[Look, ...] = ()
        self.overruns: tuple[Look, ...] = ()
        self.fit: Fit | None = None

    @property
    def plan(self) -> Plan:
        """The plan, which cannot change."""
        return self._plan

    @property
    def ended(self) -> bool:
        """Whether the trial has stopped or reached its end."""
        return bool(self.looks) and self.looks[-1].ended

    def look(
        self,
        data: Any,
        *,
        final: bool = False,
        fraction: float | None = None,
        test: Sequence[str] | None = None,
        close: Sequence[Any] | None = None,
        overrule: Sequence[str] | None = None,
        at: Any = None,
        subjects: pd.DataFrame | None = None,
    ) -> Look:
        """Analyse all the data so far, and decide. A look that fails leaves the trial as it was.

        Parameters
        ----------
        data
            A frame with a row per measurement, or an export that the plan's ``data`` turn
            into one. For a plan without a model,
            ``{name: (estimate, se)}`` by contrast or by arm, or a frame of those columns.
            A closed arm's estimate may be repeated or left out.
        final
            End the trial here, spending all that is left.
        fraction
            The fraction to spend by, in place of the plan's timing.
        test
            The contrasts to test now. Those left out release no alpha.
        close
            Arms to close before this look, for safety for instance. They release no alpha.
        overrule
            Contrasts to take up again, although a non-binding rule found them futile or
            harmful. An arm that was closed by ``close`` stays closed.
        at
            The look's date or calendar time. Calendar timing defaults to the data's last time.
        subjects
            The frame with a row per subject, such as ADSL, if the plan's ``data`` join one.

        Returns
        -------
        Look
            Its ``table()``, ``verdict`` and ``notes``. It is also added to `looks`.

        Examples
        --------
        >>> trial = Trial(Plan(control="c", alpha=0.025, sides=1))
        >>> trial.look({"a - c": (0.3, 0.2)}, fraction=0.5).verdict
        'The trial continues after look 1: nothing is rejected.'
        """
        request = LookRequest.checked(
            final=final, fraction=fraction, at=at, test=test, close=close, overrule=overrule
        )
        return self._advance(Export(data, subjects), request)

    def _advance(self, data: Export | Prepared, request: LookRequest) -> Look:
        if self.ended and not (request.overrule and self._can_resume()):
            way_on = " To go on despite futility, use overrule." if self._can_resume() else ""
            raise SeqmixedError(
                f"The trial ended at look {len(self.looks)}, so it takes no further look. Analyse "
                f"data that came later as an overrun.{way_on}"
            )
        if len(self.looks) >= limits.LOOKS - 1 and not request.final:
            raise SeqmixedError(f"The limit is {limits.LOOKS} looks. Flag this one as final.")
        look, self.fit = next_look(self.plan, self.looks, data, request)
        self.looks += (look,)
        return look

    def _can_resume(self) -> bool:
        """Whether nothing but a non-binding rule, of futility or harm, has stopped the trial."""
        last = self.looks[-1]
        if last.final or self.overruns:
            return False
        monitor = resume(self.plan, last.arms, self.looks)
        futile = monitor.can_overrule & ~monitor.withdrawn_contrasts
        return bool(futile.any() and not monitor.stopped_by_rejection[0])

    def overrun(self, data: Any, *, subjects: pd.DataFrame | None = None) -> FinalEstimates:
        """Analyse all the data, with those that came after the end. The decision stands.

        The data take the place of the last look's, at the same level (Whitehead's deletion
        method). The analysis is kept in `overruns`.

        Parameters
        ----------
        data
            All the data, in the form that `look` takes.
        subjects
            The frame with a row per subject, such as ADSL, if the plan's ``data`` join one.

        Returns
        -------
        FinalEstimates
            As from `final_estimates`, with the later data.

        Examples
        --------
        >>> trial = Trial(Plan(control="c", alpha=0.025, sides=1))
        >>> _ = trial.look({"a - c": (0.62, 0.2)}, fraction=0.5)
        >>> trial.overrun({"a - c": (0.55, 0.18)}).table()["adjusted"].round(2).tolist()
        [0.55]
        """
        self._require_end("An overrun")
        last = self.looks[-1]
        request = replace(
            LookRequest.from_options(last.options),
            fraction=last.fraction,
            final=last.final,
            remakes=last,
            overrun=True,
        )
        look, fit = next_look(self.plan, self.looks[:-1], Export(data, subjects), request)
        if look.fingerprint in (known.fingerprint for known in (*self.looks, *self.overruns)):
            raise SeqmixedError("These data have been analysed already. Use the new export.")
        preface = f"With the data that came after the end. The decision stands. {last.verdict}\n"
        result = final_estimates(self.plan, (*self.looks[:-1], look), preface)
        self.overruns, self.fit = (*self.overruns, look), fit
        return result

    def final_estimates(self) -> FinalEstimates:
        """Estimates that allow for the stopping rule, from the data of the last look.

        One contrast gets the stage-wise p-value, the median-unbiased estimate and its interval.
        Several get a parametric-bootstrap estimate of the bias. A contrast that the data cannot
        estimate is left out.

        Returns
        -------
        FinalEstimates
            Its ``table()`` has the ordinary ``estimate`` and the ``adjusted`` one.

        Examples
        --------
        >>> trial = Trial(Plan(control="c", alpha=0.025, sides=1))
        >>> _ = trial.look({"a - c": (0.3, 0.2)}, fraction=0.5)
        >>> _ = trial.look({"a - c": (0.3, 0.14)}, final=True)
        >>> trial.final_estimates().table()["p_value"].round(3).tolist()
        [0.017]
        """
        self._require_end("A final estimate")
        return final_estimates(self.plan, self.looks)

    def conditional_power(self, effect: float | None = None) -> Table:
        """Each undecided contrast's probability of rejection, if the next look is the last.

        Where the plan says which direction is better, only a rejection in that direction counts.

        Parameters
        ----------
        effect
            The true value of each contrast; by default its estimate.

        Returns
        -------
        pandas.DataFrame
            By contrast: the ``effect``, its ``information_fraction``, the ``final_boundary`` on
            the z scale with the sign that a look's table gives it, and the ``conditional_power``.

        Examples
        --------
        >>> trial = Trial(Plan(control="c", alpha=0.025, sides=1))
        >>> _ = trial.look({"a - c": (0.3, 0.2)}, fraction=0.5)
        >>> trial.conditional_power()["conditional_power"].round(2).tolist()
        [0.59]
        """
        if not self.looks or (self.ended and not self._can_resume()):
            raise SeqmixedError("Conditional power needs a trial that has had a look and goes on.")
        assumed = None if effect is None else check_number("effect", effect)
        return looking_ahead.conditional_powers(self.plan, self.looks, assumed)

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
        >>> from seqmixed import Model, datasets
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
            resume(self.plan, last.arms, self.looks),
            np.array([[look.effects for look in self.looks]]),
            np.array([last.subjects]),
            None if planned is None else np.array([planned]),
            check_count("cohort", cohort, 1, limits.SUBJECTS),
        )
        return pd.Series(split[0], pd.Index(last.arms, name="arm"), name="subjects")

    def verify(self, exports: Sequence[Any], *, subjects: Any = None) -> Verification:
        """Make every look again from its export, and compare the results with those kept.

        Parameters
        ----------
        exports
            The data of each look in order, then those of any overruns.
        subjects
            If the plan's ``data`` join a frame with a row per subject: one for all the exports,
            or a list with one for each.

        Returns
        -------
        Verification
            Its ``verified`` is true if every look is reproduced.

        Examples
        --------
        >>> trial = Trial(Plan(control="c", alpha=0.025, sides=1))
        >>> _ = trial.look({"a - c": (0.3, 0.2)}, fraction=0.5)
        >>> trial.verify([{"a - c": (0.3, 0.2)}]).verified
        True
        """
        return verify(self.plan, self.looks, self.overruns, exports, subjects)

    def _require_end(self, what: str) -> None:
        if not self.ended:
            raise SeqmixedError(
                f"{what} needs a trial that has ended. Until then, the repeated intervals in "
                "table() are valid."
            )

    def table(self) -> Table:
        """The results of every look.

        Returns
        -------
        pandas.DataFrame
            A row per look and contrast. The manual's page on monitoring explains the columns.

        Examples
        --------
        >>> trial = Trial(Plan(control="c", alpha=0.025, sides=1))
        >>> _ = trial.look({"a - c": (0.3, 0.2)}, fraction=0.5)
        >>> trial.table()["boundary"].round(2).tolist()
        [2.96]
        """
        if not self.looks:
            return Table(columns=list(COLUMNS))
        return pd.concat([look.results for look in self.looks], ignore_index=True)

    def _blocks(self) -> list[Block]:
        arms = self.looks[0].arms if self.looks else self.plan.arms
        blocks: list[Block] = [describe_plan(self.plan, self.plan.family(arms) if arms else None)]
        for look in self.looks:
            blocks += [look.heading(), brief(look.results), *look.remarks()]
        for look in self.overruns:
            size = f" ({sum(look.rows):,} rows)" if sum(look.rows) else ""
            shown = brief(look.results).drop(
                columns=["decision", "futility_bound"], errors="ignore"
            )
            blocks += [f"With data that came after the end{size}; the decision stands.", shown]
            blocks += look.remarks()
        return [*blocks, self.looks[-1].verdict if self.looks else "No look has been made yet."]

    def report(
        self,
        path: PathLike,
        *,
        data: Any = None,
        mask: bool = False,
        subjects: pd.DataFrame | None = None,
    ) -> Path:
        """Write a self-contained HTML report.

        Parameters
        ----------
        path
            The file to write.
        data
            The last look's data. Growth curves and diagnostics need them if the trial was loaded
            from a record.
        mask
            Hide the arms' names behind letters.
        subjects
            The frame with a row per subject that goes with ``data``, if the plan joins one.

        Returns
        -------
        pathlib.Path
            The file written.

        Examples
        --------
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> trial = Trial(Plan(control="c", alpha=0.025, sides=1))
        >>> trial.report(f"{folder.name}/report.html").name
        'report.html'
        >>> folder.cleanup()
        """
        from seqmixed.report.html import trial_report

        return trial_report(self, path, data, mask, subjects)

    def _contents(self) -> record.Contents:
        return record.Contents(self.plan, self.looks, self.overruns, self._saved_plan)

    def checksums(self) -> list[str]:
        """Figures for the minutes, by which a later record can be checked.

        Returns
        -------
        list of str
            The SHA-256 of the plan, then of the record up to each look.

        Examples
        --------
        >>> trial = Trial(Plan(control="c", alpha=0.025, sides=1))
        >>> _ = trial.look({"a - c": (0.3, 0.2)}, fraction=0.5)
        >>> len(trial.checksums())
        2
        """
        return record.checksums(self._contents())

    def save(self, path: PathLike) -> None:
        """Write the record in one step.

        Parameters
        ----------
        path
            The JSON file. One that holds a look that this trial lacks is refused.

        Examples
        --------
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> trial = Trial(Plan(control="c", alpha=0.025, sides=1))
        >>> _ = trial.look({"a - c": (0.3, 0.2)}, fraction=0.5)
        >>> trial.save(f"{folder.name}/trial.json")
        >>> folder.cleanup()
        """
        record.save(path, self._contents())

    @classmethod
    def load(cls, path: PathLike, *, plan: Plan | None = None) -> "Trial":
        """Read a record.

        Parameters
        ----------
        path
            A file written by `save`, in this or an earlier release.
        plan
            The original plan, if it holds Python code of yours: a spending function, or a formula
            beyond the allowed list. It must match the recorded one.

        Returns
        -------
        Trial
            Ready for its next look.

        Examples
        --------
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> trial = Trial(Plan(control="c", alpha=0.025, sides=1))
        >>> _ = trial.look({"a - c": (0.3, 0.2)}, fraction=0.5)
        >>> trial.save(f"{folder.name}/trial.json")
        >>> len(Trial.load(f"{folder.name}/trial.json").looks)
        1
        >>> folder.cleanup()
        """
        contents = record.load(path, plan)
        trial = cls(contents.plan)
        trial.looks, trial.overruns = contents.looks, contents.overruns
        trial._saved_plan = contents.saved_plan
        return trial
