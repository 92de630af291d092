"""The plain words for each arm, which the terminal and the report's first page share."""

import pickle

import numpy as np
import pytest
import report_cases as cases

from seqmixed import Futility, Model, Plan, SeqmixedError, Trial
from seqmixed.monitor import effect_bounds
from seqmixed.monitor.measure import Measure, rounded

ONE_SIDED = {"sides": 1, "alpha": 0.025}


def look_at(z, fraction=0.5, **plan):
    """One look at arms whose differences from the placebo have these z statistics."""
    estimates = {f"{arm} - placebo": (0.2 * value, 0.2) for arm, value in z.items()}
    return cases.from_estimates({fraction: estimates}, **plan)


def by_arm(means, **plan):
    return cases.from_estimates({0.5: {arm: (mean, 0.1) for arm, mean in means.items()}}, **plan)


def words(result):
    """The summary's plain words, without the table and the recorded verdict."""
    return " ".join(result.summary().blocks[-2:])


@pytest.mark.parametrize(
    ("z", "plan", "expected"),
    [
        (5, {"better": "higher"}, "for benefit: a is better than placebo"),
        (-5, {"better": "higher"}, "for harm: a is worse than placebo"),
        (5, {"better": "lower"}, "for harm: a is worse than placebo"),
        (-5, {"better": "lower", **ONE_SIDED}, "for benefit: a is better than placebo"),
        (-4, {"harm": 0.05, **ONE_SIDED}, "for harm: a is worse than placebo"),
        (
            -4,
            {"better": "higher", **ONE_SIDED},
            "yet. Its interval lies wholly on the side of harm",
        ),
        (-1, {"futility": [0], **ONE_SIDED}, "crossed the boundary for futility"),
        (
            1,
            {},
            "has not crossed a boundary yet. Difference 0.200 (95% repeated interval -0.393 to",
        ),
        (
            0,
            {"margin": 1, "better": "lower", **ONE_SIDED},
            "for non-inferiority: a is not worse than placebo by as much as the margin of 1",
        ),
    ],
)
def test_each_crossing_has_its_own_words(z, plan, expected):
    trial = look_at({"a": z}, **plan)
    assert expected in words(trial) and words(trial.looks[0]) == words(trial)


@pytest.mark.parametrize(
    ("z", "plan", "expected"),
    [
        (5, {}, "a is higher than placebo"),
        (-5, {}, "a is lower than placebo"),
        (5, ONE_SIDED, "a is higher than placebo"),
        (0, {"margin": 1, **ONE_SIDED}, "a is not lower than placebo by as much as the margin"),
    ],
)
def test_without_a_direction_nothing_is_called_benefit_or_harm(z, plan, expected):
    text = words(look_at({"a": z}, **plan))
    assert expected in text
    assert not [word for word in ("benefit", "harm", "better", "worse", "inferior") if word in text]


def test_an_arm_can_be_non_inferior_and_yet_worse():
    text = words(look_at({"a": -4}, margin=2, harm=0.05, **ONE_SIDED))
    assert "for harm: a is worse" in text and "for non-inferiority" in text


@pytest.mark.parametrize(
    ("contrasts", "expected"),
    [
        ("omnibus", "All arms together: crossed the boundary: the arms differ"),
        ("pairwise", "b versus a: crossed the boundary: b is worse than a."),
        ("rest", "a versus the mean of the other arms: crossed the boundary: a is better"),
        (["placebo - a"], "placebo versus a: crossed the boundary for benefit: a is better than"),
        (["(a + b) / 2 - placebo"], "for benefit: the mean of a and b is better than placebo"),
        (
            {"top": {"a": 1, "placebo": -1}},
            "top (a versus placebo): crossed the boundary for benefit",
        ),
        (
            {"trend": {"a": 3, "b": -1, "placebo": -2}},
            "trend: crossed the boundary: the contrast is above",
        ),
    ],
)
def test_other_contrasts_are_read_from_their_weights(contrasts, expected):
    trial = by_arm({"placebo": 0, "a": 2, "b": 1}, contrasts=contrasts, better="higher")
    assert expected in words(trial)


def test_a_non_binding_rule_advises_and_a_binding_one_does_not():
    advised = look_at({"a": -1}, futility=[0], **ONE_SIDED)
    assert advised.looks[0].verdict == "The trial stops at look 1: a - placebo is futile."
    assert "stops" not in advised.summary() and "the committee may go on" in words(advised)
    assert "Consider stopping the trial; the rule is non-binding" in words(advised)
    bound = look_at({"a": -1}, futility=Futility(bounds=[0], binding=True), **ONE_SIDED)
    assert "rule is binding" in words(bound) and "may go on" not in words(bound)
    advised.look({"a - placebo": (0.2, 0.16)}, fraction=0.8, overrule=["a - placebo"])
    assert "for futility at look 1, and that was overruled" in words(advised)


