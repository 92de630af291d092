"""Between a trial's plan and looks and the plain data of its record.

Whatever was read from a record is written back as it was read, so no later change to a class can
alter a checksum that a committee has minuted.
"""

from typing import Any, NamedTuple

from seqmixed.errors import SeqmixedError
from seqmixed.monitor.amendment import Amendment
from seqmixed.monitor.look import Look
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.record import storage
from seqmixed.monitor.record.amendment_format import decode_amendment, encode_amendment
from seqmixed.monitor.record.look_format import decode_look, encode_look
from seqmixed.monitor.record.plan_format import decode_plan, encode_plan, is_recorded_plan
from seqmixed.result import PathLike


class Contents(NamedTuple):
    """What a record holds. ``saved_plan`` is the plan as it was read, or None in a new trial."""

    plan: Plan
    looks: tuple[Look, ...]
    overruns: tuple[Look, ...]
    saved_plan: Any
    amendments: tuple[Amendment, ...] = ()


def _encode(contents: Contents) -> dict[str, Any]:
    content = {
        "plan": contents.saved_plan or encode_plan(contents.plan),
        "looks": [encode_look(look) for look in contents.looks],
        "overruns": [encode_look(look) for look in contents.overruns],
    }
    if contents.amendments:
        content["amendments"] = [encode_amendment(each) for each in contents.amendments]
    return content


def checksums(contents: Contents) -> list[str]:
    """The plan's checksum, then that of each look, amendment and overrun."""
    return storage.checksums(_encode(contents))


def save(path: PathLike, contents: Contents) -> None:
    """Write the record, unless the file holds something that ``contents`` lacks."""
    storage.write_record(
        path, _encode(contents), same_plan=lambda saved: is_recorded_plan(contents.plan, saved)
    )


def load(path: PathLike, plan: Plan | None) -> Contents:
    """Read a record. ``plan``, if given, must mean the same as the recorded one."""
    content = storage.read_record(path)
    if plan is None:
        try:
            plan = decode_plan(content["plan"])
        except SeqmixedError as error:
            raise SeqmixedError(
                f"The plan in {path} is refused. {error} If the plan is your own, build it in "
                "Python and use Trial.load(path, plan=plan)."
            ) from None
    elif not isinstance(plan, Plan):
        raise SeqmixedError(f"plan must be a seqmixed.Plan, not {type(plan).__name__}.")
    elif not is_recorded_plan(plan, content["plan"]):
        raise SeqmixedError(f"This plan differs from the one recorded in {path}.")
    try:
        looks = tuple(decode_look(saved) for saved in content["looks"])
        overruns = tuple(decode_look(saved) for saved in content["overruns"])
        amendments = tuple(decode_amendment(saved) for saved in content.get("amendments", ()))
    except (AttributeError, LookupError, TypeError, ValueError):
        raise SeqmixedError(f"{path} has been edited: its looks are incomplete.") from None
    return Contents(plan, looks, overruns, content["plan"], amendments)
