"""Users' text in a figure: never mathematics, wrapped, and in a font that has its characters."""

import textwrap
import unicodedata
from collections.abc import Iterable
from functools import cache

from matplotlib import font_manager, get_data_path
from matplotlib.text import Text


def wrap(text: object, width: int) -> str:
    """The text on lines of at most ``width`` characters, with nothing cut off.

    A character that no installed font has becomes its code, such as ``[U+4E2D]``.
    """
    drawable = "".join(
        c if c.isascii() and c.isprintable() or _family_with(c) else f"[U+{ord(c):04X}]"
        for c in " ".join(str(text).split())
    )
    wide = any(unicodedata.east_asian_width(c) == "W" for c in drawable)
    return textwrap.fill(drawable, width * 3 // 5 if wide else width, break_on_hyphens=False)


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # listed in matplotlib's cache, but gone or unreadable
        return frozenset()


@cache
def _family_with(character: str) -> str | None:
    """An installed family that has the character. Matplotlib's symbol fonts only seem to."""
    regular = [
        font
        for font in font_manager.fontManager.ttflist
        if (font.style, font.weight) == ("normal", 400)
        and (font.name == "DejaVu Sans" or not font.fname.startswith(get_data_path()))
    ]
    for font in sorted(regular, key=lambda font: ("Sans" not in font.name, font.name)):
        if ord(character) in _characters(font.fname):
            chosen = font_manager.findfont(font_manager.FontProperties(family=[font.name]))
            if ord(character) in _characters(chosen):
                return font.name
    return None


def literal(texts: Iterable[Text]) -> None:
    """Make these show their wrapped text as it is, dollar signs and all."""
    for text in texts:
        known = _characters(font_manager.findfont(text.get_fontproperties()))
        missing = sorted({c for c in text.get_text() if ord(c) not in known} - {"\n"})
        others = dict.fromkeys(filter(None, map(_family_with, missing)))
        text.set(parse_math=False, usetex=False, fontfamily=[*text.get_fontfamily(), *others])
