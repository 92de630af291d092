"""The closed inverse-normal test, repeated p-values, and conditional power."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from seqmixed import Futility, Model, Plan, SeqmixedError, Trial
from seqmixed.boundary.dunnett import dunnett_deviate, loadings

# From tests/oracles/rpact_multi_arm.R.
RPACT = json.loads((Path(__file__).parents[1] / "data" / "rpact-multi-arm.json").read_text())
PLAN = Plan(control="c", alpha=0.025, sides=1, procedure="combination", fractions=[0.5, 1])


def run(case, model=None, by_contrast=False, looks=None, **options):
    """One of rpact's trials, from cumulative estimates or from rows with exactly its means."""
    n, means = (np.array(case[name], float) for name in ("n", "means"))
    arms = [*"abde"[: n.shape[1] - 1], "c"]
    settings = {name: case[name] for name in ("fractions", "spending")}
    better = "higher" if case["higher"] else "lower"
    trial, exports = Trial(PLAN.replace(model=model, better=better, **settings, **options)), []
    for stage in range(looks or len(n)):
        sizes = np.nansum(n[: stage + 1], axis=0)
        mean = np.nansum((n * means)[: stage + 1], axis=0) / sizes
        data = {arm: (m, size**-0.5) for arm, m, size in zip(arms, mean, sizes, strict=True)}
        if by_contrast:
            data = {
                f"{arm} - c": (m - mean[-1], np.hypot(se, data["c"][1]))
                for arm, (m, se) in data.items()
                if arm != "c"
            }
        if model:
            counts = np.nan_to_num(n[: stage + 1]).astype(int).ravel()
            labels = np.repeat(arms * (stage + 1), counts)
            noise = np.concatenate([np.linspace(-1, 1, count) for count in counts])
            y = np.repeat(means[: stage + 1].ravel(), counts) + noise
            data = pd.DataFrame({"arm": labels, "y": y})
        exports.append(data)
        trial.look(data, close=[arm for arm, own in zip(arms, n[stage], strict=True) if own != own])
    return trial, exports


def by_contrast_and_look(table, name):
    return table.pivot(index="contrast", columns="look", values=name).to_numpy()


@pytest.mark.parametrize("case", RPACT["trials"])
def test_it_agrees_with_rpact(case):
    table = run(case)[0].table()
    tested = by_contrast_and_look(table, "tested")
    statistic = by_contrast_and_look(table, "statistic") * (1 if case["higher"] else -1)
    expected = np.array(case["statistic"], float)
    np.testing.assert_allclose(statistic[tested], expected[tested], atol=1e-4)
    rejected = by_contrast_and_look(table, "decision") == "reject"
    assert rejected.tolist() == case["rejected"]
    capped = np.minimum(by_contrast_and_look(table, "p_repeated"), 0.5)  # as rpact does
    np.testing.assert_allclose(
        capped[tested], np.array(case["p_repeated"], float)[tested], atol=1e-4
    )


@pytest.mark.parametrize(
    "source", [{}, {"by_contrast": True}, {"model": Model("y ~ arm", "arm", variance=1.0)}]
)
def test_rows_and_outside_estimates_give_one_answer_and_a_record(source, tmp_path):
    trial, exports = run(RPACT["trials"][0], **source)
    last = trial.looks[-1].table()
    assert last["statistic"][1:].tolist() == pytest.approx([2.00796, 2.30577], abs=1e-5)
    assert last["p_repeated"][1:].tolist() == pytest.approx([0.02275, 0.01067], abs=1e-5)
    assert last["decision"].tolist() == ["not rejected", "reject", "reject"]
    trial.save(tmp_path / "trial.json")
    loaded = Trial.load(tmp_path / "trial.json")
    assert loaded.verify(exports).verified
    final = loaded.final_estimates().table()
    assert final["look"].tolist() == [1, 2, 2]
    # Weights of the root of (half the information of each stage), for the arm b.
    assert final["adjusted"][1] == pytest.approx((0.30 * 2 + 0.27 * 3) / 5)


def test_a_limit_is_the_margin_at_which_one_arm_is_just_rejected():
    looks = [{"a - c": (0.2, 0.2)}, {"a - c": (0.15, 0.1)}]
    trial = Trial(PLAN)
    lower = [trial.look(data) for data in looks][-1].table()["lower"][0]
    shifted = Trial(PLAN.replace(margin=-lower))
    row = [shifted.look(data) for data in looks][-1].table().iloc[0]
    assert row["statistic"] == pytest.approx(row["boundary"])


