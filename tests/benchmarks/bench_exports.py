"""Read a large CSV export, make three looks at it, and save the record."""

import tempfile

import numpy as np
from common import growth
from measure import in_process, one_core

SETUP = """
model = seqmixed.Model("y ~ arm * time", "arm", "time", "subject")
plan = seqmixed.Plan(model, control="c")
from seqmixed import read_table, replay"""
TIMED = """
trial = replay(plan, read_table("{0}/export.csv"), [4, 7, 9])
assert len(trial.looks) == 3
trial.save("{0}/trial{1}.json")"""


@one_core()
def run():
    """Medians of three turns, since a shared machine's speed drifts."""
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        for folder, subjects in ((small, 2500), (large, 25_000)):
            data = growth([1, 1, 1, 1], subjects).generate(1).round(3)
            data.to_csv(f"{folder}/export.csv", index=False)
        turns = [
            [in_process(SETUP, TIMED.format(f, turn)) for f in (small, large)] for turn in range(3)
        ]
    (tenth, little), (whole, peak) = np.median(turns, axis=0).tolist()
    task = "read {} rows, three looks, save"
    note = f"peak {peak:.0f} MB; {whole / tenth:.1f} times the tenth (medians of 3 turns)"
    return [
        {"task": task.format("100,000"), "seconds": tenth, "note": f"peak {little:.0f} MB"},
        {"task": task.format("1,000,000"), "seconds": whole, "note": note},
    ]
