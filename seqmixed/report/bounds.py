"""What estimate it takes to cross a boundary, now and at the looks to come."""

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.monitor import effect_bounds
from seqmixed.monitor.amendment import in_force
from seqmixed.monitor.measure import Measure
from seqmixed.monitor.sides import sides_of
from seqmixed.monitor.trial import Trial
from seqmixed.report.page import Grid, Part, typeset
from seqmixed.report.shown import Shown
from seqmixed.result import Table


def on_effect_scale(trial: Trial, shown: Shown) -> list[Part]:
    """The boundaries as estimates, where a statistic is an estimate over its standard error."""
    if not trial.looks or trial.plan.contrasts == "omnibus":
        return []
    plan, look = in_force(trial.plan, trial.amendments, len(trial.looks) - 1), trial.looks[-1]
    if not effect_bounds.has_effect_scale(plan, look):
        reason = "uses a score test" if plan.inference == "score" else "tests each stage's new data"
        return [
            f"This plan {reason}, so no single value of the overall estimate marks a boundary. "
            "The appendix has the statistics and their boundaries."
        ]
    tables, note = [effect_bounds.present_bounds(plan, look)], ""
    if plan.recalibrated and not trial.ended:
        note = "This shape is fitted anew at each look, so its later boundaries are not known yet."
    elif not trial.ended:
        try:
            tables.append(effect_bounds.bounds_ahead(plan, trial.current_plan, trial.looks))
            note = _projection(trial)
        except SeqmixedError:
            note = (
                "Later boundaries cannot be projected, because the plan does not tell how much "
                "information is still to come. That needs a total with the planned subjects and "
                "visits."
            )
    table = pd.concat(tables, ignore_index=True)
    order = table["contrast"].map(list(look.results["contrast"]).index)
    table = shown.names.table(table.iloc[np.argsort(order.to_numpy(), kind="stable")])
    return [_grid(table, shown, note)] if len(table) else []


def _projection(trial: Trial) -> str:
    note = "Later boundaries are projections from the present variances, and will move."
    if not effect_bounds.knows_looks_ahead(trial.plan, len(trial.looks)):
        note += " They take the next look as the last."
    if trial.plan.futility or trial.plan.harm:
        note += " A dash is a bound that does not apply, or that is known only at its look."
    return note


def _grid(table: Table, shown: Shown, note: str) -> Grid:
    plan, family, measure = shown.plan, shown.family, Measure.of(shown.plan)
    assert family is not None
    sides = [sides_of(family, h) for h in range(len(family.names))]
    towards, away = ("≥", "≤") if plan.sign > 0 else ("≤", "≥")
    first, second = ("Higher", "Lower") if plan.sign > 0 else ("Lower", "Higher")
    if plan.better and all(each and each.control == -1 for each in sides):
        first, second = "Benefit", "Harm"
    if plan.margin:
        first = "Non-inferiority" if plan.better else "Within the margin"
    if plan.harm:
        second = "Harm"

    def cell(value: float, relation: str) -> str:
        if np.isnan(value):
            return "–"
        return "cannot cross" if np.isinf(value) else typeset(f"{relation} {measure.value(value)}")

    columns = {
        head: [cell(value, relation) for value in table[name]]
        for name, head, relation in (
            ("boundary", first, towards),
            ("futility", "Futility", away),
            ("harm", second, away),
        )
        if table[name].notna().any()
    }
    called = {n: each.versus() if each else n for n, each in zip(family.names, sides, strict=True)}
    comparisons = table["contrast"].map(called).mask(table["contrast"].duplicated(), "")
    rows = [list(row) for row in zip(comparisons, table["look"], *columns.values(), strict=True)]
    caption = f"{measure.heading()} at which each boundary is crossed."
    styles = ["name", "word", *["number"] * len(columns)]
    return Grid(caption, ["Comparison", "When", *columns], styles, rows, note)
