"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re

import pytest
from manual import BLOCK, PAGES, ROOT, shown_outputs, squeezed

import seqmixed
from seqmixed.cli import build_parser

MODULES = [
    m.name for m in pkgutil.walk_packages(seqmixed.__path__, "seqmixed.") if "__" not in m.name
]


def text(name):
    return (ROOT / name).read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error::FutureWarning", "error::DeprecationWarning:seqmixed")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_print_what_it_shows(page, tmp_path, monkeypatch):
    """After a deliberate change, tests/oracles/refresh_manual.py brings the page up to date."""
    monkeypatch.chdir(tmp_path)
    for block, printed in shown_outputs(text(page)):
        assert block[2].strip()
        assert squeezed(block[2]) in squeezed(printed)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", text(page)), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", BLOCK.sub("", text(page))):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            assert anchor in anchors(target), f"{name}#{anchor}"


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


def test_the_index_lists_every_page():
    unlisted = [page.name for page in PAGES[1:] if f"({page.name})" not in text("docs/index.md")]
    assert unlisted == ["index.md"]
    assert "(docs/index.md)" in text("README.md")


def test_every_cited_work_is_in_the_bibliography():
    """A citation is a surname before a year that closes a bracket or is followed by a comma."""
    entries = squeezed(text("docs/bibliography.md")).split(" - ")
    citation = r"([A-Z][A-Za-z]+)(?:'s| et al\.)? \(?((?:19|20)\d\d)[),]"
    sources = [*PAGES, *(ROOT / "seqmixed").rglob("*.py")]
    cited = {found for path in sources for found in re.findall(citation, squeezed(text(path)))}
    assert ("Cerutti", "1998") in cited
    assert [
        (name, year)
        for name, year in sorted(cited)
        if not any(name in entry and f"({year})" in entry for entry in entries)
    ] == []


def test_a_refused_plan_with_code_is_rebuilt_as_the_page_on_upgrading_says():
    """Release 0.1.0 saved this record, after one look under the plan on that page."""
    (example,) = (block for _, block in BLOCK.findall(text("docs/upgrading.md")))
    with pytest.raises(seqmixed.SeqmixedError, match="which is harm"):
        exec(example.replace("with seqmixed.faults.tolerating():", "if True:"), {})
    scope = {}
    exec(example, scope)
    trial = seqmixed.Trial.load(ROOT / "tests/data/record-with-code.json", plan=scope["plan"])
    look = trial.look({"drug - placebo": (-0.4, 0.14)}, final=True)
    assert list(look.table()["decision"]) == ["reject"]
    assert "plan-fault" in [note.kind for note in look.notes]
