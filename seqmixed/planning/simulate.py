"""Operating characteristics by patient-level simulation."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

from seqmixed.errors import SeqmixedError, check_count, check_flag, check_seed
from seqmixed.monitor.allocation import Allocation, AllocationRule
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.wording import describe_plan
from seqmixed.notes import Note, is_warning
from seqmixed.planning.batch import Batch, Simulator
from seqmixed.planning.cautions import failure_notes, planning_notes
from seqmixed.planning.looks import Looks
from seqmixed.planning.measures import FALLBACK, Sums
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.planning.resizing import Resize
from seqmixed.planning.scenario import Scenario
from seqmixed.planning.wording import describe_scenario, numbers
from seqmixed.result import Block, Result, Table, count, note_blocks, simulated_table

_ROWS = 1_500_000  # rows of data in one batch of trials
_ROWS_BY_VISIT = 500_000  # a mean for each visit takes more columns


@dataclass(frozen=True)
class Job:
    """All that a worker needs. The batches depend on nothing else, so neither does the result.

    Jobs compare by ``token``, which a worker's copies of one job share.
    """

    plan: Plan = field(compare=False)
    scenario: Scenario = field(compare=False)
    looks: tuple[float, ...]
    trials: int
    seed: int
    known_variances: bool
    keep: int | None
    resize: Resize | None = None
    token: uuid.UUID = field(default_factory=uuid.uuid4)

    @property
    def simulator(self) -> Simulator:
        """Built once in each worker."""
        return _simulator(self)

    @property
    def batch_size(self) -> int:
        """Trials in a batch. It depends on the scenario alone, so plans share their draws."""
        subjects = self.simulator.subjects
        rows = _ROWS_BY_VISIT if self.scenario.by_visit else _ROWS
        return int(np.clip(rows // (len(subjects.arm) * len(subjects.truth.visits)), 1, 1000))

    def batch(self, number: int) -> Batch:
        """The trials of one batch."""
        seed = np.random.SeedSequence(self.seed, spawn_key=(number,))
        return self.simulator.run(
            seed, min(self.batch_size, self.trials - number * self.batch_size)
        )

    def sums(self, number: int) -> Sums:
        """The sums of one batch."""
        return Sums.of(self.simulator, self.batch(number))


@lru_cache(maxsize=1)
def _simulator(job: Job) -> Simulator:
    planned_trial = PlannedTrial(job.plan, job.scenario, job.looks)
    return Simulator(planned_trial, job.known_variances, job.keep, job.resize)


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """What `simulate` returns. The table has every measure with its Monte Carlo error.

    Attributes
    ----------
    measures
        ``{name: (value, Monte Carlo error)}``, over the trials whose fits all succeeded.
    trials, failed
        The trials run, and those among them in which a fit failed.
    plan, scenario, looks, seed
        What was run. The plan has its total filled in, and the looks are times.
    effects
        By arm, the true value of the model's estimand.
    notes
        What was assumed, and warnings about the design.

    Examples
    --------
    >>> from seqmixed import Model
    >>> plan = Plan(Model("y ~ arm", arm="arm"), control="a")
    >>> run = simulate(plan, Scenario(means={"a": 0, "b": 1}), [1], trials=100, seed=1)
    >>> run.failed, run.measures["subjects"]
    (0, (100.0, 0.0))
    """

    measures: dict[str, tuple[float, float]]
    trials: int
    failed: int
    plan: Plan
    scenario: Scenario
    looks: tuple[float, ...]
    seed: int
    notes: tuple[Note, ...]
    effects: pd.Series = field(kw_only=True)
    _job: Job = field(kw_only=True)

    @property
    def fallbacks(self) -> int:
        """The number of trials, among those that did not fail, that used a fallback covariance."""
        share, _ = self.measures.get(FALLBACK, (0.0, 0.0))
        return round(share * (self.trials - self.failed))

    @property
    def power(self) -> float:
        """The share of trials with any rejection."""
        return self.measures["power"][0]

    @property
    def family_wise_error(self) -> float:
        """The share of trials that rejected a true hypothesis."""
        return self.measures["family-wise error"][0]

    def table(self) -> Table:
        return simulated_table(self.measures)

    def data(self, trial: int) -> pd.DataFrame:
        """The rows of one of the trials.

        Parameters
        ----------
        trial
            Its number, from 0.

        Returns
        -------
        pandas.DataFrame
            As from `Scenario.generate`, with each closed arm cut off where it closed. `replay`
            with this simulation's plan and looks, and ``by="date"``, decides as it did.

        Examples
        --------
        >>> from seqmixed import Model
        >>> plan = Plan(Model("y ~ arm", arm="arm"), control="a")
        >>> simulate(plan, Scenario(means={"a": 0, "b": 1}), [1], trials=10).data(3).shape
        (100, 5)
        """
        job = self._job
        number, row = divmod(check_count("trial", trial, 0, self.trials - 1), job.batch_size)
        return job.simulator.frame(job.batch(number), row)

    def _blocks(self) -> list[Block]:
        job, looks = self._job, numbers(self.looks)
        run = f"{count(self.trials, 'simulated trial')} with seed {self.seed} and looks at {looks}"
        run += ", with known variances" if job.known_variances else ", refitted at every look"
        if job.keep:
            run += f", keeping the best {count(job.keep, 'treatment')} after look 1"
        if job.resize:
            run += f", {job.resize}"
        fits = "No fit failed."
        if self.failed:
            fits = f"A fit failed in {count(self.failed, 'trial')}, left out below."
            if self.plan.model is not None and self.plan.model.family != "normal":
                fits += " The usual cause is separation at the first look."
        if FALLBACK in self.measures:
            fits += f" A fallback covariance was used in {count(self.fallbacks, 'trial')}."
        return [
            describe_plan(self.plan, self.plan.family(self.plan.arms or self.scenario.arms)),
            f"Scenario: {describe_scenario(self.scenario)}.",
            f"{run}. {fits}",
            self.table(),
            *note_blocks(self.notes),
        ]


def simulate(
    plan: Plan,
    scenario: Scenario,
    looks: Looks,
    trials: int = 10_000,
    seed: int | None = None,
    n_jobs: int = 1,
    *,
    known_variances: bool = False,
    allocation: Allocation | AllocationRule | None = None,
    keep: int | None = None,
    resize: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Draw patient-level data, refit by REML at every look, and decide as a `Trial` does.

    A closed arm's subjects are no longer measured. The model need not be the scenario's truth. A
    trial in which a look cannot be fitted, or cannot estimate every arm's effect, is counted as
    failed.

    Parameters
    ----------
    plan, scenario
        A plan without a ``total`` takes it from the scenario at the last look. One without a
        model is given the usual one for the scenario, with known variances.
    looks
        As in `design`. Looks by information or completers are made at their expected times.
    trials, seed
        One seed gives one result, on any number of workers.
    n_jobs
        Workers, through joblib; -1 for all. Inside ``joblib.parallel_config(backend="dask")``
        they are a cluster's.
    known_variances
        Use the scenario's variances instead of estimating them.
    allocation
        An `Allocation` in place of the plan's, or the name of its rule: ``"pairwise"``, ``"best"``,
        ``"anscombe"``, ``"efficient"``, ``"efficient-twice"`` or ``"efficient-fixed-control"``.
    keep
        After the first look, close all but this many of the best treatments.
    resize
        A rule for the size, with the keys ``power``, ``least``, ``most`` and ``effect`` of
        `Trial.next_stage`, applied after each interim look. With ``"blinded": True`` they are those
        of `Trial.blinded_review`, applied at the first look. The looks keep their dates.
    progress
        Show a progress bar. By default it appears on long runs, in a terminal or notebook.

    Returns
    -------
    Simulation
        With the power, the error rate and other measures, each with its Monte Carlo error.

    Examples
    --------
    >>> from seqmixed import Model
    >>> plan = Plan(Model("y ~ arm", arm="arm"), control="a")
    >>> scenario = Scenario(means={"a": 0, "b": 1}, subjects=22)
    >>> round(simulate(plan, scenario, looks=[0.5, 1], seed=1).power, 1)
    0.9
    """
    if allocation is not None and isinstance(plan, Plan):
        plan = plan.replace(allocation=allocation)
    planned_trial = PlannedTrial(plan, scenario, looks)
    _check_can_adapt(planned_trial, keep)
    job = Job(
        planned_trial.stated_plan,
        planned_trial.scenario,
        tuple(planned_trial.looks.tolist()),
        check_count("trials", trials),
        check_seed(seed),
        check_flag("known_variances", known_variances) or plan.model is None,
        None if keep is None else check_count("keep", keep),
        None if resize is None else Resize.checked(resize, plan),
    )
    if check_count("n_jobs", n_jobs, -1024) == 0:
        raise SeqmixedError("n_jobs cannot be 0. Give the number of workers, or -1 for all.")
    sums = _run(job, int(n_jobs), progress)
    if not sums.trials:
        raise SeqmixedError("Every trial had a fit that failed. Add subjects, or look later.")
    failed = job.trials - sums.trials
    return Simulation(
        sums.measures(),
        job.trials,
        failed,
        job.plan,
        job.scenario,
        job.looks,
        job.seed,
        (*planning_notes(planned_trial), *failure_notes(failed, job.trials)),
        effects=pd.Series(planned_trial.effects, planned_trial.subjects.arms, name="effect"),
        _job=job,
    )


