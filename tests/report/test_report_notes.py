"""Warnings stand out in every output, and masking goes by what a note says of itself."""

import dataclasses
import re

from seqmixed import Plan, Trial
from seqmixed.notes import remark, warning
from seqmixed.report.masking import masked_notes

NOTES = (
    remark("plain", "Nothing much in <zeta>."),
    warning("odd", "look at <zeta>.", masked="look at an arm."),
)


def noted_trial():
    trial = Trial(Plan(control="omega"))
    look = trial.look({"zeta - omega": (1, 1)}, fraction=0.5)
    trial.looks = (dataclasses.replace(look, notes=NOTES),)
    return trial


def warnings_in(page):
    return re.findall(r'class="warning"[^>]*>(?:<strong>)?([^<]*)', page)


def test_a_warning_stands_out_in_a_terminal_and_a_notebook():
    trial = noted_trial()
    for summary in (trial.looks[0].summary(), trial.summary()):
        marked = [line for line in summary.splitlines() if line.startswith("!! ")]
        assert marked == ["!! Warning: look at <zeta>."]
        assert NOTES[0] in summary
        assert warnings_in(summary._repr_html_()) == ["Warning: look at &lt;zeta&gt;."]


def test_a_warning_stands_beside_the_verdict_of_a_masked_report(tmp_path):
    page = noted_trial().report(tmp_path / "report.html", mask=True).read_text(encoding="utf-8")
    header, rest = page.split("</header>")
    assert warnings_in(header) == warnings_in(rest) == ["Warning: look at an arm."]
    assert "zeta" not in re.sub(r'src="[^"]*"', "", page)


def test_masking_ignores_the_wording_and_never_hides_that_there_is_a_warning():
    shown = masked_notes(
        [
            "The fit is singular in zeta.",
            remark("arms-closed", "zeta closed."),
            remark("new", "Any words.", masked=True),
            warning("new", "zeta is odd."),
        ]
    )
    assert [note.severity for note in shown] == ["info", "info", "warning"]
    assert shown[:2] == ["Any words.", "Withheld: 1 note that may name arms or subjects."]
    assert "withholds 1 warning" in shown[2]
