"""Settings that are refused today, but that an earlier release let into its records.

A new plan with such a fault is refused. A recorded one must still open, so there the fault becomes
a warning, which each later look repeats.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from seqmixed.errors import SeqmixedError
from seqmixed.notes import Note, warning

_TOLERATED: ContextVar[bool] = ContextVar("tolerated", default=False)


@contextmanager
def tolerating(tolerate: bool = True) -> Iterator[None]:
    """While a recorded plan is rebuilt or copied, `refuse_or_warn` only warns."""
    token = _TOLERATED.set(tolerate or _TOLERATED.get())
    try:
        yield
    finally:
        _TOLERATED.reset(token)


def refuse_or_warn(faults: Iterable[str]) -> tuple[Note, ...]:
    """Raise the first of these messages or, in a recorded plan, return them as warnings."""
    opening = "this recorded plan would be refused today."
    warnings = []
    for fault in faults:
        if not _TOLERATED.get():
            raise SeqmixedError(fault)
        warnings.append(warning("plan-fault", f"{opening} {fault}", masked=opening))
    return tuple(warnings)