def _check_can_adapt(planned_trial: PlannedTrial, keep: int | None) -> None:
    if keep is not None and planned_trial.family.treated is None:
        raise SeqmixedError("keep selects among treatments that are each compared with a control.")
    later_entry = (planned_trial.subjects.entry >= planned_trial.looks[0]).any()
    if planned_trial.plan.allocation and planned_trial.scenario.repeated and not later_entry:
        raise SeqmixedError(
            "Nobody enters after the first look, so the allocation rule has nothing to split. "
            "Give the scenario an entry, such as {0: 20, 2: 50, 5: 50}."
        )


def _run(job: Job, n_jobs: int, progress: bool | None) -> Sums:
    starts = range(0, job.trials, job.batch_size)
    tasks = (joblib.delayed(job.sums)(number) for number in range(len(starts)))
    hidden = None if progress is None else not progress
    delay, total = 0 if progress else 2, None
    with tqdm(total=job.trials, unit="trial", delay=delay, disable=hidden, leave=False) as bar:
        parts = joblib.Parallel(n_jobs, return_as="generator", batch_size=1)(tasks)
        for part, start in zip(parts, starts, strict=True):  # always added in the same order
            total = part if total is None else total + part
            bar.update(min(starts.step, job.trials - start))
    assert total is not None
    return total


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """What `compare` returns.

    Attributes
    ----------
    simulations
        ``{(plan name, scenario name): Simulation}``.
    """

    simulations: dict[tuple[str, str], Simulation]

    def table(self) -> Table:
        """A row for each plan and scenario. Each measure is followed by its Monte Carlo error."""
        rows = []
        for (plan, scenario), run in self.simulations.items():
            row: dict[str, Any] = {"plan": plan, "scenario": scenario, "failed": run.failed}
            for name, (value, error) in run.measures.items():
                row |= {name: value, f"{name} (mc_error)": error}
            rows.append(row)
        return Table(rows)

    def _blocks(self) -> list[Block]:
        first, table = next(iter(self.simulations.values())), self.table()
        shown = ["plan", "scenario", "power", "power (mc_error)", "family-wise error"]
        words = f"{count(first.trials, 'simulated trial')} each, all with seed {first.seed}."
        table = table[[*shown, "subjects", "observations", "failed"]]
        warnings = [
            Note(f"{note} ({plan}, {scenario})", note.kind, note.severity, note.masked)
            for (plan, scenario), run in self.simulations.items()
            for note in filter(is_warning, run.notes)
        ]
        return [words, table, *warnings]


