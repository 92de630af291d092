"""What a fit says about its covariance, and why a structure could not be fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqmixed.model.estimand import visit_name
from seqmixed.model.marginal.fitted import MarginalFit, Standardised
from seqmixed.model.marginal.structures import INDEPENDENT, most_visits
from seqmixed.model.specification import Specification
from seqmixed.notes import Note, remark
from seqmixed.result import count


class Failure(NamedTuple):
    """A structure that gave no fit. If it had an optimum, the effects' variance was arbitrary."""

    structure: str
    had_optimum: bool


class _Attendance(NamedTuple):
    """In the stratum with the fewest ``completers``: its ``thinnest`` visit, and who was there.

    ``needed`` completers are enough to keep an unstructured likelihood bounded.
    """

    thinnest: float
    reached: int
    completers: int
    needed: int


def _attendance(data: Standardised) -> _Attendance:
    rows, times = data.rows, data.visits.times
    strata, found = rows.arm * data.settings.by_arm, []
    complete = np.bincount(rows.subject)[rows.subject] == len(times)
    for own in (strata == stratum for stratum in np.unique(strata)):
        reached = np.bincount(np.searchsorted(times, rows.time[own]), minlength=len(times))
        thinnest = len(times) - 1 - int(reached[::-1].argmin())
        x = rows.x[own & complete & (rows.time == times[thinnest])]
        sizes = np.linalg.eigvalsh(x.T @ x)
        rank = int(np.sum(sizes > 1e-10 * sizes.max()))
        found.append(_Attendance(times[thinnest], reached[thinnest], len(x), len(times) + rank))
    return min(found, key=lambda one: one.completers)


def _few_completers(data: Standardised) -> bool:
    """Whether some combination of the completers' visits may be fitted exactly."""
    found = _attendance(data)
    return found.completers < found.needed


def _subjects_seen(model: Specification, data: Standardised) -> str:
    """How many subjects the thinnest visit has."""
    found = _attendance(data)
    visit = f"{model.time} {visit_name(found.thinnest)}"
    if model.labelled:
        place = int(found.thinnest)
        visit = f"{model.time} {model.visits[place]}" if model.visits else f"visit {place + 1}"
    where = "In one arm, " if data.settings.by_arm else ""
    return (
        f"{where}{count(int(found.reached), 'subject')} reached {visit}, and {found.completers} "
        "had every visit."
    )


def reasons(model: Specification, data: Standardised, failures: Sequence[Failure]) -> str:
    """Why each structure failed, and how thin the data are."""
    visits, sentences = len(data.visits.times), []
    for name, had_optimum in failures:
        if visits > most_visits(name):
            why = f"it takes at most {most_visits(name)} visits, and the data have {visits:,} times"
        elif had_optimum:
            why = "the data leave the variance of the arms' effects arbitrary"
        else:
            why = "the likelihood has no maximum short of a singular matrix"
        what = "variances by arm" if name == INDEPENDENT else f"{name} covariance"
        sentences.append(f"The {what} cannot be estimated: {why}.")
    if visits <= most_visits("toeplitz") and model.structures:
        sentences.append(_subjects_seen(model, data))
    return " ".join(sentences)


def remedy(failures: Sequence[Failure], working: str | None) -> str:
    """What to do when no structure is left. ``working`` is one that fits these data, if any."""
    if working is None:
        return (
            "Check that the outcome varies about each subject's curve in every arm; then wait for "
            "more data, or simplify the model."
        )
    listed = [*(failure.structure for failure in failures), working]
    return f"Wait for more data, or list a fallback, as in covariance={listed}."


def notes_on(
    model: Specification, data: Standardised, fit: MarginalFit, failures: Sequence[Failure]
) -> list[Note]:
    """Which fallback was used and why, and what is unusual about the optimum."""
    notes, used = [], fit.variances.structure
    if failures:
        opening = f"The fit uses the {used} covariance, the next on the model's list."
        text = f"{opening} {reasons(model, data, failures)}"
        notes.append(remark("covariance-fallback", text, masked=opening))
    if fit.variances.singular:
        text = "The fit is singular (a variance of 0 or a correlation of 1), but valid."
        notes.append(remark("singular-fit", text, masked=True))
    if not fit.identified:
        text = (
            "These visits cannot separate the covariance's parameters. The effects and their "
            "standard errors stand, but some parameters, and information projected from them, are "
            "arbitrary."
        )
        notes.append(remark("components-arbitrary", text, masked=True))
    if used == "unstructured" and model.mixed and not fit.variances.cov_re.any():
        text = (
            "An unstructured covariance includes whatever the random effects could add, so they "
            "cannot be told apart from it. Their covariance is given as zero."
        )
        notes.append(remark("random-effects-absorbed", text, masked=True))
    if used == "unstructured" and _few_completers(data):
        text = (
            "Too few subjects had every visit to be sure that the unstructured likelihood is "
            "bounded. The fit is a maximum among the positive definite matrices near it."
        )
        counted = f"{text} {_subjects_seen(model, data)}"
        notes.append(remark("local-optimum", counted, masked=text))
    return notes
