import contextlib

import pytest
from common import CHICK_MODEL, chick_plan, chicks
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from seqmixed import Allocation, Futility, Plan, SeqmixedError, Trial
from seqmixed.monitor.contrasts import build_family, parse_contrast

ARMS = ["low", "control", "high"]


@pytest.mark.parametrize(
    ("contrasts", "expected"),
    [
        ("control", {"low - control": [1, -1, 0], "high - control": [0, -1, 1]}),
        (
            "pairwise",
            {"low - control": [1, -1, 0], "high - control": [0, -1, 1], "high - low": [-1, 0, 1]},
        ),
        ("successive", {"low - control": [1, -1, 0], "high - low": [-1, 0, 1]}),
        (
            "rest",
            {
                "control - rest": [-0.5, 1, -0.5],
                "low - rest": [1, -0.5, -0.5],
                "high - rest": [-0.5, -0.5, 1],
            },
        ),
        (["(low + high) / 2 - control"], {"(low + high) / 2 - control": [0.5, -1, 0.5]}),
        ({"trend": {"High": 1, "control": -1}}, {"trend": [0, -1, 1]}),
    ],
)
def test_families(contrasts, expected):
    family = build_family(contrasts, ARMS, "control")
    assert dict(zip(family.names, family.weights.tolist(), strict=True)) == expected


@pytest.mark.parametrize(
    ("text", "arms", "weights"),
    [
        ("(2 + 3) / 2 - 1", ["1", "2", "3"], [-1, 0.5, 0.5]),
        ("2 * 3 - 1 - 2", ["1", "2", "3"], [-1, -1, 2]),
        ("1/2 * 2 + 0.5*3 - 1", ["1", "2", "3"], [-1, 0.5, 0.5]),
        ("A-B 10 mg - A", ["A", "A-B 10 mg"], [-1, 1]),
        ("10 mg/kg - `placebo (oral)`", ["10 mg/kg", "placebo (oral)"], [1, -1]),
        ("-(a - b) * 2", ["a", "b"], [-2, 2]),
    ],
)
def test_awkward_labels_in_contrasts(text, arms, weights):
    assert_allclose(parse_contrast(text, arms), weights)


@given(
    st.one_of(
        st.text(),
        st.lists(st.sampled_from([*ARMS, *"+-*/() '`", "0", "2", "1e999", "."])).map("".join),
    )
)
def test_any_contrast_text_gives_weights_or_a_seqmixed_error(text):
    with contextlib.suppress(SeqmixedError):
        assert build_family([text], ARMS, None).weights.sum() == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": None}, "needs control"),
        ({"control": "contrl"}, "no arm 'contrl'. Did you mean 'control'"),
        ({"contrasts": "pairs"}, "Did you mean 'pairwise'"),
        ({"contrasts": ["protein1 - control"]}, "unknown arm 'protein1'. Did you mean 'protein10'"),
        ({"contrasts": ["protein10 + protein20 - control"]}, "must add up to zero"),
        ({"contrasts": ["protein10 * control"]}, "Cannot read the contrast"),
        ({"contrasts": ["protein10 - control"] * 2}, "listed twice"),
        (
            {"contrasts": "pairwise", "control": None, "arms": range(11)},
            "55 contrasts; the limit is 50",
        ),
        ({"contrasts": "omnibus", "sides": 1}, "omnibus test has no side"),
        ({"margin": 1}, "one-sided plan"),
        ({"futility": [0]}, "direction of benefit"),
        ({"shape": "pocock"}, "planned fractions"),
        ({"total": None}, "Give the Plan its total"),
        ({"total": -3}, "total must be a number above 0"),
        ({"total": {"subjects": 10}}, "needs the visits"),
        ({"timing": "calendar", "total": "2026-01-01"}, "both as dates"),
        ({"timing": "rows"}, "timing cannot be 'rows'"),
        ({"procedure": "conditional", "later_levels": [0.05]}, "needs 2 levels"),
        ({"sides": 1, "futility": Futility(bounds=[0], binding=True)}, "one one-sided contrast"),
        ({"sides": 1, "allocation": "efficient"}, "needs 2 arms"),
        ({"sides": 1, "allocation": Allocation("best", floor=0.3)}, "Lower floor"),
    ],
)
def test_mistakes_in_a_plan_are_named(options, message):
    with pytest.raises(SeqmixedError, match=message):
        Trial(chick_plan(**options)).look(chicks(6))


def test_a_plan_survives_its_own_settings():
    plan = Plan(
        CHICK_MODEL,
        control=0,
        sides=1,
        futility=Futility(beta=0.2, spending=[0.1, 0.2]),
        fractions=[0.5, 1],
        allocation="best",
        total={"subjects": {0: 10, 1: 20}, "visits": range(3), "dropout": 0.1},
    )
    assert Plan.from_dict(plan.to_dict()) == plan