def compare(
    plans: Plan | Mapping[str, Plan],
    scenarios: Scenario | Mapping[str, Scenario],
    looks: Looks,
    trials: int = 10_000,
    seed: int | None = None,
    **options: Any,
) -> Comparison:
    """Simulate every plan under every scenario, on the same random numbers.

    Parameters
    ----------
    plans, scenarios
        Each is one, a list, or ``{name: ...}``.
    looks
        As in `design`. Looks by ``"information"`` or ``"completers"`` fall at each pair's own
        expected times.
    trials, seed, **options
        As in `simulate`.

    Returns
    -------
    Comparison
        Its table has a row for each plan and scenario.

    Examples
    --------
    >>> from seqmixed import Model
    >>> plan = Plan(Model("y ~ arm", arm="arm"), control="a")
    >>> plans = {"obf": plan, "pocock": plan.replace(spending="pocock")}
    >>> found = compare(plans, Scenario(means={"a": 0, "b": 0.5}), [0.5, 1], trials=100, seed=1)
    >>> found.table()["plan"].tolist()
    ['obf', 'pocock']
    """
    seed = check_seed(seed)
    runs = {
        (plan_name, name): simulate(plan, scenario, looks, trials, seed, **options)
        for plan_name, plan in _named("plan", plans).items()
        for name, scenario in _named("scenario", scenarios).items()
    }
    if not runs:
        raise SeqmixedError("compare needs at least one plan and one scenario.")
    return Comparison(runs)


def _named(noun: str, items: Any) -> dict[str, Any]:
    if isinstance(items, Mapping):
        return {str(name): item for name, item in items.items()}
    listed = items if isinstance(items, list | tuple) else [items]
    return {f"{noun} {number}": item for number, item in enumerate(listed, 1)}
