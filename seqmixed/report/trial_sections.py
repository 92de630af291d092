"""The statistical appendix of a closed report."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.fit import Fit
from seqmixed.monitor.amendment import Amendment, in_order
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.effect_bounds import knows_looks_ahead
from seqmixed.monitor.export import account
from seqmixed.monitor.final_estimates import FinalEstimates, final_estimates
from seqmixed.monitor.look import Look, brief
from seqmixed.monitor.next_look import versions
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.trial import Trial
from seqmixed.monitor.wording import describe_plan
from seqmixed.report import trial_plots
from seqmixed.report.crossing import MOST_SERIES
from seqmixed.report.page import Notes, Part, grid, picture
from seqmixed.report.plots import FIT_PLOTS
from seqmixed.report.shown import Shown
from seqmixed.result import Table

_ROWS_DOWN = 44  # the intervals that fit a printed page
_DIAGNOSTICS = {
    "residuals": "A marked bend suggests a wrong shape for the mean; a fan, a variance that "
    "changes with the outcome's level. With random effects, a slight rise comes from shrinkage.",
    "residuals-time": "Local means that leave zero show where the model misses the course in time.",
    "normal": "Points that leave the line show skewness, heavy tails or outliers.",
    "variogram": "For pairs of a subject's rows, about the fixed part of the model. Points below "
    "the line at short lags suggest more serial correlation than the model has.",
    "correlation": "Between the visits, about the fixed part of the model. A structure that fits "
    "has the same pattern on both sides of the diagonal. Cells with few subjects are noisy, and "
    "dropout that depends on outcomes also parts the two sides.",
    "random-effects": "One point per subject. Look for outlying subjects, and for arms that differ "
    "in spread. Predictions are shrunk towards zero.",
}


def sections(
    trial: Trial, shown: Shown, fit: Fit | None, source: str, recorded: str
) -> dict[str, list[Part]]:
    """The sections in order.

    ``source`` names the analysis that ``fit`` belongs to, and ``recorded`` quotes the last verdict.
    That is empty if only a non-binding rule has ended the trial.
    """
    return {
        "Plan": [plan_in_words(shown.plan, shown.family)],
        "Arms": _counts(trial, shown),
        "Rows at the other analyses": _accounts(shown),
        "Looks": [*_looks(shown), recorded] if shown.looks else [],
        "Final estimates": _final(trial, shown, only_advised=not recorded),
        "Conditional power": _outlook(trial, shown),
        "Data after the end": _overruns(trial, shown),
        "Plots": _plots(shown),
        "Diagnostics": _diagnostics(shown, fit, source),
        "Data notes": _notes(shown),
        "Versions and checksums": _record(trial, shown),
    }


def plan_in_words(plan: Plan, family: Family | None) -> str:
    """The plan's paragraph, for under a heading that already says "Plan"."""
    words = describe_plan(plan, family).removeprefix("Plan: ")
    return words[0].upper() + words[1:]


def software() -> str:
    """The versions in use now."""
    return f"This report was written with {_versions(versions())}."


def _versions(used: dict[str, str]) -> str:
    return ", ".join(f"{name} {version}" for name, version in used.items())


def _counts(trial: Trial, shown: Shown) -> list[Part]:
    if not trial.looks or shown.plan.model is None:
        return []
    last = trial.looks[-1]
    arms = shown.names.arms(last.arms)
    sizes = {"arm": [*arms.values(), "All arms"]}
    for name, look in zip(shown.analyses(), (*trial.looks, *trial.overruns), strict=True):
        pairs = [(look.subjects[code], look.rows[code]) for code in arms]
        pairs.append((sum(look.subjects), sum(look.rows)))
        sizes[name] = [f"{subjects:,} / {rows:,}" for subjects, rows in pairs]
    effects = Table({"arm": list(arms.values()), "estimate": last.effects[list(arms)]})
    caption = f"Estimated {shown.plan.model.estimand()} at look {last.number}."
    return [grid(Table(sizes), "Subjects / rows analysed."), grid(effects, caption)]


