"""The same data come back from every way of saving them."""

import pandas as pd
import pytest
from exports import WAYS

from seqmixed import datasets, read_table


@pytest.mark.parametrize("way", WAYS)
def test_every_export_gives_the_chick_data(way, tmp_path):
    chicks = datasets.load("chicks")
    frame = read_table(WAYS[way](chicks, tmp_path), text=["Chick", "diet"])
    frame = frame.rename(columns=str.lower)
    pd.testing.assert_index_equal(frame.index, pd.RangeIndex(len(chicks)), exact=True)
    assert list(frame.columns[:2]) == ["chick", "diet"]
    width = 3 if way == "ids with zeros" else 0
    assert frame["chick"].tolist() == [str(chick).zfill(width) for chick in chicks["chick"]]
    for name in ("diet", "day", "weight"):
        assert frame[name].tolist() == chicks[name].tolist()
    if way.startswith("missing"):
        assert frame["length"].dtype == float
        assert frame["length"].isna().tolist() == (chicks["day"] <= 4).tolist()
    if way.endswith("dates"):
        days = (frame["visit_date"] - pd.Timestamp("2024-01-01")).dt.days
        assert days.tolist() == chicks["day"].tolist()


@pytest.mark.parametrize("way", ["csv", "tsv", "utf-16", "r write.csv", "xlsx", "parquet"])
def test_clean_files_match_pandas_and_have_no_notes(way, tmp_path):
    chicks = datasets.load("chicks")
    frame = read_table(WAYS[way](chicks, tmp_path))
    pd.testing.assert_frame_equal(frame, chicks)
    assert len(frame.attrs["notes"]) == (way == "r write.csv")
