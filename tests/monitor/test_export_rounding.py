"""Rounded times never make a later value the baseline."""

import numpy as np
import pandas as pd
import pytest

from seqmixed import Model, Plan, Trial

START = pd.Timestamp("2026-01-01")
CHANGE = Model("change ~ base + arm * week", "arm", "week", "id", random="~ 1")
LEVEL = Model("y ~ arm * week", "arm", "week", "id", random="~ 1")
ROWS = pd.DataFrame(
    [(who, "ca"[who % 2], day) for who in range(24) for day in (0, 28, 56, 84)],
    columns=["id", "arm", "day"],
).assign(y=lambda rows: rows.id % 5 + np.random.default_rng(1).normal(size=len(rows)))
FIRST = ROWS.query("day == 0 and id < 6")


def look(*parts, model=CHANGE, **baseline):
    rows = pd.concat(parts, ignore_index=True)
    export = rows.assign(start=START, seen=START + pd.to_timedelta(rows.day, "D"))
    data = {"dates": {"visit": "seen", "start": "start", "unit": "weeks", "round": 4}}
    if model is CHANGE:
        data["baseline"] = {"of": "y", **baseline}
    return Trial(Plan(model, control="c", data=data)).look(export, final=True)


def kinds(found):
    return [note.kind for note in found.notes]


@pytest.mark.parametrize("rest", [ROWS, ROWS.drop(FIRST.index)])
@pytest.mark.parametrize("keep", [False, True])
def test_a_value_after_the_start_is_left_out_and_counted(rest, keep):
    found = look(rest, FIRST.assign(day=10, y=50), keep=keep)
    assert found.fingerprint == look(rest, keep=keep).fingerprint
    assert "rounded-back" in kinds(found)
    assert ("no-baseline" in kinds(found)) == (len(rest) < len(ROWS))
    assert [step.rows for step in found.account if step.kind == "rounded"] == [len(rest)]


def test_of_two_values_before_the_start_the_later_is_the_baseline():
    assert look(ROWS, FIRST.assign(day=-5, y=50)).fingerprint == look(ROWS).fingerprint


def test_a_baseline_at_a_later_visit_has_that_visits_window():
    late = ROWS.assign(day=ROWS.day + ROWS.id % 3)
    assert look(late, at=4).fingerprint == look(ROWS, at=4).fingerprint


def test_a_baseline_that_rounds_up_is_no_visit():
    moved = ROWS.assign(day=ROWS.day.replace(0, 16))
    assert look(moved, at=3).fingerprint == look(ROWS).fingerprint


def test_without_a_derived_baseline_there_is_a_warning():
    assert "rounded-to-start" not in kinds(look(ROWS, model=LEVEL))
    found = look(ROWS.drop(FIRST.index), FIRST.assign(day=10), model=LEVEL)
    assert "rounded-to-start" in kinds(found)
