"""What the caller of `read_table` asked for, and the notes that go back."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import fold


def folded_names(argument: str, names: Any) -> frozenset[str]:
    """One column name or several, folded."""
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise SeqmixedError(f"{argument} must be a list of column names, not {names!r}.")
    return frozenset(map(fold, listed))


@dataclass(frozen=True)
class Options:
    """The checked arguments of one reading. Each stage adds to ``notes``."""

    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    dayfirst: bool | None
    text: frozenset[str]
    columns: frozenset[str] | None
    notes: list[str] = field(default_factory=list)

    def needs(self, name: str) -> bool:
        """Whether the caller will use this column."""
        return self.columns is None or fold(name) in self.columns or self.keeps_text(name)

    def keeps_text(self, name: str) -> bool:
        """Whether this column must stay text."""
        return fold(name) in self.text


def library(module: str, kind: str) -> Any:
    """Import an optional library that files of this ``kind`` need."""
    try:
        return import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        raise SeqmixedError(
            f"{kind} files need the library {name}, from the extra 'files'. Install it with: "
            f"pip install {name}"
        ) from None


@contextmanager
def parsing(file: Path, kind: str) -> Iterator[None]:
    """Explain a library's failure on a damaged file, which can be an exception of any type."""
    try:
        yield
    except (SeqmixedError, MemoryError):
        raise
    except Exception as error:
        raise SeqmixedError(
            f"{file} cannot be read as {kind} ({str(error).strip():.200}). It may be damaged, "
            "cut short or of another format. Export it again, as CSV if this persists."
        ) from error
