"""A trial under way: its looks, their analysis and its record."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqmixed import limits
from seqmixed.errors import SeqmixedError
from seqmixed.monitor import record, repeated_p
from seqmixed.monitor.amendment import Amendment, in_order
from seqmixed.monitor.export.intake import Export
from seqmixed.monitor.export.prepare import Prepared
from seqmixed.monitor.final_estimates import FinalEstimates, final_estimates
from seqmixed.monitor.findings import add_conclusion
from seqmixed.monitor.look import Look, brief
from seqmixed.monitor.next_look import next_look
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.request import LookRequest
from seqmixed.monitor.tabulate import COLUMNS
from seqmixed.monitor.trial_steering import SteeredTrial
from seqmixed.monitor.verify import Verification, verify
from seqmixed.monitor.wording import describe_plan
from seqmixed.result import Block, PathLike, Table


class Trial(SteeredTrial):
    """A trial monitored by a `Plan`.

    Parameters
    ----------
    plan
        What is tested and how. Only its total can change later, by `amend`.

    Attributes
    ----------
    plan
        The plan as it was made; `current_plan` has the amended total.
    looks, overruns
        Each `Look` so far, and each analysis of data that came after the end.
    amendments
        Each change to the total.
    fit
        The `Fit` of the last look made since loading. A record does not keep it.

    Examples
    --------
    >>> plan = Plan(control="placebo", alpha=0.025, sides=1)
    >>> trial = Trial(plan)
    >>> trial.look({"drug - placebo": (0.62, 0.2)}, fraction=0.5).verdict
    'The trial stops at look 1: drug - placebo is rejected (above zero).'
    """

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
            rule = "futility" if self.plan.harm is None else "futility or harm"
            way_on = f" To go on despite {rule}, use overrule." if self._can_resume() else ""
            raise SeqmixedError(
                f"The trial ended at look {len(self.looks)}, so it takes no further look. Analyse "
                f"data that came later as an overrun.{way_on}"
            )
        if len(self.looks) >= limits.LOOKS - 1 and not request.final:
            raise SeqmixedError(f"The limit is {limits.LOOKS} looks. Flag this one as final.")
        request = replace(request, amended=any(each.after for each in self.amendments))
        look, self.fit = next_look(self.current_plan, self.looks, data, request)
        add_conclusion(self.plan, (*self.looks, look))
        self.looks += (look,)
        return look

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
        look, fit = next_look(self._last_plan, self.looks[:-1], Export(data, subjects), request)
        if look.fingerprint in (known.fingerprint for known in (*self.looks, *self.overruns)):
            raise SeqmixedError("These data have been analysed already. Use the new export.")
        decision = last.conclusion[-1] if last.conclusion else last.verdict
        preface = f"With the data that came after the end. The decision stands. {decision}\n"
        result = final_estimates(self._last_plan, (*self.looks[:-1], look), preface)
        self.overruns, self.fit = (*self.overruns, look), fit
        return result

    def final_estimates(self) -> FinalEstimates:
        """Estimates that allow for the stopping rule, from the data of the last look.

        One contrast gets the stage-wise p-value, the median-unbiased estimate and its interval.
        Several get a parametric-bootstrap estimate of the bias, simultaneous intervals and
        repeated p-values. A contrast that the data cannot estimate is left out.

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
        return final_estimates(self._last_plan, self.looks)

    def repeated_p_values(self) -> Table:
        """The smallest alpha at which the plan would have rejected each contrast at each look.

        A look's table has them as ``p_repeated``, unless the looks times the contrasts exceed 12 or
        version 0.1.0 made it. Those are worked out here, which can take minutes for large plans.

        Returns
        -------
        pandas.DataFrame
            ``look``, ``contrast`` and ``p_repeated``, which is adjusted for looks and contrasts.

        Examples
        --------
        >>> trial = Trial(Plan(control="c", alpha=0.025, sides=1))
        >>> _ = trial.look({"a - c": (0.3, 0.2)}, fraction=1 / 3)
        >>> trial.repeated_p_values()["p_repeated"].round(3).tolist()
        [0.29]
        """
        table = self.table()[["look", "contrast"]]
        if not self.looks:
            return table.assign(p_repeated=np.nan)
        return table.assign(p_repeated=repeated_p.of_looks(self._last_plan, self.looks).ravel())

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
        return verify(self.plan, self.looks, self.overruns, exports, subjects, self.amendments)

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
            return Table(columns=[*COLUMNS, repeated_p.COLUMN])
        return pd.concat([look.results for look in self.looks], ignore_index=True)

    def _blocks(self) -> list[Block]:
        arms = self.looks[0].arms if self.looks else self.plan.arms
        blocks: list[Block] = [describe_plan(self.plan, self.plan.family(arms) if arms else None)]
        for part in in_order(self.looks, self.amendments):
            if isinstance(part, Amendment):
                blocks += part._blocks()
            else:
                blocks += [part.heading(), brief(part.results), *part.remarks()]
        for look in self.overruns:
            size = f" ({sum(look.rows):,} rows)" if sum(look.rows) else ""
            shown = brief(look.results).drop(
                columns=["decision", "futility_bound"], errors="ignore"
            )
            blocks += [f"With data that came after the end{size}; the decision stands.", shown]
            blocks += look.remarks()
        if not self.looks:
            return [*blocks, "No look has been made yet."]
        return [*blocks, *(self.looks[-1].conclusion or (self.looks[-1].verdict,))]

    def report(
        self,
        path: PathLike,
        *,
        data: Any = None,
        mask: bool = False,
        subjects: pd.DataFrame | None = None,
        open: bool = False,
    ) -> Path:
        """Write a self-contained HTML report for the monitoring committee.

        Parameters
        ----------
        path
            The file to write.
        data
            The last look's data. The figures of outcomes and the diagnostics need them if the trial
            was loaded from a record.
        mask
            Hide the arms' names behind letters.
        subjects
            The frame with a row per subject that goes with ``data``, if the plan joins one.
        open
            Write the open report: the trial's conduct with all arms pooled, and no outcome or
            comparison. It needs no ``data``, and does not read them.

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

        return trial_report(self, path, data, mask, subjects, open)

    def _contents(self) -> record.Contents:
        return record.Contents(
            self.plan, self.looks, self.overruns, self._saved_plan, self.amendments
        )

    def checksums(self) -> list[str]:
        """Figures for the minutes, by which a later record can be checked.

        Returns
        -------
        list of str
            The SHA-256 of the plan, then of the record up to each look, amendment and overrun.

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
        trial._saved_plan, trial.amendments = contents.saved_plan, contents.amendments
        for made in range(len(trial.looks)):
            add_conclusion(trial.plan, trial.looks[: made + 1])
        return trial
