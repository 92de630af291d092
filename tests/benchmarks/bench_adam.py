"""One look from a large ADaM file of 40 columns, of whose rows the plan selects a tenth.

Run it alone with the formats to measure: ``python bench_adam.py csv xpt parquet json ndjson``.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

FORMATS = ("csv", "xpt", "parquet", "json", "ndjson")
PLAN = """
[model]
formula = "CHG ~ SITEGR1 + BASE * C(AVISITN) + TRTP * C(AVISITN)"
arm = "TRTP"
time = "AVISITN"
subject = "USUBJID"
covariance = "unstructured"
compare_at = 20
[data]
where = { PARAMCD = "SCORE0", DTYPE = "", ANL01FL = "Y", EFFFL = "Y" }
[plan]
control = "Placebo"
total = 200_000
"""
TIMED = """
import contextlib, io, time
import seqmixed.cli.monitoring, seqmixed.monitor.trial
start = time.process_time()
with contextlib.redirect_stdout(io.StringIO()):
    assert seqmixed.cli.main({arguments!r}) == 0
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print(time.process_time() - start, int(peak) / 1024)
"""


def adam(rows):
    """Ten parameters at five visits, with 10 columns that matter and 30 that do not."""
    rng = np.random.default_rng(1)
    subject, parameter, visit = np.indices((rows // 50, 10, 5)).reshape(3, -1)

    def coded(pattern, codes):
        return pd.Categorical.from_codes(codes, [pattern.format(n) for n in range(codes.max() + 1)])

    level = rng.normal(size=(rows // 50, 10))[subject, parameter]
    columns = {
        "USUBJID": coded("STUDY01-{:07}", subject),
        "SITEGR1": coded("7{:02}", subject % 11),
        "TRTP": pd.Categorical.from_codes(subject % 3, ["Placebo", "Low Dose", "High Dose"]),
        "PARAMCD": coded("SCORE{}", parameter),
        "AVISITN": 4 * visit + 4,
        "BASE": np.round(30 + 5 * level, 2),
        "CHG": np.round(level + rng.normal(size=rows), 3),
    }
    for name, value in (("DTYPE", ""), ("ANL01FL", "Y"), ("EFFFL", "Y")):
        columns[name] = coded(value, 0 * visit)
    for number in range(15):
        columns[f"TEXT{number}"] = coded("Label {}", (subject + number) % 40)
        columns[f"NUM{number}"] = rng.integers(0, 1000, rows)
    return pd.DataFrame(columns)


def save(frame, path):
    kind = path.suffix[1:]
    if kind == "csv":
        frame.to_csv(path, index=False)
    elif kind == "parquet":
        frame.astype(dict.fromkeys(frame.select_dtypes("category"), object)).to_parquet(path)
    elif kind == "xpt":
        plain = frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))
        pyreadstat.write_xport(plain, str(path), file_format_version=5)
    else:
        save_json(frame, path, kind == "ndjson")


def save_json(frame, path, by_line):
    types = {"i": "integer", "f": "double", "O": "string"}
    columns = [{"name": name, "dataType": types[frame[name].dtype.kind]} for name in frame]
    head = json.dumps({"datasetJSONVersion": "1.1.0", "records": len(frame), "columns": columns})
    with path.open("w") as file:
        file.write(head + "\n" if by_line else head[:-1] + ',"rows":[')
        for start in range(0, len(frame), 50_000):
            rows = frame.iloc[start : start + 50_000].to_json(orient="values")[1:-1]
            if by_line:
                file.write(rows.replace("],[", "]\n[") + "\n")
            else:
                file.write("," + rows if start else rows)
        file.write("" if by_line else "]}")


def one_look(folder, rows, kind):
    """CPU seconds without the imports, and the peak memory in MB, in a Python of its own."""
    export, plan = folder / f"export.{kind}", folder / "plan.toml"
    save(adam(rows), export)
    plan.write_text(PLAN)
    arguments = ["look", str(folder / f"{kind}{rows}.json"), str(export), "--plan", str(plan)]
    printed = subprocess.check_output([sys.executable, "-c", TIMED.format(arguments=arguments)])
    export.unlink()
    return tuple(map(float, printed.split()))


def run(formats=FORMATS):
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for kind in formats:
            tenth, _ = one_look(Path(folder), 100_000, kind)
            whole, peak = one_look(Path(folder), 1_000_000, kind)
            note = f"peak {peak:.0f} MB; {whole / tenth:.1f} times the tenth"
            task = f"a look at a tenth of 1,000,000 ADaM rows, {kind}"
            results.append({"task": task, "seconds": whole, "note": note})
    return results


if __name__ == "__main__":
    for name in sys.argv[1:] or FORMATS:
        print(*run([name]), flush=True)
