"""What the caller of `read_table` asked for, and the notes that go back."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import fold
from seqmixed.notes import Note


def folded_names(argument: str, names: Any) -> frozenset[str]:
    """One column name or several, folded."""
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise SeqmixedError(f"{argument} must be a list of column names, not {names!r}.")
    return frozenset(map(fold, listed))


@dataclass(frozen=True)
class Options:
    """The checked arguments of one reading. Each stage adds to its lists.

    ``also`` tells further columns in use by their header. If ``loaded`` is given, a column that is
    neither in use nor named there is not read at all. With ``marks_stay``, a mark such as NA among
    labels is left for the plan and the model to judge.
    """

    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    dayfirst: bool | None
    text: frozenset[str]
    columns: frozenset[str] | None
    labels: frozenset[str] = frozenset()
    also: Callable[[str], bool] | None = None
    loaded: frozenset[str] | None = None
    marks_stay: bool = False
    notes: list[Note] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)
    blanked: list[str] = field(default_factory=list)  # columns whose marks became missing

    def needs(self, name: str) -> bool:
        """Whether the caller will use this column."""
        if self.columns is None or fold(name) in self.columns or self.keeps_text(name):
            return True
        return self.also is not None and self.also(name)

    def loads(self, name: str) -> bool:
        """Whether this column is read. One with value labels also gives that of its codes."""
        if self.loaded is None or fold(name) in self.loaded:
            return True
        return self.needs(name) or self.needs(f"{name}_code")

    def choose(self, names: Iterable[str]) -> list[str]:
        """Those of a file's columns that are read. The others are entered in ``unread``."""
        names = list(names)
        self.unread[:] = [name for name in names if not self.loads(name)]
        return [name for name in names if self.loads(name)]

    def keeps_text(self, name: str) -> bool:
        """Whether this column must stay text."""
        return fold(name) in self.text or fold(name) in self.labels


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
