"""The calls whose results release 0.1.0 saved in tests/data/release-0.1.0.

They use the public names of that release only, so they stand for users' programs.
"""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd

import seqmixed
from seqmixed import Allocation, Futility, Model, Plan, Scenario
from seqmixed.cli import build_parser

SAVED = Path(__file__).parents[1] / "data" / "release-0.1.0"
DESIGN = {"subjects": 12, "visits": [0, 1, 2, 3, 4, 5], "dropout": 0.1}
THIRDS = [1 / 3, 2 / 3, 1]


def rows(date=np.inf):
    """Three arms of 12 synthetic subjects, up to a calendar time."""
    data = pd.read_csv(SAVED / "rows.csv")
    return data[data.date <= date]


def model(formula="y ~ arm * time", **options):
    return Model(formula, "arm", "time", "subject", **options)


def plan(fitted=None, **options):
    defaults = {"control": "c", "spending": "pocock", "total": DESIGN}
    return Plan(fitted or model(), **(defaults | options))


def looks(*options, change=lambda data: data, dates=(4, 6, 9)):
    """Each look's export and options. The last look is final."""
    options = [*options, *[{}] * (len(dates) - len(options))]
    options[-1] = options[-1] | {"final": True}
    return [(change(rows(date)), own) for date, own in zip(dates, options, strict=True)]


def two_arms(data):
    return data[data.arm != "a"]


def last_visits(data):
    return data[data.time == 2]


def with_typo(data):
    """An age that is wrong in the first export only."""
    return data.assign(age=data.age.mask((data.subject == 1) & (data.date.max() <= 4), 999))


def one_contrast(**options):
    return plan(sides=1, alpha=0.025, **options), looks(change=two_arms)


def sound_trials():
    """``{name: (plan, looks)}``. After a trial's end, the next export is its overrun."""
    fewer = [(rows(4), {}), (rows(6).query("subject != 3"), {}), (rows(), {"final": True})]
    corrected = rows(6).assign(y=lambda d: d.y + (d.subject == 2))
    by_arm = [
        ({"c": (0, 1), "a": (4.5, 1), "b": (1, 1.1)}, {"fraction": 0.4}),
        ({"c": (0.1, 0.8), "a": (4.5, 1), "b": (1.2, 0.8)}, {"fraction": 0.7}),
        ({"c": (0, 0.6), "a": (4.5, 1), "b": (1.9, 0.6)}, {"final": True}),
    ]
    by_contrast = [
        ({"b - c": (1, 1, 40)}, {}),
        ({"b - c": (2.2, 0.7, 80)}, {}),
        ({"b - c": (2, 0.6, 110)}, {}),
    ]
    ancova = Model("y ~ arm + age", "arm", subject="subject", variance="by-arm")
    curved = model("y ~ arm * (time + I(time ** 2))", window=(0, 2))
    dated = [{"at": date} for date in ("2026-05-01", "2026-08-15", "2026-12-31")]
    calendar = {"timing": "calendar", "start": "2026-01-01", "total": "2026-12-31"}
    by_power = {"better": "higher", "futility": Futility(conditional_power=0.05, effect=0.5)}
    binding = Futility(beta=0.2, binding=True)
    return {
        "stepdown": (plan(), looks()),
        "covariates": (plan(model("y ~ arm * time + age * time + C(site) + sex")), looks()),
        "closed-arm": (plan(spending="power(8)"), looks({}, {"close": ["b"]})),
        "overrun": (plan(procedure="stop"), looks()),
        "changed-exports": (plan(), [fewer[0], (corrected.query("subject != 3"), {}), fewer[2]]),
        "conditional": (plan(procedure="conditional", total=216), looks()),
        "cerutti": (plan(procedure="conditional", later_levels=[0.05]), looks()),
        "recycle": (plan(procedure="recycle", inference="multivariate-t"), looks()),
        "pairwise": (plan(contrasts="pairwise", procedure="bonferroni"), looks()),
        "omnibus": (plan(contrasts="omnibus", spending=[1e-12, 0.01, 0.05]), looks()),
        "subsets": (plan(subsets=[["b - c"]]), looks({}, {"test": ["a - c"]})),
        "increment": (plan(statistic="increment", inference="normal"), looks()),
        "power-futility": (plan(timing="information", **by_power), looks()),
        "overruled": (
            plan(better="higher", spending="power(8)", futility=[2.5]),
            looks({}, {"overrule": ["b - c"]}),
        ),
        "calendar": (plan(curved, **calendar), looks(*dated)),
        "allocation": (plan(better="higher", allocation=Allocation("best", 0.1)), looks()),
        "ancova": (
            plan(ancova, timing="subjects", total=36),
            looks(change=last_visits, dates=(3.5, 5, 9)),
        ),
        "margin": one_contrast(margin=0.2, better="lower"),
        "binding": one_contrast(timing="information", fractions=THIRDS, futility=binding),
        "scprt": one_contrast(spending=None, shape="scprt(0.001)", fractions=THIRDS),
        "outside-arms": (Plan(control="c", spending="pocock"), by_arm),
        "outside-contrast": (Plan(control="c", timing="information", total=4), by_contrast),
    }


