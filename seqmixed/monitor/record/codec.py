"""Between a trial's plan and looks and the plain data of its record."""

import json
from typing import Any, NamedTuple

from seqmixed.errors import SeqmixedError
from seqmixed.faults import tolerating
from seqmixed.monitor.look import Look
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.record import storage
from seqmixed.result import PathLike


class Contents(NamedTuple):
    """What a record holds. ``saved_plan`` is the plan as it was read, or None in a new trial."""

    plan: Plan
    looks: tuple[Look, ...]
    overruns: tuple[Look, ...]
    saved_plan: Any


def _encode(contents: Contents) -> dict[str, Any]:
    return {
        "plan": contents.saved_plan or contents.plan.to_dict(),
        "looks": [look.to_dict() for look in contents.looks],
        "overruns": [look.to_dict() for look in contents.overruns],
    }


def checksums(contents: Contents) -> list[str]:
    """The plan's checksum, then that of each look and overrun."""
    return storage.checksums(_encode(contents))


def save(path: PathLike, contents: Contents) -> None:
    """Write the record."""
    storage.write_record(path, _encode(contents))


def load(path: PathLike, plan: Plan | None) -> Contents:
    """Read a record. ``plan``, if given, must be the recorded one."""
    content = storage.read_record(path)
    # As text, since the order of the contrasts matters.
    if plan is not None and json.dumps(plan.to_dict()) != json.dumps(content["plan"]):
        raise SeqmixedError(f"This plan differs from the one recorded in {path}.")
    try:
        with tolerating():
            plan = plan or Plan.from_dict(content["plan"])
    except SeqmixedError as error:
        raise SeqmixedError(
            f"The plan in {path} is refused. {error} If the plan is your own, build it in "
            "Python and use Trial.load(path, plan=plan)."
        ) from None
    try:
        looks, overruns = (tuple(map(Look.from_dict, content[k])) for k in ("looks", "overruns"))
    except (KeyError, TypeError, ValueError):
        raise SeqmixedError(f"{path} has been edited: its looks are incomplete.") from None
    return Contents(plan, looks, overruns, content["plan"])
