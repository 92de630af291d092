"""Encodings, layout and cell types of text files."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from seqmixed import SeqmixedError, limits, read_table
from seqmixed.files.reading.text import read_text
from seqmixed.model.columns import as_numbers


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "data.csv"

    def save(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture(scope="module")
def column(saved):
    """Read values as the column x of a file, and return it with the file's notes."""

    def read(values, sep="\t", **options):
        lines = "".join(f'r{i}{sep}"{value}"\n' for i, value in enumerate(values))
        frame = read_table(saved(f"id{sep}x\n{lines}"), **options)
        return frame["x"], " ".join(frame.attrs["notes"])

    return read


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_read_text_decodes_and_unifies_line_ends(saved, encoding):
    path = saved('a = "é€"\r\nb = 2\rc = 3\n'.encode(encoding))
    assert read_text(path, limit=1000) == 'a = "é€"\nb = 2\nc = 3\n'


def test_a_byte_order_mark_outranks_the_option(saved):
    assert read_text(saved("é".encode("utf-8-sig")), limit=9, encoding="cp1251") == "é"


def test_files_that_cannot_be_opened(saved, tmp_path, monkeypatch):
    for path, message in [(tmp_path / "no.toml", "no file"), (tmp_path, "folder"), (3, "path")]:
        with pytest.raises(SeqmixedError, match=message):
            read_text(path, limit=10)
    assert read_text(saved("x" * 10), limit=10) == "x" * 10
    monkeypatch.setattr(limits, "DATA_FILE_BYTES", 10)
    with pytest.raises(SeqmixedError, match="11 bytes, and the limit is 10"):
        read_table(saved("x" * 11))


def test_code_pages(saved):
    frame = read_table(saved("id,arm\n1,Placébo\n".encode("cp1252")))
    assert frame["arm"][0] == "Placébo"
    assert "Windows-1252: see line 2" in frame.attrs["notes"][0]
    russian = saved("id,arm\n1,Плацебо\n".encode("cp1251"))
    with pytest.raises(SeqmixedError, match="line 2.*--encoding"):
        read_table(russian)
    assert read_table(russian, encoding="cp1251")["arm"][0] == "Плацебо"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (" \n,,\n", {}, "is empty"),
        (b"a,b\n1,\0\n", {}, "binary characters on line 2"),
        (b"a,b\n1,\xc3\xa9\n2,\xe9\n", {}, "UTF-8 on line 2.*another encoding on line 3"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], {}, "cut short"),
        (b"a\n\xe9\n", {"encoding": "utf-8"}, "not utf-8 text: see line 2"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, r"old \(.xls\)"),
        ("<html><table>", {}, "web page"),
        ("1,2\n3,4\n", {}, "no header"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", {}, "Line 3 .* 2 fields, but the header has 3"),
        ("a,b,c\n1,2,3\n4,5,6\n7", {}, "Line 4 .* 1 field,"),
        ("a,b,c\n1,2,\n4,5,5,\n6,7,\n", {}, "Line 3 .* 4 fields"),
        ("id,arm,y\n1,A,4,5\n2,B,5,5\n", {}, "Line 2 .* 4 fields"),
        ('a,b\n1,"x\ny"\n2,3,4\n5,6\n', {}, "Line 4 .* 3 fields"),
        ('a,b\n1,"x\n2,y\n', {}, "Line 2 .* stray quotation"),
        ('a,b\n1,x\n2,"\n3,y\n4,"\n', {}, "Line 3 .* runs on to line 5"),
        ("id\ty\n1\t4\t\n2\t5\till\n", {}, "Line 3 .* 3 fields"),
        ("a,b,b\n1,2,3\n", {}, "2 columns named 'b'"),
        ("id,y\n#REF!,1\n", {"text": "id"}, "spreadsheet error '#REF!' on line 2"),
        ("a\n1\n", {"sheet": "x"}, "not a workbook"),
        ("a\n1\n", {"encoding": "hex"}, "no encoding 'hex'"),
        ("a\n1\n", {"delimiter": ";;"}, "delimiter must be"),
        ("a\n1\n", {"decimal": ";"}, "decimal cannot be"),
        ("a\n1\n", {"dayfirst": "no"}, "dayfirst must be"),
        ("a\n1\n", {"text": [1]}, "text must be"),
    ],
)
def test_refusals(saved, content, options, message):
    with pytest.raises(SeqmixedError, match=message):
        read_table(saved(content), **options)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("Trial 7\n\nid,arm,y\n1,A,2\n2,B,3\n", "above the header: line 1 ('Trial 7')"),
        ("Who,,Outcome\nid,arm,y\n1,A,2\n2,B,3\n", "above the header: line 1"),
        ("Trial, part one\nid;arm;y\n1;A;2,0\n2;B;3,0\n", "decimal commas"),
        ("id,arm,y\n1,A,2\n,,\n2,B,3\n", "1 empty line: 3"),
        ("id,,arm,y\n1,,A,2\n2,,B,3\n", "1 empty column: 2"),
        ("id,arm,y\n1,A,2\n2,B,3\nTotal,,5\nSource: EDC\n", "line 4 ('Total 5'), line 5"),
        (",id,arm,y\n0,1,A,2\n1,2,B,3\n", "row numbers"),
        ("id\tarm\ty\n8\t1\tA\t2\n9\t2\tB\t3\n", "row numbers"),
        ('"id","arm","y"\n"8",1,"A",2\n"9",2,"B",3\n', "row numbers"),
        ("id,arm,y\n1,A,2,\n2,B,3,\n", "1 empty column: 4"),
        ("id,arm,y,\n1,A,2\n2,B,3\n", "1 empty column: 4"),
    ],
)
def test_whatever_is_skipped_is_told(saved, content, note):
    frame = read_table(saved(content))
    assert frame.to_dict("list") == {"id": [1, 2], "arm": ["A", "B"], "y": [2, 3]}
    assert note in " ".join(frame.attrs["notes"])


