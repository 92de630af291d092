"""Workbooks, SAS, Stata and Parquet."""

import datetime
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from exports import WAYS

from seqmixed import SeqmixedError, datasets, limits, read_table


def notes(frame):
    return " ".join(frame.attrs["notes"])


@pytest.fixture
def xlsx(tmp_path):
    """Save rows as a workbook, after ``edit(book)`` and with ``swaps`` made in its XML."""

    def save(rows, edit=None, swaps=()):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        if edit:
            edit(book)
        book.save(tmp_path / "draft.xlsx")
        with zipfile.ZipFile(tmp_path / "draft.xlsx") as draft:
            parts = {name: draft.read(name).replace(b" />", b"/>") for name in draft.namelist()}
        for old, new in swaps:
            assert any(old in part for part in parts.values())
            parts = {name: part.replace(old, new) for name, part in parts.items()}
        with zipfile.ZipFile(tmp_path / "data.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
            for name, part in parts.items():
                archive.writestr(name, part)
        return tmp_path / "data.xlsx"

    return save


def test_one_of_several_sheets_must_be_named(xlsx):
    def add(book, state="visible"):
        sheet = book.create_sheet("Visits")
        sheet["A1"], sheet["A2"], sheet.sheet_state = "y", 2, state

    path = xlsx([["y"], [1]], add)
    with pytest.raises(SeqmixedError, match="'Sheet', 'Visits'.*--sheet"):
        read_table(path)
    with pytest.raises(SeqmixedError, match="Did you mean 'Visits'"):
        read_table(path, sheet="visit")
    assert read_table(path, sheet="visits")["y"].tolist() == [2]
    frame = read_table(xlsx([["y"], [1]], lambda book: add(book, "hidden")))
    assert frame["y"].tolist() == [1]
    assert "hidden 'Visits'" in notes(frame)


def test_cell_types_and_formats(xlsx):
    def edit(book):
        book.active["A2"].number_format = "000"
        book.active["B2"].number_format = "0.0"

    day = datetime.datetime(2024, 2, 1)
    rows = [["id", "y", "seen", "z"], [7, 1.234, day, "#DIV/0!"], [7, "#N/A", None, 2]]
    frame = read_table(xlsx(rows, edit))
    assert frame["id"].tolist() == ["007", "7"]
    np.testing.assert_array_equal(frame["y"], [1.234, np.nan])
    assert frame["seen"].tolist() == [day, pd.NaT]
    assert frame["z"].tolist() == ["#DIV/0!", "2"]
    assert "spreadsheet error '#DIV/0!' on row 2" in notes(frame)


def test_decimal_commas_typed_among_true_numbers(xlsx):
    path = xlsx([["y"], [1.234], ["2,5"]])
    with pytest.raises(SeqmixedError, match="--decimal"):
        read_table(path)
    assert read_table(path, decimal=",")["y"].tolist() == [1.234, 2.5]


def test_formulas_give_their_saved_results_or_an_error(xlsx):
    rows = [["x", "y"], [1, "=A2*2"]]
    empty, recalculate = b"</f><v/>", (b'fullCalcOnLoad="1"', b"")
    for swaps in ([], [(empty, b"</f><v>0</v>")]):
        with pytest.raises(SeqmixedError, match="'y' has a formula with no saved result on row 2"):
            read_table(xlsx(rows, swaps=swaps))
    assert read_table(xlsx(rows), columns=["x"])["x"][0] == 1
    assert read_table(xlsx(rows, swaps=[(empty, b"</f><v>2</v>")]))["y"][0] == 2
    assert read_table(xlsx(rows, swaps=[(empty, b"</f><v>0</v>"), recalculate]))["y"][0] == 0
    assert np.isnan(read_table(xlsx(rows, swaps=[(b'r="B2"', b'r="B2" t="str"')]))["y"][0])


def test_merged_and_hidden_rows_are_told(xlsx):
    def edit(book):
        book.active.merge_cells("A2:A3")
        book.active.row_dimensions[3].hidden = True

    rows = [["id", "y"], ["a", 1], [None, 2], ["b", 3]]
    frame = read_table(xlsx(rows, edit))
    assert frame["y"].tolist() == [1, 2, 3]
    assert "A2:A3" in notes(frame)
    assert "hidden or filtered rows" in notes(frame)
    titled = xlsx([["Title"], *rows], lambda book: book.active.merge_cells("A1:B1"))
    assert "merged" not in notes(read_table(titled))


def test_a_sheet_that_understates_its_size_loses_no_rows(xlsx):
    path = xlsx([["y"], [1], [2]], swaps=[(b'ref="A1:A3"', b'ref="A1:A2"')])
    assert read_table(path)["y"].tolist() == [1, 2]


def test_a_workbook_that_unpacks_beyond_reason_is_refused(xlsx):
    path = xlsx([["y"], [1]], swaps=[(b"<sheetData>", b"<sheetData>" + b" " * 25_000_000)])
    with pytest.raises(SeqmixedError, match="too large when unpacked"):
        read_table(path)


def test_sas7bdat_text_zeros_special_missing_values_and_dates():
    frame = read_table(Path(__file__).parents[1] / "data" / "sas" / "visits.sas7bdat")
    assert frame["id"].tolist() == ["007", "Zoë"]
    np.testing.assert_array_equal(frame["change"], [0, np.nan])
    assert frame["seen"].tolist() == [pd.Timestamp("2024-01-02"), pd.NaT]
    assert frame["at"].tolist() == [pd.Timestamp("2024-01-02 10:30"), pd.NaT]


def test_sas_transport_formats(tmp_path):
    path = tmp_path / "data.xpt"
    stored = {"ID": [7.0], "ARM": [1.0], "Y": [0.0], "D": [23376.0], "DT": [86460.0]}
    formats = {"ID": "Z3.", "ARM": "TRTF.", "Y": "BEST12.", "D": "DDMMYYP10.", "DT": "E8601DT19."}
    pyreadstat.write_xport(
        pd.DataFrame({**stored, "DTC": ["2024-01-05"]}), str(path), variable_format=formats
    )
    frame = read_table(path)
    dates = map(pd.Timestamp, ["2024-01-01", "1960-01-02 00:01", "2024-01-05"])
    assert frame.iloc[0].tolist() == ["007", 1, 0, *dates]
    assert len(frame.attrs["notes"]) == 1
    assert "'ARM' has the SAS format TRTF" in notes(frame)


def test_sas_transport_in_a_code_page_or_with_two_members(tmp_path):
    path = tmp_path / "data.xpt"
    pyreadstat.write_xport(pd.DataFrame({"ARM": ["PlacXbo"]}), str(path), file_format_version=5)
    content = path.read_bytes()
    path.write_bytes(content.replace(b"PlacXbo", b"Plac\xe9bo"))
    frame = read_table(path)
    assert frame["ARM"][0] == "Placébo"
    assert "Windows-1252" in notes(frame)
    assert read_table(path, encoding="cp1251")["ARM"][0] == "Placйbo"
    path.write_bytes(content + content[240:])
    with pytest.raises(SeqmixedError, match="holds 2 data sets"):
        read_table(path)


def test_stata_labels_dates_and_single_precision(tmp_path):
    stored = pd.DataFrame(
        {
            "arm": [2, 1, 3],
            "score": [4, 99, np.nan],
            "time": np.array([0.1, 123456792, np.nan], dtype="float32"),
            "seen": pd.to_datetime(["2024-01-02", None, "1959-12-31"]),
            "at": pd.to_datetime(["2024-01-02 10:30", None, None]),
        }
    )
    stored.to_stata(
        tmp_path / "data.dta",
        write_index=False,
        convert_dates={"seen": "td", "at": "tc"},
        value_labels={"arm": {1: "placebo", 2: "drug", 3: "drug"}, "score": {99: "not done"}},
    )
    frame = read_table(tmp_path / "data.dta")
    assert frame["arm"].tolist() == ["drug (2)", "placebo", "drug (3)"]
    assert frame["arm"].cat.categories[0] == "placebo"
    assert frame["arm_code"].tolist() == [2, 1, 3]
    assert frame["score"].tolist()[:2] == ["4", "not done"]
    np.testing.assert_array_equal(frame["time"], [0.1, 123456792, np.nan])
    for name in ("seen", "at"):
        assert frame[name].tolist() == stored[name].tolist()
    assert "'arm_code'" in notes(frame)
    assert "single precision" in notes(frame)


def test_parquet_types(tmp_path):
    stored = {
        "id": [2**53 + 1, None],
        "site": [b"007", b"Zo\xc3\xab"],
        "y": [Decimal("1.234"), None],
        "seen": [datetime.date(2024, 2, 1), None],
        "at": pd.to_datetime(["2024-02-01 23:30", None]).tz_localize("America/New_York"),
        "done": [True, None],
    }
    pq.write_table(pa.table(stored), tmp_path / "data.parquet")
    frame = read_table(tmp_path / "data.parquet", decimal=",")
    dates = map(pd.Timestamp, ["2024-02-01", "2024-02-01 23:30"])
    assert frame.iloc[0].tolist() == [str(2**53 + 1), "007", 1.234, *dates, True]
    assert frame.iloc[1].dropna().tolist() == ["Zoë"]
    assert "America/New_York" in notes(frame)


def test_a_parquet_index_becomes_a_column(tmp_path):
    pd.DataFrame({"id": [5, 3], "y": [1, 2]}).set_index("id").to_parquet(tmp_path / "data.pq")
    frame = read_table(tmp_path / "data.pq", text=["id"])
    assert frame.to_dict("list") == {"id": ["5", "3"], "y": [1, 2]}


def test_a_small_parquet_file_of_too_many_cells_is_refused(tmp_path, monkeypatch):
    pd.DataFrame({"y": np.zeros(100_000)}).to_parquet(tmp_path / "data.parquet")
    monkeypatch.setattr(limits, "DATA_FILE_BYTES", 80_000)
    with pytest.raises(SeqmixedError, match="limit is 10,000 cells"):
        read_table(tmp_path / "data.parquet")


@pytest.mark.parametrize(
    ("way", "module"),
    [
        ("xlsx", "openpyxl"),
        ("parquet", "pyarrow.parquet"),
        ("sas transport 5", "pyreadstat"),
        ("sas7bdat", "pyreadstat"),
        ("stata 114", "pyreadstat"),
    ],
)
def test_a_file_cut_short_or_a_missing_library_is_explained(way, module, tmp_path, monkeypatch):
    path = WAYS[way](datasets.load("chicks"), tmp_path)
    path.write_bytes(path.read_bytes()[:-1001])
    with pytest.raises(SeqmixedError, match="cut short"):
        read_table(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SeqmixedError, match="Install it with: pip install"):
        read_table(path)
