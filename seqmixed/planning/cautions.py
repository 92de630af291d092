"""The notes of a design or a simulation: what was assumed, and what a reader would not expect."""

from collections.abc import Iterator

import numpy as np

from seqmixed import limits
from seqmixed.errors import listing
from seqmixed.model.columns import fold
from seqmixed.monitor.settings import COUNTED
from seqmixed.monitor.timing import planned_counts
from seqmixed.notes import Note, remark, warning
from seqmixed.planning.baseline import mentions_baseline, models_the_visits
from seqmixed.planning.few_events import separation_notes, small_sample_notes
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.planning.wording import numbers
from seqmixed.planning.wrong_model import Actual

_MISSED_BY = 0.05  # the gap between a look's share and the one asked for that draws a warning


def planning_notes(trial: PlannedTrial) -> tuple[Note, ...]:
    """Those that hold for both a design and a simulation."""
    sources = (
        _early_total,
        _other_size,
        _early_end,
        _few_completers,
        _wrong_means,
        _assumed,
        _idle_covariates,
        _informative_dropout,
        _schedule,
        _missed_targets,
    )
    found = (note for source in sources for note in source(trial))
    return (*trial.model.faults, *trial.stated_plan.faults, *found)


def _early_total(trial: PlannedTrial) -> Iterator[Note]:
    plan, looks = trial.plan, range(len(trial.due))
    if plan.timing not in COUNTED:
        return
    if plan.timing == "completers":
        counted = np.array([trial.completers(look).sum() for look in looks])
    else:
        column = 0 if plan.timing == "observations" else 1
        counted = np.array([trial.counts(look)[column].sum() for look in looks])
    reached = counted / planned_counts(plan, trial.subjects.arms).sum() > 1 - 1e-9
    if reached[:-1].any():
        text = (
            f"the plan's total of {plan.timing} is reached at look {reached.argmax() + 1}, "
            "which is therefore final. Later looks do not happen."
        )
        yield warning("early-total", text, masked=True)


def _other_size(trial: PlannedTrial) -> Iterator[Note]:
    if (design := trial.plan.design) is None:
        return
    planned = design.due_in_full(trial.subjects.arms).sum()
    if abs(planned - len(trial.subjects.arm)) > 0.05 * planned:
        text = (
            f"the scenario has {len(trial.subjects.arm):,} subjects in all, and the plan's total "
            f"{planned:,.0f}. The figures are for the scenario's; give it subjects to change that."
        )
        yield warning("other-size", text, masked=True)


def _early_end(trial: PlannedTrial) -> Iterator[Note]:
    everybody, due = len(trial.subjects.arm), trial.due[-1]
    entered, completed = trial.subjects.entered(trial.dates[-1]).sum(), due[:, -1].sum()
    if trial.scenario.has_calendar and (entered < everybody or not completed):
        opening = "looks are calendar times, not fractions. By the last"
        if trial.schedule.kind != "time":
            opening = "the last look comes before the end. By then"
        text = (
            f"{opening}, at {trial.looks[-1]:g}, {entered:.0f} of {everybody} subjects have "
            f"entered and {completed:.0f} have reached their last visit; the last visit of all is "
            f"at {trial.subjects.date.max():g}."
        )
        yield warning("looks-end-early", text, masked=True)


def _few_completers(trial: PlannedTrial) -> Iterator[Note]:
    if trial.subjects.linked:
        return
    if trial.stated_plan.model is None or not (trial.model.structures and trial.model.by_visit):
        return
    fewest = np.array([trial.completers(look).min() for look in range(len(trial.due))])
    if (few := np.flatnonzero(fewest.round() < limits.FEW_COMPLETERS)).size:
        text = (
            f"at look {listing(few + 1, 20)} an arm is expected to have fewer than "
            f"{limits.FEW_COMPLETERS} completers ({fewest[0]:.0f} at the first). With so few, "
            "the error rate can exceed its level, and fits may fail. Look later, or check the "
            "design by simulation with equal arms."
        )
        yield warning("few-completers", text, masked=True)


def _wrong_means(trial: PlannedTrial) -> Iterator[Note]:
    if trial.typical.fits_means:
        return
    values = listing(
        (
            f"{arm} {value:.4g}"
            for arm, value in zip(trial.subjects.arms, trial.effects, strict=True)
        ),
        20,
    )
    text = (
        f"the truth differs from the model: the formula {trial.model.formula!r} cannot fit the "
        f"scenario's means. The true effects are the {trial.effect_words}: {values}. Hypotheses "
        "count as true or false by those values, although the model's estimates may be biased "
        "for them."
    )
    yield warning("means-differ", text, masked="the formula cannot fit the scenario's means.")


def _assumed(trial: PlannedTrial) -> Iterator[Note]:
    subjects, scenario = trial.subjects, trial.scenario
    if trial.stated_plan.model is None:
        text = (
            f"The plan has no model, so its estimates are taken to be the {trial.model.estimand()} "
            f"from {trial.model.formula!r}, with known variances."
        )
        if trial.plan.timing == "information":
            text += " With no rows to count, it spends alpha by information."
        yield remark("no-model", text)
    if not subjects.baseline.gives_rows:
        yield remark("baseline", subjects.baseline.describe(subjects.truth.visits[0]))
    if scenario.repeated and len(subjects.visits) == 1 and trial.model.time is None:
        text = f"The model has no time, so it analyses the visit at {subjects.visits[0]:g} alone."
        yield remark("last-visit-only", text, masked=True)


