"""From an export to the evidence of one look."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np

from seqmixed import limits
from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.across_looks import project
from seqmixed.model.checks import check_baseline_rows
from seqmixed.model.departures import curvature_notes, unequal_variance_notes
from seqmixed.model.fitting import LookFit, fit_look
from seqmixed.model.frame import Clean
from seqmixed.model.matrices import Matrices
from seqmixed.model.model import Model
from seqmixed.model.planned import analysed_visits, planned_rows, rows_to_come
from seqmixed.model.population import Population
from seqmixed.model.python_terms import callers_values
from seqmixed.model.rows import PlannedRows
from seqmixed.model.sample import Seen, estimable
from seqmixed.model.solution import check_not_zero
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Evidence
from seqmixed.monitor.export.intake import Export, take_in
from seqmixed.monitor.export.prepare import Prepared
from seqmixed.monitor.look import Look
from seqmixed.monitor.observation import Observation
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.row_history import Reconciled, fingerprint, reconcile, stack
from seqmixed.monitor.rules import NEVER
from seqmixed.notes import Note, remark, warning
from seqmixed.result import Array, count, plain


class WholeDesign:
    """Every row that a replay will come to, from which the final information is projected."""

    def __init__(self, data: Clean) -> None:
        self.arms, self._frame = data.arms, data.frame[data.roles.predictors]
        self._planned: PlannedRows | None = None

    def planned_rows(self, population: Population) -> PlannedRows:
        """The same at every look, since the first look fixes the estimand."""
        if self._planned is None:
            first = population.matrices.reference
            frame = stack([first, self._frame])
            rest, model = frame.iloc[len(first) :], population.matrices.model
            wider = Matrices(model, population.matrices.roles, rest, frame.iloc[: len(first)])
            self._planned = rows_to_come(Population(wider, population.following), rest)
        return self._planned


def observe(
    plan: Plan,
    earlier: Sequence[Look],
    data: Export | Prepared,
    whole: WholeDesign | None,
    close: Sequence[str] = (),
) -> Observation:
    """Analyse the export of the next look, or its share of a replay's rows.

    ``close`` names the arms that are closed before it.
    """
    arms = earlier[0].arms if earlier else plan.arms or (whole.arms if whole else None)
    model = plan.model
    assert model is not None
    _check_estimand_is_fixed(model)
    prepared = data if isinstance(data, Prepared) else take_in(plan, earlier, data)
    rows = model.read(prepared.frame, arms)
    family = plan.family(rows.arms)
    python = _unchanged_python(model, rows, earlier)
    history = reconcile([look.entry for look in earlier if look.entry], rows)
    if earlier and plan.procedure == "combination":
        _check_stage_is_new(history, rows.roles.arm)
    looks = _as_corrected(history) if _tests_new_data(plan, earlier) else history.looks
    incomplete = earlier[0].components.get("incomplete", ()) if earlier else ()
    planned, closing = _planned_visits(plan, rows), family.select_arms(close)
    seen = Seen(history.seen, looks, history.visits, planned, incomplete, closing)
    found = fit_look(model, rows, seen)
    fit, solution = found.fit, found.solution
    usable, notes = _estimable(model, family, found)
    notes += _outcome_notes(solution.population.matrices, rows, locked=bool(earlier))
    estimates, effects, joint = found.evidence(plan.robust)
    notes += _departures(plan, found, family, usable)
    for k, look in enumerate(earlier):
        if np.isnan(effects[0, k, 0]) or not history.trusted:
            effects[0, k] = look.effects
    evidence = Evidence(
        estimates,
        effects,
        joint,
        np.bincount(found.every_row.arm)[None],
        found.completers(None)[None],
        _covariance_at_the_end(plan, found, whole),
        completers=found.completers(plan.last_visit)[None],
        skipped_visits=_skipped_visits(plan, rows, seen),
        score=solution.score_test if model.family != "normal" else None,
    )
    notes += _completers_notes(plan, evidence, _open_arms(earlier))
    kept = {"python": python, "incomplete": [] if earlier else list(rows.incomplete)}
    return Observation(
        family,
        evidence,
        fingerprint(rows.frame),
        [*fit.notes, *notes, *history.notes],
        fit,
        history.entry,
        estimable=usable,
        account=prepared.closed(len(rows.frame)),
        components=_components(found) | {name: value for name, value in kept.items() if value},
    )


def _check_stage_is_new(history: Reconciled, arm: str) -> None:
    if history.vanished(arm) > 0.5:
        raise SeqmixedError(
            "Most rows of the last look are not in this export. If they have come back under other "
            "ids or times, the combination test would count them twice. Give all the rows so far, "
            "with the ids and times written as before."
        )


def _tests_new_data(plan: Plan, earlier: Sequence[Look]) -> bool:
    rejected = bool(earlier) and "reject" in set(earlier[-1].results["decision"])
    restarted = plan.procedure == "conditional" and rejected
    return plan.statistic == "increment" or plan.procedure == "combination" or restarted


def _as_corrected(history: Reconciled) -> list[Array]:
    """Each look's rows in their present version, so that an old mistake enters no increment."""
    current = history.looks[-1]
    present = np.full(history.visits.max() + 1, -1)
    present[history.visits[current]] = current
    versions = [present[history.visits[rows]] for rows in history.looks]
    return [np.where(now < 0, then, now) for now, then in zip(versions, history.looks, strict=True)]


