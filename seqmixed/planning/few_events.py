"""Notes for binary and count designs that are too small for large-sample theory.

The integration takes every estimate as normal. An arm with one outcome only at a visit has an
infinite one, which is called separation.
"""

from collections.abc import Iterator

import numpy as np

from seqmixed.model.discrete import DiscreteTruth
from seqmixed.model.families import mean_of
from seqmixed.notes import Note, remark, warning
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.result import Array

_MATTERS = 0.01  # the chance of separation from which a design warns
_SMALL = 100  # subjects in an arm below which a test's error rate is only near its level


def small_sample_notes(trial: PlannedTrial) -> Iterator[Note]:
    """How far the plan's test and its power can be trusted at this size."""
    if not trial.subjects.linked or trial.counts(-1)[1].min() >= _SMALL:
        return
    text = (
        f"With fewer than {_SMALL} subjects in an arm, the true power can be a few points from "
        "this figure. Confirm it with simulate."
    )
    if trial.plan.inference != "score":
        text += (
            " The Wald test's error rate can also be a few points from its level, to which "
            "inference='score' keeps nearer."
        )
    yield remark("small-sample", text, masked=True)


def separation_notes(trial: PlannedTrial) -> Iterator[Note]:
    """A warning, if the first look may well have no estimate of a contrast."""
    if (chance := chance_of_separation(trial)) > _MATTERS:
        text = (
            f"in about {chance:.0%} of trials the first look cannot be made, because an arm has "
            "only one outcome so far (separation). The power takes no account of that, and is "
            "unreliable with so few events. Look later, add subjects, and check with simulate."
        )
        yield warning("few-events", text, masked=True)


def chance_of_separation(trial: PlannedTrial) -> float:
    """That at the first look an arm has one outcome only, at a visit that a contrast needs.

    The numbers of rows are taken at their expected values, and the visits as independent.
    """
    subjects, typical = trial.subjects, trial.typical
    if not (isinstance(subjects.truth, DiscreteTruth) and subjects.linked):
        return 0.0
    rows = subjects.design.rows_by_visit(subjects.arms, trial.due[0])[:, subjects.analysed]
    means = mean_of(subjects.truth.family, typical.means + subjects.offset)
    chances = _all_at_a_limit(subjects.truth, means, rows)
    none = 1.0
    for arm, visit in np.argwhere((rows > 0) & (chances > 1e-6)):
        others = rows > 0
        others[arm, visit] = False
        if not typical.can_estimate(trial.family.weights, others):
            none *= 1 - min(chances[arm, visit], 1)
    return float(1 - none)


def _all_at_a_limit(truth: DiscreteTruth, means: Array, rows: Array) -> Array:
    """By arm and visit, the chance that all ``rows`` are 0, or all 1 if they are binary.

    ``means`` is arms by covariate profiles by visits.
    """
    if truth.family == "binomial":
        events = means.mean(axis=1)
        return np.asarray(events**rows + (1 - events) ** rows)
    k = np.maximum(truth.dispersion, 1e-12)[:, None, None]
    return np.asarray(np.exp(-np.log1p(k * means) / k).mean(axis=1) ** rows)
