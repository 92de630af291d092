"""A trial as a report may show it: under the user's names, or masked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.look import Look
from seqmixed.monitor.measure import Measure
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.trial import Trial
from seqmixed.report import masking
from seqmixed.report.names import Mask, Names


@dataclass(frozen=True, eq=False)
class Shown:
    """A trial's plan and looks under the names that the report uses."""

    names: Names
    plan: Plan
    family: Family | None
    looks: Sequence[Look]
    overruns: Sequence[Look]

    @classmethod
    def of(cls, trial: Trial, masked: bool) -> "Shown":
        """As they are, or masked."""
        plan, looks = trial.plan, trial.looks
        arms = looks[0].arms if looks else plan.arms
        family = plan.family(arms) if arms else None
        if not masked:
            names = Names(family, axis_label(plan))
            renamed = [
                replace(k, results=names.table(k.results)) for k in (*looks, *trial.overruns)
            ]
            family = family and replace(family, names=tuple(names.contrasts.values()))
            return cls(names, plan, family, renamed[: len(looks)], renamed[len(looks) :])
        mask = masking.mask_of(trial)
        family = masking.masked_family(family, mask) if family and looks else None
        masked_plan = masking.masked_plan(plan, family, mask)
        mask.outcome = axis_label(masked_plan)
        return cls(
            mask,
            masked_plan,
            family,
            [masking.masked_look(plan, looks[: k + 1], mask) for k in range(len(looks))],
            [masking.masked_look(plan, (*looks[:-1], late), mask) for late in trial.overruns],
        )

    @property
    def masked(self) -> bool:
        """Whether the arms' names are hidden."""
        return isinstance(self.names, Mask)

    def analyses(self) -> dict[str, Look]:
        """The looks and then the overruns, by name."""
        looks = {f"Look {look.number}": look for look in self.looks}
        return looks | {f"Overrun {k + 1}": look for k, look in enumerate(self.overruns)}


def axis_label(plan: Plan) -> str:
    """The outcome with its units, if the plan gives either."""
    if plan.units:
        return f"{Measure.of(plan).outcome or 'Outcome'} ({plan.units})"
    return plan.outcome_label or ""
