"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import pytest

import seqmixed
from seqmixed.cli import build_parser, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    m.name for m in pkgutil.walk_packages(seqmixed.__path__, "seqmixed.") if "__" not in m.name
]


def text(name):
    return (ROOT / name).read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error::FutureWarning", "error::DeprecationWarning:seqmixed")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    """A toml block becomes plan.toml, and a text block must be in the output before it."""
    monkeypatch.chdir(tmp_path)
    scope = {}
    for kind, block in re.findall(r"^```(\w+)\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL):
        if kind == "python":
            exec(block, scope)
        elif kind == "toml":
            Path("plan.toml").write_text(block, encoding="utf-8")
        elif kind == "text":
            assert " ".join(block.split()) in " ".join(capsys.readouterr().out.split())
        for line in block.replace("\\\n", "").splitlines():
            if kind == "sh" and line.startswith("seqmixed "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", text(page)):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    assert doctest.testmod(importlib.import_module(name)).failed == 0


@pytest.mark.parametrize("name", seqmixed.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(seqmixed, name).__doc__
    assert re.search(rf"`{name}[`(.]", text("docs/api.md"))


def test_every_command_and_flag_is_documented():
    (commands,) = (action for action in build_parser()._actions if action.dest == "command")
    for name, parser in commands.choices.items():
        flags = set(re.findall(r"--[a-z-]+[a-z]", parser.format_usage()))
        assert [
            word for word in (f"`{name}", *flags) if word not in text("docs/command-line.md")
        ] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text("README.md")] == []
