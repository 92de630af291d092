"""Print a result for people, or as JSON or CSV for programs."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.files.writing import to_csv
from seqmixed.notes import as_note
from seqmixed.result import Summary, plain


def show(options: Namespace, result: Any, **facts: Any) -> None:
    """Print a result or a table. ``facts`` go into JSON beside the table."""
    bare = isinstance(result, pd.DataFrame)
    table, summary = (result, Summary([result])) if bare else (result.table(), result.summary())
    if options.format == "csv":
        print(to_csv(table).replace("\r\n", "\n"), end="")
    elif options.format == "json":
        content = facts | {"table": table.to_dict("records"), "summary": str(summary)}
        print(json.dumps(plain(content), indent=1, allow_nan=False))
    else:
        print(summary)


def say(options: Namespace, text: str) -> None:
    """A remark, kept out of the output that programs read."""
    if "format" not in options:
        print(text)
    elif options.format == "text":
        print(f"\n{text}")
    else:
        print(text, file=sys.stderr)


def show_trial(options: Namespace, trial: Any, result: Any = None) -> None:
    """Print a trial, or a result that follows from it."""
    notes = [[as_note(note) for note in look.notes] for look in trial.looks]
    show(
        options,
        trial if result is None else result,
        ended=trial.ended,
        verdict=trial.looks[-1].verdict if trial.looks else None,
        notes=[[str(note) for note in own] for own in notes],
        note_kinds=[[note.kind for note in own] for own in notes],
        note_severities=[[note.severity for note in own] for own in notes],
        accounts=[[step._asdict() for step in look.account] for look in trial.looks],
        amendments=[each.table().to_dict("records")[0] for each in trial.amendments],
        checksums=trial.checksums(),
    )
    if options.format == "csv":  # a table has no place for them
        for number, own in enumerate(notes, 1):
            for note in own:
                if note.severity == "warning":
                    say(options, f"Look {number} has a warning: {note.removeprefix('Warning: ')}")


def check_not_an_input(output: str, *inputs: str | None) -> None:
    """Refuse to write a report over a file that the command reads."""
    if any(name and Path(name).resolve() == Path(output).resolve() for name in inputs):
        raise SeqmixedError(f"The report would overwrite {output}. Give it a name of its own.")
