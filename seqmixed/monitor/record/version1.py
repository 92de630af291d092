"""What release 0.1.0 wrote: its columns, its notes and its verdicts.

This describes records that exist, so it must not follow later changes of wording.
"""

import re
from typing import Any, NamedTuple

from seqmixed.errors import listing
from seqmixed.notes import Note, Severity

COLUMNS = (
    *("look", "fraction", "contrast", "estimate", "se", "df", "statistic", "boundary"),
    *("futility_bound", "lower", "upper", "alpha_spent", "p_value", "p_marginal"),
    *("tested", "decision"),
)
_NEVER = 1_000_000  # the look at which something happened that has not happened


class _Sentence(NamedTuple):
    """A note's kind and its pattern. ``masked`` is a template over the match, as in `re.sub`."""

    kind: str
    pattern: str
    masked: str | None = None
    severity: Severity = "info"


def _fixed(kind: str, text: str, severity: Severity = "info") -> _Sentence:
    """A sentence that holds nothing of the user's. ``{}`` stands for a number."""
    return _Sentence(kind, re.escape(text).replace(r"\{\}", r"\d+"), r"\g<0>", severity)


def _counting(kind: str, opening: str) -> _Sentence:
    """A sentence whose opening only counts, and whose rest names columns or subjects."""
    return _Sentence(kind, f"({opening})[ ,].*", r"\1 (details withheld).")


_SENTENCES = (
    _fixed(
        "singular-fit", "The fit is singular (a variance of 0 or a correlation of 1), but valid."
    ),
    _fixed(
        "unidentified-components",
        "These visits cannot separate the variance components. The effects and their standard "
        "errors stand, but the components, and information projected from them, are arbitrary.",
    ),
    _fixed("nothing-spent", "This look adds nothing to the fraction, so it spends nothing."),
    _fixed(
        "information-estimated",
        "Warning: information is estimated on only {} degrees of freedom. Against a plain number "
        "as total, a low variance estimate both raises the statistic and spends more alpha, which "
        "inflates the error. A planned design as total avoids that.",
        "warning",
    ),
    _fixed(
        "new-data-alone",
        "The statistics rest on the new data alone; estimates and intervals on all.",
    ),
    _fixed(
        "standard-error-grew",
        "A standard error is larger than at an earlier look; the boundary takes that as no gain.",
    ),
    _fixed(
        "outcomes-changed",
        "Earlier outcomes have changed, or their rows are in another order; a subject column in "
        "the model would tell which.",
    ),
    _counting("covariates-changed", r"Covariates changed in [\d,]+ rows?"),
    _counting("rows-vanished", r"[\d,]+ rows? of the last look vanished"),
    _counting("rows-dropped", r"[\d,]+ rows? dropped for missing values"),
    _counting("outcomes-changed", r"At least [\d,]+ outcomes? of the last look changed"),
    _Sentence("arms-closed", r"Closed before this look: .*"),
    _Sentence("futility-overruled", r"Futility was overruled for .*"),
    _Sentence("outcomes-unchecked", r"The earlier outcomes of .* could not be checked for .*"),
    _Sentence("interval-holds-null", r"The interval of .* although it is rejected: .*"),
    _Sentence("levels-alike", r"The levels .* are kept apart; are they one\?"),
    _Sentence("arm-spellings", r"Arm labels .* are read as .*"),
    _Sentence(
        "time-covariate",
        r".* is a function of .*, yet slopes hold it fixed\. .*",
        "A covariate is a function of time, yet slopes hold it fixed (details withheld).",
        "warning",
    ),
)


def classify_note(text: str) -> Note:
    """A note that was saved as bare text. One that is not listed came from reading the file."""
    for sentence in _SENTENCES:
        match = re.fullmatch(sentence.pattern, text, re.DOTALL)
        if match:
            masked = None if sentence.masked is None else match.expand(sentence.masked)
            return Note(text, sentence.kind, sentence.severity, masked)
    return Note(text)


def verdict(look: dict[str, Any], omnibus: bool, margin: bool) -> str:
    """The sentence in which the release would have put the decisions of this encoded look."""
    rows, standing = look["results"], look["memory"]["standing"]
    clauses = []
    if not omnibus:
        clauses = _rejections(look, margin)
    elif standing["rejected_at"][0] < _NEVER:
        clauses = ["the hypothesis that all arms are equal is rejected"]
    phrases = {"futile": "futile", "not rejected": "not rejected", "continue": "still open"}
    for decision, phrase in phrases.items():
        names = [row["contrast"] for row in rows if row["decision"] == decision]
        if len(names) == len(rows) and decision != "futile":
            clauses.append("nothing is rejected")
        elif names:
            clauses.append(f"{_subject(names)} {phrase}")
    if look["ended"]:
        action = f"{'ends' if look['fraction'] >= 1 else 'stops'} at look {look['number']}"
    else:
        action = f"continues after look {look['number']}"
        closures = zip(look["arms"], standing["arm_closed_after"], strict=True)
        closed = [arm for arm, after in closures if after < _NEVER]
        if closed:
            action += f", without {listing(closed, 8)}"
    return f"The trial {action}: {'; '.join(clauses)}."


def _rejections(look: dict[str, Any], margin: bool) -> list[str]:
    """A clause for each look and direction."""
    standing = look["memory"]["standing"]
    groups: dict[tuple[int, int], list[str]] = {}
    for row, at, side in zip(
        look["results"], standing["rejected_at"], standing["side"], strict=True
    ):
        if side:
            groups.setdefault((at + 1, side), []).append(row["contrast"])
    clauses = []
    for (number, side), names in sorted(groups.items()):
        when = "" if number == look["number"] else f" at look {number}"
        direction = "above zero" if side > 0 else "below zero"
        finding = "non-inferior" if margin else direction
        clauses.append(f"{_subject(names)} rejected{when} ({finding})")
    return clauses


def _subject(names: list[str]) -> str:
    if len(names) > 4:
        return f"{len(names)} contrasts are"
    return f"{listing(names)} {'is' if len(names) == 1 else 'are'}"