def test_an_overrun_and_a_masked_report(tmp_path):
    trial, exports = run(RPACT["trials"][0])
    later = {arm: (m, se * (1 if arm == "a" else 0.9)) for arm, (m, se) in exports[-1].items()}
    before = trial.final_estimates().table()["p_repeated"]
    assert (trial.overrun(later).table()["p_repeated"][1:] < before[1:]).all()
    page = trial.report(tmp_path / "r.html", mask=True).read_text()
    assert "inverse normal" in page and "b - c" not in page


def test_dunnett_probabilities_match_the_multivariate_normal():
    true = np.array([0.3, 0.7, 0.95, 0.6])
    correlation = np.outer(true, true) + np.diag(1 - true**2)
    members = np.ones((1, 4), bool)
    found = loadings(correlation[None], members)
    np.testing.assert_allclose(found[0], true)
    for z in (-1.0, 2.2):
        stays = stats.multivariate_normal(cov=correlation, seed=1).cdf(np.full(4, z))
        deviate = dunnett_deviate(np.array([z]), found, members)[0]
        assert stats.norm.cdf(deviate) == pytest.approx(stays, abs=5e-5)


def test_the_next_stage_has_the_conditional_power_asked_for():
    model = Model("y ~ arm", "arm", variance=1.0)
    trial, _ = run(RPACT["trials"][0], model, looks=1, total=320)
    found = trial.next_stage(0.9, least=10, most=500, close=["a", "b"])
    row = trial.looks[0].table().iloc[2]
    needed = 1.968596 * 2**0.5 - row["statistic"]  # rpact's final boundary
    size = int(np.ceil(2 * ((needed + stats.norm.ppf(0.9)) / 0.42) ** 2))
    assert found.subjects.to_dict() == {"a": 0, "b": 0, "c": size, "d": size}
    power = stats.norm.cdf(0.42 * np.sqrt(size / 2) - needed)
    assert found.table()["conditional_power"][0] == pytest.approx(power, abs=2e-4)
    assert found.total == 4 * (40 + size)
    limited = trial.next_stage(0.9, least=10, most=30)
    assert limited.subjects.tolist() == [30] * 4 and limited.notes[0].kind == "size-limited"
    trial.amend(total=limited.total, reason="Sized from the effects.")
    after = trial.conditional_power()["conditional_power"]
    assert after.tolist() == pytest.approx(limited.table()["conditional_power"].tolist())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fractions": None}, "needs fractions"),
        ({"sides": 2}, "one-sided"),
        ({"contrasts": "pairwise"}, "single arms with a control"),
        ({"contrasts": ["(a + b) / 2 - c"], "arms": ["a", "b", "c"]}, "single arms"),
        ({"model": Model("y ~ arm", "arm"), "inference": "robust"}, "independent increments"),
        ({"futility": Futility(bounds=[0], binding=True)}, "non-binding"),
        ({"harm": 0.1}, "does not take harm"),
        ({"arms": list("abcdefghij")}, "at most 8"),
    ],
)
def test_what_does_not_go_with_it_is_refused_in_the_plan(changes, words):
    with pytest.raises(SeqmixedError, match=words):
        PLAN.replace(**changes)


def test_looks_that_would_break_the_weights_are_refused():
    trial, first = Trial(PLAN), {"a": (0.1, 0.2), "b": (0.2, 0.2), "c": (0.0, 0.2)}
    with pytest.raises(SeqmixedError, match="cannot be final"):
        trial.look(first, final=True)
    with pytest.raises(SeqmixedError, match="leave fraction out"):
        trial.look(first, fraction=0.4)
    trial.look(first)
    second = first | {"b": (0.2, 0.1), "c": (0.0, 0.1)}
    with pytest.raises(SeqmixedError, match="adds no information on a - c"):
        trial.look(second)
    assert trial.look(second, close=["c"]).ended


def test_repeated_p_values_of_one_contrast_are_those_of_rpact():
    trial = Trial(Plan(control="c", alpha=0.025, sides=1, fractions=[1 / 3, 2 / 3, 1]))
    trial.look({"a - c": (1.5, 1.0)})
    trial.look({"a - c": (2.48588 * 0.5**0.5, 0.5**0.5)})
    assert trial.table()["p_repeated"].tolist() == pytest.approx([0.28994, 0.02629], abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"sides": 1},
        {"spending": "pocock"},
        {"procedure": "bonferroni"},
        {"procedure": "stop", "spending": "power(2)"},
        {"contrasts": "omnibus"},
        {"contrasts": ["b - c"], "shape": "pocock"},
    ],
)
def test_a_plan_rejects_just_when_alpha_passes_the_repeated_p_value(options):
    def last_look(alpha):
        trial = Trial(Plan(control="c", alpha=alpha, fractions=[0.5, 1], **options))
        trial.look({"a": (0.0, 0.2), "b": (0.1, 0.2), "c": (0.0, 0.2)})
        return trial.look({"a": (0.36, 0.14), "b": (0.45, 0.14), "c": (0.0, 0.14)}).table()

    for row, p_value in enumerate(last_look(0.05)["p_repeated"]):
        assert last_look(p_value * 1.01)["decision"][row] == "reject"
        assert last_look(p_value * 0.99)["decision"][row] != "reject"


