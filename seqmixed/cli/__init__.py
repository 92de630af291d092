"""The command line: arguments in, a public call, output."""

import contextlib
import io
import os
import sys
from collections.abc import Sequence

from seqmixed.cli.arguments import build_parser
from seqmixed.errors import SeqmixedError

__all__ = ["build_parser", "main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, 1 if a record fails to verify, or 2 for a user's mistake."""
    options = build_parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            for_programs = stream is sys.stdout and getattr(options, "format", "text") != "text"
            stream.reconfigure(
                encoding="utf-8" if for_programs else None, errors="backslashreplace"
            )
    try:
        from seqmixed.cli import commands

        return getattr(commands, options.command)(options) or 0
    except BrokenPipeError:  # the reader, such as head, has all it wants
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (SeqmixedError, OSError) as error:
        print(f"seqmixed {options.command}: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
