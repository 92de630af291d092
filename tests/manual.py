"""Runs the examples on a page of the manual, for its test and for oracles/refresh_manual.py."""

import io
import re
import shlex
from contextlib import redirect_stdout
from pathlib import Path

from seqmixed.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def shown_outputs(text):
    """Run a page in the current folder. Yield each text block, with what was printed before it.

    A toml block becomes plan.toml. Of a shell block, the seqmixed commands are run.
    """
    scope, printed = {}, ""
    for match in BLOCK.finditer(text):
        kind, block = match.groups()
        if kind == "text":
            yield match, printed
        elif kind == "toml":
            Path("plan.toml").write_text(block, encoding="utf-8")
        elif kind in ("python", "sh"):
            with redirect_stdout(io.StringIO()) as output:
                run(kind, block, scope)
            printed = output.getvalue()


def run(kind, block, scope):
    if kind == "python":
        exec(block, scope)
        return
    for line in block.replace("\\\n", "").splitlines():
        if line.startswith("seqmixed "):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line


def squeezed(text):
    return " ".join(text.split())
