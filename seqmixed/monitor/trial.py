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
from seqmixed.monitor.final_estimates import FinalEstimates, final_estimates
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
    ) -> Look:
        """Analyse all the data so far, and decide. A look that fails leaves the trial as it was.

        Parameters
        ----------
        data
            A frame with a row per measurement. For a plan without a model,
            ``{name: (estimate, se)}`` by contrast or by arm, or a frame of those columns.
        final
            End the trial here, spending all that is left.
        fraction
            The fraction to spend by, in place of the plan's timing.
        test
            The contrasts to test now. Those left out release no alpha.
        close
            Arms to close before this look, for safety for instance. They release no alpha.
        overrule
            Contrasts to take up again, although a non-binding rule found them futile.
        at
            The look's date or calendar time. Calendar timing defaults to the data's last time.
        """
        request = LookRequest.checked(
            final=final, fraction=fraction, at=at, test=test, close=close, overrule=overrule
        )
        return self._advance(data, request)

    def _advance(self, data: Any, request: LookRequest) -> Look:
        if self.ended and not (request.overrule and self._can_resume()):
            raise SeqmixedError(
                f"The trial ended at look {len(self.looks)}, so it takes no further look. Analyse "
                "data that came later as an overrun."
                + " To go on despite futility, use overrule."
                * self._can_resume()
            )
        if len(self.looks) >= limits.LOOKS - 1 and not request.final:
            raise SeqmixedError(f"The limit is {limits.LOOKS} looks. Flag this one as final.")
        look, self.fit = next_look(self.plan, self.looks, data, request)
        self.looks += (look,)
        return look

    def _can_resume(self) -> bool:
        """Whether nothing but a non-binding futility rule has stopped the trial."""
        last, rule = self.looks[-1], self.plan.futility
        if rule is None or rule.binding or last.final or self.overruns:
            return False
        stopped = resume(self.plan, last.arms, self.looks).stopped_by_rejection[0]
        return not stopped and "futile" in set(last.results["decision"])

    def overrun(self, data: Any) -> FinalEstimates:
        """Analyse all the data, with those that came after the end. The decision stands.

        The data take the place of the last look's, at the same level (Whitehead's deletion
        method). The analysis is kept in `overruns`.
        """
        self._require_end("An overrun")
        last = self.looks[-1]
        request = replace(
            LookRequest.from_options(last.options),
            fraction=last.fraction,
            final=last.final,
            remakes=last,
        )
        look, fit = next_look(self.plan, self.looks[:-1], data, request)
        if look.fingerprint in (known.fingerprint for known in (*self.looks, *self.overruns)):
            raise SeqmixedError("These data have been analysed already. Use the new export.")
        preface = f"With the data that came after the end. The decision stands. {last.verdict}\n"
        result = final_estimates(self.plan, (*self.looks[:-1], look), preface)
        self.overruns, self.fit = (*self.overruns, look), fit
        return result

    def final_estimates(self) -> FinalEstimates:
        """Estimates that allow for the stopping rule, from the data of the last look.

        One contrast gets the stage-wise p-value, the median-unbiased estimate and its interval.
        Several get a parametric-bootstrap estimate of the bias.
        """
        self._require_end("A final estimate")
        return final_estimates(self.plan, self.looks)

    def conditional_power(self, effect: float | None = None) -> Table:
        """Each undecided contrast's probability of rejection, if the next look is the last.

        The true contrast is ``effect``, or by default the observed one. The final boundary is on
        the z scale.
        """
        if not self.looks or (self.ended and not self._can_resume()):
            raise SeqmixedError("Conditional power needs a trial that has had a look and goes on.")
        assumed = None if effect is None else check_number("effect", effect)
        return looking_ahead.conditional_powers(self.plan, self.looks, assumed)

    def allocate(self, cohort: int) -> pd.Series:
        """How many of the next ``cohort`` subjects each arm gets under the plan's allocation."""
        if self.plan.allocation is None or self.plan.model is None:
            raise SeqmixedError("The plan needs a model and an allocation, such as 'efficient'.")
        if not self.looks or self.ended:
            raise SeqmixedError("A cohort is split after a look at which the trial goes on.")
        last, planned = self.looks[-1], self.looks[-1].memory["planned"]
        split = looking_ahead.allocate(
            self.plan.allocation,
            resume(self.plan, last.arms, self.looks),
            np.array([[look.effects for look in self.looks]]),
            np.array([last.subjects]),
            planned and np.array([planned]),
            check_count("cohort", cohort, 1, limits.SUBJECTS),
        )
        return pd.Series(split[0], pd.Index(last.arms, name="arm"), name="subjects")

    def verify(self, exports: Sequence[Any]) -> Verification:
        """Make every look again from its export, and compare the results with those kept.

        ``exports`` has the data of each look in order, then those of any overruns.
        """
        return verify(self.plan, self.looks, self.overruns, exports)

    def _require_end(self, what: str) -> None:
        if not self.ended:
            raise SeqmixedError(
                f"{what} needs a trial that has ended. Until then, the repeated intervals in "
                "table() are valid."
            )

    def table(self) -> Table:
        """One row per look and contrast."""
        if not self.looks:
            return Table(columns=list(COLUMNS))
        return pd.concat([look.results for look in self.looks], ignore_index=True)

    def _blocks(self) -> list[Block]:
        arms = self.looks[0].arms if self.looks else self.plan.arms
        blocks: list[Block] = [describe_plan(self.plan, self.plan.family(arms) if arms else None)]
        for look in self.looks:
            blocks += [look.heading(), brief(look.results), "\n".join(look.notes)]
        for look in self.overruns:
            size = f" ({sum(look.rows):,} rows)" * bool(sum(look.rows))
            shown = brief(look.results).drop(
                columns=["decision", "futility_bound"], errors="ignore"
            )
            blocks += [f"With data that came after the end{size}; the decision stands.", shown]
        return [*blocks, self.looks[-1].verdict if self.looks else "No look has been made yet."]

    def report(self, path: PathLike, *, data: Any = None, mask: bool = False) -> Path:
        """Write a self-contained HTML report, and return its path.

        Growth curves and diagnostics need the last look's ``data`` if the trial was loaded from a
        record. ``mask`` hides the arms' names.
        """
        from seqmixed.report.html import trial_report

        return trial_report(self, path, data, mask)

    def _contents(self) -> record.Contents:
        return record.Contents(self.plan, self.looks, self.overruns, self._saved_plan)

    def checksums(self) -> list[str]:
        """SHA-256 of the plan, then of the record up to each look: figures for the minutes."""
        return record.checksums(self._contents())

    def save(self, path: PathLike) -> None:
        """Write the record in one step. A file with a look that this trial lacks is refused."""
        record.save(path, self._contents())

    @classmethod
    def load(cls, path: PathLike, *, plan: Plan | None = None) -> "Trial":
        """Read a record.

        Give the original ``plan`` if it holds Python code of yours: a spending function, or a
        formula beyond the allowed list. It must match the recorded one.
        """
        contents = record.load(path, plan)
        trial = cls(contents.plan)
        trial.looks, trial.overruns = contents.looks, contents.overruns
        trial._saved_plan = contents.saved_plan
        return trial
