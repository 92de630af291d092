"""Every plot is labelled and fits its figure, and what it draws are the result's numbers."""

import pickle
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
import report_cases as cases
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import seqmixed
from seqmixed import Model, Plan, SeqmixedError, Trial, limits
from seqmixed.report import style
from seqmixed.report.plots import PLOTS


def drawn(result, kind=None):
    return result.plot(kind, ax=Figure().add_subplot())


def lines(ax, gid):
    return [line.get_xydata() for line in ax.lines if line.get_gid() == gid]


def collection(ax, gid):
    return next(part for part in ax.collections if part.get_gid() == gid)


def segments(ax, gid):
    return np.array(collection(ax, gid).get_segments())


def legend(ax):
    return [" ".join(text.get_text().split()) for text in ax.get_legend().get_texts()]


def kinds_of(result):
    return next(kinds for known, kinds in PLOTS.items() if isinstance(result, known))


def assert_fits(ax):
    """Lay the figure out, which also warns of a missing glyph or a collapsed layout."""
    figure = ax.figure
    figure.draw_without_rendering()
    box = ax.get_tightbbox()
    assert figure.bbox.padded(1).contains(*box.p0) and figure.bbox.padded(1).contains(*box.p1)
    if ax.get_legend():
        assert ax.get_legend().get_window_extent().y1 <= ax.xaxis.get_tightbbox().y0


@pytest.mark.parametrize("name", [name for name in cases.NAMES if name != "fit"])
def test_every_plot_is_labelled_and_fits(name):
    result, settings = cases.result(name), dict(dict.items(matplotlib.rcParams))
    for kind in kinds_of(result):
        ax = style.new_axes(Figure())
        assert result.plot(kind, ax=ax) is ax
        assert ax.get_title("left") and ax.get_xlabel() and ax.get_ylabel() and ax.has_data()
        assert_fits(ax)
    assert dict(dict.items(matplotlib.rcParams)) == settings


def test_the_cases_cover_every_result_with_a_plot():
    results = [cases.result(name) for name in cases.NAMES]
    assert [kind for kind in PLOTS if not any(isinstance(r, kind) for r in results)] == []


