"""Random plans, each with a small trial to apply it to.

To cover a new feature, add a line here: a model to `SOURCES`, a plain choice to `CHOICES`, or a
function to `OPTIONS` for arguments that depend on others. Every oracle then meets it in combination
with all the rest. Nothing here needs to know what goes with what, since a combination that `Plan`
refuses is drawn again.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from seqmixed import Futility, Model, Plan, SeqmixedError, Trial

SUBJECTS = 12  # in each arm at the end
VISITS = [0.0, 1.0, 2.0]


@dataclass(frozen=True)
class Source:
    """A model, and the same model with other parameters. Without a formula, outside estimates."""

    formula: str | None = None
    reparametrised: str | None = None
    arguments: dict = field(default_factory=dict)

    @property
    def repeated(self):
        return "time" in self.arguments

    @property
    def family(self):
        return self.arguments.get("family", "normal")

    def model(self, formula=None):
        if self.formula is None:
            return None
        return Model(formula or self.formula, arm="arm", subject="id", **self.arguments)


BY_ARM = {"random": "~ 0 + t", "variance": "by-arm"}
MMRM = {"time": "t", "covariance": ["unstructured", "ar1"], "compare_at": 2}
BINARY = {"time": "t", "family": "binomial", "covariance": "ar1", "compare_at": 2}

# Each with its share of the plans. Fits cost most of the time.
SOURCES = {
    "outside": (14, Source()),
    "means": (2, Source("y ~ arm", "y ~ 0 + arm")),
    "welch": (1, Source("y ~ arm", "y ~ C(arm, Sum)", {"variance": "by-arm"})),
    "ancova": (1, Source("y ~ arm + age", "y ~ 0 + arm + I((age - 50) / 10)")),
    "modifier": (1, Source("y ~ arm * age", "y ~ 0 + arm + arm:I(age - 50)")),
    "slopes": (2, Source("y ~ arm * t", "y ~ 0 + arm + arm:I(2 * t - 1)", {"time": "t"})),
    "slopes by arm": (1, Source("y ~ arm * t", "y ~ 0 + arm / t", {"time": "t"} | BY_ARM)),
    "mmrm": (2, Source("y ~ arm * C(t) + age", "y ~ 0 + arm:C(t) + I(age - 50)", MMRM)),
    "serial": (1, Source("y ~ arm * t", "y ~ 0 + arm / t", {"time": "t", "covariance": "ar1"})),
    "binary": (1, Source("y ~ arm * C(t)", "y ~ 0 + arm:C(t)", BINARY)),
    "counts": (1, Source("y ~ arm", "y ~ 0 + arm", {"family": "poisson", "exposure": "weeks"})),
}

# Arguments of Plan that are drawn independently. A value that repeats is drawn more often.
CHOICES = {
    "alpha": [0.025, 0.05, 0.1],
    "sides": [1, 2],
    "better": [None, "higher", "lower", "lower"],
    "procedure": ["stepdown", "stepdown", "stop", "conditional", "recycle", "directional"]
    + ["bonferroni"],
    "inference": ["kenward-roger"] * 3
    + ["normal"] * 2
    + ["multivariate-t", "satterthwaite", "robust", "robust"]
    + ["score"] * 4,
    "statistic": ["cumulative", "cumulative", "increment"],
    "allocation": [None] * 8 + ["pairwise", "best", "anscombe", "efficient", "efficient-twice"],
}


@dataclass(frozen=True)
class Case:
    """The arguments of a plan, and the looks and subjects of its trial."""

    seed: int
    source: Source
    arms: tuple
    entered: tuple  # subjects in each arm by each look
    settings: dict

    @property
    def fractions(self):
        return [count / SUBJECTS for count in self.entered]

    def plan(self, formula=None):
        return Plan(self.source.model(formula), control="c", arms=self.arms, **self.settings)

    def changed(self, **settings):
        return replace(self, settings=self.settings | settings)


def pick(rng, values):
    return values[rng.integers(len(values))]


def contrasts(rng, case):
    kinds = ["control"] * 5 + ["pairwise", "successive", "rest", "omnibus", ["a - c"], ["c - a"]]
    if len(case.arms) > 2:
        trend = {"trend": {"b": 2, "a": -1, "c": -1}, "low": {"a": 1, "c": -1}}
        kinds += ["pairwise", ["(a + b) / 2 - c"], ["a - c", "b - c", "b - a"], trend]
    return {"contrasts": pick(rng, kinds)}


def boundary(rng, case):
    alpha, looks = case.settings["alpha"], len(case.entered)
    if rng.random() < 0.25:
        shapes = ["pocock", "obf", "wang-tsiatis(0.25)", "peto", "whitehead"]
        shape = pick(rng, [*shapes, "scprt(0.02)", "consecutive(2)"])
        return {"shape": shape, "fractions": case.fractions, "calibrate": rng.random() < 0.2}
    listed = [list(np.linspace(first, alpha, looks)) for first in (0, alpha / 3)]
    names = ["obf", "obf-total", "pocock", "power(2)", "hsd(-2)", "remaining(1)"]
    planned = pick(rng, [None, case.fractions, list(np.linspace(0, 1, looks + 1)[1:])])
    return {"spending": pick(rng, names + listed), "fractions": planned}


def margin(rng, case):
    return {"margin": pick(rng, [0, 0.3])} if case.settings["sides"] == 1 else {}


def futility(rng, case):
    rules = [
        {"bounds": [0, 0.5]},
        {"bounds": [pick(rng, [-0.5, 1, 1.5, 2])]},
        {"beta": 0.2, "spending": pick(rng, ["obf", "pocock"])},
        {"conditional_power": pick(rng, [0.1, 0.5]), "effect": pick(rng, [None, 0.8, -0.8])},
    ]
    if rng.random() < 0.35:
        return {}
    return {"futility": Futility(**pick(rng, rules), binding=rng.random() < 0.4)}


def timing(rng, case):
    if case.source.formula is None:
        totals = [{}, {"timing": "information", "total": SUBJECTS / 2}]
        return pick(rng, [*totals, {"timing": "calendar", "total": 1}])
    design = {"subjects": SUBJECTS} | ({"visits": VISITS} if case.source.repeated else {})
    totals = [
        {"timing": kind, "total": design} for kind in ("observations", "information", "completers")
    ]
    rule = case.settings.get("futility")
    projects = "shape" in case.settings or (rule is not None and rule.conditional_power)
    # To project the information of slopes takes a design. Only a replay can do without.
    if not (case.source.repeated and projects):
        subjects = SUBJECTS * len(case.arms)
        totals += [{"timing": "subjects", "total": subjects}, {"timing": "calendar", "total": 1}]
    return pick(rng, totals)


def scaled_total(case, factor):
    """The plan's total at another size, for an amendment."""
    total = case.settings["total"]
    if isinstance(total, dict):
        return total | {"subjects": total["subjects"] * factor}
    return total * factor


