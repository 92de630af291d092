import contextlib
import json
from dataclasses import fields

import pytest
from common import DATA
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from seqmixed import Allocation, Futility, Plan, Scenario, SeqmixedError, read_plan, read_scenario

TEXT = (DATA / "plan-v1.toml").read_text()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_plans_saved_on_windows(encoding, tmp_path):
    (tmp_path / "plan.toml").write_bytes(
        TEXT.replace('"diet"', '"régime"').replace("\n", "\r\n").encode(encoding)
    )
    plan = read_plan(tmp_path / "plan.toml")
    assert (plan.model.formula, plan.futility.bounds) == ("weight ~ régime * day", (-1, 0))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "spending =",
            "spendng =",
            "plan.toml: A key of the plan cannot be 'spendng'. Did you mean 'spending'",
        ),
        ("subject =", "subjects =", "needs the column subject"),
        ('time = "day"', 'time = "day"\nformula = "y ~ diet"', "cannot also have 'template'"),
        ("bounds =", "bound =", "Did you mean 'bounds'"),
        ("visits =", "visit =", "Did you mean 'visits'"),
        ("[plan]", "[plans]", "Did you mean 'plan'"),
        ("version = 1", "alpha = 0.1", "belongs under"),
        ("version = 1", "version = 2", "upgrade seqmixed"),
        ('"obf"', "“obf”", "straight quotes"),
        ('time = "day"', 'time = "day"\nrandom = "~ exec(day)"', "not allowed"),
    ],
)
def test_mistakes_in_a_plan_file(old, new, message, tmp_path):
    (tmp_path / "plan.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(SeqmixedError, match=message):
        read_plan(tmp_path / "plan.toml")


def test_a_formula_in_place_of_a_template_is_told_which_lines_to_delete():
    model = {"formula": "y ~ base + arm * C(t)", "arm": "arm", "time": "t", "subject": "id"}
    model |= {"compare_at": 2, "covariance": "unstructured"}
    with pytest.raises(SeqmixedError, match=r"'outcome', 'baseline'.*Delete those lines"):
        Plan.from_dict({"model": model | {"outcome": "y", "baseline": "base"}, "control": "a"})
    assert Plan.from_dict({"model": model, "control": "a"}).model.formula == model["formula"]


def toml(value):
    if isinstance(value, dict):
        return (
            "{"
            + ", ".join(f"{json.dumps(key)} = {toml(part)}" for key, part in value.items())
            + "}"
        )
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


def names(*kinds):
    return [field.name for kind in kinds for field in fields(kind)]


MODEL_KEYS = [
    "formula",
    "template",
    "outcome",
    "arm",
    "time",
    "subject",
    "random",
    "window",
    "variance",
]
WORDS = st.sampled_from(
    [
        "a",
        "c",
        "t",
        "obf",
        "pocock",
        "scprt",
        "peto(3)",
        "power(2)",
        "omnibus",
        "calendar",
        "higher",
        "best",
        "ancova",
        "a-c",
        "2026-01-01",
    ]
)
ATOMS = st.one_of(
    st.booleans(),
    st.integers(-2, 3),
    st.integers(),
    st.floats(),
    st.sampled_from([0.01, 0.5, 1.0]),
    WORDS,
    st.text(max_size=4),
)
INNER = st.sampled_from([*names(Futility, Allocation), "subjects", "visits", "a", "c", "1"])
VALUES = st.recursive(
    ATOMS,
    lambda part: st.lists(part, max_size=3) | st.dictionaries(INNER, part, max_size=2),
    max_leaves=5,
)
CHANGES = st.one_of(
    st.tuples(st.just(table), st.sampled_from(keys), VALUES)
    for table, keys in (("model", MODEL_KEYS), ("plan", names(Plan)), ("scenario", names(Scenario)))
)


@settings(max_examples=1000, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(CHANGES, min_size=1, max_size=2))
def test_any_settings_give_a_result_or_a_seqmixed_error(tmp_path, changes):
    content = {
        "model": {"formula": "y ~ a * t", "arm": "a", "time": "t", "subject": "id"},
        "plan": {"control": "c", "sides": 1},
        "scenario": {"slopes": {"c": 1, "a": 2}, "visits": [0, 1], "cov_re": 1},
    }
    for table, key, value in changes:
        content[table][key] = value
    path = tmp_path / "plan.toml"
    path.write_text("\n".join(f"{name} = {toml(table)}" for name, table in content.items()))
    with contextlib.suppress(SeqmixedError):
        plan = read_plan(path)
        assert str(Plan.from_dict(json.loads(json.dumps(plan.to_dict(), allow_nan=False)))) == str(
            plan
        )
    with contextlib.suppress(SeqmixedError):
        assert str(read_scenario(path)).startswith("Scenario")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, len(TEXT)), st.binary(max_size=4))
def test_any_damage_gives_a_plan_or_a_seqmixed_error(tmp_path, place, junk):
    (tmp_path / "plan.toml").write_bytes(TEXT[:place].encode() + junk + TEXT[place + 2 :].encode())
    with contextlib.suppress(SeqmixedError):
        assert isinstance(read_plan(tmp_path / "plan.toml"), Plan)
