"""Names such as ``"hsd(-4)"`` that select a family and its parameter."""

import re
from collections.abc import Iterable

from seqmixed.errors import SeqmixedError, check_choice, check_number

_NAME = re.compile(r"([a-z][a-z -]*)(?:\(([^()]*)\))?")


def parse_name(argument: str, text: str, families: Iterable[str]) -> tuple[str, float | None]:
    """Split ``"family(parameter)"``; the parameter is None when it is left out."""
    match = _NAME.fullmatch(text.strip().lower())
    family = check_choice(argument, match[1].strip() if match else text, families)
    if match is None or match[2] is None:
        return family, None
    try:
        parameter = float(match[2])
    except ValueError:
        raise SeqmixedError(
            f"{argument} {text!r} needs a number between the brackets, not {match[2]!r}."
        ) from None
    return family, check_number(f"The parameter of {argument} {family!r}", parameter)
