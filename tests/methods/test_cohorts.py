"""Sample size re-estimation for slopes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from seqmixed.errors import SeqmixedError
from seqmixed.methods.adaptive.cohort_draws import Growth
from seqmixed.methods.adaptive.cohorts import cohort_test
from seqmixed.methods.adaptive.simulation import simulate_cohorts
from seqmixed.model.model import Model

MODEL = Model("y ~ arm * week", arm="arm", time="week", subject="id")
TRUTH = {"visits": [0, 1, 2, 6], "cov_re": [[1, 0.2], [0.2, 0.5]], "scale": 2.0}
SUMMARY = {"estimate": 0.5, "se": 0.35, "df": 38, "sizes": (20, 20)}


def drawn(seed, subjects=10, dropout=0.0):
    growth = Growth.checked(0.4, **TRUTH, dropout=dropout)
    outcomes, seen = growth.draw(1, subjects, np.random.default_rng(seed))
    visit, person = np.nonzero(seen[0])
    rows = {"id": 100 * seed + person, "arm": np.where(person < subjects, "old", "new")}
    frame = pd.DataFrame(rows | {"week": growth.visits[visit], "y": outcomes[seen]})
    return frame, growth.fit(outcomes, seen)[:, 0]


def start(rows=None, **options):
    rows = drawn(1)[0] if rows is None else rows
    return cohort_test(rows, **({"model": MODEL, "control": "old", "stages": 3} | options))


def test_balanced_cohorts_combine_the_t_tests_of_subject_slopes():
    cohorts, z = [drawn(1)[0], drawn(2, 25)[0]], []
    for rows in cohorts:
        wide = rows.pivot(index="week", columns="id", values="y")
        control, arm = np.polyfit(wide.index, wide, 1)[0].reshape(2, -1)
        z.append(stats.norm.isf(stats.ttest_ind(arm + 0.1, control, alternative="greater").pvalue))
    result = start(cohorts[0], stages=None, fractions=[0.3, 1], margin=0.1).add(cohorts[1])
    table = result.table()
    assert table["statistic"][1] == pytest.approx(np.sqrt([0.3, 0.7]) @ z, abs=1e-5)
    assert table["subjects_arm"].tolist() == [10, 25]
    assert (result.decision == "reject") == (result.lower > -0.1)


def test_one_cohort_gives_the_t_interval():
    result = cohort_test(SUMMARY, stages=1)
    assert (result.lower, result.upper) == pytest.approx(stats.t.interval(0.95, 38, 0.5, 0.35))
    assert result.decision == "not rejected"


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_simulated_cohorts_are_fitted_as_real_ones(seed):
    rows, simulated = drawn(seed, dropout=0.25)
    real = start(rows).table().loc[0, ["stage_estimate", "stage_se", "df"]]
    np.testing.assert_allclose(real.astype(float), simulated, rtol=1e-4)


def test_next_size_gives_the_conditional_power():
    first = cohort_test(SUMMARY, stages=2)
    z, last = stats.norm.ppf(stats.t.cdf(0.5 / 0.35, 38)), first.design.boundary[1]
    for variance in (None, 0.4):
        size = first.next_size(power=0.8, effect=0.3, variance=variance)
        se = np.sqrt(2 * (variance or 0.35**2 * 10) / size.unrounded)
        assert stats.norm.sf(np.sqrt(2) * last - z - 0.3 / se) == pytest.approx(0.8)


def test_a_used_cohort_is_frozen():
    rows = drawn(1)[0]
    first = start(rows)
    rows["y"] *= -1
    second = pickle.loads(pickle.dumps(first)).add(drawn(2)[0], skip=True)
    pd.testing.assert_frame_equal(second.table()[:1], start().table())
    assert len(first.table()) == 1 and second.table()["fraction"][1] == 1


@pytest.mark.parametrize(("dropout", "seed"), [(0.0, 1), (0.2, 2)])
def test_level_and_coverage(dropout, seed):
    sizes = {"subjects": 8, "max_subjects": 24, "block": 8, "stages": 2, "shape": "pocock"}
    found = simulate_cohorts(0, **TRUTH, **sizes, dropout=dropout, trials=8000, seed=seed)
    assert len(np.unique(found.sizes)) > 4
    assert found.power == pytest.approx(0.025, abs=0.006)  # 3.5 standard errors
    assert found.measures["coverage"][0] == pytest.approx(0.95, abs=0.0085)


def simulate(**options):
    return simulate_cohorts(0, subjects=8, max_subjects=20, stages=2, **(TRUTH | options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: start().add(pd.concat([drawn(1)[0], drawn(2)[0]])), "of an earlier cohort"),
        (
            lambda: start().add(drawn(2)[0].replace({"id": {200: 100}}).astype({"id": float})),
            "'100'",
        ),
        (lambda: start().add(drawn(2)[0].replace({"arm": {"new": "other"}})), "same two arms"),
        (lambda: start(stages=1).add(SUMMARY), "ends at stage 1"),
        (lambda: start().add(SUMMARY, skip=True).add(SUMMARY), "ends at stage 2"),
        (lambda: start(model=Model("y ~ arm", arm="arm")), "with time and subject"),
        (lambda: start([drawn(1)[0]]), "must be a pandas DataFrame"),
        (lambda: start({"estimate": 1, "se": 1}), "estimate, se, df and sizes"),
        (lambda: start(SUMMARY | {"se": 0}), "se must be a number above 0"),
        (lambda: simulate(visits=[0, 1]), "visits must be at least 3"),
        (lambda: simulate(cov_re=[[1, 2], [2, 1]]), "correlation from -1 to 1"),
    ],
)
def test_errors(call, message):
    with pytest.raises(SeqmixedError, match=message):
        call()