def _planned_visits(plan: Plan, rows: Clean) -> Sequence[float]:
    model, design = plan.model, plan.design
    if design is None or model is None or model.time is None or model.labelled:
        return ()
    earliest = rows.frame[model.time].min()
    check_baseline_rows(model, earliest, design.visits[0])
    return analysed_visits(model, design.visits, earliest).tolist()


def _covariance_at_the_end(plan: Plan, found: LookFit, whole: WholeDesign | None) -> Array | None:
    population, fitted = found.solution.population, found.solution.fitted
    if plan.design is not None:
        return project(fitted, planned_rows(population, plan.design))
    return None if whole is None else project(fitted, whole.planned_rows(population))


def _estimable(model: Model, family: Family, found: LookFit) -> tuple[Array, list[Note]]:
    """Which contrasts the data can estimate, and a note on the others."""
    blind, cov = found.solution.effects.blind, found.solution.estimates.working_cov[0]
    check_not_zero(model, family.names, family.weights, cov, blind)
    usable = estimable(family.weights, blind)
    if family.omnibus:
        usable = np.array([usable.all()])
    if usable.all():
        return usable, []
    names = listing(np.array(family.names)[~usable], 20)
    reason = " ".join(note for note in found.fit.notes if note.kind == "empty-visit")
    if not usable.any():
        raise SeqmixedError(
            f"These data cannot estimate {names} yet, so there is nothing to test. "
            f"{reason or 'Columns that it needs are aliased with others, or empty.'} Look again "
            "when there are more data."
        )
    text = f"These data cannot estimate {names} yet. What is not tested now releases no alpha."
    masked = "Some contrasts cannot be estimated yet. They are not tested, and release no alpha."
    return usable, [remark("not-estimable", text, masked=masked)]


def _departures(plan: Plan, found: LookFit, family: Family, usable: Array) -> list[Note]:
    """Warnings that the model is wrong in a way that raises the error rate."""
    contrasts = family.weights if family.omnibus else family.weights[usable]
    notes = curvature_notes(found.solution, contrasts)
    if not plan.robust:
        notes += unequal_variance_notes(found.solution, contrasts)
    return notes


def _skipped_visits(plan: Plan, rows: Clean, seen: Seen) -> int:
    """How many of the design's visits come before the first that has rows."""
    model, design = plan.model, plan.design
    if model is None or design is None:
        return 0
    if model.labelled:  # with a label for each of the design's visits
        return int(rows.frame[model.time].cat.codes.min())
    return len(design.visits) - len(seen.planned_visits) if seen.planned_visits else 0


def _open_arms(earlier: Sequence[Look]) -> Array | bool:
    """By arm, whether it was open after the last look."""
    return (
        np.array(earlier[-1].memory["standing"]["arm_closed_after"]) == NEVER if earlier else True
    )


