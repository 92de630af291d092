"""Estimates that allow for the stopping rule, once a trial has ended."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from seqmixed.boundary.integral import JointNormal, correlation_of
from seqmixed.boundary.recursion import exit_probabilities
from seqmixed.boundary.schedule import complete_schedule
from seqmixed.boundary.tails import t_of_z, z_of_t
from seqmixed.model.families import ratios
from seqmixed.monitor import repeated_p
from seqmixed.monitor.alpha_spent import check_can_spend
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import one_more_look
from seqmixed.monitor.look import Look, resume
from seqmixed.monitor.normal_paths import Restrictions, draw_paths, follow
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.request import LookRequest
from seqmixed.monitor.rules import Monitor
from seqmixed.result import Array, Block, Result, Table

_REPEATED = (
    " The intervals are the repeated ones, which hold together. Compare the repeated p value with "
    "alpha itself."
)
_PATHS = 2**14
_FAR_TAIL = 10.0  # a normal deviate beyond which a t quantile would soon overflow


@dataclass(frozen=True, repr=False, eq=False)
class FinalEstimates(Result):
    """What `Trial.final_estimates` and `Trial.overrun` return.

    The table has the ordinary ``estimate`` and the ``adjusted`` one. For one contrast that is
    median-unbiased, with a stage-wise interval (``lower``, ``upper``) and ``p_value``. For several
    it is the estimate less its bootstrap ``bias``, with simultaneous limits and ``p_repeated``. An
    omnibus test has only its ``p_value``.
    """

    results: Table
    description: str

    def table(self) -> Table:
        return self.results.copy()

    def _blocks(self) -> list[Block]:
        return [self.description, self.results]


def final_estimates(plan: Plan, looks: Sequence[Look], preface: str = "") -> FinalEstimates:
    """Inference from a trial that stopped at the last of ``looks``."""
    monitor = resume(plan, looks[0].arms, looks)
    estimable = was_estimable(looks[-1])
    if not estimable.any():
        table = looks[-1].results.loc[estimable, ["contrast", "estimate"]]
        words = "The last look's data can estimate no contrast."
    elif monitor.family.omnibus:
        table = looks[-1].results[["contrast", "df", "statistic", "p_value"]]
        words = "An omnibus test has no single estimate. Its p-value is the stage-wise one."
    elif monitor.combination is not None:
        table, words = _combined(plan, looks)
    elif len(monitor.family.names) == 1 and plan.statistic == "cumulative" and plan.run == 1:
        table, words = _stage_wise(monitor, looks)
    else:
        table, words = _bootstrap(monitor, looks)
        table = _with_repeated(table, plan, looks)[estimable].reset_index(drop=True)
        words += _REPEATED
    if plan.model is not None and plan.model.ratio and "adjusted" in table:
        limits = [table.get(name, table["adjusted"] * np.nan) for name in ("lower", "upper")]
        table = table.assign(**ratios(table["adjusted"], *limits)).dropna(axis=1, how="all")
        words += f" The ratio is the adjusted {plan.model.ratio}."
    return FinalEstimates(table, preface + words)


def _with_repeated(table: Table, plan: Plan, looks: Sequence[Look]) -> Table:
    """Add each contrast's simultaneous interval at its ``look``, and its last repeated p-value."""
    contrasts, at = np.arange(len(table)), table["look"].to_numpy() - 1
    columns = {
        name: np.array([look.results[name] for look in looks])[at, contrasts]
        for name in ("lower", "upper")
    }
    columns[repeated_p.COLUMN] = repeated_p.of_looks(plan, looks)[_last_tested(looks), contrasts]
    return table.assign(**columns).dropna(axis=1, how="all")


def _last_tested(looks: Sequence[Look]) -> Array:
    """By contrast, the last look that tested it, from 0; or the last of all, if none did."""
    tested = np.array([look.results["tested"] for look in looks])
    return np.asarray(len(looks) - 1 - tested[::-1].argmax(axis=0))


def _combined(plan: Plan, looks: Sequence[Look]) -> tuple[Table, str]:
    """Estimates that weight the stages as the combination test does."""
    rows = []
    for contrast, at in enumerate(_last_tested(looks)):
        combination = resume(plan, looks[0].arms, looks[: at + 1]).combination
        assert combination is not None
        row = looks[at].results.iloc[contrast]
        known = {"contrast": row["contrast"], "look": at + 1, "estimate": row["estimate"]}
        rows.append(known | {"adjusted": combination.limit(contrast, 0.0, 1, alone=True)})
    words = (
        "The adjusted estimate weights the stages as the test does. That allows for a change of "
        "size, but not for the choice of an arm or for stopping early."
    )
    table = _with_repeated(Table(rows), plan, looks)
    return table.dropna(subset="adjusted").reset_index(drop=True), words + _REPEATED


def was_estimable(look: Look) -> Array:
    """By contrast, whether the look's data could estimate it."""
    return look.results["statistic"].notna().to_numpy()


