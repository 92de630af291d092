"""Refresh the output and the pictures that the manual shows.

    python tests/oracles/refresh_manual.py [docs/PAGE.md ...]

An empty text block gets all that the example before it prints. In any other block that is out of
date, each paragraph becomes the printed one that is most like it. A picture that an example saves
replaces the one of that name in docs/images. Read the changes, since the prose quotes figures too.
"""

import sys
import tempfile
import textwrap
from contextlib import chdir
from difflib import SequenceMatcher
from pathlib import Path

from PIL import Image

sys.path.insert(0, str(Path(__file__).parents[1]))
from manual import PAGES, ROOT, shown_outputs, squeezed


def refreshed(block, printed):
    if not block.strip():
        return printed
    if squeezed(block) in squeezed(printed):
        return block
    paragraphs = printed.strip("\n").split("\n\n")
    return "\n\n".join(most_like(old, paragraphs) for old in block.split("\n\n")) + "\n"


def wrapped(text):
    """Long sentences are broken. The rows of a table, which have runs of spaces, are not."""
    lines = [line if "  " in line else textwrap.fill(line, 100) for line in text.splitlines()]
    return "\n".join(lines) + "\n"


def most_like(old, paragraphs):
    words = old.split()
    return max(
        paragraphs, key=lambda new: SequenceMatcher(None, words, new.split()[: len(words)]).ratio()
    )


def refresh(page):
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        outputs = list(shown_outputs(text))
        for picture in Path().glob("*.png"):
            if f"images/{picture.name})" in text:
                small = Image.open(picture).convert("RGB").quantize(128)
                small.save(ROOT / "docs" / "images" / picture.name, optimize=True)
    for match, printed in reversed(outputs):
        text = text[: match.start(2)] + wrapped(refreshed(match[2], printed)) + text[match.end(2) :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(path)
