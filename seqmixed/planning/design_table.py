"""A design's numbers by look, on the scales that protocols quote."""

import numpy as np
from scipy.special import ndtr

from seqmixed.boundary.tails import f_of_z, t_of_z
from seqmixed.monitor.plan import Plan
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.planning.power import Chances, ExpectedLooks
from seqmixed.result import Array, Table

SIZES = ("entered", "completers", "subjects", "observations")
HARM = ("harm_bound", "effect_harm", "ratio_harm")
BOUNDS = (
    *("boundary", "nominal_p", "effect_boundary", "ratio_boundary"),
    *("futility_bound", "futility_p", "effect_futility", "ratio_futility"),
)


def design_table(trial: PlannedTrial, expected: ExpectedLooks, chances: Chances) -> Table:
    """A row for each look. `Design` explains the columns."""
    family, looks = trial.family, range(len(expected.upper))
    rows, subjects = np.array([trial.counts(look) for look in looks]).sum(axis=2).T
    information, rank = (1 / expected.variances).mean(axis=1), len(family.weights)
    upper, lower = expected.upper, np.where(np.isfinite(expected.lower), expected.lower, np.nan)
    harm = np.where(np.isfinite(expected.harm), expected.harm, np.nan)
    from_margin = trial.plan.sign * trial.plan.margin  # harm is measured from zero
    sides = 1 if family.omnibus else trial.plan.sides
    least_precise = np.arange(len(looks)), expected.se.argmax(axis=1)
    table = Table(
        {
            "look": np.arange(1, len(looks) + 1),
            "at": trial.looks[: len(looks)],
            "subjects": subjects,
            "observations": rows,
            "fraction": expected.fractions,
            "information": information,
            "information_fraction": information / information[-1],
            "df": expected.df,
            "boundary": rank * f_of_z(upper, rank, np.inf) if family.omnibus else upper,
            "futility_bound": lower,
            "alpha_spent": expected.levels,
            "reject": chances.first,
            "stop": chances.stop,
            "entered": [trial.subjects.entered(trial.dates[look]).sum() for look in looks],
            "completers": [trial.completers(look).sum() for look in looks],
            "gain_over_completers": [_gain_over_completers(trial, look) for look in looks],
            "nominal_p": sides * ndtr(-upper),
            "effect_boundary": on_effect_scale(expected, upper)[least_precise],
            "harm_bound": harm,
            "effect_harm": on_effect_scale(expected, harm)[least_precise] + from_margin,
            "futility_p": ndtr(-lower),
            "effect_futility": on_effect_scale(expected, lower)[least_precise],
        }
    )
    return with_ratios(table, trial.plan)


def with_ratios(table: Table, plan: Plan) -> Table:
    """With the bounds on the effect as ratios too, if the effects are logarithms."""
    if plan.model is None or not plan.model.ratio:
        return table
    bounds = [name for name in ("boundary", "futility", "harm") if f"effect_{name}" in table]
    with np.errstate(over="ignore"):
        return table.assign(**{f"ratio_{name}": np.exp(table[f"effect_{name}"]) for name in bounds})


def on_effect_scale(expected: ExpectedLooks, deviates: Array) -> Array:
    """Looks by contrasts: the estimates whose statistics have these normal deviates of benefit."""
    plan = expected.plan
    if not plan.tests_the_estimate:
        return np.full(expected.se.shape, np.nan)
    finite = np.where(np.isfinite(deviates), deviates, np.nan)
    statistics = t_of_z(finite[:, None], expected.contrast_df)
    return plan.sign * (statistics * expected.se - plan.margin)


def _gain_over_completers(trial: PlannedTrial, look: int) -> float:
    """The share by which the other subjects' rows raise the information of the completers."""
    if trial.subjects.linked:  # a working correlation may claim a gain that is not there
        return np.nan
    if not trial.model.compare_at or not trial.model.by_visit or not trial.completers(look).all():
        return np.nan
    alone = trial.true_information(trial.due[look], completers_only=True)
    return round(trial.true_information(trial.due[look]) / alone - 1, 10)


def shown(table: Table, columns: tuple[str, ...]) -> Table:
    """The looks with those of these columns that hold something, and counts as whole numbers."""
    kept = table.reindex(columns=["look", *columns]).dropna(axis=1, how="all")
    counts = [name for name in SIZES if name in kept]
    return kept.assign(**{name: kept[name].round().astype(int) for name in counts})
