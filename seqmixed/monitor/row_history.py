"""Which rows each look had, and what changed from one export to the next.

The history holds predictors only. Changed outcomes are noticed through a 24-bit digest of each
group of at least eight rows, from which no outcome can be recovered.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.frame import Clean, Roles
from seqmixed.notes import Note, remark, warning
from seqmixed.result import Array, count

_GROUP = 8
_MANY_GONE = 0.1  # the share of the last look's rows from which their loss is a warning


@dataclass(frozen=True, eq=False)
class Entry:
    """One look's part of the history of rows.

    ``added`` holds the rows that no earlier look had, ``absent`` the positions of the earlier
    rows that this look lacks, and ``digests`` those of its outcomes.
    """

    added: pd.DataFrame
    absent: Array
    digests: Array

    def to_dict(self) -> dict[str, Any]:
        """As plain data."""
        columns = {str(name): column.tolist() for name, column in self.added.items()}
        return {"added": columns, "absent": self.absent.tolist(), "digests": self.digests.tolist()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Entry":
        """The inverse of `to_dict`."""
        columns = {
            name: _categorical(values)
            if values and isinstance(values[0], str)
            else np.array(values)
            for name, values in saved["added"].items()
        }
        return cls(
            pd.DataFrame(columns), np.array(saved["absent"], int), np.array(saved["digests"], int)
        )


def _categorical(values: list[str]) -> pd.Categorical:
    return pd.Categorical(values, pd.Index(sorted(set(values)), dtype=object))


@dataclass(frozen=True, eq=False)
class Reconciled:
    """A new export set against the history of rows.

    ``seen`` holds every row so far, and ``looks`` each look's positions in it, the new one last.
    Rows with the same ``visits`` code are one measurement. ``trusted`` is false if the earlier
    looks' rows cannot be told from the new ones.
    """

    seen: pd.DataFrame
    looks: list[Array]
    visits: Array
    entry: Entry
    notes: list[Note]
    trusted: bool

    def vanished(self, arm: str) -> float:
        """The share of the last look's measurements that have gone, in the arm that lost least."""
        before, now = self.looks[-2:]
        lost = ~np.isin(self.visits[before], self.visits[now], kind="table")
        return float(pd.Series(lost).groupby(self.seen[arm].array.codes[before]).mean().min())


def fingerprint(frame: pd.DataFrame) -> str:
    """A SHA-256 of the content, whatever the order of rows and the types in the export."""
    digest, columns = hashlib.sha256(), []
    for _, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
            column = column.cat.reorder_categories(sorted(column.cat.categories))
            digest.update("\0".join(column.cat.categories).encode())
            column = column.cat.codes
        columns.append(column.to_numpy(dtype="<f8"))
    order = np.lexsort(columns)
    for values in columns:
        digest.update(values[order].tobytes())
    return digest.hexdigest()


