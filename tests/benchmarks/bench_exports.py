"""Read a large CSV export, make three looks at it, and save the record."""

import tempfile

from common import growth
from measure import in_process, one_core

SETUP = """
model = seqmixed.Model("y ~ arm * time", "arm", "time", "subject")
plan = seqmixed.Plan(model, control="c")
from seqmixed import read_table, replay"""
TIMED = """
trial = replay(plan, read_table("{0}/export.csv"), [4, 7, 9])
assert len(trial.looks) == 3
trial.save("{0}/trial.json")"""


@one_core()
def run():
    rows = []
    for subjects in (2500, 25_000):
        data = growth([1, 1, 1, 1], subjects).generate(1).round(3)
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(f"{folder}/export.csv", index=False)
            seconds, peak = in_process(SETUP, TIMED.format(folder))
        growth_note = f"; {seconds / rows[0]['seconds']:.1f} times the tenth" if rows else ""
        task = f"read {len(data):,} rows, three looks, save"
        rows.append({"task": task, "seconds": seconds, "note": f"peak {peak:.0f} MB{growth_note}"})
    return rows