def test_a_new_figure_is_made_by_default_and_none_is_left_by_an_error():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    pyplot.close("all")
    ax = cases.chicks().plot()
    with pytest.raises(SeqmixedError, match="no random effects"):
        cases.ancova().plot("random-effects")
    assert ax.get_title("left") == "Statistics against boundaries"
    assert pyplot.get_fignums() == [ax.figure.number]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: drawn(cases.chicks(), "interval"), "Did you mean 'intervals'.*'random-effects'"),
        (lambda: drawn(cases.chicks().looks[0]), "Look has no plot.*Trial, Fit"),
        (lambda: cases.chicks().plot(ax=Figure()), "one matplotlib Axes"),
        (lambda: drawn(Trial(Plan(control="a"))), "No look"),
        (lambda: drawn(Trial(cases.chicks().plan), "curves"), "has no fit"),
        (lambda: drawn(cases.all_pairs(), "curves"), "without a model"),
        (lambda: drawn(cases.omnibus(), "intervals"), "no repeated intervals"),
        (lambda: drawn(cases.ancova(), "variogram"), "several times"),
        (lambda: drawn(cases.ancova(), "residuals-time"), "no time"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(SeqmixedError, match=message):
        call()


def test_each_statistic_stands_at_the_boundary_it_was_tested_on():
    table, ax = cases.chicks().table(), drawn(cases.chicks())
    tested = table[table["tested"]]
    assert len(tested) < len(table) and tested.groupby("look")["boundary"].nunique().max() > 1
    points = np.vstack(lines(ax, "statistic"))
    points, edges = points[points[:, 0].argsort()], segments(ax, "boundary")
    assert_allclose(points[:, 1], tested["statistic"])
    assert_allclose(points[:, 0].round(), tested["look"])
    assert_allclose(edges.mean(axis=1), np.column_stack([points[:, 0], tested["boundary"]]))
    assert_allclose(segments(ax, "opposite")[:, 0, 1], -tested["boundary"])
    rejected = tested["statistic"][tested["decision"] == "reject"]
    assert_allclose(sorted(np.vstack(lines(ax, "rejected"))[:, 1]), sorted(rejected))


def test_lower_is_better_rejects_below_and_is_futile_above():
    table, ax = cases.lower_is_better().table(), drawn(cases.lower_is_better())
    finite = table["boundary"][table["tested"] & np.isfinite(table["boundary"])]
    assert_allclose(segments(ax, "boundary")[:, 0, 1], finite)
    assert_allclose(segments(ax, "futility")[:, 0, 1], table["futility_bound"].dropna())
    low, high = ax.get_ylim()
    rejection, futility = (part.get_paths() for part in ax.collections if not part.get_gid())
    assert {path.vertices[:, 1].min() for path in rejection} == {low}
    assert {path.vertices[:, 1].max() for path in futility} == {high}
    assert [text.get_text() for text in ax.texts] == ["cannot\nreject"]


def test_a_huge_boundary_is_written_and_does_not_flatten_the_rest():
    trial = cases.from_estimates({t: {"drug - placebo": (0.1, 0.2 / t**0.5)} for t in (0.02, 0.8)})
    ax, first = drawn(trial), trial.table()["boundary"][0]
    assert first > 15 and ax.get_ylim()[1] < 5
    assert [text.get_text() for text in ax.texts] == [f"boundary\n±{first:.3g}"]


def test_many_contrasts_get_named_rows():
    table, ax = cases.all_pairs().table(), drawn(cases.all_pairs())
    assert [text.get_text() for text in ax.get_yticklabels()] == list(table["contrast"])
    expected = np.column_stack([table["statistic"], ax.get_yticks()])
    assert_allclose(np.vstack(lines(ax, "statistic")), expected)
    assert_allclose(segments(ax, "boundary")[:, 0, 0], table["boundary"])


def test_an_omnibus_test_has_one_side():
    ax = drawn(cases.omnibus())
    assert ax.get_ylabel() == "F statistic" and ax.get_ylim()[0] == 0
    assert_allclose(segments(ax, "boundary")[:, 0, 1], cases.omnibus().table()["boundary"])


def test_a_futility_bound_is_not_set_beside_an_increment():
    looks = {t: {"drug - placebo": (0.3, 0.2 / t**0.5)} for t in (0.3, 0.6)}
    ax = drawn(cases.from_estimates(looks, sides=1, statistic="increment", futility=[-1, -0.5]))
    assert_allclose(segments(ax, "futility")[:, 0, 1], [-1])
    assert "new data alone from look 2" in " ".join(ax.get_ylabel().split())


def test_intervals_and_the_margin():
    table, ax = cases.lower_is_better().table(), drawn(cases.lower_is_better(), "intervals")
    ends, cut = table[["lower", "upper"]].to_numpy(), table["look"] < 3
    assert_allclose(segments(ax, "interval")[~cut, :, 0], ends[~cut])
    assert_allclose(segments(ax, "interval")[cut, :, 0], [ax.get_xlim()] * 4)
    assert [len(arrows) for arrows in lines(ax, "beyond")] == [4, 4]
    (estimates,) = lines(ax, "estimate")
    assert_allclose(estimates[:, 0], table["estimate"])
    nearest = np.abs(estimates[:, 1:] - ax.get_yticks()).argmin(axis=1)
    assert [ax.get_yticklabels()[k].get_text() for k in nearest] == list(table["contrast"])
    assert_allclose(lines(ax, "margin")[0][:, 0], 0.1)


def test_spending_lies_on_the_plans_function():
    ax, table = drawn(cases.chicks(), "spending"), cases.chicks().table()
    (spent,), (curve,) = lines(ax, "spent"), lines(ax, "function")
    assert_allclose(spent, table[["fraction", "alpha_spent"]].drop_duplicates())
    assert_allclose(np.interp(spent[:, 0], *curve.T), spent[:, 1], rtol=0.01)


def test_fitted_lines_have_the_arms_slopes_even_when_later_covariates_differ():
    data = cases.growth_data({"a": 1, "b": 2}, 20)
    data["age"] = data["subject"].astype("category").cat.codes % 20
    model = Model("y ~ arm * time * age", arm="arm", time="time", subject="subject")
    trial = Trial(Plan(model, control="a", total=1000))
    trial.look(data[data["age"] < 8])
    trial.look(data)
    ax = drawn(trial, "curves")
    slopes = [np.polyfit(*line.T, 1)[0] for line in lines(ax, "fitted")]
    assert_allclose(slopes, trial.looks[-1].effects)
    means = data.groupby(["arm", "time"], observed=True)["y"].mean()
    assert_allclose(np.vstack(lines(ax, "observed"))[:, 1], means)


def test_a_curved_fit_is_drawn_curved_and_only_where_its_arm_was_seen():
    data = cases.growth_data({"a": 1, "b": 2}).query("arm == 'a' or time <= 3")
    model = Model("y ~ arm * (time + I(time**2))", "arm", "time", "subject", window=(0, 3))
    fit = pickle.loads(pickle.dumps(model.fit(data)))
    for arm, line in zip("ab", lines(drawn(fit), "fitted"), strict=True):
        own = fit.data["arm"] == arm
        parabola = np.polyfit(fit.data["time"][own], fit.residuals()["mean"][own], 2)
        assert_allclose(line[:, 1], np.polyval(parabola, line[:, 0]), atol=1e-8)
        assert len(line) > 10 and line[-1, 0] == fit.data["time"][own].max()


def test_without_time_the_outcomes_and_adjusted_means_are_drawn():
    fit, ax = cases.ancova(), drawn(cases.ancova())
    assert_allclose(lines(ax, "fitted")[0][:, 0], fit.effects)
    assert_allclose(lines(ax, "values")[1][:, 0], fit.data["y"][fit.data["arm"] == "b"])


def test_residual_plots():
    fit = cases.chicks().fit
    rows = fit.residuals().assign(day=fit.data["day"])
    assert_allclose(lines(drawn(fit, "residuals"), "points")[0], rows[["fitted", "residual"]])
    assert_allclose(lines(drawn(fit, "residuals-time"), "points")[0], rows[["day", "residual"]])
    ordered = lines(drawn(fit, "normal"), "points")[0][:, 1]
    assert_allclose(ordered * fit.scale**0.5, np.sort(rows["residual"]))


def test_the_variogram_against_all_pairs_written_out():
    fit, ax = cases.chicks().fit, drawn(cases.chicks(), "variogram")
    rows = fit.data.assign(r=fit.residuals().eval("outcome - mean"))
    pairs = rows.merge(rows, on="chick").query("day_y > day_x")
    half = ((pairs["r_y"] - pairs["r_x"]) ** 2 / 2).groupby(pairs["day_y"] - pairs["day_x"]).mean()
    assert_allclose(collection(ax, "observed").get_offsets(), np.column_stack([half.index, half]))
    implied = fit.scale + fit.cov_re.loc["day", "day"] * half.index**2 / 2
    assert_allclose(lines(ax, "expected")[0][:, 1], implied)


def test_random_effects_go_to_their_arms():
    fit = cases.chicks().fit
    last = fit.data["chick"][fit.data["diet"] == "protein40"].unique()
    slopes = [fit.result.random_effects[chick]["day"] for chick in last]
    shown = lines(drawn(fit, "random-effects"), "values")[-1][:, 0]
    assert_allclose(shown * fit.cov_re.loc["day", "day"] ** 0.5, slopes)


def test_two_sided_boundaries_with_futility_still_reject_below():
    result = cases.result("boundaries")
    ax = drawn(result)
    upper, lower = (line[1:, 1] for line in lines(ax, "Rejection"))
    assert_allclose([upper, -lower], [result.upper[1:]] * 2)
    assert_allclose(lines(ax, "Futility")[0], np.column_stack([result.fractions, result.lower]))
    assert ax.texts[0].get_text() == f"boundary ±{result.upper[0]:.3g}"
    omnibus = drawn(seqmixed.boundaries([0.5, 1], omnibus=3))
    assert omnibus.get_ylabel() == "Chi-square statistic" and len(lines(omnibus, "Rejection")) == 1
    assert len(lines(drawn(seqmixed.boundaries([0.5, 1], sides=1)), "Rejection")) == 1


def test_power_curves_agree_with_designs_made_afresh():
    design = cases.design()
    for kind, at, change in [
        ("power", 45, {"subjects": 45}),
        ("power-effect", -0.2, {"slopes": {"placebo": 1, "drug": 0.8}}),
    ]:
        (curve,) = lines(drawn(design, kind), "power")
        other = seqmixed.design(
            design.plan.replace(total=None), design.scenario.replace(**change), design.looks
        )
        assert curve[np.isclose(curve[:, 0], at), 1] == pytest.approx([other.power], abs=0.003)


def test_stopping_and_simulated_errors():
    heights = [bar.get_height() for bar in drawn(cases.design(), "stopping").patches]
    assert_allclose(heights, cases.design().table()[["stop", "reject"]].to_numpy().T.ravel())
    run, ax = cases.simulation(), drawn(cases.simulation())
    share, error = np.array([run.measures[f"stop at look {k}"] for k in (1, 2, 3)]).T
    assert_allclose([bar.get_height() for bar in ax.patches], share)
    assert_allclose(segments(ax, None)[:, :, 1].T, [share - 2 * error, share + 2 * error])


def test_compared_powers_are_beside_their_names():
    ax, runs = drawn(cases.comparison()), cases.comparison().simulations
    names = [text.get_text() for text in ax.get_yticklabels()]
    shown = dict(zip(names, ax.containers[0][0].get_xdata(), strict=True))
    assert shown == {f"{scenario}: {plan}": run.power for (plan, scenario), run in runs.items()}


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("sequential", "Boundary 2.695"),
        ("staged", "Boundary"),
        ("delayed", "Limits that stop recruitment"),
        ("allocation", "Reject above"),
    ],
)
def test_methods_draw_their_own_statistic_and_boundary(name, limit):
    table, ax = cases.result(name).table(), drawn(cases.result(name), "boundaries")
    assert_allclose(lines(ax, "statistic")[0][:, 1], table["statistic"])
    assert lines(ax, limit)[0][0, 1] == table["boundary"].iloc[0]