def stack(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Frames of predictors one under another. The last one's levels come first."""
    columns = {}
    for name in frames[-1]:
        if any(name not in frame for frame in frames):
            raise SeqmixedError(f"The column {name!r} was not in the model at earlier looks.")
        parts = [frame[name] for frame in frames if len(frame)]
        text = [isinstance(part.dtype, pd.CategoricalDtype) for part in parts]
        if any(text) != all(text):
            raise SeqmixedError(
                f"Column {name!r} holds numbers at one look and categories at another. Export it "
                "as before; C(...) in the formula always makes it categorical."
            )
        if not any(text):
            columns[name] = np.concatenate(parts)
            continue
        every = np.concatenate([part.cat.categories.to_numpy(dtype=object) for part in parts[::-1]])
        levels = pd.Index(pd.unique(every), dtype=object)
        codes = [levels.get_indexer(part.cat.categories)[part.cat.codes] for part in parts]
        columns[name] = pd.Categorical.from_codes(np.concatenate(codes), levels)
    return pd.DataFrame(columns)


def _codes(frame: pd.DataFrame, columns: Sequence[str]) -> Array:
    return frame.groupby(list(columns), observed=True, sort=False).ngroup().to_numpy()


def _numbered(codes: Array) -> Array:
    """Each row's number among the rows with its code."""
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()


def reconcile(entries: Sequence[Entry], data: Clean) -> Reconciled:
    """Match an export's rows with those of the earlier looks."""
    roles, predictors = data.roles, data.frame[data.roles.predictors]
    sizes = np.cumsum([len(entry.added) for entry in entries], dtype=int)
    old = int(sizes[-1]) if entries else 0
    both = stack([*(entry.added for entry in entries), predictors])
    _check_arms_kept(both, roles)
    # Rows with equal predictors are matched in their order.
    kind = _codes(both, roles.predictors)
    key = kind * len(both) + np.concatenate([_numbered(kind[:old]), _numbered(kind[old:])])
    current = pd.Index(key[:old]).get_indexer(key[old:])
    new = current < 0
    current[new] = old + np.arange(new.sum())
    seen = both[np.concatenate([np.ones(old, bool), new])].reset_index(drop=True)
    looks = [np.delete(np.arange(n), entry.absent) for n, entry in zip(sizes, entries, strict=True)]
    identity = [name for name in (roles.subject, roles.time) if name]
    identified = bool(roles.subject) and not predictors.duplicated(identity).any()
    visits = _codes(seen, identity) if identified else np.arange(len(seen))
    hashes = np.zeros(len(seen), np.uint64)
    hashes[current] = _hashes(data, current)
    subject = pd.factorize(seen[roles.subject])[0] if roles.subject else np.arange(len(seen))
    digests = _digests(hashes, np.sort(current), _groups(subject[np.sort(current)]))
    absent = np.delete(np.arange(old), current[~new])
    entry = Entry(seen.iloc[old:].copy(), absent, digests)
    notes = []
    if entries:
        notes = _row_changes(seen, roles, looks[-1], current, visits)
        notes += _value_changes(seen, roles, looks[-1], entries[-1].digests, hashes, subject)
    return Reconciled(seen, [*looks, current], visits, entry, notes, identified)


def _check_arms_kept(both: pd.DataFrame, roles: Roles) -> None:
    if roles.subject is None:
        return
    pairs = both[[roles.subject, roles.arm]].drop_duplicates()
    moved = pairs[pairs[roles.subject].duplicated(keep=False)]
    if len(moved):
        subjects = moved[roles.subject].unique()
        before, after = moved[moved[roles.subject] == subjects[0]][roles.arm]
        raise SeqmixedError(
            f"The arm has changed for subject {listing(map(repr, subjects))}: "
            f"{subjects[0]!r} was in {before!r} and is now in {after!r}. Subjects are analysed as "
            "randomised, so correct the export."
        )


def _hashes(data: Clean, positions: Array) -> Array:
    """A non-zero hash of each row's position and outcomes, the latter to seven digits."""
    mixed = positions.astype(np.uint64) + np.uint64(1)
    for name in data.roles.outcomes:
        with np.errstate(over="ignore"):
            bits = data.frame[name].to_numpy(dtype=np.float32).view(np.uint32)
        mixed = mixed * np.uint64(0x9E3779B97F4A7C15) + bits
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(factor)
    return (mixed >> np.uint64(40)) + np.uint64(2**24)


def _groups(subject: Array) -> Array:
    """Each row's group: whole subjects, gathered until they hold enough rows."""
    groups, group, held = [], 0, 0
    for rows in np.bincount(subject).tolist():
        if held >= _GROUP:
            group, held = group + 1, 0
        groups.append(group)
        held += rows
    return np.minimum(groups, max(group - (held < _GROUP), 0))[subject]


def _digests(hashes: Array, rows: Array, groups: Array) -> Array:
    return np.bincount(groups, hashes[rows].astype(float)).astype(np.int64) % 2**24


def _whose(seen: pd.DataFrame, roles: Roles, rows: Array) -> str:
    name, noun = (roles.subject, "subject") if roles.subject else (roles.arm, "arm")
    return f"{noun} {listing(seen[name].iloc[rows].unique(), 8)}"


def _change(kind: str, what: str, details: str, doubt: str = "") -> Note:
    """A warning if there is a ``doubt``, which must hold nothing of the user's."""
    text, masked = what + details, f"{what} (details withheld)."
    if doubt:
        return warning(kind, f"{text} {doubt}", masked=f"{masked} {doubt}")
    return remark(kind, text, masked=masked)


def _grown(seen: pd.DataFrame, roles: Roles, rows: Array, current: Array, visits: Array) -> Array:
    """Which of these earlier rows have more exposure now."""
    if roles.exposure is None:
        return np.zeros(len(rows), bool)
    exposure, now = seen[roles.exposure].to_numpy(), np.zeros(visits.max() + 1)
    now[visits[current]] = exposure[current]
    return np.asarray(now[visits[rows]] > exposure[rows])


def _row_changes(
    seen: pd.DataFrame, roles: Roles, before: Array, current: Array, visits: Array
) -> list[Note]:
    gone = before[~np.isin(before, current, kind="table")]
    replaced = np.isin(visits[gone], visits[current], kind="table")
    grown, notes = _grown(seen, roles, gone, current, visits), []
    if grown.any():
        text = (
            f"The exposure has grown in {count(int(grown.sum()), 'row')}. The boundary takes their "
            "events to have come at a steady rate within each subject."
        )
        notes.append(remark("exposure-grew", text, masked=True))
    if len(rows := gone[replaced & ~grown]):
        what = f"Covariates changed in {count(len(rows), 'row')}"
        notes.append(_change("covariates-changed", what, f" ({_whose(seen, roles, rows)})."))
    if not replaced.all():
        rows = gone[~replaced]
        what = f"{count(len(rows), 'row')} of the last look vanished"
        note = f" ({_whose(seen, roles, rows)})"
        if roles.subject:
            codes = seen[roles.subject].cat.codes.to_numpy()
            if withdrawn := len(np.setdiff1d(codes[rows], codes[current])):
                note += f", and with them {count(withdrawn, 'subject')} altogether"
        doubt = ""
        if len(rows) >= _MANY_GONE * len(before):
            doubt = (
                "But rows that have come back under other ids or times are taken for new data, so "
                "check that both are written as before."
            )
        notes.append(_change("rows-vanished", what, f"{note}. The boundary allows for it.", doubt))
    return notes


def _value_changes(
    seen: pd.DataFrame, roles: Roles, before: Array, digests: Array, hashes: Array, subject: Array
) -> list[Note]:
    groups = _groups(subject[before])
    whole = np.bincount(groups, hashes[before] == 0) == 0
    changed = whole & (_digests(hashes, before, groups) != digests)
    notes = []
    if changed.any() and roles.subject is None:
        text = (
            "Earlier outcomes have changed, or their rows are in another order; a subject column "
            "in the model would tell which."
        )
        notes.append(remark("outcomes-changed", text, masked=True))
    elif changed.any():
        what = f"At least {count(int(changed.sum()), 'outcome')} of the last look changed"
        whose = _whose(seen, roles, before[changed[groups]])
        details = f", among {whose}. The corrected values are used."
        doubt = ""
        if changed.sum() >= max(len(changed) / 2, 4):
            doubt = (
                "So many changes may be no corrections. If the outcomes are still accruing, the "
                "boundary is too low: export final values only, or counts with their exposure."
            )
        notes.append(_change("outcomes-changed", what, details, doubt))
    if (unchecked := before[~whole[groups] & (hashes[before] != 0)]).size:
        text = (
            f"The earlier outcomes of {_whose(seen, roles, unchecked)} could not be checked for "
            "changes, because rows checked together with them are gone."
        )
        notes.append(remark("outcomes-unchecked", text))
    return notes
