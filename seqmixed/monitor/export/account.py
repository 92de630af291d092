"""The account of a look's rows, from the export's count to the rows analysed."""

from collections.abc import Sequence
from typing import NamedTuple

from seqmixed.result import Table

# What a report that hides the arms shows for each kind of step.
_MASKED = {
    "export": "in the export",
    "summaries": "without rows of summaries or repeated headers",
    "wide": "with a row for each cell of the visits' columns",
    "where": "that meet a condition of the plan",
    "times": "at a visit that the plan lists",
    "rounded": "without later rows that round to the baseline's time",
    "baseline": "after the baseline",
    "recode": "with a column recoded",
    "cut": "up to the look",
    "outcome": "with a value",
    "analysed": "complete, and analysed",
}


class Step(NamedTuple):
    """One step of an account: its ``kind``, the ``rows`` left after it, and which rows they are."""

    kind: str
    rows: int
    text: str

    def masked(self) -> "Step":
        """The step without any label of the user's."""
        return self._replace(text=_MASKED.get(self.kind, "after a further step"))


def plain_step(kind: str, rows: int) -> Step:
    """A step that needs no more words than its kind has."""
    return Step(kind, rows, _MASKED[kind])


def is_eventful(account: Sequence[Step]) -> bool:
    """Whether there is more to tell than that every row of the export was analysed."""
    return len(account) > 2 or len({step.rows for step in account}) > 1


def in_words(account: Sequence[Step]) -> str:
    """The account in a sentence."""
    return "Rows: " + "; ".join(f"{step.rows:,} {step.text}" for step in account) + "."


def as_table(account: Sequence[Step]) -> Table:
    """A row for each step, with the number of rows that it took away or added."""
    before = [account[0], *account[:-1]] if account else []
    rows = [
        (step.text, step.rows, step.rows - last.rows)
        for step, last in zip(account, before, strict=True)
    ]
    return Table(rows, columns=["step", "rows", "change"])