def _idle_covariates(trial: PlannedTrial) -> Iterator[Note]:
    subjects, scenario = trial.subjects, trial.scenario
    if not (scenario.by_visit or scenario.baseline or models_the_visits(trial.model)):
        return
    columns = list(subjects.roles.covariates)
    if subjects.truth.visits[0] <= 0:  # the formula's left side may be meant to subtract that visit
        columns += filter(mentions_baseline, subjects.roles.outcomes[1:])
    listed = {fold(name) for name in (*(scenario.covariates or ()), subjects.baseline.column or "")}
    if idle := [repr(name) for name in dict.fromkeys(columns) if fold(name) not in listed]:
        text = (
            f"the scenario gives the covariate {listing(idle)} no effect, so adjusting for it "
            "gains nothing. If it holds the outcome at the first visit, name it as baseline, as in "
            f"baseline={idle[0]}; otherwise give its coefficient, which may be 0, in covariates."
        )
        yield warning("idle-covariate", text, masked="the scenario gives a covariate no effect.")


def _informative_dropout(trial: PlannedTrial) -> Iterator[Note]:
    if trial.subjects.dropout_is_informative:
        text = (
            "dropout depends on an outcome that the model is not given, so the data are not "
            "missing at random. The estimates may be biased, and the error rate above its level. "
            "A model of every visit, with the baseline as an outcome or a covariate, avoids that."
        )
        yield warning("informative-dropout", text, masked=True)


def _missed_targets(trial: PlannedTrial) -> Iterator[Note]:
    if trial.schedule.kind == "time":
        return
    asked, reached = trial.shares_reached()
    if (missed := np.abs(reached - asked) > _MISSED_BY).any():
        text = (
            f"look {listing(np.flatnonzero(missed) + 1, 20)} is expected to have "
            f"{numbers(reached[missed].round(3))} of the {trial.schedule.kind} at the end, not the "
            f"{numbers(asked[missed].round(3))} asked for, since many visits fall on one day. Give "
            "the scenario an entry or accrual that spreads the subjects, or ask for those shares."
        )
        yield warning("look-off-target", text, masked=True)


def _schedule(trial: PlannedTrial) -> Iterator[Note]:
    kind, timing = trial.schedule.kind, trial.plan.timing
    if kind == "time":
        return
    if trial.in_waves:
        text = (
            "the scenario has no entry or accrual, so the subjects are taken to enter in a wave "
            "for each look, and nobody is in follow-up at a look. Give one of them for real dates "
            "and numbers entered."
        )
        yield warning("entry-assumed", text, masked=True)
        return
    text = f"The looks by {kind} are placed at their expected times, {numbers(trial.looks)}."
    if not trial.scenario.has_calendar:
        text = (
            f"The looks by {kind} come after these shares of the subjects: {numbers(trial.looks)}."
        )
    elif timing != kind and trial.scenario.repeated and trial.stated_plan.model is not None:
        text += (
            f" The plan spends alpha by {timing}; with timing={kind!r} it would spend by {kind}."
        )
    yield remark("expected-dates", text, masked=True)


def failure_notes(failed: int, trials: int) -> Iterator[Note]:
    """A warning, if the failed trials of a simulation are enough to distort its measures."""
    if failed > 0.01 * trials:
        text = (
            f"a fit failed in {failed / trials:.1%} of the trials, and the measures describe the "
            "others only. A real trial would have to put off such a look. Look later or, for a "
            "model with a covariance, list simpler structures to fall back on. With binary or "
            "count outcomes the usual cause is separation: too few events in an arm at a visit."
        )
        yield warning("many-failures", text, masked=True)


def integration_notes(trial: PlannedTrial, actual: Actual | None) -> Iterator[Note]:
    """Those that hold for a design alone."""
    yield from separation_notes(trial)
    yield from small_sample_notes(trial)
    if trial.subjects.dropout_odds != 1:
        text = (
            "The integration allows for how many subjects leave, but not for which. Confirm it "
            "with simulate."
        )
        yield remark("dropout-approximated", text, masked=True)
    if actual is None:
        return
    weights = trial.family.weights
    bias = (
        (actual.effects - trial.effects)
        @ weights.T
        / np.sqrt(trial.family.variances_by_look(actual.joint)[0])
    )
    if trial.plan.robust:
        yield from _robust_notes(trial, float(np.abs(bias).max()))
        return
    low, high = f"{actual.se_ratio.min():.2f}", f"{actual.se_ratio.max():.2f}"
    text = (
        "the truth differs from the model, whose standard errors are "
        f"{low if low == high else f'{low} to {high}'} times the true ones. "
    )
    if np.abs(bias).max() >= 0.05:
        text += f"Its estimates are biased by up to {np.abs(bias).max():.2f} standard errors. "
    text += (
        "The power is that of the model's own test, whose error rate may differ from its level. "
        "Check that with simulate."
    )
    yield warning("model-differs", text, masked=True)


def _robust_notes(trial: PlannedTrial, bias: float) -> Iterator[Note]:
    """``bias`` is the largest, in standard errors."""
    if bias >= 0.05:
        text = (
            f"the model's estimates are biased by up to {bias:.2f} standard errors, which robust "
            "inference does not mend. The power is that of the model's own test, whose error rate "
            "may differ from its level. Check that with simulate."
        )
        yield warning("model-differs", text, masked=True)
    elif not trial.subjects.linked:
        text = (
            "The truth differs from the model. Robust inference allows for that, so the boundaries "
            "and the power use the true covariance of the estimates."
        )
        yield remark("robust-covariance", text, masked=True)
