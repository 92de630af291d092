"""The committee's pages of the closed report, and the open report."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
import report_cases as cases
from matplotlib.figure import Figure
from report_pages import Page

from seqmixed import Model, Plan, SeqmixedError, Trial
from seqmixed.cli import main
from seqmixed.monitor.measure import rounded
from seqmixed.report.page import Grid

ARMS = ["high-dose", "low-dose", "usual-care"]
VISITS = [0, 4, 8, 12]
COLUMNS = {"arm": "arm", "time": "week", "subject": "id"}
MODELS = {
    "slopes": Model("y ~ arm * week + age + sex", **COLUMNS),
    "mmrm": Model(
        "y ~ arm * visit + age", "arm", "visit", "id", covariance="ar1", compare_at="Week 12"
    ),
    "binary": Model("cured ~ arm * week + sex", **COLUMNS, family="binomial", compare_at=12),
}
DESIGN = {"subjects": 30, "visits": VISITS}


@cache
def rows():
    """Entry takes 20 weeks. Every tenth subject leaves after week 4; every seventh misses it."""
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"id": np.repeat(range(72), 4), "week": VISITS * 72})
    number = data["id"]
    data = data.assign(
        arm=np.array(ARMS)[number % 3],
        visit="Week " + data["week"].astype(str),
        when=data["week"] + number * 20 / 72,
        age=rng.normal(60, 9, 72)[number],
        sex=rng.choice(["f", "m"], 72)[number],
        y=rng.normal(size=72)[number] + rng.normal(size=288) + (number % 3 == 0) * data["week"] / 3,
    )
    data["cured"] = (data["y"] + rng.normal(0, 2, 288) > 0).astype(int)
    left, missed = (number % 10 == 0) & (data["week"] > 4), (number % 7 == 0) & (data["week"] == 4)
    return data[~left & ~missed]


def run(name, data, cuts=(26,), **settings):
    plan = {"control": "usual-care", "better": "higher", "timing": "information", "total": DESIGN}
    if name == "mmrm":
        plan |= {"total": 20}
    trial = Trial(Plan(MODELS[name], **plan | settings))
    for cut in cuts:
        trial.look(data[data["when"] <= cut], at=f"2025-03-{cut}")
    return trial


@cache
def labelled():
    labels = {"title": "The <i>big</i> trial", "protocol": "P-1", "outcome_label": "Pain"}
    return run("slopes", rows(), (16, 26), units="mm", confidentiality='"}</style>', **labels)


def test_the_first_page_names_the_trial_and_answers_for_each_arm(report, figures):
    trial = labelled()
    page = report(trial)
    header = page.source.split("<header>")[1].split("</header>")[0]
    for text in (
        "The &lt;i&gt;big&lt;/i&gt; trial",
        "P-1",
        "2025-03-26",
        "Pain (mm)",
        "mm per week",
    ):
        assert text in header
    assert page.source.count("</style>") == 1 and '"}</style>' in page.texts
    high = trial.looks[-1].results.iloc[0]
    size = f"{rounded(high['estimate'])}\n({rounded(high['lower'])} to {rounded(high['upper'])})"
    assert page.rows[1][0] == "high-dose versus usual-care" and page.rows[1][2] == size
    assert page.rows[1][1].startswith("Crossed the boundary for benefit")
    assert "reject" not in header and page.verdict == trial.looks[-1].conclusion[-1]
    assert not any(" - usual" in cell for row in page.rows for cell in row)
    assert "Pain (mm)" in figures[0] and "Subjects seen" in figures[0]


def test_a_record_alone_tells_the_trials_conduct(report, figures, tmp_path):
    labelled().save(tmp_path / "trial.json")
    page = report(Trial.load(tmp_path / "trial.json"))
    data = rows()[rows()["when"] <= 26]
    groups = [*(data[data["arm"] == ARMS[k]] for k in (2, 0, 1)), data]  # the control first

    def shares(chosen):
        counts = [(own["id"][chosen(own)].nunique(), own["id"].nunique()) for own in groups]
        return [f"{part} ({part / whole:.0%})" for part, whole in counts]

    assert page.has_row("Look 2", "2025-03-26", "72 of 90 (80%)")
    assert page.has_row("8", *shares(lambda own: own["week"] == 8))
    assert page.has_row("sex: f", *shares(lambda own: own["sex"] == "f"))
    last = data.groupby("id")[["week", "when"]].transform("max")
    gone = (last["week"] < 12) & (last["when"] <= 16)
    assert gone.any() and page.has_row(
        "Short of it, and not seen since look 1", *shares(lambda _: gone)
    )
    returned = (data["id"] % 7 == 0) & (last["week"] > 4)
    assert page.has_row("Missed a visit, and came back", *shares(lambda _: returned))
    ages = [own.drop_duplicates("id")["age"] for own in groups]
    assert page.has_row("age: mean (SD)", *(f"{a.mean():.1f} ({rounded(a.std())})" for a in ages))
    slope_sd = labelled().fit.cov_re.loc["week", "week"] ** 0.5
    assert next(r for r in page.rows if r[:1] == ["SD between subjects: slope"])[2] == rounded(
        slope_sd
    )
    assert "need the last look's export" in page.words


@pytest.mark.parametrize("name", MODELS)
def test_the_main_figure_has_the_fits_means_and_the_datas_counts(name):
    fit = MODELS[name].fit(rows())
    ax, table = fit.plot("means", ax=Figure().subplots()), fit.means()
    drawn = np.concatenate([line.get_ydata() for line in ax.lines if line.get_gid() == "means"])
    np.testing.assert_allclose(drawn, table["mean" if name == "binary" else "estimate"])
    bars = [part.get_segments() for part in ax.collections if part.get_gid() == "interval"]
    limits = ["mean_lower", "mean_upper"] if name == "binary" else ["lower", "upper"]
    np.testing.assert_allclose(np.concatenate(bars)[:, :, 1], table[limits])
    counts = [int(text.get_text()) for text in ax.texts if text.get_gid() == "count"]
    assert counts == rows().groupby(["arm", "week"]).size().tolist()


def drawn_counts(ax):
    return [int(text.get_text()) for text in ax.texts if text.get_gid() == "count"]


def test_irregular_times_are_counted_at_the_nearest_planned_visit(report, figures):
    data = rows().assign(week=lambda own: own["week"] * (0.9 + own["id"] / 360))
    trial = run("slopes", data, outcome_label="Pain", units="mm")
    seen = rows()[rows()["when"] <= 26]
    sizes = seen.groupby(["arm", "week"]).size()
    ax = trial.plot("means", ax=Figure().subplots())
    assert ax.get_xticks().tolist() == VISITS and ax.get_ylabel() == "Pain (mm)"
    assert drawn_counts(ax) == [n for k in (2, 0, 1) for n in sizes[ARMS[k]]]  # the control first
    ax = trial.plot("intervals", ax=Figure().subplots())
    assert all("versus" in text.get_text() for text in ax.get_yticklabels())
    label = " ".join(ax.get_xlabel().split())
    assert label.startswith("Pain: ") and "mm per week" in label
    done = (seen["week"] == 12).sum()
    page = report(trial, open=True)
    assert page.has_row("Reached the last planned visit (12)", f"{done} ({done / 72:.0%})")


def test_irregular_times_without_planned_visits_are_counted_in_windows(report, figures):
    data = rows().assign(week=lambda own: own["week"] + own["id"] / 100)
    trial = run("slopes", data, total=400, timing="observations")
    assert "in each window of time" in report(trial, open=True).words
    assert sum(drawn_counts(trial.plot("means", ax=Figure().subplots()))) == sum(
        trial.looks[0].rows
    )


@pytest.mark.parametrize("labelled", [False, True])
def test_a_baseline_that_gives_no_rows_is_not_among_the_planned_rows(labelled, report):
    model = Model("y ~ arm * C(week)", **COLUMNS, covariance="ar1", compare_at=12)
    if labelled:
        visits = {"visits": [f"Week {week}" for week in VISITS], "compare_at": "Week 12"}
        model = Model("y ~ arm * visit", "arm", "visit", "id", covariance="ar1", **visits)
    trial = Trial(Plan(model, control="usual-care", total=DESIGN))
    look = trial.look(rows().query("week > 0 and when <= 26"))
    cells = [cell for row in report(trial, open=True).rows for cell in row]
    assert f"{sum(look.rows)} of 270 ({sum(look.rows) / 270:.0%})" in cells  # 90 subjects, 3 visits


def test_a_harm_crossing_whose_interval_holds_zero_is_explained(report, figures):
    plan = {"sides": 1, "alpha": 0.025, "better": "higher", "harm": 0.025}
    for z, explained in ((-2.5, True), (-5, False)):
        trial = cases.from_estimates({0.5: {"a - placebo": (z, 1)}}, **plan)
        words = report(trial).words
        assert "boundary for harm" in words and "final only if the committee" in words
        assert ("A crossing stands even if" in words) == explained


def test_a_one_sided_plan_without_a_direction_of_benefit_claims_none(report, figures):
    words = report(cases.from_estimates({0.5: {"a - placebo": (5, 1)}}, sides=1)).words
    assert "a is higher than placebo" in words and "the higher side is tested" in words
    assert "is better" not in words


@pytest.mark.parametrize("name", MODELS)
def test_the_open_report_is_the_same_when_the_arms_are_permuted(name, tmp_path):
    data = rows()
    shuffled = data.assign(arm=np.random.default_rng(1).permutation(ARMS * 24)[data["id"]])
    pages, looks = [], []
    for k, own in enumerate((data, shuffled)):
        trial = run(name, own, procedure="stop")
        looks.append(trial.looks[-1])
        if trial.ended:
            trial.overrun(own)
        trial.save(tmp_path / f"{k}.json")
        for each in (trial, Trial.load(tmp_path / f"{k}.json")):
            pages.append(each.report(tmp_path / "open.html", open=True).read_bytes())
    assert looks[0].fraction != looks[1].fraction and looks[0].rows != looks[1].rows
    assert name == "binary" or looks[0].ended != looks[1].ended
    assert len(set(pages)) == 1
    page = Page(tmp_path / "open.html")
    assert not re.search("dose|usual|[0-9a-f]{64}", page.words) and not page.images
    assert page.has_row("Week 0" if name == "mmrm" else "0", "72 (100%)")


def test_amendments_are_shown_unless_they_may_follow_the_effects(report, figures):
    trial = run("slopes", rows(), (16,))
    trial.amend(total={"subjects": 40}, reason="More variance in low-dose.")
    trial.look(rows())
    assert "Reason: More variance in low-dose." in report(trial).texts
    page = report(trial, open=True)
    assert trial.amendments[0].heading() in page.texts and "dose" not in page.words
    assert page.has_row("Look 2", "not stated", "72 of 120 (60%)")
    staged = {"sides": 1, "alpha": 0.025, "procedure": "combination", "fractions": [0.5, 1]}
    adaptive = cases.from_estimates({0.5: {"a - placebo": (0.2, 0.2)}}, **staged)
    before = report(adaptive, open=True).source
    adaptive.amend(total=2, reason="The effect is small.")
    assert report(adaptive, open=True).source == before
    closed = report(adaptive).words
    assert "The effect is small." in closed and "Repeated p-values" in closed


def test_a_mask_withholds_the_labels_that_name_an_arm(report, figures):
    labels = {"title": "High-Dose against usual care", "protocol": "P-1", "units": "x low-dose"}
    data = rows().assign(sex=lambda own: own["sex"].replace("m", "had usual-care"))
    trial = run("slopes", data, outcome_label="Gain over usual-care", **labels)
    for is_open in (False, True):
        page = report(trial, mask=True, open=is_open)
        assert not re.search("dose|usual", page.words + str(figures), re.IGNORECASE)
        assert "P-1" in page.texts and "sex: other levels" in page.texts


def test_a_wide_table_is_cut_without_losing_a_cell():
    cells = [["name", *(f"{k}.234567" for k in range(25))]]
    pieces = Grid(
        "All.", list("abcdefghijklmnopqrstuvwxyz"), ["name"] + ["number"] * 25, cells
    ).pieces()
    assert len(pieces) == 3 and {piece.rows[0][0] for piece in pieces} == {"name"}
    assert [cell for piece in pieces for cell in piece.rows[0][1:]] == cells[0][1:]


def test_the_command_writes_the_open_report(tmp_path):
    labelled().save(tmp_path / "trial.json")
    assert main(["report", str(tmp_path / "trial.json"), str(tmp_path / "a.html"), "--open"]) == 0
    expected = labelled().report(tmp_path / "b.html", open=True).read_bytes()
    assert (tmp_path / "a.html").read_bytes() == expected
    with pytest.raises(SeqmixedError, match="open"):
        labelled().report(tmp_path / "b.html", open="no")
