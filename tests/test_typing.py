"""Type checkers and editors see the public names, which still load only when they are used."""

import ast
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import seqmixed

PACKAGE = Path(seqmixed.__file__).parent
SCRIPT = """\
import seqmixed
from seqmixed import Look, Plan, Trial

look: Look = Trial(Plan(control="c", alpha=0.05)).look({"a - c": (1.0, 1.0)}, final=True)
print(look.verdict, seqmixed.datasets.names(), seqmixed.fixed_size([0, 1], method="f").subjects)
looks, scenario = {"information": [0.5, 1.0]}, seqmixed.Scenario(means={"c": 0, "a": 1})
print([note.kind for note in seqmixed.design(Plan(control="c"), scenario, looks).notes])
seqmixed.simulate(Plan(control="c"), scenario, looks, allocation="effcient")  # arg-type
seqmixed.Plna()  # attr-defined
seqmixed.Plan(alhpa=0.05)  # call-arg
seqmixed.Plan(alpha="x")  # arg-type
seqmixed.fixed_size([0, 1], method="nromal")  # arg-type
seqmixed.smd_sample_size(0.5, stages=2, better="hihger")  # arg-type
print(look.verdcit)  # attr-defined
print(seqmixed.boundaries([0.5, 1]).uper)  # attr-defined
print(seqmixed.delayed_design("binary", 0.3, delayed=3).first_look.upper())  # attr-defined
"""
# Reading these libraries' own types would take most of the time, and they are not under test.
CONFIG = """\
[mypy]
follow_imports = silent
no_site_packages = True
ignore_missing_imports = True
"""


def test_mypy_catches_a_users_slips_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "mypy.ini").write_text(CONFIG)
    shutil.copytree(PACKAGE, tmp_path / "seqmixed")  # without the libraries installed beside it
    run = subprocess.run(
        [sys.executable, "-m", "mypy", "script.py"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    found = re.findall(r"^script.py:(\d+): error: .*\[([a-z-]+)\]$", run.stdout, re.MULTILINE)
    lines = enumerate(SCRIPT.splitlines(), 1)
    expected = [(str(number), line.split("# ")[1]) for number, line in lines if "# " in line]
    assert found == expected, run.stdout + run.stderr


def test_checkers_see_each_public_name_in_its_home():
    tree = ast.parse((PACKAGE / "__init__.py").read_text())
    (branch,) = (node for node in tree.body if isinstance(node, ast.If))
    seen = {alias.name: node.module for node in branch.body for alias in node.names}
    assert sorted(seen) == sorted(seqmixed.__all__)
    homes = {name: f"seqmixed.{home}" for name, home in seqmixed._HOMES.items()}
    assert seen == homes | {"datasets": "seqmixed", "formulas": "seqmixed"}


def test_importing_the_package_loads_no_numerical_library():
    code = "import sys, seqmixed; print({'numpy', 'pandas', 'scipy'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_package_and_its_metadata_have_one_version():
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    assert settings["project"]["version"] == seqmixed.__version__
