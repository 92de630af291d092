"""A look's decision in a sentence."""

import numpy as np

from seqmixed.errors import listing
from seqmixed.monitor.rules import NEVER, Monitor
from seqmixed.result import Table

_NAMED = 4  # contrasts that one clause names before it only counts them


def verdict(monitor: Monitor, table: Table, ended: bool) -> str:
    """For a monitor of one trial, and the table of its last look."""
    number, clauses = monitor.look + 1, _rejections(monitor, table)
    harmful = monitor.decisions.harm_at[0] < NEVER
    if harmful.any():
        clauses.append(f"{_subject(list(table['contrast'][harmful]))} past the harm boundary")
    phrases = {"futile": "futile", "not rejected": "not rejected", "continue": "still open"}
    for decision, phrase in phrases.items():
        names = list(table["contrast"][(table["decision"] == decision) & ~harmful])
        if len(names) == len(table) and decision != "futile":
            clauses.append("nothing is rejected")
        elif names:
            clauses.append(f"{_subject(names)} {phrase}")
    if ended:
        action = f"The trial {'ends' if table['fraction'][0] >= 1 else 'stops'} at look {number}"
    else:
        closed = np.array(monitor.family.arms)[~monitor.open_arms[0]]
        action = f"The trial continues after look {number}"
        if len(closed):
            action += f", without {listing(closed, 8)}"
    return f"{action}: {'; '.join(clauses)}."


def _subject(names: list[str]) -> str:
    if len(names) > _NAMED:
        return f"{len(names)} contrasts are"
    return f"{listing(names)} {'is' if len(names) == 1 else 'are'}"


def _rejections(monitor: Monitor, table: Table) -> list[str]:
    """A clause for each look and direction."""
    looks, sides = monitor.decisions.rejected_at[0], monitor.decisions.side[0]
    if monitor.family.omnibus:
        return ["the hypothesis that all arms are equal is rejected"] if looks[0] < NEVER else []
    clauses = []
    for look, side in sorted({pair for pair in zip(looks, sides, strict=True) if pair[1]}):
        names = list(table["contrast"][(looks == look) & (sides == side)])
        finding = "above zero" if side > 0 else "below zero"
        when = f" at look {look + 1}" if look != monitor.look else ""
        finding = "non-inferior" if monitor.plan.margin else finding
        clauses.append(f"{_subject(names)} rejected{when} ({finding})")
    return clauses
