"""The commands that find a running trial's new size, and record it."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import seqmixed
from seqmixed.cli import inputs
from seqmixed.cli.flags import READING, given, number_or_text
from seqmixed.cli.output import say, show
from seqmixed.errors import SeqmixedError
from seqmixed.files.exports import read_export
from seqmixed.result import plain

_SIZE = ("power", "least", "most", "effect")
_DESIGN = {"per_arm": "subjects", "dropout": "dropout", "missed": "missed", "visits": "visits"}


def _trial(path: str, plan: str | None = None) -> Any:
    """The trial in a record; or a new one, from a plan file given in its place or beside it."""
    if Path(path).suffix.lower() == ".toml":
        return seqmixed.Trial(seqmixed.read_plan(path))
    if plan is not None and not Path(path).exists():
        return seqmixed.Trial(seqmixed.read_plan(plan))
    return seqmixed.Trial.load(path, plan=None if plan is None else seqmixed.read_plan(plan))


def _numbers(name: str, words: list[str]) -> Any:
    """One number, a list of them, or with words such as ``drug=80`` a number by arm."""
    pairs = [word.rpartition("=") for word in words]
    values = [number_or_text(value) for _, _, value in pairs]
    if all(arm for arm, _, _ in pairs):
        return {arm: value for (arm, _, _), value in zip(pairs, values, strict=True)}
    if any(arm for arm, _, _ in pairs):
        raise SeqmixedError(f"Give {name} as numbers alone, or every one as ARM=NUMBER.")
    return values[0] if len(values) == 1 else values


def _new_total(options: Namespace) -> Any:
    design = {
        key: _numbers(name, words)
        for name, key in _DESIGN.items()
        if (words := getattr(options, name))
    }
    if bool(design) == (options.total is not None):
        raise SeqmixedError(
            "Give the new end either as --total, or as the parts of a design, such as --per-arm."
        )
    if design or not options.total.lstrip().startswith("{"):
        return design or number_or_text(options.total)
    try:
        return json.loads(options.total)
    except (ValueError, RecursionError):
        raise SeqmixedError(
            """A design as --total is JSON, such as '{"subjects": 80}'. Or use --per-arm 80."""
        ) from None


def amend(options: Namespace) -> None:
    """Append an amendment to a record."""
    if Path(options.record).suffix.lower() == ".toml":
        raise SeqmixedError("amend takes the record. To start one from a plan file, add --plan.")
    trial = _trial(options.record, options.plan)
    amendment = trial.amend(total=_new_total(options), reason=options.reason)
    if not options.dry_run:
        trial.save(options.record)
    show(options, amendment, checksums=trial.checksums())
    saved = f"Saved to {options.record}, with checksum {trial.checksums()[-1]}"
    say(options, "This was a dry run: nothing was saved." if options.dry_run else saved)


def _say_how_to_amend(options: Namespace, total: Any) -> None:
    if total is None:
        return
    flags = (
        f"--total {total:.10g}"
        if isinstance(total, int | float)
        else f"--total '{json.dumps(plain(total))}'"
    )
    say(
        options,
        f"Nothing was saved. To adopt this size: seqmixed amend RECORD {flags} --reason ...",
    )


def review(options: Namespace) -> None:
    """Make a blinded review of an export."""
    trial = _trial(options.record)
    plan = trial.current_plan
    roles = None if plan.model is None else plan.model.roles()
    reading = given(options, READING)
    data = read_export(options.data, plan.recipe, roles, [options.date or "date"], **reading)
    arguments = given(options, (*_SIZE, "date"))
    if options.dropout:
        arguments["dropout"] = _numbers("--dropout", options.dropout)
    if options.arms:
        counted = len(options.arms) == 1 and options.arms[0].isdecimal()
        arguments["arms"] = int(options.arms[0]) if counted else options.arms
    subjects = inputs.subjects(options, options.subjects, options.data, plan)
    result = trial.blinded_review(data, subjects=subjects, **arguments)
    facts = {name: getattr(result, name) for name in ("subjects", "total", "power", "notes")}
    show(options, result, **facts, power_as_planned=result.power_as_planned)
    _say_how_to_amend(options, result.total)


def resize(options: Namespace) -> None:
    """Size the next stage of a combination test."""
    so_far = _numbers("--so-far", options.so_far) if options.so_far else None
    dropout = _numbers("--dropout", options.dropout) if options.dropout else None
    trial = seqmixed.Trial.load(options.record)
    result = trial.next_stage(**given(options, (*_SIZE, "close")), subjects=so_far, dropout=dropout)
    show(
        options, result, subjects=result.subjects.to_dict(), total=result.total, notes=result.notes
    )
    _say_how_to_amend(options, result.total)
