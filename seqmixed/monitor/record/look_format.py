"""A look as a record holds it. The record's keys are fixed here, whatever the classes call them."""

import copy
from collections.abc import Mapping
from typing import Any

from seqmixed.monitor.look import Look
from seqmixed.monitor.record import version1
from seqmixed.notes import Note, as_note

# Each key of a recorded look, and the attribute of `Look` that it holds. A key added here is
# absent from older looks, so its attribute needs a default.
ATTRIBUTES = {
    "number": "number",
    "fraction": "fraction",
    "final": "final",
    "ended": "ended",
    "verdict": "verdict",
    "arms": "arms",
    "effects": "effects",
    "cov": "cov",
    "subjects": "subjects",
    "rows": "rows",
    "dropped": "dropped",
    "account": "account",
    "components": "components",
    "notes": "notes",
    "options": "options",
    "fingerprint": "fingerprint",
    "versions": "versions",
    "made": "made",
    "results": "results",
    "entry": "entry",
    "memory": "memory",
}

# The same for the named tuples in a look's memory: "stage" is a `BoundaryInputs`, "standing" the
# `Decisions`, and "track" a `TestSequence`. A field that is not listed is its own key.
FIELDS = {
    "stage": {key: key for key in ("joint", "fraction", "level", "df", "lower")},
    "standing": {
        "rejected_at": "rejected_at",
        "side": "side",
        "futile_at": "futile_at",
        "arm_closed_after": "arm_closed_after",
        "arm_withdrawn": "arm_withdrawn",
        "streak": "streak",
        "harm_at": "harm_at",
    },
    "track": {key: key for key in ("members", "start", "statistic", "given", "share", "binding")},
}


def encode_look(look: Look) -> dict[str, Any]:
    """A loaded look as it was read, and a new one in the present format."""
    if look.as_recorded is not None:
        return look.as_recorded
    values = look.to_dict()
    saved = {key: values[attribute] for key, attribute in ATTRIBUTES.items()}
    keys = {part: {field: key for key, field in names.items()} for part, names in FIELDS.items()}
    saved["memory"] = _renamed_memory(saved["memory"], keys)
    notes = [as_note(note) for note in saved["notes"]]
    saved["notes"] = [str(note) for note in notes]
    saved["note_details"] = [
        {"kind": note.kind, "severity": note.severity, "masked": note.masked} for note in notes
    ]
    return saved


def decode_look(saved: dict[str, Any]) -> Look:
    """A look of any version of the format. It keeps ``saved``, to be written back unchanged."""
    if not set(version1.COLUMNS) <= saved["results"][0].keys():
        raise KeyError("results")
    # The look gets copies, so that nothing done to it reaches the record. The entry is large,
    # and is copied into arrays anyway.
    own = {key: part if key == "entry" else copy.deepcopy(part) for key, part in saved.items()}
    own["notes"] = _decode_notes(saved)
    own["memory"] = _renamed_memory(own["memory"], FIELDS)
    look = Look.from_dict({name: own[key] for key, name in ATTRIBUTES.items() if key in own})
    object.__setattr__(look, "as_recorded", saved)
    return look


def _decode_notes(saved: dict[str, Any]) -> list[Note]:
    if "note_details" not in saved:
        return [version1.classify_note(text) for text in saved["notes"]]
    return [
        Note(text, details["kind"], details["severity"], details["masked"])
        for text, details in zip(saved["notes"], saved["note_details"], strict=True)
    ]


def _renamed_memory(memory: dict[str, Any], names: Mapping[str, Mapping[str, str]]) -> Any:
    def renamed(part: str, values: dict[str, Any]) -> dict[str, Any]:
        return {names[part].get(name, name): value for name, value in values.items()}

    solved = [item | {"track": renamed("track", item["track"])} for item in memory["boundaries"]]
    return memory | {
        "stage": renamed("stage", memory["stage"]),
        "standing": renamed("standing", memory["standing"]),
        "boundaries": solved,
    }
