"""The true effects: the value of the model's estimand under the scenario's means."""

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.model import Model
from seqmixed.model.planned import by_arm
from seqmixed.planning.assumptions import Assumptions
from seqmixed.planning.subjects import PlannedSubjects
from seqmixed.planning.typical import TypicalSubjects
from seqmixed.planning.wording import numbers
from seqmixed.result import Array


def true_effects(
    model: Model, scenario: Assumptions, subjects: PlannedSubjects, typical: TypicalSubjects
) -> tuple[Array, str]:
    """Each arm's true effect, and what it is in words."""
    target, words = model.target, model.estimand()
    if scenario.slopes is not None and target.time is not None and not model.labelled:
        slopes = by_arm("The scenario", scenario.slopes, subjects.arms)
        at_zero = subjects.means[:, 0] - slopes * subjects.visits[0]
        return target.of_lines(at_zero, slopes), words
    times = subjects.times
    if target.time is None:
        weights = np.full(len(times), 1 / len(times))
    elif not target.visits:
        weights = (times - times.mean()) / ((times - times.mean()) ** 2).sum()
        words += f" of the least squares lines through the true means at {numbers(times)}"
    else:
        wanted = typical.population.matrices.times_at(target.visits)
        between = ~np.isclose(wanted[:, None], times, rtol=1e-9, atol=0).any(axis=1)
        if between.any() and typical.fits_means:
            return typical.fitted_effects(), words
        if between.any():
            _check_within(wanted[between], times)
            words += ", with the true means joined by straight lines between the visits"
        # Wanted times by visits: the weights that interpolate.
        joining = np.column_stack([np.interp(wanted, times, unit) for unit in np.eye(len(times))])
        weights = target.weights @ joining
    effects = subjects.means @ weights
    rounding = 1e-13 * np.abs(subjects.means) @ np.abs(weights)
    return np.where(np.abs(effects) > rounding, effects, 0.0), words


def _check_within(wanted: Array, times: Array) -> None:
    if wanted.min() < times[0] or wanted.max() > times[-1]:
        raise SeqmixedError(
            f"The model compares the arms at {numbers(wanted)}, beyond the visits that it analyses "
            f"({numbers(times)}), and its formula does not fit the scenario's means. So the true "
            "effect is undefined. Add those visits, or compare within them."
        )
