"""Dataset-JSON and SPSS, the types that files declare, and reading only what a plan needs."""

import bz2
import json
import lzma
import zlib

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from common import CHICK_MODEL, chicks
from exports import WAYS, dataset_json

from seqmixed import Note, SeqmixedError, read_table
from seqmixed.files import exports
from seqmixed.files.reading import dataset_json as reader
from seqmixed.monitor.export.recipe import Recipe

TYPED = pd.DataFrame(
    {
        "site": ["701", "9", "701"],
        "region": ["NA", "", "EU"],
        "text": ['a "], [" b', "Zoë", "x"],
        "y": [1.5, np.nan, -2.0],
        "seen": pd.to_datetime(["2024-02-01", None, "2024-03-01"]),
    }
)


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "data").write_bytes(text.encode(encoding))
    return tmp_path / "data"


def check_typed(frame):
    assert list(frame["site"].cat.categories) == ["9", "701"]
    assert frame["site"].tolist() == ["701", "9", "701"]
    assert frame["region"].isna().tolist() == [False, True, False]
    assert frame["region"][0] == "NA"
    assert frame["text"].tolist() == TYPED["text"].tolist()
    np.testing.assert_array_equal(frame["y"], TYPED["y"])
    assert frame["seen"].tolist() == TYPED["seen"].tolist()


@pytest.mark.parametrize("block", [3, 1 << 20])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", [{}, {"by_line": True}, {"indent": 2, "ensure_ascii": False}])
def test_dataset_json_keeps_its_types_wherever_a_block_ends(
    form, encoding, block, tmp_path, monkeypatch
):
    monkeypatch.setattr(reader, "_BLOCK", block)
    check_typed(read_table(saved(tmp_path, dataset_json(TYPED, **form), encoding)))


def test_dataset_json_may_list_its_columns_after_its_rows(tmp_path):
    content = dict(reversed(json.loads(dataset_json(TYPED)).items()))
    check_typed(read_table(saved(tmp_path, json.dumps(content))))


def test_dataset_json_version_1_0_and_decimals(tmp_path):
    items = [
        {"name": "ADT", "type": "integer", "displayFormat": "DATE9."},
        {"name": "AVAL", "type": "decimal", "displayFormat": "8.3"},
    ]
    group = {"records": 1, "items": items, "itemData": [[23376, "1.234"]]}
    content = {"clinicalData": {"itemGroupData": {"IG.X": group}}}
    frame = read_table(saved(tmp_path, json.dumps(content)))
    assert frame.iloc[0].tolist() == [pd.Timestamp("2024-01-01"), 1.234]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (dataset_json(TYPED)[:-20], "cut short"),
        (dataset_json(TYPED, True).rsplit("\n", 2)[0], "states 3 records and holds 2"),
        (dataset_json(TYPED).replace('["9", ', "["), "Row 2 .* not a list of 5 values"),
        (dataset_json(TYPED, True).replace("-2.0", "-2.0.1"), "on line 4"),
        (TYPED.head(1).drop(columns="seen").to_json(orient="records"), "not CDISC Dataset-JSON"),
        ('{"format": "other"}', "not CDISC Dataset-JSON"),
    ],
    ids=range(6),
)
def test_broken_json_is_explained(text, message, tmp_path):
    with pytest.raises(SeqmixedError, match=message):
        read_table(saved(tmp_path, text))


@pytest.mark.parametrize(
    "write", [pyreadstat.write_sav, pyreadstat.write_xport, pd.DataFrame.to_parquet]
)
def test_declared_text_stays_text(write, tmp_path):
    write(TYPED, str(tmp_path / "data"))
    check_typed(read_table(tmp_path / "data"))


def test_spss_value_labels_and_declared_missing_values(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"arm": [2, 1], "sex": ["f", "m"], "y": [-99, 4], "id": [7, 8]}),
        str(tmp_path / "data.zsav"),
        compress=True,
        variable_value_labels={"arm": {1: "placebo", 2: "drug"}, "sex": {"f": "female"}},
        missing_ranges={"y": [-99]},
        variable_format={"id": "N3"},
    )
    frame = read_table(tmp_path / "data.zsav")
    assert frame[["arm", "arm_code", "sex", "id"]].iloc[0].tolist() == ["drug", 2, "female", "007"]
    np.testing.assert_array_equal(frame["y"], [np.nan, 4])


def test_na_among_labels_in_text_gets_a_warning_and_an_option(tmp_path):
    path = saved(tmp_path, "region,y\nNA,NA\nEU,2\n")
    (note,) = read_table(path).attrs["notes"]
    assert isinstance(note, Note)
    assert (note.kind, note.severity) == ("na-label", "warning")
    assert "labels=['region']" in note
    kept = read_table(path, labels=["region"])
    assert (kept["region"].tolist(), kept.attrs["notes"]) == (["NA", "EU"], [])


@pytest.mark.parametrize(("packer", "name"), [(bz2, "bzip2"), (lzma, "xz"), (zlib, "zlib")])
def test_compressed_files_are_named(packer, name, tmp_path):
    (tmp_path / "data.csv").write_bytes(packer.compress(chicks().to_csv().encode()))
    with pytest.raises(SeqmixedError, match=f"compressed with {name}"):
        read_table(tmp_path / "data.csv")


@pytest.mark.parametrize(
    "way", ["csv", "r write.csv", "sas transport 8", "spss", "parquet", "dataset-json"]
)
def test_of_a_large_file_only_the_plans_columns_are_read(way, tmp_path, monkeypatch):
    monkeypatch.setattr(exports, "_LARGE_BYTES", 0)
    path = WAYS[way](chicks().assign(dtype="x"), tmp_path)
    frame = exports.read_export(path, Recipe(), CHICK_MODEL.roles()).rename(columns=str.lower)
    assert sorted(frame) == ["chick", "day", "diet", "dtype", "weight"]
    assert frame["weight"].tolist() == chicks()["weight"].tolist()
    assert [name.lower() for name in frame.attrs["unread"]] == ["completed"]
