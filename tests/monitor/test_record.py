import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from common import DATA, GROWTH, chick_plan, chicks, growth

from seqmixed import Futility, Model, Plan, SeqmixedError, Trial, read_plan

DESIGN = {"subjects": 15, "visits": list(range(10))}


def started(day=6, **options):
    trial = Trial(chick_plan(**({"spending": "power(12)"} | options)))
    trial.look(chicks(day))
    return trial


@pytest.fixture
def record(tmp_path):
    started().save(tmp_path / "trial.json")
    return tmp_path / "trial.json"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"procedure": "conditional"},
        {"procedure": "recycle", "inference": "multivariate-t"},
        {
            "timing": "information",
            "better": "higher",
            "futility": Futility(conditional_power=0.001),
        },
        {"contrasts": "omnibus", "spending": [0, 1e-9, 0.05]},
        {
            "contrasts": ["b - c"],
            "sides": 1,
            "spending": None,
            "shape": "scprt(0.001)",
            "fractions": [0.3, 0.6, 1],
        },
    ],
    ids=str,
)
def test_saving_between_looks_changes_no_number(options, tmp_path):
    data = (
        growth([1, 2.6, 1.6], 15, entry=4, dropout=0.2)
        .generate(2)
        .assign(site=lambda d: d.subject % 2 * 1.5)
    )
    model = Model("y ~ arm * time + C(site)", "arm", "time", "subject")
    plan = Plan(model, **({"control": "c", "spending": "pocock", "total": DESIGN} | options))
    exports = [data[data.date <= 4], data[(data.date <= 7) & (data.subject != 3)], data]
    unbroken, path = Trial(plan), tmp_path / "trial.json"
    unbroken.save(path)
    for export in exports:
        unbroken.look(export, final=export is data)
        reopened = Trial.load(path)
        reopened.look(export, final=export is data)
        reopened.save(path)
    pd.testing.assert_frame_equal(Trial.load(path).table(), unbroken.table(), check_exact=True)
    assert str(Trial.load(path)) == str(unbroken)
    assert Trial.load(path).verify(exports).verified


def test_the_record_is_strict_json_without_outcomes(tmp_path):
    data = growth([1, 1], 6).generate(1).round(4)
    trial = Trial(Plan(GROWTH, control="c", total=500, inference="normal"))
    trial.look(data)
    trial.save(tmp_path / "trial.json")
    numbers = []
    saved = json.loads(
        (tmp_path / "trial.json").read_text(),
        parse_float=lambda x: numbers.append(float(x)),
        parse_constant=pytest.fail,
    )
    assert not set(numbers) & set(data.y)
    assert list(saved["looks"][0]["entry"]["added"]) == ["subject", "arm", "time"]
    assert {"seqmixed", "statsmodels"} <= saved["looks"][0]["versions"].keys()


def test_the_first_format_still_opens_verifies_and_goes_on(tmp_path):
    """Never regenerate these two files: they stand for what users have saved."""
    trial, path = Trial.load(DATA / "record-v1.json"), tmp_path / "trial.json"
    assert trial.plan == read_plan(DATA / "plan-v1.toml")
    assert trial.verify([chicks(10), chicks(16).query("chick != 5")]).verified
    path.write_bytes((DATA / "record-v1.json").read_bytes())
    last = trial.look(chicks(), final=True).table().iloc[0]
    assert last.statistic == pytest.approx(2.332141533 / 1.30456901)
    assert 2.0 < last.boundary < 2.1
    trial.save(path)
    assert (
        Trial.load(path).checksums()[:3]
        == json.loads((DATA / "record-v1.json").read_text())["checksums"]
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: text.replace('"version": 2', '"version": 3'), "newer seqmixed"),
        (lambda text: text.replace('"continue"', '"reject"', 1), "edited or damaged.*from look 1"),
        (lambda text: text.replace('"alpha": 0.05', '"alpha": 0.1'), "from the plan on"),
        (lambda text: text.replace('"looks"', '"lokos"'), "edited or damaged"),
        (lambda text: "[]", "not a seqmixed trial record"),
    ],
)
def test_a_damaged_record_is_refused_and_not_overwritten(record, damage, message):
    record.write_text(damaged := damage(record.read_text()))
    for action in (Trial.load, started().save):
        with pytest.raises(SeqmixedError, match=message):
            action(record)
    assert record.read_text() == damaged


def test_two_writers_cannot_lose_a_look(record):
    writers = [Trial.load(record) for _ in range(4)]
    for writer, day in zip(writers, (8, 10, 12, 14), strict=True):
        writer.look(chicks(day))
    with ThreadPoolExecutor(4) as pool:
        errors = [
            job.exception() for job in [pool.submit(writer.save, record) for writer in writers]
        ]
    assert errors.count(None) == 1
    assert all("a look that this trial lacks" in str(error) for error in errors if error)
    assert Trial.load(record).checksums() == writers[errors.index(None)].checksums()


KILLED_HALF_WAY = """
import os, sys, seqmixed
from seqmixed.monitor.record import storage as record
trial = seqmixed.Trial.load(sys.argv[1])
trial.look(seqmixed.datasets.load("chicks"))
whole = record._lines
def half(value, depth=0):
    record._lines = whole
    pieces = list(whole(value))
    yield from pieces[: len(pieces) // 2]
    yield ' ' * 100_000  # pushes them out of the buffer
    os._exit(9)
record._lines = half
trial.save(sys.argv[1])
"""


def test_a_write_killed_half_way_leaves_the_old_record(record):
    before = record.read_bytes()
    assert subprocess.run([sys.executable, "-c", KILLED_HALF_WAY, record]).returncode == 9
    assert record.with_name("trial.json.partial").stat().st_size > 0
    assert record.read_bytes() == before
    trial = Trial.load(record)
    trial.look(chicks())
    trial.save(record)
    assert len(Trial.load(record).looks) == 2


def test_verify_notices_another_export(record):
    result = Trial.load(record).verify([chicks(6).replace({"weight": {42: 43}})])
    assert not result.verified
    assert "Not verified: look 1" in str(result)


def test_python_code_in_a_plan_must_be_handed_back(tmp_path):
    trial = started(spending=lambda t: t**12)
    trial.save(tmp_path / "a.json")
    assert Trial.load(tmp_path / "a.json").table().equals(trial.table())
    with pytest.raises(SeqmixedError, match="plan=plan"):
        Trial.load(tmp_path / "a.json").look(chicks())
    assert Trial.load(tmp_path / "a.json", plan=trial.plan).look(chicks()).number == 2
    with pytest.raises(SeqmixedError, match="differs from the one recorded"):
        Trial.load(tmp_path / "a.json", plan=trial.plan.replace(alpha=0.1))
    plan = trial.plan.replace(model=Model("np.cbrt(weight) ~ diet * day", "diet", "day", "chick"))
    Trial(plan).save(tmp_path / "b.json")
    with pytest.raises(SeqmixedError, match="not allowed.*plan=plan"):
        Trial.load(tmp_path / "b.json")


def test_a_trial_pickles():
    assert str(pickle.loads(pickle.dumps(started()))) == str(started())


def test_the_same_contrasts_in_another_order_are_another_plan(tmp_path):
    contrasts = {arm: {arm: 1, "control": -1} for arm in ("protein10", "protein20")}
    started(contrasts=contrasts).save(tmp_path / "trial.json")
    other = chick_plan(spending="power(12)", contrasts=dict(reversed(contrasts.items())))
    with pytest.raises(SeqmixedError, match="differs from the one recorded"):
        Trial.load(tmp_path / "trial.json", plan=other)