def later_levels(rng, case):
    wanted = case.settings["procedure"] == "conditional" and rng.random() < 0.4
    return {"later_levels": [0.05, 0.04]} if wanted else {}


def subsets(rng, case):
    return {"subsets": [["a - c"]]} if rng.random() < 0.1 else {}


OPTIONS = [contrasts, boundary, margin, futility, timing, later_levels, subsets]


def draw(seed):
    """The first combination from this seed that `Plan` accepts."""
    rng = np.random.default_rng([seed, 0])
    shares, sources = zip(*SOURCES.values(), strict=True)
    source = sources[rng.choice(len(sources), p=np.divide(shares, sum(shares)))]
    arms = pick(rng, [("c", "a"), ("c", "a", "b"), ("a", "c", "b")])
    entered = pick(rng, [(5, 12), (8, 12), (4, 8, 12), (6, 9, 12)])
    while True:
        settings = {name: pick(rng, values) for name, values in CHOICES.items()}
        case = Case(seed, source, arms, entered, settings)
        for option in OPTIONS:
            case = case.changed(**option(rng, case))
        try:
            case.plan()
        except SeqmixedError:
            continue
        return with_rare_option(case)


def with_rare_option(case):
    """Options that so few combinations accept that they are tried on a finished plan instead."""
    rng = np.random.default_rng([case.seed, 4])
    combination = {"procedure": "combination", "fractions": case.fractions, "sides": 1}
    combination |= {"statistic": "cumulative", "allocation": None}
    harm = {"harm": 0.2, "harm_spending": pick(rng, [None, "obf", [0.1]])}
    changed = case.changed(**pick(rng, [combination, harm, {}]))
    try:
        changed.plan()
    except SeqmixedError:
        return case
    return changed