def faulty_trials():
    """Trials to which release 0.1.0 gave wrong numbers, or whose plans are now refused."""
    harm = Futility(conditional_power=1e-4, effect=-0.5)
    reversed_ = {"contrasts": ["c - a", "c - b"], "better": "higher", "procedure": "directional"}
    centred = "y ~ arm * (time + I((time - time.mean()) ** 2))"
    dependent = {"contrasts": "pairwise", "sides": 1, "margin": 0.1, "statistic": "increment"}
    return {
        "corrected-age": lambda: (plan(model("y ~ arm * time * age")), looks(change=with_typo)),
        "time-column": lambda: (plan(model("y ~ arm * (time + later)", window=(0, 2))), looks()),
        "bare-power": lambda: (plan(model("y ~ arm * (time + time ** 2)")), looks()),
        "column-mean": lambda: (plan(model(centred, window=(0, 2))), looks()),
        "harmful-effect": lambda: (plan(better="higher", futility=harm), looks()),
        "reversed": lambda: (plan(**reversed_), looks()),
        "margin-increment": lambda: (plan(**dependent), looks()),
        "small-total": lambda: (plan(total=36), looks()),
    }


def follow(trial, steps):
    """Make the looks that the trial lacks, and one overrun if it ends before the last."""
    for data, options in steps[len(trial.looks) :]:
        if trial.ended and "overrule" not in options:
            trial.overrun(data)
            break
        trial.look(data, **options)
    return trial


def derived(trial):
    """The tables that a trial gives besides its looks'."""
    calls = {
        "final_estimates": lambda: trial.final_estimates().table(),
        "conditional_power": trial.conditional_power,
        "allocate": lambda: trial.allocate(30).reset_index(),
    }
    found = {}
    for name, call in calls.items():
        try:
            found[name] = call()
        except seqmixed.SeqmixedError:
            continue
    return found


def cohorts():
    """Two independent cohorts of two arms."""
    data = two_arms(rows())
    return data[data.subject % 2 == 0], data[data.subject % 2 == 1]


def cohort_tests():
    """``{name: (a result after one cohort, the next cohort)}``."""
    first, second = cohorts()
    summary = {"estimate": 0.5, "se": 0.35, "df": 38, "sizes": (20, 20)}
    fitted = model("y ~ arm * time + np.log(age)")
    return {
        "rows": (seqmixed.cohort_test(first, model=fitted, control="c", stages=3), second),
        "summary": (
            seqmixed.cohort_test(summary, fractions=[0.4, 1], spending="pocock", margin=0.1),
            summary | {"estimate": 0.55, "se": 0.22},
        ),
    }


def planning():
    """``{name: a call that gives a table}``, for designs and seeded simulations."""
    slopes = {"c": 1, "a": 1.6, "b": 1.3}
    lines = Scenario(slopes, 14, range(6), [[1, 0.3], [0.3, 0.5]])
    ragged = lines.replace(entry=3, dropout=0.2, missed=0.1, covariates={"age": 0.5})
    means = Scenario(means={"c": 0, "a": 0.7}, subjects=20, scale={"c": 1, "a": 2})
    adjusted = plan(model("y ~ arm * time + age"), total=None, timing="information")
    welch = plan(Model("y ~ arm", "arm", variance="by-arm"), total=None)
    adaptive = plan(total=None, better="higher", allocation="best")
    waves = lines.replace(entry={0: 1, 2: 1})

    def simulated(*arguments, **options):
        return lambda: seqmixed.simulate(*arguments, trials=200, seed=7, **options).table()

    return {
        "design": lambda: seqmixed.design(plan(total=None), lines, [2, 5]).table(),
        "design-ragged": lambda: seqmixed.design(adjusted, ragged, [4, 8]).table(),
        "sample-size": lambda: seqmixed.sample_size(welch, means, [0.5, 1]).table(),
        "simulate": simulated(plan(total=None), lines, [2, 5]),
        "simulate-ragged": simulated(adjusted, ragged, [4, 8], keep=1),
        "simulate-known": simulated(plan(total=None), lines, [2, 5], known_variances=True),
        "simulate-means": simulated(welch, means, [0.5, 1]),
        "simulate-allocation": simulated(adaptive, waves, [2, 7]),
        "generate": lambda: ragged.generate(seed=3).head(20),
    }


def parameters(function):
    """Each argument's name, kind and default."""
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in inspect.signature(function).parameters.values()
    ]


def flags():
    """By command, each flag or positional argument with what it takes and its default."""
    (commands,) = (action for action in build_parser()._actions if action.dest == "command")
    return {
        name: {
            spelling: {"nargs": action.nargs, "default": action.default, "needed": action.required}
            for action in parser._actions
            for spelling in action.option_strings or [action.dest]
        }
        for name, parser in commands.choices.items()
    }
