"""Print how far the marginal fits are from nlme's on all 200 cuts, and from a folder's answers.

python tests/oracles/marginal_references.py [folder]

The folder holds reference/marginal.json, whose cases name their data relative to it. Some of those
data belong to other projects, which is why they are not among the tests' own.
"""

import json
import sys
from collections import Counter
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))

from marginal_cuts import against_nlme  # noqa: E402
from marginal_reference import TOLERANCES, gaps  # noqa: E402

answers = json.loads((HERE.parent / "data" / "marginal_nlme.json").read_text())["cases"]
verdicts = Counter(map(against_nlme, answers))
print(f"{len(answers)} cuts against nlme: {dict(verdicts)}")
failed = "differs" in verdicts
for folder in map(Path, sys.argv[1:]):
    cases = json.loads((folder / "reference" / "marginal.json").read_text())
    found = {case["name"]: gaps(case, pd.read_csv(folder / case["file"])) for case in cases}
    table = pd.DataFrame({name: own for name, own in found.items() if own}).T
    print(f"{len(table)} of {len(cases)} cases fitted; the rest have no optimum. The largest gaps:")
    for name, column in table.items():
        print(f"  {name:14}{column.max():.1e}  {column.idxmax()}")
        failed |= column.max() > TOLERANCES[name.removeprefix("sas ")]
sys.exit(int(failed))