def _completers_notes(plan: Plan, evidence: Evidence, open_arms: Array | bool) -> list[Note]:
    """Warn of a comparison at a visit that few have reached, or that is timed by rows."""
    model, notes = plan.model, []
    if model is None or model.compare_at is None or evidence.completers is None:
        return []
    reached = evidence.completers[(evidence.completers > 0) & open_arms]
    if (
        model.by_visit
        and model.structures
        and len(reached)
        and reached.min() < limits.FEW_COMPLETERS
    ):
        text = (
            f"an arm has only {count(int(reached.min()), 'subject')} at the compared visit. With "
            f"fewer than {limits.FEW_COMPLETERS}, the variance there rests on little, and a look "
            "rejects a true hypothesis more often than its level says. Treat a crossing with "
            "caution, and look again when more have completed."
        )
        notes.append(warning("few-completers", text, masked=True))
    interim = plan.total is not None and evidence.completers.sum() < evidence.subjects.sum() / 2
    if (
        plan.timing == "observations"
        and model.by_visit
        and interim
        and plan.procedure != "combination"
    ):
        text = (
            "The fraction counts rows, most of which come before the compared visit, so alpha is "
            "spent earlier than information arrives. That is valid, but costs power; "
            "timing='information' or 'completers' suits this model better."
        )
        notes.append(remark("timed-by-rows", text, masked=True))
    return notes


def _components(found: LookFit) -> dict[str, Any]:
    """The fit's variances, for the record and the report."""
    fit, variances = found.fit, found.solution.fitted.variances
    cov_re = variances.cov_re if fit.cov_re.index.nlevels > 1 else variances.cov_re[0]
    kept = {
        "llf": fit.llf,
        "scale": np.asarray(fit.scale),
        "cov_re": cov_re,
        "singular": fit.singular,
    }
    if fit.model.labelled:  # the history of rows does not keep their order
        kept["visit_labels"] = found.solution.population.matrices.visit_labels
    if fit.structure is not None:
        kept["structure"] = fit.structure
    if variances.correlation is not None:
        kept["correlation"] = variances.correlation
    if variances.visits is not None and variances.by_visit is not None:
        kept["visits"] = found.solution.population.matrices.visits_at(variances.visits)
        kept["by_visit"] = variances.by_visit
    return plain(kept)


def _unchanged_python(model: Model, rows: Clean, earlier: Sequence[Look]) -> dict[str, Any]:
    """What the formula takes from the caller's Python, which must be as at the earlier looks."""
    now = callers_values(model.sides, model.captured, set(rows.frame.columns))
    before = earlier[-1].components.get("python", {}) if earlier else {}
    for name, old in before.items():
        new, then = np.array(now.get(name, []), float), np.array(old, float)
        if new.shape != then.shape or not np.allclose(new, then, 1e-7, 0, equal_nan=True):
            was = f"It was {old:g}" if isinstance(old, float) else "It gave other values"
            raise SeqmixedError(
                f"{name} in the formula has changed since look {len(earlier)}. {was} then. The "
                "model must stay as it was planned, so define it as before."
            )
    return now


def _outcome_notes(matrices: Matrices, rows: Clean, locked: bool) -> list[Note]:
    """Refuse an outcome such as ``y / y.max()``; in a trial that has begun, warn of it."""
    if not matrices.outcome_shifts(rows.frame):
        return []
    text = (
        f"{matrices.model.left.terms[0][0]} depends on all the rows, so the outcome would change "
        "its meaning at every look. Use a fixed number in its place."
    )
    if not locked:
        raise SeqmixedError(text)
    return [warning("changing-outcome", text, masked="the outcome's scale changes between looks.")]


def _check_estimand_is_fixed(model: Model) -> None:
    if model.left.calls("standardize", "scale"):
        raise SeqmixedError(
            "A standardised outcome would change its units at every look. Use the outcome as it "
            "is, or divide it by a fixed number."
        )
    for call in (*model.right.calls("bs"), *model.random_side.calls("bs")):
        if not {"lower_bound", "upper_bound"} <= {word.arg for word in call.keywords}:
            raise SeqmixedError(
                f"{ast.unparse(call)} would end at the first look's values, since knots stay fixed "
                "between looks. Give it lower_bound and upper_bound, or use cr()."
            )
