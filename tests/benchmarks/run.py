"""Run the benchmarks and print a Markdown table. Needs Linux, and R with the peers.

python tests/benchmarks/run.py [name ...]
"""

import importlib
import os
import sys
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[variable] = "1"
HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))
COLUMNS = ("task", "seconds", "peer", "peer seconds", "ratio", "note")

if __name__ == "__main__":
    print("|", " | ".join(COLUMNS), "|\n|" + "---|" * len(COLUMNS))
    for name in sys.argv[1:] or sorted(file.stem[6:] for file in HERE.glob("bench_*.py")):
        for row in importlib.import_module(f"bench_{name}").run():
            cells = [row.get(column, "") for column in COLUMNS]
            print(
                "|",
                " | ".join(f"{c:.3g}" if isinstance(c, float) else c for c in cells),
                "|",
                flush=True,
            )