@pytest.mark.parametrize(
    ("content", "names", "rows"),
    [
        ("arm,y\nTotal,1\nPartial,2\nTotal,3\n", ["arm", "y"], 3),
        ("id,arm,y\nS1,A,1\nS2,,\n", ["id", "arm", "y"], 2),
        ("id,arm,y\nS1,A,NA\nS2,B,3\n", ["id", "arm", "y"], 2),
        ("id,,y\nS1,A,low\nS2,B,high\n", ["id", "column 2", "y"], 2),
        (",y\nS1,1\nS2,2\n", ["column 1", "y"], 2),
        ("id,0,7\nS1,1,2\n", ["id", "0", "7"], 1),
        (" Body Weight \n1\n2\n", ["Body Weight"], 2),
        ("weight, kg;arm\n1,5;A\n2,5;B\n", ["weight, kg", "arm"], 2),
        ('id,y,remark\n1,2,"ill, then\nwell, later"\n', ["id", "y", "remark"], 1),
        ("id,y\n", ["id", "y"], 0),
    ],
)
def test_data_are_not_taken_for_titles_or_footers(saved, content, names, rows):
    frame = read_table(saved(content))
    assert (list(frame.columns), len(frame)) == (names, rows)


def test_a_long_file_is_read_to_its_end(saved):
    lines = "".join(f"{row};{row},5\n" for row in range(5999))
    frame = read_table(saved(f"a;b\n{lines}007;<1\nEnd of file\n"))
    assert frame["a"].tolist() == [*map(str, range(5999)), "007"]
    assert "'<1' on line 6001" in " ".join(frame.attrs["notes"])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.floats(allow_nan=False), min_size=1), st.sampled_from(".,"))
def test_floats_come_back_exactly(column, values, mark):
    texts = [repr(value).replace(".", mark) for value in values]
    assert column(texts, decimal=mark)[0].tolist() == values


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (["1.234", "2.345"], {"sep": ","}, [1.234, 2.345]),
        (["1,234", "2,5"], {}, [1.234, 2.5]),
        (["1,234", "2,345"], {"decimal": ","}, [1.234, 2.345]),
        (["1,234", "12"], {"decimal": "."}, [1234, 12]),
        (["1.234", "12"], {"decimal": ","}, [1234, 12]),
        (["1,234", "2,345.5"], {}, [1234, 2345.5]),
        (["1.234", "2.345,5"], {}, [1234, 2345.5]),
        (["1\u00a0234,5", "\u22122"], {}, [1234.5, -2]),
        (["-0.0", "0.0", "+1", "1", "1E-3", "-Inf"], {}, [0, 0, 1, 1, 0.001, -np.inf]),
    ],
)
def test_numbers(column, values, options, expected):
    assert column(values, **options)[0].tolist() == expected


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["12", "1,234"], {}, "'1,234' on line 3, which could be 1.234 or 1234.*--decimal"),
        (["12", "1.234"], {"sep": ";"}, "'1.234' on line 3, which could be"),
        (["0.567", "1,345"], {}, "'1,345' on line 3, which could be"),
        (["1,5", "2.5"], {}, "mixes decimal marks: '2.5' on line 3 and '1,5' on line 2"),
        (["2.5"], {"decimal": ","}, "'2.5' on line 2, but decimal"),
        (["01/02/2024", "03/02/2024"], {}, "'01/02/2024' on line 2.*--dayfirst.*--monthfirst"),
        (["13/02/2024", "02/13/2024"], {}, "day first in .* line 2 and the month first in"),
        (["13/02/2024"], {"dayfirst": False}, "cannot have the month first"),
        (["24/01/15"], {}, "the day or the year"),
        (["2024-05-01", "15/01/2024"], {}, "spreadsheet swaps"),
    ],
)
def test_ambiguous_values_are_asked_about_only_if_needed(column, values, options, message):
    with pytest.raises(SeqmixedError, match=message):
        column(values, **options)
    assert column(values, **options, columns=["ID", "absent"])[0].tolist() == values
    assert column(values, **options, text=["X"])[0].tolist() == values