def test_the_words_follow_a_trial_through_its_looks_and_its_record(tmp_path):
    trial = look_at({"a": 5, "b": 1, "c": 1}, better="higher")
    assert "recommends that the trial continue, without a." in words(trial)
    trial.look({"b - placebo": (0.1, 0.15)}, final=True, close=["c"])
    for expected in ("benefit at look 1", "a difference is not shown", "closed by a decision"):
        assert expected in words(trial)
    assert "Continue" not in words(trial)
    trial.save(tmp_path / "trial.json")
    for copy in (Trial.load(tmp_path / "trial.json"), pickle.loads(pickle.dumps(trial))):
        assert list(map(words, copy.looks)) == list(map(words, trial.looks))
    assert "recommends" not in (tmp_path / "trial.json").read_text()


def test_a_procedure_that_ends_the_trial_does_so_for_every_arm():
    assert words(look_at({"a": 5, "b": 1}, procedure="stop")).count("Stop the trial.") == 2
    harmful = look_at({"a": -5, "b": 1}, procedure="directional", better="higher")
    assert "Stop this arm." in words(harmful) and "Continue." in words(harmful)


@pytest.mark.parametrize(
    ("formula", "options", "heading"),
    [
        ("y ~ arm * week", {}, "Difference in slope (g per week)"),
        ("y ~ arm * week", {"compare_at": 4}, "Difference (g)"),
        ("log(y) ~ arm * week", {}, "Ratio of geometric means (per week)"),
        ("sqrt(y) ~ arm * week", {"compare_at": 4}, "Difference (on the scale of sqrt(y))"),
        ("y ~ arm * week", {"compare_at": 4, "family": "binomial"}, "Odds ratio"),
    ],
)
def test_units_are_given_only_where_they_are_true(formula, options, heading):
    measure = Measure.of(
        Plan(Model(formula, "arm", "week", "id", **options), control="a", units="g")
    )
    assert measure.heading() == heading
    assert measure.value(np.log(2)) == ("2.00" if "atio" in heading else "0.693")


def test_rounding():
    values = [0.99996, -1234.5, 0.00012345, 3e-7, 0.0]
    assert list(map(rounded, values)) == ["1.00", "-1,234", "0.000123", "3.00e-07", "0"]


def test_labels_must_be_text_and_survive_a_record(tmp_path):
    with pytest.raises(SeqmixedError, match="protocol must be text, not 301. Put it in quotes"):
        Plan(control="a", protocol=301)
    trial = Trial(Plan(control="a", title=" Two\nlines ", units=" "))
    trial.save(tmp_path / "trial.json")
    loaded = Trial.load(tmp_path / "trial.json").plan
    assert (loaded.title, loaded.units) == ("Two lines", None)


@pytest.mark.parametrize(
    "plan",
    [
        {"better": "lower"},
        {"better": "lower", "margin": 0.1, "futility": [-1, 0.3], "harm": 0.05, **ONE_SIDED},
    ],
)
def test_an_estimate_just_past_a_bound_on_the_effects_scale_crosses_it(plan):
    def second_look(estimate):
        looks = {0.4: (-0.1, 0.2 / 0.4**0.5), 0.7: (estimate, 0.2 / 0.7**0.5)}
        looks = {t: {"a - placebo": pair} for t, pair in list(looks.items())[: 1 + bool(estimate)]}
        return cases.from_estimates(looks, fractions=[0.4, 0.7, 1], **plan)

    first, second = second_look(0), second_look(-0.2)
    ahead = effect_bounds.bounds_ahead(first.plan, first.plan, first.looks).iloc[0]
    now = effect_bounds.present_bounds(second.plan, second.looks[-1]).iloc[0]
    purposes = {"boundary": (-1, "non-inferiority" if "margin" in plan else "benefit")}
    purposes |= {"harm": (1, "harm")} | ({"futility": (1, "futility")} if "margin" in plan else {})
    for name, (outwards, purpose) in purposes.items():
        assert f"for {purpose}" in words(second_look(now[name] + outwards * 1e-3))
        assert f"for {purpose}" not in words(second_look(now[name] - outwards * 1e-3))
        if (name, "harm" in plan) != ("harm", True):  # that boundary is not projected
            assert ahead[name] == pytest.approx(now[name], abs=1e-4)
