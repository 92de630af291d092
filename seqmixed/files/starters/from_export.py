"""A plan file proposed from an export. No model is fitted, and no outcome is compared by arm."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqmixed import formulas
from seqmixed.errors import SeqmixedError, listing
from seqmixed.files.exports import read_export
from seqmixed.files.starters import document
from seqmixed.files.starters.document import comment, setting
from seqmixed.files.starters.from_template import OWN_FORMULA, checked_visits, model_settings
from seqmixed.files.starters.guess import Guess, labels, named_like, present
from seqmixed.files.starters.layouts import recognise
from seqmixed.files.starters.responders import binomial_model, propose_recoding
from seqmixed.files.tables import read_table
from seqmixed.model.columns import match
from seqmixed.model.formula import quote
from seqmixed.model.frame import Clean, Roles, clean
from seqmixed.monitor.export.prepare import prepare
from seqmixed.monitor.export.recipe import Recipe
from seqmixed.monitor.plan import Plan

_CONTROL = (
    "placebo|^pbo",
    "control|^ctr?l",
    "vehicle|sham|usual|standard|^soc$|compar",
    r"^0(\.0)?$",
)


def write_proposal(
    path: str,
    export: str,
    subjects: tuple[str, str | None] | None,
    given: Mapping[str, Any],
    reading: Mapping[str, Any],
) -> list[str]:
    """Write the plan, and return what its user must check first.

    ``subjects`` is the file of subjects and its sheet, ``given`` has any settings that are known,
    and ``reading`` the options of `read_table`.
    """
    files = [(export, dict(reading))]
    if subjects:
        files.append((subjects[0], {**reading, "sheet": subjects[1]}))
    frame, *listed = (read_table(name, columns=(), **options) for name, options in files)
    if frame.empty:
        raise SeqmixedError(f"{export} has no rows, so nothing can be guessed from it.")
    guess = recognise(frame, listed[0] if listed else None, given)
    if subjects:
        guess.data["subjects"] = Path(os.path.relpath(subjects[0], Path(export).parent)).as_posix()
        guess.remarks["data.subjects"] = (
            "Looked for beside each export, unless --subjects is given."
        )
    propose_recoding(guess, frame)
    rows = _analysis_rows(guess, files)
    visits = checked_visits(given["visits"]) if "visits" in given else _visits(rows)
    model = _model(guess, visits)
    by_visit = "compare_at" in model
    arm = guess.columns["arm"]
    holder = next((table for table in (frame, *listed) if present(table, [arm])), frame)
    arms = rows.arms if rows else list(labels(holder, arm).categories)
    control = _control(guess, arms)
    total = _total(guess, rows, visits if by_visit else None)
    Plan.from_dict({"model": model, "control": control, "data": guess.data})
    heading = f"A seqmixed plan, guessed from {Path(export).name}, which looks like {guess.layout}."
    document.write(
        path,
        f"{heading} Check every line against the protocol: the first look fixes them all.",
        document.table("model", model, guess.remarks)
        + (OWN_FORMULA if "template" in model and not by_visit else []),
        document.table("data", guess.data, guess.remarks) if guess.data else [],
        document.plan_table(
            control, by_visit, f"The arms are {listing(map(repr, arms), 20)}.", "family" in model
        ),
        total,
    )
    return guess.doubts


def _analysis_rows(guess: Guess, files: list[tuple[str, dict[str, Any]]]) -> Clean | None:
    """The rows that the guess gives, or None if it does not work as it stands."""
    names = guess.columns
    covariates = (names["baseline"],) if "baseline" in names else ()
    roles = Roles(
        (names["outcome"],), names["arm"], names.get("time"), names.get("subject"), covariates
    )
    recipe = Recipe.from_dict(guess.data)
    recipe.check(roles)
    tables = [read_export(name, recipe, roles, **options) for name, options in files]
    try:
        rows = clean(prepare(recipe, roles, *tables).frame, roles)
    except SeqmixedError as error:
        guess.doubts.append(f"As it stands, the plan does not fit the export. {error}")
        return None
    guess.doubts += [note for note in rows.notes if note.severity == "warning"]
    return rows


def _visits(rows: Clean | None) -> list[float]:
    if rows is None or rows.roles.time is None:
        return [0.0, 1.0]
    return np.unique(rows.frame[rows.roles.time]).tolist()


def _model(guess: Guess, visits: list[float]) -> dict[str, Any]:
    names, given = guess.columns, guess.given
    known = {"covariate": names.get("baseline", "covariate"), **given, **names}
    if "time" not in names or len(visits) == 1:
        usual = "ancova" if "baseline" in names else "one-way-anova"
        if "time" in names:
            guess.doubts.append("Only one visit has outcomes, so the model has no time.")
            guess.data.setdefault("visit", names["time"])
            guess.data.get("where", {}).pop(names["time"], None)
            guess.select(guess.data["visit"], _label_of(guess, visits[0]), "The visit analysed.")
    elif guess.by_visit:
        usual = "mmrm"
    else:
        usual = "linear-growth"
    if "recode" in guess.data and "template" not in given:
        return _with_visit_explained(guess, binomial_model(guess, visits), visits)
    template = given.get("template", usual)
    model = model_settings(template, known, visits)
    if "subject" not in names:
        del model["subject"]
    guess.remarks["model.template"] = (
        f"{formulas.load(template)['about']} The templates are {listing(formulas.names(), 20)}."
    )
    if template == "mmrm" and "baseline" not in known:
        outcome, arm, time = (quote(names[role]) for role in ("outcome", "arm", "time"))
        roles = {role: names[role] for role in ("arm", "time", "subject")}
        formula = {"formula": f"{outcome} ~ {arm} * C({time})"}
        model = formula | roles | {"compare_at": model["compare_at"]}
        others = guess.remarks.get("model.outcome", "")
        guess.remarks["model.formula"] = f"A mean of {outcome} for each arm and visit. {others}"
    if template in ("mmrm", "clda"):
        model["covariance"] = ["unstructured", "toeplitz", "ar1"]
        guess.remarks["model.covariance"] = "The first that can be fitted is used."
    return _with_visit_explained(guess, model, visits)


def _with_visit_explained(
    guess: Guess, model: dict[str, Any], visits: list[float]
) -> dict[str, Any]:
    if "compare_at" in model and "compare_at" not in guess.given:
        shown = listing((f"{visit:g}" for visit in visits), 20)
        guess.remarks["model.compare_at"] = f"The visit at which arms are compared, of {shown}."
        guess.doubts.append(f"The arms are compared at {visits[-1]:g}, the last visit so far.")
    return model


def _label_of(guess: Guess, time: float) -> Any:
    return [name for name, own in guess.data.get("times", {}).items() if own == time] or time


def _control(guess: Guess, arms: list[str]) -> str:
    if "control" in guess.given:
        return match("arm", guess.given["control"], arms)
    if likely := named_like(arms, *_CONTROL):
        return likely[0]
    if not arms:
        raise SeqmixedError(f"Column {guess.columns['arm']!r} is empty. Name the arm with --arm.")
    guess.doubts.append(f"No arm reads like a control, so the first is taken: {arms[0]!r}.")
    return arms[0]


def _total(guess: Guess, rows: Clean | None, visits: list[float] | None) -> list[str]:
    """The planned end. No export tells it, so a stand-in must not let a look end the trial."""
    unit = "rows over all arms" if visits is None else "subjects in each arm, and their visits"
    lines = comment(f"The planned end: {unit}.")
    size = guess.given.get("total")
    if size is None and rows is None:
        guess.doubts.append("Set total to the protocol's planned end.")
        example = 600 if visits is None else {"subjects": 50, "visits": visits}
        return [*lines, f"# {setting('total', example)}"]
    if size is None and rows is not None:
        ids = rows.frame[rows.roles.subject] if rows.roles.subject else rows.frame.index
        subjects = len(pd.unique(ids))
        size = 2 * (len(rows.frame) if visits is None else math.ceil(subjects / len(rows.arms)))
        doubt = "total is a PLACEHOLDER, twice the size of this export. Set it from the protocol."
        guess.doubts.append(doubt)
        lines += comment(doubt)
    return [
        *lines,
        setting("total", size if visits is None else {"subjects": size, "visits": visits}),
    ]