def test_other_columns_can_prove_a_decimal_mark_but_not_thousands(saved):
    assert read_table(saved("a;b\n1,5;1,234\n"))["b"][0] == 1.234
    assert read_table(saved("a;b\n1.5;1.234\n"))["b"][0] == 1.234
    with pytest.raises(SeqmixedError, match="could be 1.234 or 1234"):
        read_table(saved("a\tb\n1,5\t1.234\n"))


@pytest.mark.parametrize(
    "values",
    [
        ["7", "007"],
        ["9007199254740993", "9007199254740992"],
        ["1.1", "1.10"],
        ["1e3", "1000"],
        ["12E345", "13E345"],
        ["1_0", "10"],
        ["T", "F"],
        ["None", "null", "nan"],
    ],
)
def test_labels_stay_as_written(column, values):
    assert column(values)[0].tolist() == values


def test_repairs_to_numbers_are_told(column):
    values, notes = column(["7", "7.0", "NaN"])
    np.testing.assert_array_equal(values, [7, 7, np.nan])
    assert "read as the same number" in notes
    assert "'NaN' on line 4 was read as missing" in notes
    assert "thousands separators" in column(["1,234.5"])[1]


def test_the_model_reports_only_the_true_offender_among_decimal_commas(column):
    values, notes = column(["1,5", "2,25", "<0,5", "3,5"], sep=";")
    assert "'<0,5' on line 4" in notes
    with pytest.raises(SeqmixedError, match="numbers: '<0,5', in row 2"):
        as_numbers(values)


def test_truth_values(column):
    assert column(["TRUE", "false"])[0].tolist() == [True, False]
    assert column(["True", "NA"])[0].tolist() == [True, pd.NA]


@pytest.mark.parametrize(
    ("written", "dayfirst", "expected"),
    [
        ("2024/2/1", True, "2024-02-01"),
        ("01/02/2024", True, "2024-02-01"),
        ("01/02/2024", False, "2024-01-02"),
        ("02.02.2024", None, "2024-02-02"),
        ("1/13/24 12:05 AM", None, "2024-01-13 00:05"),
        ("13-01-2024 1:05:09 pm", None, "2024-01-13 13:05:09"),
        ("01FEB2024:10:30:00", None, "2024-02-01 10:30"),
        ("1-Feb-99", None, "1999-02-01"),
        ("1st September 2024", None, "2024-09-01"),
        ("Feb 1, 2024", None, "2024-02-01"),
        ("2024-02-01T23:30:00.25-05:00", None, "2024-02-01 23:30:00.25"),
    ],
)
def test_dates(column, written, dayfirst, expected):
    values, _ = column([written, ""], dayfirst=dayfirst)
    assert values.dtype == "datetime64[ns]"
    assert values.tolist() == [pd.Timestamp(expected), pd.NaT]


@pytest.mark.parametrize("stray", ["2024-02-30", "2024-02", "unknown", "9999-12-31"])
def test_a_stray_value_keeps_dates_as_text(column, stray):
    values, notes = column(["2024-02-01", stray])
    assert values.tolist() == ["2024-02-01", stray]
    assert f"{stray!r} on line 3 is not a date" in notes


PIECES = [*',,;\t\n\n\n" .-a', "1", "13", "1,234", "01/02/03", "NA", "é", "Total", "sep=", "1e999"]


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.binary(max_size=30))
def test_any_content_gives_a_table_or_a_plain_error(saved, content):
    try:
        frame = read_table(saved(content))
    except SeqmixedError:
        return
    assert isinstance(frame.index, pd.RangeIndex)