def _accounts(shown: Shown) -> list[Part]:
    """Each account but the last look's, unless all of them analysed their whole export."""
    accounts = {name: look.account for name, look in shown.analyses().items() if look.account}
    accounts.pop(f"Look {len(shown.looks)}", None)
    if not any(map(account.is_eventful, accounts.values())):
        return []
    return [
        grid(account.as_table(steps), f"{name}: from the export to the rows analysed.")
        for name, steps in accounts.items()
    ]


def _results(table: Table, caption: str) -> list[Part]:
    """A look's table. Its ratios would not fit beside it, so they follow in their own."""
    ratios = [name for name in table if name.startswith("ratio")]
    parts: list[Part] = [grid(table.drop(columns=ratios), caption)]
    if ratios:
        whose = caption.partition(":")[0].removesuffix(".") or "Final estimates"
        parts.append(grid(table[["contrast", *ratios]], f"{whose}: the same as ratios."))
    return parts


def _looks(shown: Shown) -> list[Part]:
    if not shown.looks:
        return []
    plan = shown.plan
    both = plan.sides == 2 and plan.contrasts != "omnibus"
    rule = "A hypothesis is rejected when its statistic reaches the boundary"
    if both:
        rule += ", on either side"
    if plan.run > 1:
        rule += f", at {plan.run} looks in a row"
    guide = [
        f"{rule}.",
        "Compare each p-value with the alpha spent by its look, not with the plan's alpha.",
        "A dash for the boundary means that no test was made at that look, and ∞ that no alpha was "
        "there to spend.",
    ]
    if plan.harm is not None:
        guide.append("A statistic at or beyond its harm bound shows harm, and its contrast closes.")
    if plan.has_intervals:
        guide.append(
            "Lower and upper are repeated confidence limits. They use the whole family's boundary, "
            "so a contrast that is tested on a narrower one can be rejected although its interval "
            f"holds {'the margin' if plan.margin else 'zero'}."
        )
    return [
        " ".join(guide),
        *(part for look in shown.looks for part in _results(brief(look.results), look.heading())),
        *_repeated_p(shown),
    ]


def _repeated_p(shown: Shown) -> list[Part]:
    last = shown.looks[-1]
    if "p_repeated" not in last.results or last.results["p_repeated"].isna().all():
        return []
    caption = f"Repeated p-values at look {last.number}, to compare with the plan's alpha itself."
    return [grid(last.results[["contrast", "p_repeated"]], caption)]


def _estimates(find: Callable[[], FinalEstimates], shown: Shown) -> list[Part]:
    if shown.plan.contrasts == "omnibus":
        return []
    try:
        found = find()
    except SeqmixedError as error:
        return [f"Estimates that allow for the stopping rule are not available. {error}"]
    words = f"The adjusted estimate allows for the stopping rule. {found.description}"
    if shown.plan.procedure == "combination":
        words = found.description
    return [words, *_results(shown.names.table(found.table()), "")]


def _final(trial: Trial, shown: Shown, only_advised: bool) -> list[Part]:
    if not trial.ended:
        return []
    parts = _estimates(trial.final_estimates, shown)
    if parts and only_advised:
        return ["These are final only if the committee takes the plan's advice to stop.", *parts]
    return parts


def _outlook(trial: Trial, shown: Shown) -> list[Part]:
    plan = trial.plan
    planned = knows_looks_ahead(plan, len(trial.looks))
    try:
        table = shown.names.table(trial.conditional_power(looks="planned" if planned else "next"))
    except SeqmixedError as error:
        return [f"Not available. {error}"] if trial.looks and not trial.ended else []
    when = "at one of the planned looks, if" if planned else "if the next look is the last and"
    words = (
        f"The probability of rejecting each undecided contrast {when} the "
        "true effect is the one observed so far. The final boundary is on the z scale."
    )
    if plan.effect is not None:
        words += " The design power is the same at the design's effect."
    if trial.ended:
        words += " It assumes that the trial goes on despite futility."
    return [words, grid(table)]