def subjects(case):
    """Every row of the trial. ``place`` is a subject's order of entry within its arm."""
    rng = np.random.default_rng([case.seed, 1])
    people = pd.DataFrame(
        {
            "arm": np.repeat(case.arms, SUBJECTS),
            "place": np.tile(np.arange(SUBJECTS), len(case.arms)),
            "id": np.arange(SUBJECTS * len(case.arms)),
        }
    )
    means = np.repeat(rng.choice([-0.9, 0, 0, 0.9], len(case.arms)), SUBJECTS)
    people["age"] = rng.normal(50, 8, len(people)).round(1)
    people["y"] = 2 + means + rng.normal(size=len(people))
    if not case.source.repeated:
        return as_family(case.source.family, people)
    people["level"] = rng.normal(size=len(people))
    rows = people.merge(pd.DataFrame({"t": VISITS}), how="cross")
    rows["y"] = rows.level + rows.y * rows.t + rng.normal(0, 0.3, len(rows))
    return as_family(case.source.family, rows)


def as_family(family, rows):
    """Normal outcomes made binary or counts. Each arm's first three subjects prevent separation."""
    if family == "normal":
        return rows
    rows = rows.assign(weeks=1 + rows.place % 2)
    y = (rows.weeks * np.exp(rows.y / 2)).round()
    if family == "binomial":
        y = (rows.y > 2 * rows.t).astype(float)
    return rows.assign(y=y.mask(rows.place < 3, (rows.place == 2).astype(float)))


def by_arm(rows):
    """Outside estimates: each arm's mean, whose outcomes have the known variance 1."""
    return {arm: (own.y.mean(), len(own) ** -0.5) for arm, own in rows.groupby("arm")}


def export(case, rows):
    """The rows in the form that the plan's looks take."""
    return by_arm(rows) if case.source.formula is None else rows


def timing_of(case, number):
    """What a look, counted from 0, must be told of its place in the trial."""
    options = {"final": True} if number == len(case.entered) - 1 else {}
    if case.settings.get("timing") == "calendar":
        return options | {"at": case.fractions[number]}
    return options if "total" in case.settings else options | {"fraction": case.fractions[number]}


def committee(rng, trial, closed):
    """Random decisions before a look: to overrule futility, close arms or leave contrasts out."""
    plan, chance = trial.plan, rng.random()
    if not trial.looks or plan.contrasts == "omnibus":
        return {}
    table, family = trial.looks[-1].table(), plan.family(plan.arms)
    reopenable = ~family.involving(np.isin(plan.arms, list(closed)))
    if plan.procedure == "combination":  # a contrast cannot miss a stage
        reopenable &= table.tested
    harmful = (table.decision == "not rejected") & table.get("harm", False)
    futile = list(table.contrast[((table.decision == "futile") | harmful) & reopenable])
    rejection_ends = plan.procedure in ("stop", "directional") and "reject" in set(table.decision)
    can_overrule = not (plan.binding or rejection_ends or trial.looks[-1].final)
    if futile and can_overrule and chance < 0.6:
        return {"overrule": futile[:1]}
    if chance > 0.85:
        return {"close": pick(rng, [["a"], ["a"], ["a"], ["c"], list(plan.arms)])}
    return {"test": [pick(rng, family.names)]} if chance > 0.75 else {}


def run(case):
    """The trial, and each look's rows and options. A closed arm takes no more subjects."""
    rng, rows = np.random.default_rng([case.seed, 2]), subjects(case)
    trial, steps, withdrawn = Trial(case.plan()), [], set()
    family = trial.plan.family(case.arms)
    entered = dict.fromkeys(case.arms, 0)
    for number, count in enumerate(case.entered):
        options = timing_of(case, number) | committee(rng, trial, withdrawn)
        if trial.ended and "overrule" not in options:
            break
        withdrawn |= set(options.get("close", ()))
        closed = withdrawn | decided_arms(trial, family, options.get("overrule", ()))
        entered |= {arm: count for arm in case.arms if arm not in closed}
        so_far = rows[rows.place < rows.arm.map(entered)]
        if steps and len(so_far) == len(steps[-1][0]):
            options["final"] = True  # the same export can only end the trial
        trial.look(export(case, so_far), **options)
        steps.append((so_far, options))
    return trial, steps


def decided_arms(trial, family, overruled):
    """The arms whose one comparison, with the control, has been decided."""
    if not trial.looks or family.treated is None:
        return set()
    table = trial.looks[-1].table()
    decided = (table.decision != "continue") & ~table.contrast.isin(overruled)
    return {family.arms[arm] for arm in family.treated[decided]}
