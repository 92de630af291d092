"""Write tests/data/marginal_nlme.json. Needs R with nlme and jsonlite."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))

from marginal_cuts import cut  # noqa: E402

with tempfile.TemporaryDirectory() as folder:
    cases = []
    for number in range(200):
        data, model = cut(number)
        data.to_csv(Path(folder, f"{number}.csv"), index=False)
        cases.append({"number": number} | model)
    Path(folder, "cases.json").write_text(json.dumps(cases))
    answers = json.loads(subprocess.check_output(["Rscript", HERE / "nlme.R", folder]))
version = subprocess.check_output(["Rscript", "-e", 'cat(format(packageVersion("nlme")))'])
about = f"nlme {version.decode()}, by tests/oracles/nlme.py: arm b minus arm a at the last visit."
lines = ",\n".join(map(json.dumps, answers))
target = HERE.parent / "data" / "marginal_nlme.json"
target.write_text(f'{{"about": "{about}", "cases": [\n{lines}\n]}}\n')
