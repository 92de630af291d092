"""Stress tests: the null scenario, the departures, the report and the command."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from planned_cases import BY_INFORMATION, mmrm, visits_scenario
from robust_cases import EVENT_LOOKS, LINES, ROBUST, events, gee, slopes

from seqmixed import Model, Plan, Scenario, SeqmixedError, design, stress
from seqmixed.cli import main
from seqmixed.planning.departures import DEPARTURES, null_scenario
from seqmixed.planning.planned_trial import PlannedTrial

MEANS = Plan(Model("y ~ arm", "arm"), control="c")
UNEQUAL = Scenario(means={"c": 0, "a": 1}, subjects={"c": 20, "a": 60})
MODELS = {
    "slopes": (LINES, *slopes(0.5)),
    "mmrm": (mmrm(), visits_scenario([1, 2, 3]), BY_INFORMATION),
    "last visit": (Model("chg ~ base + arm", "arm"), visits_scenario([1, 2, 3]), [48]),
    "binary": (gee("binomial", "ar1"), events("binomial", [0.4, 0.5, 0.6]), EVENT_LOOKS),
    "counts": (gee("poisson"), events("poisson", [2, 3, 4]), EVENT_LOOKS),
}
APPLY = {"slopes": 6, "mmrm": 6, "last visit": 3, "binary": 3, "counts": 4}


@pytest.mark.parametrize("margin", [0, 0.2])
@pytest.mark.parametrize("name", MODELS)
def test_every_departure_leaves_the_contrasts_on_the_margin(name, margin):
    model, scenario, looks = MODELS[name]
    plan = Plan(model, control="c", sides=1, better="lower", margin=margin)
    given = PlannedTrial(plan, scenario, looks)
    null = PlannedTrial(plan, null_scenario(given), given.looks)
    assert null.effects[0] == pytest.approx(given.effects[0])
    departed = []
    for depart in DEPARTURES.values():
        try:
            departed.append(depart(null).scenario)
        except SeqmixedError:
            continue
    assert len(departed) == APPLY[name]
    assert null.scenario not in departed
    for own in (null.scenario, *departed):
        effects = PlannedTrial(plan, own, given.looks).effects
        assert_allclose(effects[1:] - effects[0], margin, atol=1e-10)


def test_the_table_marks_what_a_pooled_variance_does_and_the_remedy_works():
    found = stress(MEANS, UNEQUAL, [1], trials=10_000, seed=2)
    table = found.table().set_index("departure")
    assert list(table.against_alpha[:2]) == ["within", "above"]
    # The pooled variance is 1.49, so the standard error is 0.772 of the true one.
    assert table.error["unequal variances"] == pytest.approx(0.131, abs=0.02)
    assert_allclose(table.mc_error, np.sqrt(table.error * (1 - table.error) / 10_000))
    assert "inference='robust'" in found.summary()
    assert "Serial correlation is left out" in found.summary()
    mended = stress(MEANS.replace(inference="robust"), UNEQUAL, [1], trials=10_000, seed=2)
    assert mended.table().against_alpha[1] == "within"


def test_the_sandwich_does_not_mend_a_bend():
    table = stress(ROBUST, slopes(0.5, 100)[0], [6], trials=300).table().set_index("departure")
    assert len(table) == 7
    assert table.against_alpha["bend with unequal dropout"] == "above"


def test_the_command_prints_the_table_and_writes_the_report(tmp_path, capsys):
    plan, page = tmp_path / "plan.toml", tmp_path / "design.html"
    plan.write_text(
        '[model]\nformula = "y ~ arm"\narm = "arm"\nfamily = "poisson"\nexposure = "years"\n'
        '[plan]\ncontrol = "c"\n[scenario]\nmeans = { c = 1.2, a = 0.8 }\nexposure = 2\n'
        "dispersion = 0.5\nlooks = [0.5, 1]\n"
    )
    assert (
        main(["stress", str(plan), "--trials", "200", "--report", str(page), "--format", "json"])
        == 0
    )
    rows = json.loads(capsys.readouterr().out)["table"]
    assert [row["departure"] for row in rows] == ["none", "unequal variances"]
    text = page.read_text(encoding="utf-8")
    assert "Stress test" in text
    assert "True log rate" in text
    assert "differ from this design" not in text


def test_mistakes_are_refused(tmp_path):
    with pytest.raises(SeqmixedError, match="this plan has none"):
        stress(Plan(control="c"), UNEQUAL, [1])
    with pytest.raises(SeqmixedError, match="stress must come from"):
        design(MEANS, UNEQUAL, [1]).report(tmp_path / "page.html", stress="yes")
