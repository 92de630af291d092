"""The two promises: what release 0.1.0 saved still opens, and its programs still run."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import released_cases as cases
from released_cases import SAVED

import seqmixed
from seqmixed import Trial

SOUND = cases.sound_trials()
RECORDS = sorted(path.stem for path in (SAVED / "records").glob("*.json"))


def saved(name):
    return json.loads((SAVED / f"{name}.json").read_text())


def assert_same(table, expected):
    """Later releases may add columns, and rows at the end of a list of measures."""
    for name, values in expected.items():
        found = list(table[name])[: len(values)]
        if table[name].dtype.kind in "fiu":
            np.testing.assert_allclose(found, np.array(values, float), 1e-5, 1e-8, err_msg=name)
        else:
            assert found == values


def recorded_table(content):
    rows = [row for look in content["looks"] for row in look["results"]]
    return {name: [row[name] for row in rows] for name in rows[0]}


def after_first_look(name, folder):
    """The record as the release had saved it after look 1."""
    content = saved(f"records/{name}")
    content |= {"looks": content["looks"][:1], "overruns": []}
    content["checksums"] = content["checksums"][:2]
    (folder / "trial.json").write_text(json.dumps(content))
    return folder / "trial.json"


@pytest.mark.parametrize("name", RECORDS)
def test_a_record_opens_whole_and_saves_again(name, tmp_path):
    path, content = tmp_path / "trial.json", saved(f"records/{name}")
    shutil.copy(SAVED / "records" / f"{name}.json", path)
    has_python = name == "column-mean"
    trial = Trial.load(path, plan=cases.faulty_trials()[name]()[0] if has_python else None)
    assert_same(trial.table(), recorded_table(content))
    assert trial.checksums() == content["checksums"]
    assert [list(look.notes) for look in trial.looks] == [k["notes"] for k in content["looks"]]
    assert content["looks"][-1]["verdict"] == trial.looks[-1].verdict
    assert "Look 1" in trial.summary()
    trial.save(path)
    again = json.loads(path.read_text())
    assert [again[key] for key in ("plan", "looks", "overruns", "checksums")] == [
        content[key] for key in ("plan", "looks", "overruns", "checksums")
    ]


@pytest.mark.parametrize("name", SOUND)
def test_a_trial_goes_on_to_the_same_numbers(name, tmp_path):
    (plan, steps), content = SOUND[name], saved(f"records/{name}")
    path, expected = after_first_look(name, tmp_path), saved("derived")[name]
    trial = Trial.load(path, plan=plan)
    if plan.sides == 1 and plan.better == "lower":  # corrected: the release dropped its sign
        power = expected["first"]["conditional_power"]
        power["final_boundary"] = [-value for value in power["final_boundary"]]
    for moment in ("first", "last"):
        found = cases.derived(trial)
        for what, table in expected[moment].items():
            assert_same(found[what], table)
        if moment == "first":
            cases.follow(trial, steps).save(path)
            trial = Trial.load(path)
    assert_same(trial.table(), recorded_table(content))
    assert len(trial.overruns) == len(content["overruns"])
    assert trial.checksums()[:2] == content["checksums"][:2]


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_record_verifies(name):
    trial = Trial.load(SAVED / "records" / f"{name}.json")
    exports = [data for data, _ in SOUND[name][1]][: len(trial.looks) + len(trial.overruns)]
    assert trial.verify(exports).verified


@pytest.mark.parametrize("name", saved("plans"))
def test_a_plan_file_means_what_it_meant(name):
    assert seqmixed.read_plan(SAVED / "plans" / f"{name}.toml").to_dict() == saved("plans")[name]
    assert seqmixed.read_scenario(SAVED / "plans" / f"{name}.toml").subjects == 50


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas cannot read a newer pandas' pickles")
@pytest.mark.parametrize("name", ["rows", "summary"])
def test_a_pickled_cohort_test_goes_on(name):
    test = pickle.loads((SAVED / f"cohort-{name}.pickle").read_bytes())
    expected, (fresh, cohort) = saved("cohorts")[name], cases.cohort_tests()[name]
    assert str(test) == str(fresh)
    assert test.next_size(effect=0.5).subjects == expected["next_size"]
    later = pickle.loads(pickle.dumps(test.add(cohort)))
    assert_same(later.table(), expected["table"])


@pytest.mark.parametrize("name", saved("planning"))
def test_designs_and_seeded_simulations_are_unchanged(name):
    assert_same(cases.planning()[name](), saved("planning")[name])


def public(name):
    from seqmixed.model.fit import Fit
    from seqmixed.monitor.look import Look
    from seqmixed.planning.design import Design
    from seqmixed.planning.simulate import Simulation

    owner, *attributes = name.split(".")
    results = {kind.__name__: kind for kind in (Fit, Look, Design, Simulation)}
    found = results.get(owner) or getattr(seqmixed, owner)
    return getattr(found, attributes[0]) if attributes else found


def test_every_argument_keeps_its_name_place_and_default():
    for name, before in saved("signatures").items():
        found = public(name)
        if before is None:
            continue
        now = cases.parameters(found)
        assert [own for own in before if own not in now] == [], name
        by_place = [own for own in before if own[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(by_place)] == by_place, name
        added = [own for own in now if own not in before and not own[1].startswith("VAR")]
        assert [own for own in added if own[2] is None] == [], name


def test_every_flag_keeps_its_meaning():
    now = cases.flags()
    for command, before in saved("flags").items():
        for flag, meaning in before.items():
            found = now[command][flag]
            assert (found["nargs"], found["default"]) == (meaning["nargs"], meaning["default"])
        needed = {flag for flag, meaning in now[command].items() if meaning["needed"]}
        assert all(before.get(flag, {}).get("needed") for flag in needed)


def test_the_imports_that_its_examples_showed_still_work():
    from seqmixed.methods.allocation import allocation_design
    from seqmixed.methods.scprt_design import scprt_design

    assert (allocation_design, scprt_design) == (seqmixed.allocation_design, seqmixed.scprt_design)
