"""Written tables keep their numbers, and their text is never a formula."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from seqmixed import SeqmixedError, read_table
from seqmixed.files.writing import to_csv, write_table

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1+1", "\r=1+1", " =1+1", "-1+1", "a;=1+1"]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("text", FORMULAS)
def test_no_csv_field_starts_a_formula_in_any_region(text, delimiter):
    frame = pd.DataFrame({text: [text], "b": pd.Categorical([text])}, index=[text])
    rows = list(csv.reader(io.StringIO(to_csv(frame), newline=""), delimiter=delimiter))
    assert not any(field.strip().startswith(tuple("=+-@")) for row in rows for field in row)
    if delimiter == ",":
        assert [field.replace("'", "") for field in rows[1]] == [text] * 3


def test_xlsx_text_is_stored_as_text(tmp_path):
    texts = [text for text in FORMULAS if "\r" not in text] + ["#REF!"]
    write_table(pd.DataFrame({"=A2": texts}), tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(t, "s") for t in ["=A2", *texts]]


def test_csv_layout():
    frame = pd.DataFrame({"contrast": ["b - a", "x, y"], "z": [-1.5, None], "n": [-2, 3]})
    assert to_csv(frame) == 'contrast,z,n\nb - a,-1.5,-2\n"x, y",,3\n'
    assert to_csv(frame.set_index("contrast")) == to_csv(frame)


@pytest.mark.parametrize("name", ["out.csv", "out.XLSX"])
def test_tables_read_back_exactly(name, tmp_path):
    frame = pd.DataFrame(
        {
            "arm": ["Placébo", "007", "c", "d", "e"],
            "estimate": [-(0.1 + 0.2), 1e-300, np.nan, np.inf, -np.inf],
            "look": [1, -2, 3, 4, 5],
            "final": [True, False, True, True, False],
            "day": pd.date_range("2024-01-01", periods=5).astype("datetime64[ns]"),
        }
    )
    write_table(frame, tmp_path / name)
    pd.testing.assert_frame_equal(read_table(tmp_path / name), frame, check_exact=True)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_xlsx_numbers_are_numbers(tmp_path):
    write_table(pd.DataFrame({"z": [-(0.1 + 0.2)]}), tmp_path / "out.xlsx")
    assert openpyxl.load_workbook(tmp_path / "out.xlsx").active["A2"].value == -(0.1 + 0.2)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("out.txt", "a", r"\.csv or \.xlsx"),
        ("absent/out.csv", "a", "folder exists"),
        ("out.xlsx", "a\x07", "cell A2"),
        ("out.xlsx", "a" * 40_000, "too long"),
    ],
    ids=["suffix", "folder", "control", "long"],
)
def test_a_refusal_leaves_the_old_file(name, text, message, tmp_path):
    (tmp_path / "out.xlsx").write_text("old")
    with pytest.raises(SeqmixedError, match=message):
        write_table(pd.DataFrame({"x": [text]}), tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
