"""What a user asks of one look."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from seqmixed.errors import check_flag, check_number
from seqmixed.model.columns import label
from seqmixed.monitor.contrasts import as_list
from seqmixed.monitor.look import Look
from seqmixed.monitor.moments import check_moment
from seqmixed.monitor.observe import WholeDesign


@dataclass(frozen=True)
class LookRequest:
    """The checked arguments of `Trial.look`.

    ``test`` is None if every contrast is tested. ``replayed`` holds all the rows of the replay that
    the look is part of, and ``remakes`` the recorded look that it makes once more. Without either,
    the data of an earlier look are refused. ``planned_rows`` counts the rows of that replay.
    ``overrun`` is true if the look is made once more with data that came after the end.
    ``amended`` is true if the plan's total has been changed since the first look.
    """

    final: bool = False
    fraction: float | None = None
    at: float | str | None = None
    test: tuple[str, ...] | None = None
    close: tuple[str, ...] = ()
    overrule: tuple[str, ...] = ()
    replayed: WholeDesign | None = None
    planned_rows: int | None = None
    remakes: Look | None = None
    overrun: bool = False
    amended: bool = False

    @classmethod
    def checked(
        cls, *, final: Any, fraction: Any, at: Any, test: Any, close: Any, overrule: Any
    ) -> "LookRequest":
        """From a user's arguments."""
        return cls(
            final=check_flag("final", final),
            fraction=None if fraction is None else check_number("fraction", fraction, 0, 2),
            at=None if at is None else check_moment("at", at),
            test=None if test is None else _labels("test", test),
            close=() if close is None else _labels("close", close),
            overrule=() if overrule is None else _labels("overrule", overrule),
        )

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "LookRequest":
        """The inverse of `options`."""
        return cls(
            final=bool(options.get("final")),
            fraction=options.get("fraction"),
            at=options.get("at"),
            test=tuple(options["test"]) if "test" in options else None,
            close=tuple(options.get("close", ())),
            overrule=tuple(options.get("overrule", ())),
        )

    def options(self) -> dict[str, Any]:
        """The arguments that were given, as `Look.options` shows them."""
        given = {
            "final": self.final or None,
            "fraction": self.fraction,
            "at": self.at,
            "test": None if self.test is None else list(self.test),
            "close": list(self.close) or None,
            "overrule": list(self.overrule) or None,
        }
        return {name: value for name, value in given.items() if value is not None}


def _labels(argument: str, names: Any) -> tuple[str, ...]:
    return tuple(label(name) for name in as_list(argument, names))
