"""Which subjects of a blinded review are in an arm that has closed. The record tells, by id."""

from collections.abc import Sequence

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import id_key, whole_text
from seqmixed.model.frame import Clean
from seqmixed.monitor.look import Look
from seqmixed.monitor.sequences import NEVER
from seqmixed.notes import Note, remark
from seqmixed.result import Array


def closed_arms(looks: Sequence[Look], arms: int) -> Array:
    """By arm, whether it has closed. At least two stay, so that no figure is one arm's."""
    if looks:
        closed_after = np.array(looks[-1].memory["standing"]["arm_closed_after"])
        # A look that ended the trial may yet be overruled, so its own closures are the first to go.
        for closed in (closed_after < NEVER, closed_after < len(looks) - 1):
            if (~closed).sum() >= 2:
                return closed
    return np.zeros(arms, bool)


def rows_of_closed_arms(looks: Sequence[Look], closed: Array, data: Clean) -> Array | None:
    """By row, whether a look had its subject in a ``closed`` arm; None if the ids cannot tell."""
    subject, arm = data.roles.subject, data.roles.arm
    if not closed.any():
        return np.zeros(len(data.frame), bool)
    if subject is None:
        return None
    is_closed = dict(zip(looks[-1].arms, closed.tolist(), strict=True))
    recorded: dict[str, bool] = {}
    for look in looks:
        if look.entry is not None:
            pairs = look.entry.added[[subject, arm]].drop_duplicates().to_numpy()
            recorded |= {whole_text(str(who)): is_closed[str(own)] for who, own in pairs}
    ids = data.frame[subject].array
    present = [whole_text(text) for text in ids.categories]
    # An export may have lost the ids' leading zeros.
    loose = {id_key(who): value for who, value in recorded.items()}
    if len(loose) < len(recorded) or len(set(map(id_key, present))) < len(present):
        loose = {}
    found = [recorded.get(who, loose.get(id_key(who))) for who in present]  # by subject
    if 2 * (len(found) - found.count(None)) <= min(len(found), len(recorded)):
        return None
    return np.array([bool(value) for value in found])[ids.codes]


def unknown_subjects() -> SeqmixedError:
    """The error for dropout that is to be estimated from subjects whom the looks do not know."""
    return SeqmixedError(
        "The export's ids are not those that the looks had, so any closed arm's stopped "
        "visits cannot be told from dropout. Give the export with the looks' ids, or state the "
        "share as dropout (--dropout)."
    )


def closing_notes(looks: Sequence[Look]) -> list[Note]:
    """The same whether or not an arm has closed, which the review must not tell."""
    if not looks or len(looks[-1].arms) < 3:
        return []
    text = (
        "If an arm has closed, the subjects whom the looks had in it count for the variances, but "
        "not for the dropout and the missed visits."
    )
    return [remark("closed-arms", text, masked=True)]
