"""What a `Trial` holds: its plan, and what has happened so far."""

from typing import Any

from seqmixed.errors import SeqmixedError
from seqmixed.model.fit import Fit
from seqmixed.monitor.amendment import Amendment, in_force
from seqmixed.monitor.look import Look, resume
from seqmixed.monitor.plan import Plan
from seqmixed.result import Result


class TrialState(Result):
    """The attributes of a `Trial`, which documents them."""

    def __init__(self, plan: Plan) -> None:
        if not isinstance(plan, Plan):
            raise SeqmixedError(f"A Trial takes a seqmixed.Plan, not {type(plan).__name__}.")
        self._plan = plan
        self._saved_plan: Any = None  # the plan as a loaded record held it
        self.looks: tuple[Look, ...] = ()
        self.overruns: tuple[Look, ...] = ()
        self.amendments: tuple[Amendment, ...] = ()
        self.fit: Fit | None = None

    @property
    def plan(self) -> Plan:
        """The plan, which cannot change."""
        return self._plan

    @property
    def current_plan(self) -> Plan:
        """The plan with the total of the last amendment, which the next look will use."""
        return in_force(self.plan, self.amendments, len(self.looks))

    @property
    def _last_plan(self) -> Plan:
        """The plan that held at the last look."""
        return in_force(self.plan, self.amendments, len(self.looks) - 1)

    @property
    def ended(self) -> bool:
        """Whether the trial has stopped or reached its end."""
        return bool(self.looks) and self.looks[-1].ended

    def _can_resume(self) -> bool:
        """Whether nothing but a non-binding rule, of futility or harm, has stopped the trial."""
        last = self.looks[-1]
        if last.final or self.overruns:
            return False
        monitor = resume(self.plan, last.arms, self.looks)
        futile = monitor.can_overrule & ~monitor.withdrawn_contrasts
        return bool(futile.any() and not monitor.stopped_by_rejection[0])