def test_scprt_boundaries_nested_intervals_and_sizes():
    ax, staged, run = drawn(cases.scprt()), cases.result("staged"), cases.result("measures")
    assert_allclose(lines(ax, "Reject above")[0][:, 1], cases.scprt().upper)
    assert_allclose(lines(ax, "Accept below")[0][:, 1], cases.scprt().lower)
    ax = drawn(staged)
    assert_allclose(segments(ax, "interval")[:, :, 0], staged.table()[["lower", "upper"]])
    assert_allclose(lines(ax, "margin")[0][:, 0], -0.2)
    shares = [sum(bar.get_height() for bar in bars) for bars in drawn(run).containers]
    assert_allclose(shares, [run.power, 1 - run.power])


@pytest.mark.parametrize("kind", ["boundaries", "intervals", "curves", "random-effects"])
def test_labels_stay_text(kind):
    ax = cases.awkward().plot(kind, ax=style.new_axes(Figure()))
    assert_fits(ax)
    shown = [" ".join(text.get_text().split()) for text in ax.get_yticklabels()]
    shown = " | ".join(shown + (legend(ax) if ax.get_legend() else []))
    assert all(label in shown for label in cases.AWKWARD[:4])
    assert "[U+13000]" in shown or "\U00013000" in shown


def test_series_differ_without_colour():
    looks = [style.series(number) for number in range(limits.ARMS)]
    assert len({(look["marker"], look["linestyle"]) for look in looks}) == len(looks)


def test_matplotlib_waits_until_used_and_reports_leave_pyplot_alone(tmp_path):
    script = f"""
import sys, seqmixed
model = seqmixed.Model("weight ~ diet * day", arm="diet", time="day", subject="chick")
plan = seqmixed.Plan(model, control="control", total=2000)
seqmixed.Trial(plan).look(seqmixed.datasets.load("chicks")).summary()
assert "matplotlib" not in sys.modules
trial = seqmixed.Trial(seqmixed.Plan(control="a"))
trial.look({{"b - a": (1, 1)}}, fraction=0.5)
trial.report({str(tmp_path / "report.html")!r})
assert "matplotlib" in sys.modules and "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
