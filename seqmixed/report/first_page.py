"""The first page of a monitoring report: which trial and look it is, and what was found."""

from typing import Any

from seqmixed.monitor.findings import Finding, Reading
from seqmixed.monitor.look import Look
from seqmixed.monitor.measure import Measure
from seqmixed.monitor.plan import Plan
from seqmixed.report.page import Cover, Grid, typeset
from seqmixed.report.shown import Shown
from seqmixed.result import Table

_CLOSED_MARK = "Confidential: results by arm, for the monitoring committee only"
_OPEN_MARK = "Open report: all arms pooled"


def title(plan: Plan) -> str:
    """The plan's title, or a plain one."""
    return plan.title or "Monitoring report"


def data_cut(look: Look) -> str:
    """The date or time that the look was given."""
    at = look.options.get("at")
    if at is None:
        return "not stated"
    return f"at {at:g}" if isinstance(at, float) else str(at)


def cover(shown: Shown, is_open: bool) -> Cover:
    """An open report does not say whether a look is final, which may follow from its results."""
    plan = shown.plan
    kind = "Open" if is_open else "Closed"
    facts = {"Protocol": plan.protocol, "Report": f"{kind} report"}
    if shown.looks:
        look = shown.looks[-1]
        facts["Report"] = f"{kind} report, look {look.number}"
        facts["Data cut"] = data_cut(look)
        if sum(look.rows):
            facts["Analysed"] = f"{sum(look.subjects):,} subjects, {sum(look.rows):,} rows"
        if not is_open:
            facts["Progress"] = _progress(look)
    facts["Outcome"] = _outcome(shown)
    footer = " · ".join(filter(None, [plan.protocol, facts["Report"]]))
    mark = plan.confidentiality or _CLOSED_MARK
    if is_open:
        mark = " · ".join(filter(None, [_OPEN_MARK, plan.confidentiality]))
    return Cover({name: text for name, text in facts.items() if text}, mark, footer)


def _progress(look: Look) -> str:
    state = "Final analysis" if look.final else f"{look.fraction:.0%} of the planned trial"
    return f"{state}; analysed on {look.made[:10]}"


def _outcome(shown: Shown) -> str:
    plan, measure = shown.plan, Measure.of(shown.plan)
    units = f"({plan.units})" if plan.units else ""
    what = " ".join(filter(None, [measure.outcome, units, shown.names.text(measure.when, "")]))
    direction = f"{plan.better} is better" if plan.better else ""
    return "; ".join(filter(None, [what, direction]))


def findings(shown: Shown, reading: Reading) -> Grid:
    """A row for each comparison. A column that no row fills is left out."""
    found, measured = reading.findings, reading.measure.heading()
    if any(each.interval for each in found):
        measured += f", with {reading.confidence} interval"
    columns = [
        ("Comparison", "name", [each.comparison for each in found]),
        ("Finding", "text", [each.result for each in found]),
        (measured, "number", [_size(each) for each in found]),
        ("The plan recommends", "text", [each.advice for each in found]),
    ]
    heads, styles, cells = zip(*(column for column in columns if any(column[2])), strict=True)
    rows = [[cell or "–" for cell in row] for row in zip(*cells, strict=True)]
    marks = [each.kind for each in found]
    return Grid("", list(heads), list(styles), rows, _how_to_read(shown, reading), marks)


def _size(finding: Finding) -> str:
    """The estimate, with its interval on a line of its own."""
    return typeset(finding.estimate + (f"\n({finding.interval})" if finding.interval else ""))


def _crossed_within_interval(plan: Plan, table: Table) -> bool:
    """Whether an interval holds the value that its contrast's crossing speaks against."""

    def holds(value: float) -> Any:
        return (table["lower"] < value) & (value < table["upper"])

    rejected = (table["decision"] == "reject") & holds(-plan.sign * plan.margin)
    return bool(rejected.any() or ("harm" in table and (table["harm"] & holds(0)).any()))


def _how_to_read(shown: Shown, reading: Reading) -> str:
    plan, look, measure = shown.plan, shown.looks[-1], reading.measure
    guide = []
    if plan.contrasts != "omnibus":
        how = "over the second, so 1" if measure.is_ratio else "minus the second, so 0"
        guide.append(f"Of two arms, the estimate is the first {how} means no difference.")
    if any(each.interval for each in reading.findings):
        guide.append("The intervals are repeated ones: they allow for every look and comparison.")
    table = look.results
    if _crossed_within_interval(plan, table):
        guide.append(
            "A crossing stands even if its interval holds the tested value, since the test may "
            "have used an earlier look, or a narrower boundary than the interval does."
        )
    if (table["decision"] == "reject").any() and plan.contrasts != "omnibus" and not look.final:
        guide.append("An estimate that crosses a boundary early tends to overstate the effect.")
    if look.final and any(each.kind == "none" for each in reading.findings):
        guide.append("Not crossing a boundary does not show that the arms are alike.")
    if plan.better is None and plan.contrasts != "omnibus":
        guide.append("The plan states no direction of benefit, so this page says higher or lower.")
    if plan.sides == 1 and plan.harm is None:
        guide.append("The plan tests one direction only, and has no boundary for harm.")
    if not look.final:
        guide.append("The committee decides, in the light of all the evidence.")
    return " ".join(guide)
