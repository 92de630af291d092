"""Trials without repeated measures take the same path, and reduce to the classical tests."""

import numpy as np
import pytest
from common import reference
from numpy.testing import assert_allclose
from scipy import stats

from seqmixed import Model, Plan, Trial, datasets, replay

NASAL = datasets.load("nasal_volume")
SMALL = NASAL[NASAL.entry <= 9].iloc[2:]
GROUPS = {arm: rows.volume.to_numpy() for arm, rows in SMALL.groupby("arm")}


def one_look(data=SMALL, variance="pooled", **options):
    plan = Plan(
        Model("volume ~ arm", arm="arm", variance=variance),
        control="control",
        procedure="stop",
        **options,
    )
    return Trial(plan).look(data, final=True).table()


@pytest.mark.parametrize("variance", ["pooled", "by-arm"])
def test_the_t_test_and_welchs(variance):
    row = one_look(SMALL.query("arm != 'hyrax'"), variance).iloc[0]
    test = stats.ttest_ind(
        GROUPS["bone_anchored"], GROUPS["control"], equal_var=variance == "pooled"
    )
    expected = [test.statistic, test.df, test.pvalue, *test.confidence_interval()]
    assert_allclose(row[["statistic", "df", "p_value", "lower", "upper"]].astype(float), expected)


def test_a_known_variance_gives_the_z_test():
    row = one_look(SMALL.query("arm != 'hyrax'"), 2.0).iloc[0]
    assert (row.se, row.df, row.boundary) == pytest.approx(
        ((2 / 8 + 2 / 9) ** 0.5, np.inf, 1.959964)
    )


def test_dunnetts_test():
    table = one_look(inference="multivariate-t")
    test = stats.dunnett(
        GROUPS["bone_anchored"], GROUPS["hyrax"], control=GROUPS["control"], random_state=1
    )
    assert_allclose(table.statistic, test.statistic)
    assert_allclose(table.p_value, test.pvalue, atol=5e-4)  # scipy's integral is randomised
    assert_allclose(table.lower, test.confidence_interval().low, atol=0.01)


def test_tukeys_test():
    table = one_look(contrasts="pairwise", inference="multivariate-t")
    test = stats.tukey_hsd(*(GROUPS[arm] for arm in ("control", "bone_anchored", "hyrax")))
    pairs = [1, 2, 2], [0, 0, 1]
    assert_allclose(table.p_value, test.pvalue[pairs], atol=1e-4)
    assert_allclose(table.lower, test.confidence_interval().low[pairs], atol=2e-4)


@pytest.mark.parametrize("entries", [2, 3, 9])
def test_the_analysis_of_variance(entries):
    data = NASAL[NASAL.entry <= entries]
    row = one_look(data.iloc[1:] if entries > 2 else data, contrasts="omnibus").iloc[0]
    test = stats.f_oneway(
        *(rows.volume for _, rows in data.iloc[int(entries > 2) :].groupby("arm"))
    )
    assert (row.statistic, row.p_value) == pytest.approx(test)


@pytest.mark.parametrize(("shape", "stop"), [("obf", 7), ("pocock", 6)])
def test_yangs_group_sequential_f_tests(shape, stop):
    published = reference("published")["yang_2008"]
    plan = Plan(
        Model("volume ~ arm", arm="arm"),
        contrasts="omnibus",
        shape=shape,
        fractions=np.arange(1, 11) / 10,
    )
    table = replay(plan, NASAL, range(5, 51, 5), by="entry").table()
    assert list(table.decision) == ["continue"] * (stop - 1) + ["reject"]
    assert_allclose(
        table.statistic, [row[2] for row in published["table_3.6_F"]["rows"][:stop]], rtol=1e-6
    )
    for kind, look, printed, _ in published["table_3.6_critical"]["rows"]:
        if kind == shape and look <= stop:
            assert table.boundary[look - 1] == pytest.approx(printed, rel=1e-3)
    if shape == "obf":
        assert table.boundary[0] == pytest.approx(1321.5, abs=0.05)
