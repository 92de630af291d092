"""What a trial's contrasts measure, and their values as a clinician reads them."""

import math
from dataclasses import dataclass

import numpy as np

from seqmixed.errors import listing
from seqmixed.model.estimand import visit_name
from seqmixed.model.formula import column_of
from seqmixed.model.specification import Specification
from seqmixed.monitor.settings import PlanSettings

_TIME_UNITS = ("minute", "hour", "day", "week", "month", "year")


def rounded(value: float) -> str:
    """Three significant digits, or a whole number, and an exponent only at the extremes."""
    if math.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    if value == 0:
        return "0"
    if not 1e-5 <= abs(value) < 1e9:
        return f"{value:.2e}"
    leading = math.floor(math.log10(abs(float(f"{value:.2e}"))))
    return f"{value:,.{max(2 - leading, 0)}f}"


@dataclass(frozen=True)
class Measure:
    """The scale on which a plan's results are told.

    ``outcome`` names what was measured, and ``name`` is "difference" or a kind of ratio. ``unit``
    follows a value, and may be empty. ``when`` is the visit or span of time that is compared.
    """

    outcome: str
    name: str
    unit: str
    when: str
    is_ratio: bool

    @classmethod
    def of(cls, plan: PlanSettings) -> "Measure":
        """From the plan's model, ``outcome_label`` and ``units``."""
        model, units = plan.model, plan.units or ""
        if model is None:
            return cls(plan.outcome_label or "", "difference", units, "", False)
        written = outcome_as_written(model)
        if model.ratio:
            units = ""
        elif is_transformed(model):  # the user's units are those of the column
            units = f"on the scale of {written}"
        name = model.ratio or "difference"
        if model.time and model.has_slopes:
            name = model.ratio or "difference in slope"
            units = f"{units} {_per(model.time)}".strip()
        return cls(plan.outcome_label or written, name, units, _when(model), bool(model.ratio))

    def value(self, contrast: float) -> str:
        """A contrast's value, as a ratio if it is the logarithm of one."""
        with np.errstate(over="ignore"):
            return rounded(float(np.exp(contrast)) if self.is_ratio else contrast)

    def interval(self, lower: float, upper: float) -> str:
        """Two limits in words; nothing if there are none."""
        if math.isnan(lower) or math.isnan(upper):
            return ""
        if lower > upper:
            return "empty"
        if math.isinf(lower) and math.isinf(upper):
            return "unbounded"
        if math.isinf(upper):
            return f"{self.value(lower)} or more"
        if math.isinf(lower):
            return f"{self.value(upper)} or less"
        return f"{self.value(lower)} to {self.value(upper)}"

    def heading(self) -> str:
        """The name with its unit, to stand over a column of values."""
        return self.name.capitalize() + (f" ({self.unit})" if self.unit else "")


def is_transformed(model: Specification) -> bool:
    """Whether the left of the formula is more than a column."""
    return column_of(model.left.trees()[0]) is None


def outcome_as_written(model: Specification) -> str:
    """The left of the formula. A masked model may have withheld it."""
    left, tilde, _ = model.formula.partition("~")
    return left.strip().strip("`") if tilde else "the outcome"


def _per(time: str) -> str:
    unit = time.lower().removesuffix("s")
    return f"per {unit}" if unit in _TIME_UNITS else f"per unit of {time}"


def _when(model: Specification) -> str:
    target = model.target
    if target.window:
        return f"from {model.time} {target.window[0]:g} to {target.window[1]:g}"
    if not target.compare_at:
        return ""
    visits = listing(map(visit_name, target.compare_at), 20)
    where = "at" if len(target.compare_at) == 1 else "averaged over"
    return f"{where} {visits}" if model.labelled else f"{where} {model.time} {visits}"


def confidence(plan: PlanSettings) -> str:
    """The coverage of the plan's repeated intervals, whose limits each have one side's level."""
    outside = plan.alpha if plan.sides == 2 else 2 * plan.alpha
    return f"{100 * (1 - outside):.6g}%"
