"""Imports run one way."""

import ast
from pathlib import Path

import pytest

import seqmixed

ROOT = Path(seqmixed.__file__).parent
SHARED = {
    "errors",
    "notes",
    "faults",
    "limits",
    "result",
    "resources",
    "datasets",
    "formulas",
    "__version__",
}
BELOW = {
    "boundary": set(),
    "model": set(),
    "monitor": {"boundary", "model"},
    "methods": {"boundary", "model"},
    "planning": {"boundary", "model", "monitor", "methods"},
    "files": {"model", "monitor", "planning"},
    "report": {"boundary", "model", "monitor", "methods", "planning"},
    "cli": {"files", "seqmixed"},
    "__main__": {"cli"},
    "__init__": {"boundary", "model", "monitor", "methods", "planning", "files"},  # for checkers
}
ONLY_IN = {"statsmodels": "model", "patsy": "model", "matplotlib": "report", "jinja2": "report"}


def imports(node, function=None):
    """Each imported module, with the function that it is imported in."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import):
            yield from ((alias.name, function) for alias in child.names)
        elif isinstance(child, ast.ImportFrom):
            yield from ((f"{child.module}.{alias.name}", function) for alias in child.names)
        else:
            yield from imports(
                child, child.name if isinstance(child, ast.FunctionDef) else function
            )


@pytest.mark.parametrize(
    "path", sorted(ROOT.rglob("*.py")), ids=lambda path: str(path.relative_to(ROOT))
)
def test_imports_run_one_way(path):
    layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
    for module, function in imports(ast.parse(path.read_text(encoding="utf-8"))):
        top, *rest = module.split(".")
        assert ONLY_IN.get(top, layer) == layer, module
        assert (layer, top) != ("boundary", "pandas")
        if top == "seqmixed" and not (rest[:1] == ["report"] and function in ("plot", "report")):
            assert (rest or [top])[0] in SHARED | BELOW.get(layer, set()) | {layer}, module
            private = module.split(".")[-1].startswith("_") and not module.endswith("__")
            assert not private or path.name == "cohorts.py", module
