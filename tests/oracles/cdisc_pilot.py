"""Check the route from export to look on the CDISC pilot study, whose files are not shipped.

python tests/oracles/cdisc_pilot.py FOLDER

The folder holds adadas.json, adcibc.xpt and adsl.xpt from CDISC's Dataset-JSON examples. The
expected figures are those of an independent dense REML fit with Kenward and Roger's adjustment.
"""

import contextlib
import io
import json
import sys
import tempfile
from pathlib import Path

from seqmixed.cli import main

PLAN = """
[model]
formula = "CHG ~ SITEGR1 + BASE * C(AVISITN) + {arm} * C(AVISITN)"
arm = "{arm}"
time = "AVISITN"
subject = "USUBJID"
covariance = "unstructured"
compare_at = 24
[data]
{data}
[data.where]
PARAMCD = "ACTOT"
ANL01FL = "Y"
EFFFL = "Y"
DTYPE = ""
AVISITN = {{ from = 8, to = 24 }}
[plan]
control = "Placebo"
timing = "information"
total = {{ subjects = 85, visits = [8, 16, 24] }}
"""
# The arm from ADSL, and the baseline derived from AVAL, must give the same answer.
DERIVED = 'subjects = "adsl.xpt"\nbaseline = { of = "AVAL", name = "BASE", change = "CHG" }'
EXPECTED = {"High": (-0.8282, 1.0707, 167.4), "Low": (-0.5939, 1.0168, 166.1)}


def run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([str(argument) for argument in arguments]) == 0, arguments
    return printed.getvalue()


def check_look(folder, scratch, arm, data):
    plan, record = scratch / f"{arm}.toml", scratch / f"{arm}.json"
    plan.write_text(PLAN.format(arm=arm, data=data))
    export = folder / "adadas.json"
    found = json.loads(run("look", record, export, "--plan", plan, "--format", "json"))
    print(found["summary"], end="\n\n")
    assert "234 subjects, 539 rows" in found["summary"]
    assert len(found["table"]) == 2
    for row in found["table"]:
        shown = round(row["estimate"], 4), round(row["se"], 4), round(row["df"], 1)
        assert shown == EXPECTED[row["contrast"].split()[1]], shown
    assert "Verified" in run("verify", record, export)
    return plan


def check(folder, scratch):
    check_look(folder, scratch, "TRT01P", DERIVED)
    plan = check_look(folder, scratch, "TRTP", "")
    dates = ["2013-12-31", "2014-06-30", "2015-03-31"]
    print(run("replay", folder / "adadas.json", "--plan", plan, "--by", "ADT", "--looks", *dates))
    proposed, export = scratch / "proposed.toml", folder / "adcibc.xpt"
    print(run("init", proposed, "--from", export), proposed.read_text(), sep="\n")
    print(run("look", scratch / "cibic.json", export, "--plan", proposed))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(sys.argv[1]), Path(scratch))
    print("The CDISC pilot agrees.")
