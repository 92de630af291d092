"""An unstructured fit with Kenward-Roger inference, beside nlme's gls without it."""

import tempfile
import time
import timeit

from marginal_cuts import repeated
from measure import in_process, in_r, one_core, versus

from seqmixed import Model

FORMULA = "y ~ base + arm * C(week)"
GLS = """d <- read.csv("{file}"); d$cell <- factor(d$week)
    min(replicate({repeats}, system.time(nlme::gls(y ~ base + arm * cell, d,
        nlme::corSymm(form = ~ week | id), nlme::varIdent(form = ~ 1 | cell)))[["user.self"]]))"""


def trial(subjects, visits):
    return repeated(subjects, range(1, visits + 1), 1, completers=0.8, missed=0.1)


def against_gls(folder, subjects, visits, repeats):
    data, file = trial(subjects, visits), f"{folder}/data.csv"
    model = Model(FORMULA, "arm", "week", "id", covariance="unstructured", compare_at=visits)
    data.to_csv(file)
    own = min(timeit.repeat(lambda: model.fit(data), timer=time.process_time, number=1, repeat=20))
    task = f"unstructured fit, {subjects:,} subjects, {visits} visits"
    return versus(task, own, "gls", in_r(GLS.format(file=file, repeats=repeats)))


def growth(folder, subjects, irregular):
    data, settings = trial(subjects, 10), "'unstructured', compare_at=10"
    formula, kind = FORMULA, "unstructured"
    if irregular:
        data["week"] = data.week + data.y % 0.5
        formula, settings, kind = "y ~ base + arm * week", "'exponential'", "irregular exponential"
    data.to_pickle(f"{folder}/data.pkl")
    setup = (
        f"import pandas; data = pandas.read_pickle('{folder}/data.pkl')\n"
        f"model = seqmixed.Model('{formula}', 'arm', 'week', 'id', covariance={settings})"
    )
    seconds, peak = in_process(setup, "model.fit(data)")
    task = f"first {kind} fit in a process, {subjects:,} subjects, 10 visits"
    return {"task": task, "seconds": seconds, "note": f"peak {peak:.0f} MB"}


@one_core()
def run():
    with tempfile.TemporaryDirectory() as folder:
        yield against_gls(folder, 200, 4, 5)
        yield against_gls(folder, 1000, 10, 1)
        for irregular in (False, True):
            for subjects in (1000, 3000, 10_000):
                yield growth(folder, subjects, irregular)
