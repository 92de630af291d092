"""Fixtures that write a report and read it back."""

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from report_pages import Page


@pytest.fixture
def figures(monkeypatch):
    """The texts of each figure, kept in place of rendering it."""
    kept = []

    def keep(figure, *_, **__):
        kept.append([text.get_text() for text in figure.findobj(Text)])

    monkeypatch.setattr(Figure, "savefig", keep)
    return kept


@pytest.fixture
def report(tmp_path):
    return lambda result, **options: Page(result.report(tmp_path / "report.html", **options))
