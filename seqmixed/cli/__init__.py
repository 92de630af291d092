"""The command line: arguments in, a public call, output."""

import contextlib
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from seqmixed.cli.arguments import build_parser
from seqmixed.errors import SeqmixedError

__all__ = ["build_parser", "main"]

_OUT_OF_MEMORY = (
    "The computer ran out of memory. Close other programs, or export only the rows that the "
    "analysis needs."
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command.

    Parameters
    ----------
    arguments
        The words after ``seqmixed``; by default those of the running program.

    Returns
    -------
    int
        The exit status: 0, 1 if a record fails to verify, or 2 after a mistake or when memory
        runs out.

    Examples
    --------
    >>> main(["status", "absent.json"])
    2
    """
    options = build_parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            for_programs = stream is sys.stdout and getattr(options, "format", "text") != "text"
            stream.reconfigure(
                encoding="utf-8" if for_programs else None, errors="backslashreplace"
            )
    try:
        commands = import_module(f"seqmixed.cli.{options.module}")
        return getattr(commands, options.command)(options) or 0
    except BrokenPipeError:  # the reader, such as head, has all it wants
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (SeqmixedError, OSError) as error:
        message = str(error)
    except MemoryError:
        message = _OUT_OF_MEMORY  # printed below, once the data are released
    except KeyboardInterrupt:
        return 130
    print(f"seqmixed {options.command}: {message}", file=sys.stderr)
    return 2
