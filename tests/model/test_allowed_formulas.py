import contextlib

import pytest
from common import chicks
from hypothesis import given
from hypothesis import strategies as st

from seqmixed import Model, SeqmixedError

ROLES = {"arm": "diet", "time": "day", "subject": "chick"}


def from_file(formula, **more):
    return Model.from_dict({"formula": formula, **ROLES, **more})


@pytest.mark.parametrize(
    "formula",
    [
        "log(weight) ~ diet * day",
        "np.sqrt(weight) ~ C(diet, Treatment(reference='control')) * center(day)",
        "I(weight / 10**3) ~ C(diet, Sum) * (day + I(day ** 2))",
        "Q('weight') ~ diet * bs(day, knots=[10], degree=1, lower_bound=0, upper_bound=21)",
        "weight ~ diet * day + exp(-day / 3.5)",
    ],
)
def test_ordinary_formulas_pass(formula):
    assert from_file(formula, window=[0, 21]).fit(chicks()).effects.gt(0).all()


@pytest.mark.parametrize(
    "term",
    [
        "open('made', 'w')",
        "__import__('os')",
        "np.save('made', day)",
        "day.to_csv('made')",
        "I([x for x in day])",
        "I((lambda: day)())",
        "I(day[0])",
        "C(day, open('made', 'w'))",
        "C(day, levels=open('made', 'w'))",
        "C(day, Treatment(open('made', 'w')))",
        "bs(day, **open('made', 'w'))",
        "Q('a' + 'b')",
        "log(day, day)",
        "I(day * 9 ** 9 ** 9)",
        "I(day * (9 ** 99) ** 99)",
        "I('a' * 10 ** 12)",
        "I(__builtins__)",
    ],
)
def test_anything_else_is_refused_before_it_runs(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for settings in (
        {"formula": f"weight ~ diet * day + {term}"},
        {"formula": "weight ~ diet * day", "random": f"~ {term}"},
    ):
        with pytest.raises(SeqmixedError, match="is not allowed in a formula from a file"):
            Model.from_dict(ROLES | settings)
    assert not list(tmp_path.iterdir())


def test_a_name_that_is_no_column_is_never_evaluated():
    for name in ("exit", "np", "Q('np')"):
        with pytest.raises(SeqmixedError, match="no column|Cannot evaluate"):
            from_file(f"weight ~ diet * day + I({name})").fit(chicks())


@pytest.mark.parametrize("join", ["*".join, lambda names: f"({'+'.join(names)}) ** 30"])
def test_a_formula_that_would_explode_is_refused_unexpanded(join):
    with pytest.raises(SeqmixedError, match="more than 500 terms"):
        from_file("weight ~ diet * day + " + join([f"x{i}" for i in range(30)]))


PIECES = [*"10+-*:/~()[],=.'\"`\\#\n\0é", "day", "diet", "weight", "2.5", "**", "np.", "df="]
PIECES += [f"{name}(" for name in ("I", "C", "Q", "log", "bs", "te")]


@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=9).map("".join)))
def test_any_text_gives_a_fit_or_a_seqmixed_error(text):
    with contextlib.suppress(SeqmixedError):
        assert len(from_file(f"weight ~ diet * day + {text}").fit(chicks(6)).effects) == 4
