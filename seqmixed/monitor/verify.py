"""Check a trial's recorded looks against their exports."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.monitor.look import Look
from seqmixed.monitor.next_look import remake
from seqmixed.monitor.plan import Plan
from seqmixed.result import Block, Result, Table

_TOLERANCE = 1e-5  # other versions of the numerical libraries differ by less


@dataclass(frozen=True, repr=False, eq=False)
class Verification(Result):
    """What `Trial.verify` returns. ``verified`` is true if every look is reproduced.

    The table tells, by look, whether the export is the recorded one (``same_data``), whether the
    decisions agree, and the largest relative difference in any number.
    """

    results: Table
    verified: bool

    def table(self) -> Table:
        return self.results.copy()

    def _blocks(self) -> list[Block]:
        if self.verified:
            return [self.results, "Verified: every look follows from its export as recorded."]
        first = self.results["look"][~self.results["verified"]].iloc[0]
        return [self.results, f"Not verified: look {first} does not follow from this export."]


def verify(
    plan: Plan, looks: Sequence[Look], overruns: Sequence[Look], exports: Sequence[Any]
) -> Verification:
    """Make each look again, after the remade looks before it, with its recorded options."""
    recorded = [*looks, *overruns]
    if (
        isinstance(exports, pd.DataFrame)
        or not looks
        or len(exports) not in (len(looks), len(recorded))
    ):
        raise SeqmixedError(
            f"The trial has {len(looks)} looks and {len(overruns)} overruns. Give a list with the "
            "export of each, in order."
        )
    remade: list[Look] = []
    rows: list[tuple[Any, ...]] = []
    for kept, data in zip(recorded, exports, strict=False):
        earlier = remade[: kept.number - 1]
        new = remake(plan, earlier, data, kept)
        remade.append(new)
        old_numbers, new_numbers = (
            look.results.select_dtypes("float").to_numpy() for look in (kept, new)
        )
        with np.errstate(invalid="ignore"):
            gaps = np.abs(new_numbers - old_numbers) / np.maximum(np.abs(old_numbers), 1e-3)
        equal = (new_numbers == old_numbers) | (np.isnan(new_numbers) & np.isnan(old_numbers))
        gap = float(np.where(equal, 0, np.nan_to_num(gaps, nan=np.inf, posinf=np.inf)).max())
        same_data = new.fingerprint == kept.fingerprint
        agree = list(new.results["decision"]) == list(kept.results["decision"])
        name = str(kept.number) if len(rows) < len(looks) else "overrun"
        rows.append((name, same_data, agree, gap, same_data and agree and gap < _TOLERANCE))
    table = Table(rows, columns=["look", "same_data", "same_decisions", "difference", "verified"])
    return Verification(table, bool(table["verified"].all()))
