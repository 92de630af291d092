"""A plan's error rate when the truth departs from its model."""

from dataclasses import dataclass

import numpy as np

from seqmixed.errors import SeqmixedError, check_count, check_seed, listing
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.wording import describe_plan
from seqmixed.notes import Note, remark, warning
from seqmixed.planning.departures import DEPARTURES, null_scenario
from seqmixed.planning.looks import Looks
from seqmixed.planning.planned_trial import PlannedTrial, check_plan_and_scenario
from seqmixed.planning.scenario import Scenario
from seqmixed.planning.simulate import Simulation, simulate
from seqmixed.planning.wording import describe_scenario, numbers
from seqmixed.result import Block, Result, Table, count, note_blocks

NONE = "none"
_OF_THE_COVARIANCE = ("unequal variances", "serial correlation", "growing variance")


@dataclass(frozen=True, repr=False, eq=False)
class Stress(Result):
    """What `stress` returns. The table has a row for each departure, starting with ``"none"``.

    - ``error``, ``mc_error``: the share of trials that rejected a true hypothesis, and its standard
      error.
    - ``against_alpha``: ``"above"`` or ``"below"`` if that share is more than two Monte Carlo
      errors from the plan's alpha, and otherwise ``"within"``. Those errors are taken at alpha, so
      they differ a little from ``mc_error``.
    - ``failed``: the trials left out because a fit failed.

    Attributes
    ----------
    simulations, changes
        By departure, its `Simulation`, and what it changes in words.
    left_out
        The departures that do not apply, each with the reason.
    scenario
        As it was given, before its effects were taken out.

    Examples
    --------
    >>> from seqmixed import Model
    >>> plan = Plan(Model("y ~ arm", arm="arm"), control="a")
    >>> found = stress(plan, Scenario(means={"a": 0, "b": 1}), [1], trials=100)
    >>> found.left_out["serial correlation"]
    'it needs at least 2 analysed visits.'
    """

    simulations: dict[str, Simulation]
    changes: dict[str, str]
    left_out: dict[str, str]
    scenario: Scenario

    @property
    def plan(self) -> Plan:
        """The plan, with its total filled in."""
        return self.simulations[NONE].plan

    @property
    def looks(self) -> tuple[float, ...]:
        """The looks as times."""
        return self.simulations[NONE].looks

    def table(self) -> Table:
        runs, alpha = self.simulations.values(), self.plan.alpha
        # Where every hypothesis is true, no rounding of the true effects may hide an error.
        family = self.plan.family(self.plan.arms or self.scenario.arms)
        all_true = not self.plan.margin or family.can_all_be_equal
        measure = "power" if all_true else "family-wise error"
        error, mc_error = np.array([run.measures[measure] for run in runs]).T
        failed = np.array([run.failed for run in runs])
        allowed = 2 * np.sqrt(alpha * (1 - alpha) / (self.simulations[NONE].trials - failed))
        outside = [error > alpha + allowed, error < alpha - allowed]
        return Table(
            {
                "departure": list(self.simulations),
                "error": error,
                "mc_error": mc_error,
                "against_alpha": np.select(outside, ["above", "below"], "within"),
                "failed": failed,
            }
        )

    @property
    def method(self) -> str:
        """What was simulated, in words."""
        run = self.simulations[NONE]
        null = "differ from the control's by the margin" if self.plan.margin else "are the same"
        return (
            f"The error rate in {count(run.trials, 'simulated trial')} for each departure, with "
            f"seed {run.seed} and looks at {numbers(run.looks)}. The arms' means {null} throughout."
        )

    @property
    def changes_in_words(self) -> str:
        """A sentence for each departure."""
        return " ".join(f"{name.capitalize()}: {words}." for name, words in self.changes.items())

    def _above(self) -> list[str]:
        table = self.table()
        return list(table["departure"][table["against_alpha"] == "above"])

    @property
    def verdict(self) -> str:
        """Which departures raise the error rate, in a sentence."""
        limit = f"alpha ({self.plan.alpha:g}) by more than two Monte Carlo errors"
        names = ["no departure" if name == NONE else name for name in self._above()]
        if not names:
            return f"In no case does the error rate exceed {limit}."
        return f"The error rate exceeds {limit} with: {listing(names, len(DEPARTURES) + 1)}."

    @property
    def notes(self) -> tuple[Note, ...]:
        """What was left out, and remedies for the departures that raise the error rate."""
        above, plan = self._above(), self.plan
        notes = [
            remark("left-out", f"{n.capitalize()} is left out: {w}")
            for n, w in self.left_out.items()
        ]
        remedies = []
        if not plan.robust and set(above) & set(_OF_THE_COVARIANCE):
            remedies.append(
                "a wrong covariance raises this plan's error rate. To hold it, plan with "
                "inference='robust'."
            )
        if (
            plan.model is not None
            and not plan.model.by_visit
            and "bend with unequal dropout" in above
        ):
            remedies.append(
                "no standard error mends a wrong mean. If the curves may bend, let the formula "
                "bend, or compare the arms at a visit with an MMRM."
            )
        if (
            plan.model is not None
            and plan.model.family != "normal"
            and "outcome-dependent dropout" in above
        ):
            remedies.append(
                "estimating equations need dropout that is unrelated to the outcomes. A working "
                "correlation near the true one lessens the bias."
            )
        if any(run.failed > 0.01 * run.trials for run in self.simulations.values()):
            text = "some error rates leave out over 1% of the trials, whose fits failed."
            if plan.model is not None and plan.model.family != "normal":
                text += " The usual cause is separation at the first look, so look later."
            remedies.append(text)
        if plan.futility is not None and not plan.binding:
            text = "The trials stop for futility, which keeps the error rate below alpha."
            notes.append(remark("futility-followed", text, masked=True))
        return (*notes, *(warning("stress", text, masked=True) for text in remedies))

    def _blocks(self) -> list[Block]:
        plan, null = self.plan, self.simulations[NONE].scenario
        return [
            describe_plan(plan, plan.family(plan.arms or null.arms)),
            f"Null scenario: {describe_scenario(null)}.",
            self.method,
            self.table(),
            self.changes_in_words,
            *note_blocks(self.notes),
            self.verdict,
        ]


