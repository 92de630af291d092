"""A one-sided plan's harm boundary."""

import numpy as np
import pytest

from seqmixed import Plan, SeqmixedError, Trial, boundaries

PLAN = Plan(control="c", alpha=0.025, sides=1, harm=0.1)
FRACTIONS = [1 / 3, 2 / 3, 1]


def run(plan, z_by_look):
    trial = Trial(plan)
    for fraction, z in zip(FRACTIONS, z_by_look, strict=False):
        se = fraction**-0.5
        arms = {f"{arm} - c": (own * se, se) for arm, own in zip("ab", z, strict=False)}
        trial.look(arms, fraction=fraction)
    return trial


@pytest.mark.parametrize("sign", [1, -1])
def test_it_is_a_one_sided_boundary_of_its_own_and_leaves_efficacy_alone(sign):
    plan = PLAN.replace(better="higher" if sign > 0 else "lower")
    table = run(plan, [[0.1], [0.2], [0.3]]).table()
    alone = boundaries(FRACTIONS, 0.1, sides=1, spending="pocock").upper
    np.testing.assert_allclose(table["harm_bound"], -sign * alone, atol=1e-6)
    without = run(plan.replace(harm=None), [[0.1], [0.2], [0.3]]).table()
    assert table["boundary"].tolist() == without["boundary"].tolist()


def test_harm_closes_the_arm_is_recorded_and_can_be_overruled(tmp_path):
    trial = run(PLAN, [[-2.5, 1.0]])
    assert trial.looks[0].verdict == (
        "The trial continues after look 1, without a: a - c is past the harm boundary; b - c is "
        "still open."
    )
    assert trial.table()["decision"].tolist() == ["not rejected", "continue"]
    trial.save(tmp_path / "trial.json")
    loaded = Trial.load(tmp_path / "trial.json")
    second = {"a - c": (0.0, 1.2), "b - c": (1.0, 1.2)}
    for each in (trial, loaded):
        assert not each.look(second, fraction=0.7, overrule=["a - c"]).table()["harm"].any()
    assert loaded.table().equals(trial.table())
    assert loaded.table()["harm"].tolist() == [True, False, False, False]


def test_harm_is_judged_against_zero_and_not_the_margin():
    row = run(PLAN.replace(margin=3), [[-2.0]]).table().iloc[0]
    assert row["harm"] and row["statistic"] == pytest.approx(-2 + 3 / 3**0.5)
    assert row["statistic"] < row["harm_bound"]


def test_the_plot_and_the_masked_report_show_it(tmp_path):
    trial = run(PLAN, [[1.0, -2.5]])
    assert "harm" in {part.get_gid() for part in trial.plot("boundaries").collections}
    page = trial.report(tmp_path / "r.html", mask=True).read_text()
    assert "past the harm boundary" in page and "b - c" not in page


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sides": 2}, "set sides=1"),
        ({"harm": None, "harm_spending": "obf"}, "needs harm"),
        ({"harm_spending": [0.05, 0.2]}, "at most 0.1"),
        ({"contrasts": ["c - a"]}, "harm as benefit"),
    ],
)
def test_what_does_not_go_with_it_is_refused(changes, words):
    with pytest.raises(SeqmixedError, match=words):
        PLAN.replace(**changes)
