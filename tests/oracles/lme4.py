"""Write tests/data/lme4.json. Needs R with lme4, pbkrtest and jsonlite."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))

from awkward import MODELS, awkward  # noqa: E402

with tempfile.TemporaryDirectory() as folder:
    cases = []
    for number in range(300):
        formula, _, random, _ = MODELS[number % len(MODELS)]
        awkward(number).to_csv(Path(folder, f"{number}.csv"), index=False)
        cases.append(
            {"number": number, "formula": f"{formula.replace(' ** ', '^')} + ({random} | id)"}
        )
    Path(folder, "cases.json").write_text(json.dumps(cases))
    answers = json.loads(subprocess.check_output(["Rscript", HERE / "lme4.R", folder]))
about = "lme4 1.1-31 (best of three optimisers) and pbkrtest 0.5.2, by tests/oracles/lme4.py."
lines = ",\n".join(map(json.dumps, answers))
(HERE.parent / "data" / "lme4.json").write_text(f'{{"about": "{about}", "cases": [\n{lines}\n]}}\n')
