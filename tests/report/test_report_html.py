"""The two reports: their content, escaping, masking, and the files they may replace."""

import base64
import re

import pytest
import report_cases as cases

import seqmixed
from seqmixed import Model, Plan, SeqmixedError, Trial
from seqmixed.result import format_cell


def recorded(page):
    """The verdict as the appendix quotes it."""
    return next(text for text in page.texts if "record's words" in text).partition(": ")[2]


def test_the_report_is_complete_and_self_contained(report):
    trial, page = cases.chicks(), report(cases.chicks())
    assert page.verdict.startswith("Look 3 is the final analysis.")
    assert recorded(page) == trial.looks[-1].verdict
    assert page.has_row("control", "20 / 116", "20 / 170", "20 / 220")
    columns = ["contrast", "estimate", "se", "df", "statistic", "boundary", "lower", "upper"]
    for row in trial.table().query("tested")[[*columns, "p_value", "decision"]].to_numpy():
        assert page.has_row(*row)
    assert all(page.has_row(*row) for row in trial.final_estimates().table().to_numpy())
    assert all(part in page.texts for part in (*trial.checksums(), *trial.looks[0].notes))
    assert len(page.images) == 11
    for image in page.images:
        assert base64.b64decode(image["src"].split(",")[1])[1:4] == b"PNG" and image["alt"]
    links = [v for _, named in page.tags for k, v in named.items() if k in ("src", "href")]
    assert all(link.startswith("data:") for link in links)
    assert not re.search(r"<script|url\(|@import|https?:", page.source)


def test_labels_are_escaped(report, figures):
    page = report(cases.awkward())
    assert "b" not in dict(page.tags) and "&lt;b&gt;A&amp;B&lt;/b&gt;" in page.source
    assert all(page.has_row(label) for label in cases.AWKWARD)


def test_no_looks_yet(report):
    plan = Plan(Model("y ~ C(arm, Treatment('verum'))", arm="arm"), control="sham", total=90)
    assert report(Trial(plan)).verdict == "No look has been made yet."
    assert not re.search("verum|sham", report(Trial(plan), mask=True).source)


def test_a_running_trial_shows_conditional_power(report, figures):
    trial = cases.from_estimates({0.5: {"drug - placebo": (0.3, 0.2)}})
    page = report(trial)
    assert page.has_row(*trial.conditional_power().iloc[0]) and "Final estimates" not in page.texts


def test_an_omnibus_trial_has_no_final_estimates_or_intervals(report, figures, tmp_path):
    cases.omnibus().save(tmp_path / "trial.json")
    page = report(Trial.load(tmp_path / "trial.json"), mask=True)
    assert recorded(page) == cases.omnibus().looks[-1].verdict
    assert "Final estimates" not in page.texts and len(figures) == 2
    assert "need the last look's export" in page.words


def test_a_record_takes_only_its_last_export_or_overrun(report, figures, tmp_path):
    data = cases.growth_data({"a": 1, "b": 4})
    trial = Trial(Plan(cases.GROWTH, control="a", total=150))
    trial.look(early := data[data["time"] <= 3])
    later = trial.overrun(data).table()
    trial.save(tmp_path / "trial.json")
    loaded = Trial.load(tmp_path / "trial.json")
    page = report(loaded, data=data.sample(frac=1, random_state=1))
    assert "For the fit to the data of overrun 1." in page.texts and page.has_row(*later.iloc[0])
    assert "For the fit to the data of look 1." in report(loaded, data=early).texts
    with pytest.raises(SeqmixedError, match="not those of look 1 or overrun 1"):
        report(loaded, data=data.assign(y=data["y"] + 1e-6))
    with pytest.raises(SeqmixedError, match="no model"):
        report(cases.all_pairs(), data=data)


