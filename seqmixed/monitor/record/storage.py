"""The saved record: versioned JSON, in which each look's checksum covers all that came before."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from seqmixed.errors import SeqmixedError
from seqmixed.result import PathLike

FORMAT, VERSION = "seqmixed trial record", 1
_WAIT = 60  # seconds for which a writer waits for another


def checksums(content: dict[str, Any]) -> list[str]:
    """The plan's checksum, then that of each look and each analysis after the end."""
    found = [""]
    for part in (content["plan"], *content["looks"], *content["overruns"]):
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
            f"reads version {VERSION}. Upgrade seqmixed."
        )
    try:
        expected, saved = checksums(content), list(content["checksums"])
        keys = {"format", "version", "plan", "looks", "overruns", "checksums"}
        intact = expected == saved and content["version"] == VERSION and content.keys() == keys
    except (KeyError, TypeError, ValueError):
        expected, saved, intact = [], [], False
    if not intact:
        wrong = [
            i for i, pair in enumerate(zip(expected, saved, strict=False)) if pair[0] != pair[1]
        ]
        where = (
            "" if not wrong else f" from look {wrong[0]} on" if wrong[0] else " from the plan on"
        )
        raise SeqmixedError(
            f"{path} has been edited or damaged: its checksums do not match{where}. Restore it "
            "from a backup."
        )
    return content


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    try:
        with FileLock(f"{path}.lock", timeout=_WAIT):
            yield
    except Timeout:
        raise SeqmixedError(f"Another program is writing {path}. Try again when it ends.") from None
    except OSError as error:
        raise SeqmixedError(f"Cannot write {path}: {error.strerror or error}.") from None


def write_record(path: PathLike, content: dict[str, Any]) -> None:
    """Replace the file in one step, provided that it holds nothing that ``content`` lacks."""
    target, sums = Path(path).resolve(), checksums(content)
    whole = {"format": FORMAT, "version": VERSION, **content, "checksums": sums}
    if not target.parent.is_dir():
        raise SeqmixedError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    with _locked(target):
        if target.exists() and target.stat().st_size:
            existing = read_record(target)["checksums"]
            if existing != sums[: len(existing)]:
                raise SeqmixedError(
                    f"{path} holds another plan, or a look that this trial lacks, and saving would "
                    "lose it. Load the file again and repeat the look, or save under another name."
                )
        temporary = target.with_name(f"{target.name}.partial")
        try:
            with temporary.open("w", encoding="utf-8", newline="\n") as file:
                file.writelines(_lines(whole))
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)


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
        yield "," * bool(i) + "\n" + " " * (depth + 1) + (f"{json.dumps(key)}: " if keyed else "")
        yield from _lines(value[key] if keyed else key, depth + 1)
    yield "\n" + " " * depth + ("}" if keyed else "]")