@pytest.mark.parametrize(
    "shape", ["peto", "pocock", "obf", "wang-tsiatis(0.25)", "whitehead", "optimal(0.8)"]
)
def test_every_shape_has_repeated_p_values_however_strong_the_result(shape):
    plan, found = Plan(control="c", sides=1, shape=shape, fractions=[0.5, 1]), []
    for z in (-9, 1, 4.5, 30):
        trial = Trial(plan)
        trial.look({"a - c": (0.0, 2**0.5)})
        found.append(trial.look({"a - c": (z, 1.0)}).table()["p_repeated"][0])
    assert found[0] > found[1] > plan.alpha > found[2] > found[3]


def test_a_large_look_leaves_its_repeated_p_values_to_be_asked_for():
    trial = Trial(Plan(control="c", sides=1, procedure="bonferroni"))
    trial.look({f"a{k} - c": (k / 4, 1.0) for k in range(13)}, final=True)
    assert trial.table()["p_repeated"].isna().all()
    expected = np.minimum(13 * stats.norm.sf(np.arange(13) / 4), 1)
    np.testing.assert_allclose(trial.repeated_p_values()["p_repeated"], expected, rtol=1e-4)


def test_conditional_power_over_the_planned_looks_is_that_of_rpact():
    plan = Plan(control="c", alpha=0.025, sides=1, fractions=[1 / 3, 2 / 3, 1], effect=0.25)
    found = {}
    for procedure in ("stepdown", "combination"):
        trial = Trial(plan.replace(procedure=procedure))
        trial.look({"a - c": (0.3, 0.2)})
        found[procedure] = trial.conditional_power(looks="planned")["design_power"][0]
    assert found["stepdown"] == pytest.approx(RPACT["conditional_power"], abs=1e-6)
    assert found["combination"] == pytest.approx(RPACT["conditional_power"], abs=5e-4)


@pytest.mark.parametrize("gone", [0, 6, 20])
def test_a_stage_is_its_new_subjects_even_if_earlier_ones_have_vanished(gone):
    y = np.random.default_rng(1).normal(size=100)
    data = pd.DataFrame({"id": range(100), "arm": ["c", "a"] * 50, "y": y})
    trial = Trial(PLAN.replace(model=Model("y ~ arm", "arm", subject="id", variance=1.0)))
    trial.look(data[:40])
    found = trial.look(data[gone:]).table()["statistic"][0]
    gaps = y[1::2] - y[::2]  # each of variance 2
    # The later mean, less its regression on the earlier, rescaled to estimate the effect.
    weights = np.append(np.zeros(gone // 2), np.full(50 - gone // 2, 1 / (50 - gone // 2)))
    weights[:20] -= weights[:20].mean()
    second = weights @ gaps / np.sqrt(2 * weights @ weights)
    assert found == pytest.approx((gaps[:20].sum() / np.sqrt(40) + second) / np.sqrt(2))


def test_conditional_power_is_never_that_of_a_size_since_amended():
    trial = Trial(PLAN)
    trial.look({"a - c": (0.3, 0.2)})
    stage = trial.next_stage(0.9, least=50, most=200, subjects=50)
    # The stage adds 2 (1.9686 sqrt(2) - 1.5 + 1.2816)^2 / 0.3^2 = 146.3 to each arm's 50.
    assert "total would be 394" in " ".join(stage.summary().split())
    trial.amend(total=stage.total, reason="For a conditional power of 0.9.")
    with pytest.raises(SeqmixedError, match="least and most"):
        trial.conditional_power()
    power = trial.next_stage(least=147, most=147, subjects=50).table()["conditional_power"]
    assert power[0] == pytest.approx(0.9, abs=0.003)


def test_a_stage_is_not_sized_for_a_harmful_effect():
    trial = Trial(PLAN.replace(better="lower"))
    trial.look({"a - c": (-0.3, 0.2)})
    with pytest.raises(SeqmixedError, match="negative where lower is better"):
        trial.next_stage(least=50, most=200, subjects=50, effect=0.3)
    assert trial.next_stage(least=50, most=200, subjects=50, effect=-0.3).subjects["a"] == 147