def _overruns(trial: Trial, shown: Shown) -> list[Part]:
    parts: list[Part] = []
    for k, (look, late) in enumerate(zip(shown.overruns, trial.overruns, strict=True), 1):
        table = brief(look.results).drop(columns=["decision", "futility_bound"], errors="ignore")
        parts += _results(table, f"Overrun {k}, in place of look {look.number}.")
        parts += _estimates(
            partial(final_estimates, trial.current_plan, (*trial.looks[:-1], late)), shown
        )
    words = "These analyses add the data that came after the trial had ended. The decision stands."
    return [words, *parts] if parts else []


def _in_parts(names: Sequence[str], most: int) -> list[list[str]]:
    pieces = np.array_split(np.arange(len(names)), -(-len(names) // max(most, 1)))
    return [[names[h] for h in piece] for piece in pieces]


def _plots(shown: Shown) -> list[Part]:
    if not shown.looks or shown.family is None:
        return []
    plan, names, parts = shown.plan, shown.family.names, list[Part]()
    table = pd.concat([look.results for look in shown.looks], ignore_index=True)
    for some in _in_parts(names, MOST_SERIES):
        words = "Each statistic stands in line with the boundary that it was tested against."
        parts.append(picture(partial(trial_plots.boundaries, plan, table, contrasts=some), words))
    lines = max(len(shown.looks), 1 + max(map(len, names)) // 26) + 1
    for some in _in_parts(names, _ROWS_DOWN // lines) if plan.has_intervals else []:
        sides = "over both sides" if plan.sides == 2 else "on each side"
        words = f"The intervals allow for every look and contrast, at the plan's alpha {sides}."
        parts.append(picture(partial(trial_plots.intervals, plan, table, contrasts=some), words))
    words = "The type I error used so far. A final look spends all that is left."
    return [*parts, picture(partial(trial_plots.spending, plan, table), words)]


def _diagnostics(shown: Shown, fit: Fit | None, source: str) -> list[Part]:
    if not shown.looks or shown.plan.model is None:
        return []
    if fit is None:
        return ["The diagnostics need the last look's export, because a record holds no outcomes."]
    parts: list[Part] = [f"For the fit to the data of {source}."]
    for kind, words in _DIAGNOSTICS.items():
        with suppress(SeqmixedError):  # the model lacks time or random effects
            parts.append(picture(partial(FIT_PLOTS[kind], fit, names=shown.names), words))
    return parts


def _notes(shown: Shown) -> list[Part]:
    notes: list[Part] = [Notes(n, look.notes) for n, look in shown.analyses().items() if look.notes]
    if shown.looks and not notes:
        return ["There are no notes on the data or the fits."]
    return notes


def _record(trial: Trial, shown: Shown) -> list[Part]:
    analyses = shown.analyses()
    chain: dict[str, Look | Amendment] = {}
    for part in in_order(shown.looks, trial.amendments):
        chain[f"{type(part).__name__} {part.number}"] = part
    chain |= analyses  # which adds the overruns
    made = ["", *(part.made[:16].replace("T", " ") for part in chain.values())]
    sums = {"record up to": ["Plan", *chain], "made (UTC)": made, "SHA-256": trial.checksums()}
    parts: list[Part] = [grid(Table(sums), "Checksums of the record, for the minutes.")]
    data = {name: look.fingerprint for name, look in analyses.items() if look.fingerprint}
    if data:
        table = Table({"data of": list(data), "SHA-256": list(data.values())})
        parts.append(grid(table, "Fingerprints of the data analysed."))
    used: dict[str, list[str]] = {}
    for name, look in analyses.items():
        used.setdefault(_versions(look.versions), []).append(name)
    parts += [f"{listing(names, 100)}: made with {text}." for text, names in used.items()]
    return [*parts, software()]
