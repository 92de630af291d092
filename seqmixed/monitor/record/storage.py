"""The saved record: versioned JSON, in which each look's checksum covers all that came before."""

import hashlib
import json
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from seqmixed.errors import SeqmixedError
from seqmixed.result import PathLike

FORMAT, VERSION = "seqmixed trial record", 2
_KEYS = {"format", "version", "plan", "looks", "overruns", "checksums"}
_WAIT = 60  # seconds for which a writer waits for another


def _chain(content: dict[str, Any]) -> list[tuple[str, Any]]:
    """The parts of a record in the order in which they happened, each with its name.

    A checksum depends on its part and the checksum before it, and not on the part's kind or on the
    format's version. So another kind of part can come between looks and leave the past as it is.
    """
    placed = [(k, f"look {k}", look) for k, look in enumerate(content["looks"], 1)]
    for k, amendment in enumerate(content.get("amendments", ()), 1):
        placed.append((amendment["after"] + 0.5, f"amendment {k}", amendment))
    looks = [(name, part) for _, name, part in sorted(placed, key=lambda entry: entry[0])]
    overruns = [(f"overrun {k}", look) for k, look in enumerate(content["overruns"], 1)]
    return [("the plan", content["plan"]), *looks, *overruns]


def checksums(content: dict[str, Any]) -> list[str]:
    """The plan's checksum, then that of each look, amendment and analysis after the end."""
    found = [""]
    for _, part in _chain(content):
        text = json.dumps([found[-1], part], separators=(",", ":"), allow_nan=False)
        found.append(hashlib.sha256(text.encode()).hexdigest())
    return found[1:]


def read_record(path: PathLike) -> dict[str, Any]:
    """The plan, looks and overruns of a record that is whole and unedited."""
    try:
        content = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise SeqmixedError(f"Cannot read the record {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise SeqmixedError(
            f"{path} is not complete JSON: it is truncated, damaged, or no trial record. Restore "
            "it from a backup."
        ) from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise SeqmixedError(f"{path} is not a seqmixed trial record.")
    if isinstance(content.get("version"), int) and content["version"] > VERSION:
        raise SeqmixedError(
            f"{path} has format version {content['version']}, from a newer seqmixed; this one "
            f"reads versions up to {VERSION}. Upgrade seqmixed."
        )
    _check_intact(path, content)
    return content


def _check_intact(path: PathLike, content: dict[str, Any]) -> None:
    where = ""
    with suppress(KeyError, TypeError, ValueError):
        expected, saved = checksums(content), list(content["checksums"])
        known = (
            content["version"] in range(1, VERSION + 1) and content.keys() - {"amendments"} == _KEYS
        )
        if known and expected == saved:
            return
        for (name, _), right, found in zip(_chain(content), expected, saved, strict=False):
            if right != found:
                where = f" from {name} on"
                break
    raise SeqmixedError(
        f"{path} has been edited or damaged: its checksums do not match{where}. Restore it "
        "from a backup."
    )


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    lock = Path(f"{path}.lock")
    try:
        # The empty file stays behind, and the next user must be able to open it for writing.
        with FileLock(lock, timeout=_WAIT, mode=0o666):
            yield
    except Timeout:
        raise SeqmixedError(f"Another program is writing {path}. Try again when it ends.") from None
    except OSError as error:
        message = f"Cannot write {path}: {error.strerror or error}."
        if os.path.exists(lock) and not os.access(lock, os.W_OK):
            message += f" You may not write to {lock}; delete it when nobody else is saving."
        raise SeqmixedError(message) from None


def write_record(path: PathLike, content: dict[str, Any], same_plan: Callable[[Any], bool]) -> None:
    """Replace the file in one step, provided that it holds nothing that ``content`` lacks.

    ``same_plan`` tells whether a recorded plan means the same as that of ``content``.
    """
    target, sums = Path(path).resolve(), checksums(content)
    whole = {"format": FORMAT, "version": VERSION, **content, "checksums": sums}
    if not target.parent.is_dir():
        raise SeqmixedError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    with _locked(target):
        if target.exists() and target.stat().st_size:
            existing = read_record(target)
            continued = existing["checksums"] == sums[: len(existing["checksums"])]
            plan_only = len(existing["checksums"]) == 1
            if not (continued or (plan_only and same_plan(existing["plan"]))):
                raise SeqmixedError(
                    f"{path} holds another plan, or a look that this trial lacks, or an amendment, "
                    "and saving would lose it. Load the file again and repeat the look, or save "
                    "under another name."
                )
        _replace(target, _lines(whole))


def _replace(target: Path, lines: Iterable[str]) -> None:
    """Write beside the target and rename. The draft is never open to more people than it is."""
    temporary = target.with_name(f"{target.name}.partial")
    before = target.stat() if target.exists() else None

    def create(name: str, flags: int) -> int:
        return os.open(name, flags, 0o666 if before is None else 0o600)

    try:
        temporary.unlink(missing_ok=True)  # one that a crash left would keep its permissions
        with open(temporary, "x", encoding="utf-8", newline="\n", opener=create) as file:
            file.writelines(lines)
            file.flush()
            os.fsync(file.fileno())
        if before is not None:
            _copy_permissions(before, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
    _sync_folder(target.parent)


def _copy_permissions(before: os.stat_result, file: Path) -> None:
    """Keep the record's group too, since the group's rights were meant for no other."""
    mode = stat.S_IMODE(before.st_mode)
    if file.stat().st_gid != before.st_gid:
        try:
            os.chown(file, -1, before.st_gid)
        except OSError:  # the writer is not in it, so the writer's group gets what everyone has
            mode = (mode & ~stat.S_IRWXG) | ((mode & stat.S_IRWXO) << 3)
    file.chmod(mode)


def _sync_folder(folder: Path) -> None:
    """Make the rename survive a power cut. Windows and some network drives cannot do this."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _lines(value: Any, depth: int = 0) -> Iterator[str]:
    """JSON that people can read: a line for each key, and long lists of values on one line."""
    nested = isinstance(value, dict) or (
        isinstance(value, list) and value and isinstance(value[0], dict)
    )
    if not nested or not value or depth > 3:
        yield json.dumps(value, allow_nan=False)
        return
    keyed = isinstance(value, dict)
    yield "{" if keyed else "["
    for i, key in enumerate(value):
        yield (",\n" if i else "\n") + " " * (depth + 1)
        if keyed:
            yield f"{json.dumps(key)}: "
        yield from _lines(value[key] if keyed else key, depth + 1)
    yield "\n" + " " * depth + ("}" if keyed else "]")