def stress(
    plan: Plan,
    scenario: Scenario,
    looks: Looks,
    trials: int = 10_000,
    seed: int | None = 1,
    n_jobs: int = 1,
    *,
    progress: bool | None = None,
) -> Stress:
    """The plan's error rate under a standard set of departures from the scenario.

    They are unequal variances, serial correlation, variance that grows with time, skewness, a bend
    with unequal dropout, and dropout that depends on the outcome. Those that do not apply are left
    out, and the result says why.

    Parameters
    ----------
    plan
        It needs a model. One without a ``total`` takes it from the scenario.
    scenario
        Its effects are taken out: every arm gets the control's means or, in a plan with a margin,
        means that are worse by the margin.
    looks
        Times, or by ``"information"`` or ``"completers"``, as in `design`. Every departure has them
        at the times that the scenario gives.
    trials, seed, n_jobs, progress
        As in `simulate`, for each departure.

    Returns
    -------
    Stress
        With a row for each departure. `Design.report` takes it.

    Examples
    --------
    >>> from seqmixed import Model
    >>> plan = Plan(Model("y ~ arm", arm="arm"), control="a")
    >>> scenario = Scenario(means={"a": 0, "b": 1}, subjects={"a": 20, "b": 60})
    >>> table = stress(plan, scenario, looks=[0.5, 1], trials=2000).table()
    >>> table.set_index("departure").loc["unequal variances", "against_alpha"]
    'above'
    """
    check_plan_and_scenario(plan, scenario)
    if plan.model is None:
        raise SeqmixedError(
            "A stress test shows what a wrong model does, and this plan has none. Give it the "
            "model that its estimates will come from."
        )
    trials, seed = check_count("trials", trials), check_seed(seed)
    given = PlannedTrial(plan, scenario, looks)
    plan, times = given.stated_plan, given.looks.tolist()
    null = PlannedTrial(plan, null_scenario(given), times)

    def run(truth: Scenario) -> Simulation:
        return simulate(plan, truth, times, trials, seed, n_jobs, progress=progress)

    simulations, changes, left_out = {NONE: run(null.scenario)}, {}, {}
    for name, depart in DEPARTURES.items():
        try:
            departure = depart(null)
            simulations[name], changes[name] = run(departure.scenario), departure.words
        except SeqmixedError as reason:
            left_out[name] = str(reason)
    return Stress(simulations, changes, left_out, given.scenario)