def _stage_wise(monitor: Monitor, looks: Sequence[Look]) -> tuple[Table, str]:
    """Order outcomes by the look at which they stop, then by the statistic (Tsiatis, Rosner and
    Mehta 1984). Non-binding futility bounds are ignored."""
    plan, history, row = monitor.plan, monitor.thresholds.history, looks[-1].results.iloc[0]
    sign = plan.sign if plan.sides == 1 else 1
    used = [look.results.iloc[0] for look in looks[:-1]]
    upper = np.array(
        [
            z_of_t(sign * r["boundary"], r["df"]) if np.isfinite(r["boundary"]) else np.inf
            for r in used
        ]
    )
    lower = -upper if plan.sides == 2 else np.array([inputs.lower[0] for inputs in history[:-1]])
    variance = monitor.family.variances_by_look(history[-1].joint)[0, :, 0]
    information = np.maximum.accumulate(1 / variance)
    z = float(z_of_t(sign * row["statistic"], row["df"]))

    dependent = None
    if not plan.independent_increments and len(looks) > 1:
        weights, information = monitor.family.weights[0], 1 / variance
        # Axes: t the one trial, j and k looks, a and b arms.
        cov = np.einsum("a,tjakb,b->tjk", weights, history[-1].joint, weights)
        dependent = JointNormal(correlation_of(cov), np.arange(len(looks)), sides=1)

    def beyond(mean: float) -> tuple[float, float]:
        """The probabilities of a less and of a more extreme outcome."""
        means = mean * np.sqrt(information / information[-1])
        if dependent is not None:
            above = dependent.exits(np.append(upper, z)[None], lower[None], means).sum()
            return 1 - above, above
        below, above = exit_probabilities(
            information, np.append(lower, z), np.append(upper, z), means
        )
        return below.sum(), above.sum()

    # An early look weighs in only at a mean that is large even at its own information.
    reach = 40 * np.sqrt(information[-1] / information[0])

    def effect(probability: float) -> float:
        """The true contrast at which a more extreme outcome has this probability."""
        mean = brentq(
            lambda m: beyond(m)[1] - probability, min(z, 0) - reach, max(z, 0) + reach, xtol=1e-10
        )
        return float(row["estimate"] - sign * row["se"] * _on_t_scale(z - mean, row["df"]))

    tail = plan.alpha / plan.sides
    low, high = sorted([effect(tail), effect(1 - tail)])
    p_value = beyond(0)[1] if plan.sides == 1 else min(2 * min(beyond(0)), 1.0)
    table = {"contrast": row["contrast"], "estimate": row["estimate"], "adjusted": effect(0.5)}
    words = (
        f"Stage-wise inference at look {len(looks)}: the median-unbiased estimate, the "
        f"{100 * (1 - 2 * tail):g}% interval and the {'one' if plan.sides == 1 else 'two'}-sided "
        "p-value."
    )
    if plan.inference == "score":
        words += (
            " The p-value is the score test's and the interval uses the standard error, so the two "
            "can disagree in a close case."
        )
    return Table([table | {"lower": low, "upper": high, "p_value": p_value}]), words


def _on_t_scale(deviate: float, df: float) -> float:
    """The t value with the deviate's tail probability, and in proportion far out in the tail."""
    if abs(deviate) <= _FAR_TAIL:
        return float(t_of_z(deviate, df))
    return float(deviate * t_of_z(_FAR_TAIL, df) / _FAR_TAIL)


def _bootstrap(monitor: Monitor, looks: Sequence[Look]) -> tuple[Table, str]:
    """Rerun the plan on normal paths about the estimates (Pinheiro and DeMets 1997)."""
    plan, family, last = monitor.plan, monitor.family, looks[-1]
    check_can_spend(plan)
    joint, fractions = monitor.thresholds.history[-1].joint, [look.fraction for look in looks]
    words = "The bias is that of the whole plan, rerun on normal draws about the estimates."
    if not last.final:
        fractions, joint, assumed = _to_the_end(plan, last, fractions, joint)
        words += assumed
    decisions = monitor.decisions
    decided = np.minimum(
        np.minimum(decisions.rejected_at, decisions.given_up_at)[0], len(looks) - 1
    )
    estimate = np.array([looks[k].results["estimate"][h] for h, k in enumerate(decided)])
    means = np.tile(last.effects, (joint.shape[1], 1))
    paths = draw_paths(means, joint, _PATHS)
    restrictions = [_restrictions(family, look) for look in looks]
    outcomes = follow(plan, family, paths, joint, fractions, restrictions)
    errors = np.nan_to_num(outcomes.estimate - family.weights @ last.effects)
    bias = errors.mean(axis=0)
    columns = {"contrast": family.names, "look": decided + 1, "estimate": estimate}
    # Sobol points do better than independent ones, so this error is on the safe side.
    spread = {"bias": bias, "mc_error": errors.std(axis=0) / np.sqrt(_PATHS)}
    return Table(columns | {"adjusted": estimate - bias} | spread), words


def _restrictions(family: Family, look: Look) -> Restrictions:
    request = LookRequest.from_options(look.options)
    tested = family.select(family.names if request.test is None else request.test)
    return Restrictions(family.select_arms(request.close), tested, was_estimable(look))


def _to_the_end(
    plan: Plan, last: Look, fractions: list[float], joint: Array
) -> tuple[list[float], Array, str]:
    """Add the looks that a trial which went on would have had, and say what that assumes."""
    planned, assumed = np.array(plan.fractions or []), ""
    if len(planned) <= last.number:
        planned = np.arange(1.0, last.number + 2)
        assumed += " A trial that goes on has one more look, at the end."
    if not plan.independent_increments:
        assumed += " The looks not made are taken to add independent increments."
    reached = last.memory["information"]
    if reached is None:
        reached = last.fraction
        assumed += " Information is taken to grow in step with the fraction."
    reached = last.memory.get("reached", reached)  # an overrun has come further than its fraction
    information = complete_schedule(np.full(last.number, min(np.mean(reached), 0.999)), planned)
    for before, after in itertools.pairwise(information[last.number - 1 :]):
        joint = one_more_look(joint, np.full(1, before / after))
    return complete_schedule(np.array(fractions), planned).tolist(), joint, assumed
