"""Notes: what a reader should know about the data, a fit or a design."""

from typing import Literal, TypeAlias, TypeGuard

Severity: TypeAlias = Literal["info", "warning"]


class Note(str):
    """A remark that is a string, and also says what it is about and how much it matters.

    Parameters
    ----------
    text
        The remark, which may name arms, subjects and columns.
    kind
        A short name that stays the same whatever the wording, such as ``"rows-dropped"``.
    severity
        ``"warning"`` if the numbers may mislead unless someone acts on it, otherwise ``"info"``.
    masked
        What a report that hides the arms shows in its place. None withholds the note.

    Examples
    --------
    >>> note = Note("2 rows dropped for missing values.", "rows-dropped")
    >>> note.kind, note.severity, "dropped" in note
    ('rows-dropped', 'info', True)
    """

    kind: str
    severity: Severity
    masked: str | None

    def __new__(
        cls, text: str, kind: str = "other", severity: Severity = "info", masked: str | None = None
    ) -> "Note":
        note = super().__new__(cls, text)
        note.kind, note.severity, note.masked = kind, severity, masked
        return note


def remark(kind: str, text: str, *, masked: str | bool = False) -> Note:
    """A note for information.

    ``masked`` is True if the text holds nothing of the user's, or else a version that does not.
    """
    return Note(text, kind, "info", _masked_text(text, masked))


def warning(kind: str, text: str, *, masked: str | bool = False) -> Note:
    """A note that needs attention. Its text gains the prefix "Warning: "."""
    shown = _masked_text(text, masked)
    return Note(f"Warning: {text}", kind, "warning", shown and f"Warning: {shown}")


def as_note(text: str) -> Note:
    """A note as it is, and any other text as a note of no particular kind."""
    return text if isinstance(text, Note) else Note(str(text))


def is_warning(part: object) -> TypeGuard[Note]:
    """Whether this is a note that needs attention."""
    return isinstance(part, Note) and part.severity == "warning"


def _masked_text(text: str, masked: str | bool) -> str | None:
    if isinstance(masked, str):
        return masked
    return text if masked else None
