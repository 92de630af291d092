"""The trial's conduct: accrual, attendance, dropout and baseline, by arm or pooled over arms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from seqmixed.monitor.look import Look
from seqmixed.monitor.measure import rounded
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.timing import planned_counts
from seqmixed.report.first_page import data_cut
from seqmixed.report.names import Names
from seqmixed.report.page import Grid, Part, typeset
from seqmixed.report.roster import Roster, natural
from seqmixed.result import Array

_LEVELS = 12  # of one covariate; the rarer ones are counted together


@dataclass(frozen=True)
class Columns:
    """The arms that get a column of their own, by code. An open report has none."""

    arms: dict[int, str]

    def cells(self, arm: Array, cell: Callable[[Array], str]) -> list[str]:
        """A cell for each arm and one for all, each made from flags for its members."""
        return [*(cell(arm == code) for code in self.arms), cell(np.ones(len(arm), bool))]

    def shares(self, arm: Array, chosen: Array) -> list[str]:
        """How many are chosen, with their percentage."""
        return self.cells(arm, lambda own: _share(int(chosen[own].sum()), int(own.sum())))

    def grid(self, caption: str, corner: str, rows: list[list[str]], footnote: str = "") -> Grid:
        """The table of rows that each start with their name."""
        heads = [corner, *self.arms.values(), "All arms"]
        return Grid(caption, heads, ["name", *["arm"] * (len(heads) - 1)], rows, footnote)


def _share(number: int, among: int) -> str:
    return f"{number:,} ({number / among:.0%})" if among else "0"


def _against(number: int, planned: float | None) -> str:
    return f"{number:,} of {planned:,.0f} ({number / planned:.0%})" if planned else f"{number:,}"


def _planned(plan: Plan, arms: tuple[str, ...], skipped: int) -> tuple[Array | None, Array | None]:
    """By arm, the subjects and the rows at the planned end, where the plan tells them."""
    if (design := plan.design) is not None:
        design = replace(design, skip=max(design.skip, min(skipped, len(design.visits) - 1)))
        due = design.due_in_full(arms)
        return due.sum(axis=1), design.observations(arms, due)
    if plan.total is None or plan.timing not in ("subjects", "observations"):
        return None, None
    counts = planned_counts(plan, arms)
    return (counts, None) if plan.timing == "subjects" else (None, counts)


def accrual(plans: Sequence[Plan], looks: Sequence[Look], columns: Columns) -> list[Part]:
    """Each look's size against the plan that held for it, and the last look's by arm."""
    if not looks:
        return []
    roster, rows = Roster.of(plans[-1], looks), []
    skipped = roster.skipped if roster else 0
    for plan, look in zip(plans, looks, strict=True):
        row = [f"Look {look.number}", data_cut(look)]
        if plan.model is not None:
            planned = _planned(plan, look.arms, skipped)
            sizes = zip((look.subjects, look.rows), planned, strict=True)
            row += [_against(sum(n), None if end is None else end.sum()) for n, end in sizes]
        rows.append([*row, f"{look.fraction:.0%}"] if columns.arms else row)
    heads = ["Look", "Data cut", *(["Subjects", "Rows"] if plans[-1].model else [])]
    heads += ["Fraction of the trial"] if columns.arms else []
    styles = ["word", "word", *["number"] * (len(heads) - 2)]
    if plans[-1].model is None:
        return [Grid("The looks so far. Their estimates were made elsewhere.", heads, styles, rows)]
    note = "Subjects count once they have a row in the analysis, so more may have been randomised."
    overall = Grid("Accrual against the plan.", heads, styles, rows, note)
    return [overall, _by_arm(plans[-1], looks[-1], columns, skipped)] if columns.arms else [overall]


def _by_arm(plan: Plan, look: Look, columns: Columns, skipped: int) -> Grid:
    (subjects, rows), table = _planned(plan, look.arms, skipped), []
    for code, name in columns.arms.items():
        sizes = ((look.subjects, subjects), (look.rows, rows))
        table.append([name, *(_against(n[code], None if e is None else e[code]) for n, e in sizes)])
    heads, styles = ["Arm", "Subjects", "Rows"], ["name", "number", "number"]
    return Grid(f"Accrual by arm at look {look.number}.", heads, styles, table)


def attendance(roster: Roster, columns: Columns, names: Names, time: str) -> Grid:
    """The subjects seen at each visit."""
    subjects, rows = roster.subjects(), []
    for code, label in enumerate(roster.visits):
        seen = subjects.index.isin(roster.rows["subject"][roster.rows["visit"] == code])
        name = _visit(label, code, names)
        rows.append([name, *columns.shares(subjects["arm"].to_numpy(), seen)])
    where = "in each window of time" if roster.counted == "window" else "at each visit"
    note = ""
    if roster.counted == "nearest visit":
        note = "Each row counts at the planned visit that is nearest to its time."
    return columns.grid(f"Subjects seen {where}, of those analysed.", time, rows, note)


def _visit(label: str, code: int, names: Names) -> str:
    """A time as it is, and a label unless it may name an arm."""
    is_time = not any(letter.isalpha() for letter in label.replace(" to ", ""))
    return label if is_time else names.text(label, f"visit {code + 1}")


def follow_up(roster: Roster, columns: Columns, names: Names, look: int) -> Grid:
    """Who has completed, who goes on, and who seems to have left."""
    subjects = roster.subjects()
    done, new = (subjects["last"] == roster.last).to_numpy(), subjects["new"].to_numpy()
    which = "last planned visit" if roster.planned else "latest visit"
    if roster.counted == "window":
        which = "latest window"
    last = _visit(roster.visits[roster.last], roster.last, names)
    groups = {f"Reached the {which} ({last})": done}
    note = "The rows do not say who has withdrawn, so these are dropouts or subjects in follow-up."
    if look == 1:
        groups["Short of it: in follow-up, or dropped out"] = ~done
    else:
        groups[f"Short of it, but seen since look {look - 1}"] = ~done & new
        groups[f"Short of it, and not seen since look {look - 1}"] = ~done & ~new
        note = (
            "The rows do not say who has withdrawn. Those not seen since the look before have "
            "probably left, unless no visit was due; others may have left more recently."
        )
    if roster.counted != "window":
        span = subjects["last"] - subjects["first"] + 1
        groups["Missed a visit, and came back"] = (subjects["seen"] < span).to_numpy()
    arm = subjects["arm"].to_numpy()
    rows = [[name, *columns.shares(arm, chosen)] for name, chosen in groups.items()]
    return columns.grid("Follow-up and dropout.", "Subjects", rows, note)


def baseline(roster: Roster, columns: Columns, names: Names, categorical: set[str]) -> list[Part]:
    """The model's covariates at each subject's first row."""
    first = roster.first_rows()
    arm, rows = roster.rows["arm"][first].to_numpy(), []
    for number, (name, column) in enumerate(roster.covariates.loc[first].items(), 1):
        shown = names.text(str(name), f"covariate {number}")
        is_number = pd.api.types.is_numeric_dtype(column)
        if is_number and name not in categorical and column.nunique() > 2:
            rows += _numbers(shown, column.to_numpy(float), arm, columns)
        else:
            labels = column.map("{:g}".format) if is_number else column.astype(object)
            rows += _levels(shown, labels, arm, columns, names)
    if not rows:
        return ["The model has no covariates, so the record holds no baseline values."]
    caption = "Baseline covariates, at each subject's first row."
    return [columns.grid(caption, "Covariate", rows)]


def _numbers(name: str, values: Array, arm: Array, columns: Columns) -> list[list[str]]:
    def centre(own: Array) -> str:
        ordered = np.sort(values[own])  # so that the order of the rows cannot change a sum
        if len(ordered) < 2:
            return "".join(map(rounded, ordered)) or "–"
        return f"{rounded(ordered.mean())} ({rounded(ordered.std(ddof=1))})"

    def extent(own: Array) -> str:
        return f"{rounded(values[own].min())} to {rounded(values[own].max())}" if own.any() else "–"

    return [
        [f"{name}: mean (SD)", *map(typeset, columns.cells(arm, centre))],
        [f"{name}: range", *map(typeset, columns.cells(arm, extent))],
    ]


def _levels(
    name: str, labels: pd.Series, arm: Array, columns: Columns, names: Names
) -> list[list[str]]:
    sizes = labels.value_counts()
    common = sorted(sizes.index, key=lambda level: (-sizes[level], level))[:_LEVELS]
    shown = {level: names.text(level, "") for level in sorted(common, key=natural)}
    rows = [
        [f"{name}: {text}", *columns.shares(arm, (labels == level).to_numpy())]
        for level, text in shown.items()
        if text
    ]
    rest = ~labels.isin([level for level, text in shown.items() if text]).to_numpy()
    return [*rows, [f"{name}: other levels", *columns.shares(arm, rest)]] if rest.any() else rows


def follow_up_and_baseline(
    plan: Plan, looks: Sequence[Look], columns: Columns, names: Names
) -> list[Part]:
    """All that the last look's rows tell."""
    roster, model = Roster.of(plan, looks), plan.model
    if roster is None or model is None:
        return []
    parts: list[Part] = []
    if model.time:
        parts.append(attendance(roster, columns, names, names.text(model.time, "time")))
    if model.time and model.subject:
        parts.append(follow_up(roster, columns, names, len(looks)))
    return [*parts, *baseline(roster, columns, names, set(model.roles().categorical))]
