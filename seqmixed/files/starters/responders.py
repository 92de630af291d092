"""Propose a recoding and a binomial model for an outcome that is written as yes and no."""

from typing import Any

import pandas as pd

from seqmixed.files.starters.guess import Guess, present
from seqmixed.model.columns import as_labels, fold
from seqmixed.model.formula import quote
from seqmixed.monitor.export.recipe import Recipe
from seqmixed.monitor.export.values import is_blank

_ANSWERS = (("Y", "N"), ("Yes", "No"), ("Responder", "Non-responder"))


def propose_recoding(guess: Guess, frame: pd.DataFrame) -> None:
    """Add ``recode`` to the guess, if its outcome has only such answers in the selected rows."""
    outcome = guess.columns["outcome"]
    for condition in Recipe.from_dict(guess.data).where:
        for name in present(frame, [condition.column]):
            if fold(name) != fold(guess.columns.get("time")):  # whose labels may stand for numbers
                frame = frame[condition.holds(frame[name])]
    for name in present(frame, [outcome]):
        written = set(map(fold, as_labels(frame[name]).categories))
        for yes, no in _ANSWERS:
            if written and written <= {fold(yes), fold(no)}:
                guess.data["recode"] = {outcome: {yes: 1, no: 0}}
                guess.remarks["data.recode"] = (
                    'Any other value is refused. List one that means missing as in NE = "".'
                )
                _doubt_blanks(guess, frame[name], no)


def _doubt_blanks(guess: Guess, column: pd.Series, no: str) -> None:
    if is_blank(column).any():
        guess.doubts.append(
            f'A blank in {column.name!r} counts as missing. If it means {no!r}, add "" = 0 to '
            "data.recode."
        )


def binomial_model(guess: Guess, visits: list[float]) -> dict[str, Any]:
    """The table ``[model]``: each arm's odds, at each visit if there are several."""
    names = guess.columns
    roles: dict[str, str] = {role: names[role] for role in ("arm", "subject") if role in names}
    formula = f"{quote(names['outcome'])} ~ {quote(names['arm'])}"
    settings: dict[str, Any] = {"family": "binomial"}
    if "time" in names and len(visits) > 1:
        formula += f" * C({quote(names['time'])})"
        roles["time"] = names["time"]
        settings["compare_at"] = guess.given.get("compare_at", visits[-1])
    guess.remarks["model.formula"] = "The log odds of a response. Add the protocol's covariates."
    return {"formula": formula} | roles | settings