def test_masking_hides_names_wherever_they_were_given(report, figures):
    data = cases.growth_data({"sham": 1, "verum": 1.1, "zinc": 1.2})
    data["subject"] = data["arm"].astype(str) + data["subject"].astype(str)
    data["arm"] = (
        data["arm"].astype(str).mask((data["arm"] == "zinc") & (data["time"] == 1), "Z INC")
    )
    data = data.rename(columns={"time": "verum_days", "y": "sham_score"})
    formula = "sham_score ~ C(arm, Treatment('sham')) * verum_days"
    contrasts = {
        "secret": {"verum": 1, "sham": -1},
        "hush": {"verum": 0.5, "zinc": 0.5, "sham": -1},
    }
    trial = Trial(
        Plan(Model(formula, "arm", "verum_days", "subject"), contrasts=contrasts, total=400)
    )
    trial.look(data[data["verum_days"] <= 3])
    trial.look(data[data["subject"] != data["subject"].iloc[0]], close=["zinc"])
    names = re.compile("sham|verum|z ?inc|secret|hush", re.IGNORECASE)
    assert sum(bool(names.search(note)) for note in trial.looks[-1].notes) >= 3
    page = report(trial, mask=True)
    assert len(figures) == 11 and not names.search(page.words + str(figures))
    assert "of the last look vanished (details withheld)" in page.words
    assert "Masking cannot hide which arm is the reference" in page.words
    assert trial.looks[0].fingerprint not in page.source
    effects = trial.looks[-1].effects
    sham, verum, zinc = (
        next(r[0] for r in page.rows if r[1:] == [format_cell(e)]) for e in effects
    )
    first, second = trial.looks[-1].results["estimate"]
    assert page.has_row(f"{verum} - {sham}", first)
    assert page.has_row("0.5 {} + 0.5 {} - {}".format(*sorted([verum, zinc]), sham), second)
    assert f"without {zinc}:" in recorded(page) and f"no alpha: {zinc}." in page.words


def letters_by_estimate(page):
    return {row[1]: row[0] for row in page.rows if len(row) > 5}


@pytest.mark.parametrize("arms", ["ABC", "012"])
def test_short_labels_neither_leak_nor_garble_and_keep_their_letters(report, figures, arms):
    looks = {
        t: dict(zip(arms, [(0, se), (0.1, se), (2, se)], strict=True)) for t, se in [(0.5, 0.2)]
    }
    trial = cases.from_estimates(looks, control=arms[0])
    before = letters_by_estimate(report(trial, mask=True))
    trial.look(dict(zip(arms, [(0, 0.15), (0.2, 0.15), (2, 0.2)], strict=True)), fraction=0.8)
    page = report(trial, mask=True)
    after = letters_by_estimate(page)
    assert (after["0.2"], after["2"]) == (before["0.1"], before["2"])
    verdict = f"{after['2']} is rejected at look 1 (above zero); {after['0.2']} is still open."
    assert recorded(page).endswith(verdict) and trial.looks[0].heading() in page.texts
    assert not re.search(rf"Arm [{arms}]\b", page.words + str(figures))


def test_letters_and_row_order_do_not_follow_the_plans_order(report, figures):
    references = set()
    for estimate in (0.11, 0.12, 0.13):
        look = {"low - placebo": (estimate, 0.2), "high - placebo": (0.3, 0.2)}
        names = list(
            letters_by_estimate(report(cases.from_estimates({0.5: look}), mask=True)).values()
        )
        assert names == sorted(names)
        references.add(names[0][-1])
    assert len(references) > 1


def test_a_report_replaces_only_a_report(tmp_path):
    trial, record, export = Trial(Plan(control="a")), tmp_path / "trial.html", tmp_path / "data.csv"
    trial.save(record)
    export.write_text("arm,y\n")
    for path, message in [(record, "is a trial record"), (export, "is no report")]:
        content = path.read_bytes()
        for result in (trial, cases.design()):
            with pytest.raises(SeqmixedError, match=message):
                result.report(path)
        assert path.read_bytes() == content
    for path in (tmp_path, tmp_path / "absent" / "report.html", export / "report.html", "a\0b"):
        with pytest.raises(SeqmixedError, match="Cannot write the report"):
            trial.report(path)
    assert trial.report(trial.report(str(tmp_path / "again"))) == tmp_path / "again"


def test_the_design_report(report, figures):
    design, run = cases.design(), cases.simulation()
    page = report(design, simulation=run)
    assert (
        page.texts[1] == design.verdict
        and len(figures) == 6
        and "differ" not in page.words.replace("difference", "")
    )
    for row in design.table()[:2].itertuples():
        efficacy = row.boundary, row.nominal_p, row.effect_boundary
        futility = row.futility_bound, row.futility_p, row.effect_futility
        assert page.has_row(row.look, *efficacy, *futility, row.alpha_spent)
        assert page.has_row(row.look, row.reject, row.stop)
    assert page.has_row("power", *run.measures["power"])
    with pytest.raises(SeqmixedError, match="must come from seqmixed.simulate"):
        report(design, simulation=design)


def test_a_design_without_an_effect_and_a_simulation_of_something_else(report, figures):
    equal = cases.design().scenario.replace(slopes={"placebo": 1, "drug": 1})
    design = seqmixed.design(cases.design().plan.replace(margin=0.4), equal, [2, 4, 5])
    page = report(design, simulation=cases.simulation())
    assert "Power against effect" not in page.words and "Power against size" in page.words
    assert "Its plan or its looks differ" in page.words and "Its assumptions differ" in page.words
