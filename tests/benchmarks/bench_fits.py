"""One REML fit with Kenward-Roger inference, beside plain MixedLM and lmer without it."""

import tempfile
import warnings

import statsmodels.formula.api as smf
from common import GROWTH, growth
from measure import best, in_process, in_r, one_core, versus


def trial(subjects):
    return growth([1, 1.4, 1.3], subjects // 3, missed=0.05).generate(1).astype({"arm": str})


def plain(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        smf.mixedlm("y ~ arm * time", data, groups="subject", re_formula="~ time").fit()


@one_core()
def run():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for subjects, repeats in ((150, 15), (3000, 3)):
            data, task = trial(subjects), f"fit, {subjects:,} subjects, 10 visits"
            data.to_csv(f"{folder}/data.csv")
            own = best(lambda data=data: GROWTH.fit(data), repeats)
            rows.append(
                versus(task, own, "MixedLM", best(lambda data=data: plain(data), repeats // 3))
            )
            lmer = f"""d <- read.csv("{folder}/data.csv")
                best(lmer(y ~ arm * time + (time | subject), d), {repeats})"""
            rows.append(versus(task, own, "lmer", in_r(lmer)))
        for subjects in (3000, 10_000, 30_000):
            trial(subjects).to_pickle(f"{folder}/data.pkl")
            setup = (
                f"import pandas; data = pandas.read_pickle('{folder}/data.pkl')\n"
                "model = seqmixed.Model('y ~ arm * time', 'arm', 'time', 'subject')"
            )
            seconds, peak = in_process(setup, "model.fit(data)")
            rows.append(
                {
                    "task": f"first fit in a process, {subjects:,} subjects",
                    "seconds": seconds,
                    "note": f"peak {peak:.0f} MB",
                }
            )
    return rows
