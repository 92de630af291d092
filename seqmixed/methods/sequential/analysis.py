"""Fully sequential tests of equal means, from a data frame (Yang 2008)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.methods.common.choices import (
    SequentialName,
)
from seqmixed.methods.common.order import check_not_sorted
from seqmixed.methods.sequential.rule import SequentialRule, sequential_rule
from seqmixed.model.columns import as_numbers, find_column, first_rows, fold
from seqmixed.model.frame import Clean, Roles, check_enough, clean
from seqmixed.notes import Note, as_note, remark
from seqmixed.result import Array, Block, Result, Table, count, note_blocks

_SHOWN = 5  # entries in the summary


@dataclass(frozen=True, repr=False, eq=False)
class SequentialTest(Result):
    """What `sequential_test` returns.

    Attributes
    ----------
    rule
        The design: ``test``, ``arms``, ``alpha``, ``subjects``, ``start`` and ``entries``.
    statistic
        A value per entry, up to the one that decides. NaN where no test was made.
    decision
        ``"reject"``, ``"continue"``, or ``"not rejected"`` at the maximal size.
    means, sizes
        Each arm's mean and number of subjects at that entry. The means are not adjusted for
        early stopping.
    notes
        The rows that were left out or relabelled, and why.
    """

    rule: SequentialRule
    statistic: Array
    decision: str
    means: pd.Series
    sizes: pd.Series
    notes: tuple[Note, ...]

    @property
    def boundary(self) -> float:
        """The critical value."""
        return self.rule.boundary

    @property
    def entry(self) -> int:
        """The entry at which the trial stopped or, if it goes on, the latest one."""
        return len(self.statistic)

    def table(self) -> Table:
        entries = np.arange(1, self.entry + 1)
        return Table(
            {
                "entry": entries,
                "total": entries * self.rule.entry_size,
                "statistic": self.statistic,
                "boundary": self.boundary,
                "decision": ["continue"] * (self.entry - 1) + [self.decision],
            }
        )

    def _blocks(self) -> list[Block]:
        verdict = {
            "reject": "Stop and reject equal means",
            "continue": "Continue: there is no rejection",
            "not rejected": "The trial has reached its maximal size without a rejection",
        }[self.decision]
        arms = Table({"arm": self.means.index, "subjects": self.sizes, "mean": self.means})
        return [
            str(self.rule),
            f"{verdict} at entry {self.entry}, with {count(int(self.sizes.sum()), 'subject')}.",
            self.table().tail(_SHOWN),
            arms,
            _caution(self.rule),
            *note_blocks(self.notes),
        ]


def _caution(rule: SequentialRule) -> str:
    if rule.test == "rao2":
        how = "The test is very conservative: its true size is often under half of alpha."
    elif rule.test != "f":
        how = "The test is conservative, most of all in small trials."
    elif rule.arms == 2 or rule.start > rule.subjects / 4:
        how = "With two arms or a late start, this test's true size can exceed alpha by a third."
    else:
        how = "The critical value is approximate, and usually conservative for such a design."
    return f"{how} simulate_sequential gives the true size of this design."


def sequential_test(
    data: pd.DataFrame,
    *,
    outcome: str,
    arm: str,
    subjects: int,
    test: SequentialName = "rao1",
    alpha: float = 0.05,
    start: int | None = None,
    order: str | None = None,
) -> SequentialTest:
    """Test for equal means after every entry, and stop at the first rejection.

    Outcomes are taken to be independent and normal, with one unknown variance. The tests have no
    direction: a rejection says that the arms differ. Their critical values come from
    large-sample approximations. The Rao tests are conservative; the F test can exceed alpha with
    two arms or a late ``start``.

    Parameters
    ----------
    data
        A row per subject, in order of entry unless ``order`` is given.
    outcome, arm
        Column names.
    subjects
        The maximal number per arm, fixed before the trial. ``"rao"`` ends at twice this in all.
    test
        ``"rao1"``, ``"rao2"`` or ``"f"`` (Siegmund), for which entry k is the k-th subject of
        every arm; or ``"rao"``, for two randomised arms, in which each subject is an entry.
        The Rao statistics are square roots of a chi-square score statistic, weighted by the share
        of subjects entered except in ``"rao2"``. The statistic of ``"f"`` is a log likelihood
        ratio.
    alpha
        The nominal level over all entries.
    start
        The first entry that ``"f"`` tests; by default a fifth of ``subjects``.
    order
        A column of numbers or dates that gives the order of entry. Ties keep the rows' order.

    Returns
    -------
    SequentialTest
        The ``decision``, the ``entry`` at which it fell, and each entry's ``statistic``.

    References
    ----------
    Yang (2008), sections 2.3 and 3.3.

    Examples
    --------
    >>> from seqmixed import datasets
    >>> nasal = datasets.load("nasal_volume")
    >>> result = sequential_test(nasal, outcome="volume", arm="arm", subjects=50)
    >>> result.decision, result.entry, round(result.boundary, 3)
    ('reject', 33, 2.695)
    """
    rows = _read(data, outcome, arm, order)
    rule = sequential_rule(test, len(rows.arms), subjects, alpha, start)
    codes, values = rows.frame[arm].cat.codes.to_numpy(), rows.frame[outcome].to_numpy()
    if order is None:
        remedy = "Give order=, a column of entry numbers or dates."
        check_not_sorted(codes, values, rule.test == "rao", remedy)
    member, outcomes = _entries(codes, values, rule)
    # Centring on the first outcome keeps a large mean from cancelling the sums of squares.
    origin = outcomes[member[:, 0], 0][0]
    centred = member * (outcomes - origin)
    # Running totals, arms by entries.
    counts, sums = member.cumsum(axis=1), centred.cumsum(axis=1)
    statistic = rule.statistic(counts, sums, (centred**2).sum(axis=0).cumsum())
    crossed = np.flatnonzero(rule.rejects(statistic))
    last = crossed[0] if len(crossed) else len(statistic) - 1
    ended = "not rejected" if len(statistic) == rule.entries else "continue"
    decision = "reject" if len(crossed) else ended
    sizes = pd.Series(counts[:, last], rows.arms)
    means = origin + pd.Series(sums[:, last], rows.arms) / sizes
    statistic = statistic[: last + 1]
    notes = _untested(statistic, counts, rule) + _unused(np.bincount(codes) - sizes, decision)
    return SequentialTest(
        rule, statistic, decision, means, sizes, (*map(as_note, rows.notes), *notes)
    )


def _read(data: Any, outcome: Any, arm: Any, order: Any) -> Clean:
    """The complete rows, in order of entry."""
    names = [outcome, arm] if order is None else [outcome, arm, order]
    if not all(isinstance(name, str) for name in names) or len(set(map(fold, names))) < len(names):
        raise SeqmixedError(f"outcome, arm and order must name different columns, not {names}.")
    if order is not None:
        column = find_column(data, order)
        when = as_numbers(column.rank() if column.dtype.kind in "mM" else column)
        if (absent := column.isna().to_numpy() | np.isnan(when)).any():
            raise SeqmixedError(
                f"Column {order!r} is empty in {first_rows(column, absent)}. Every subject needs "
                "a place in the order of entry."
            )
        data = data.iloc[np.argsort(when, kind="stable")]
    rows = clean(data, Roles((outcome,), arm))
    check_enough(rows)
    return rows


def _entries(codes: Array, values: Array, rule: SequentialRule) -> tuple[Array, Array]:
    """Arms by entries: whether the arm gains a subject, and that subject's outcome."""
    if rule.test == "rao":
        member = codes[: rule.entries] == np.arange(rule.arms)[:, None]
        return member, member * values[: rule.entries]
    complete = min(np.bincount(codes).min(), rule.entries)
    outcomes = np.array([values[codes == code][:complete] for code in range(rule.arms)])
    return np.ones(outcomes.shape, dtype=bool), outcomes


def _untested(statistic: Array, counts: Array, rule: SequentialRule) -> list[Note]:
    due = counts[:, : len(statistic)].all(axis=0) & (np.arange(len(statistic)) >= rule.start - 1)
    flat = np.flatnonzero(due & np.isnan(statistic))
    if not len(flat):
        return []
    text = f"No test was made up to entry {flat[-1] + 1}: the outcome had not varied in any arm."
    return [remark("entries-untested", text, masked=True)]


def _unused(left: pd.Series, decision: str) -> list[Note]:
    if not left.any():
        return []
    reason = {
        "reject": "they came after the stop",
        "continue": "they wait for the other arms to complete an entry",
        "not rejected": "they lie beyond the maximal size",
    }[decision]
    where = ", ".join(f"{name}: {number}" for name, number in left.items() if number)
    text = f"{count(int(left.sum()), 'row')} not used ({where}); {reason}."
    return [remark("rows-unused", text)]
