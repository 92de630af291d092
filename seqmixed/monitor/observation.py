"""What a look has observed, whether in an export or in estimates made elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from seqmixed.model.fit import Fit
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Evidence
from seqmixed.monitor.export.account import Step
from seqmixed.monitor.row_history import Entry
from seqmixed.notes import Note
from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class Observation:
    """The evidence of a look, with what is kept of its source."""

    family: Family
    evidence: Evidence
    fingerprint: str
    notes: Sequence[Note]
    fit: Fit | None = None
    entry: Entry | None = None
    estimable: Array | bool = True  # by contrast; one that the data cannot estimate is not tested
    components: dict[str, Any] = field(default_factory=dict)  # of the fit, for the record
    account: tuple[Step, ...] = ()
