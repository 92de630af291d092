"""The chick data, saved in the ways that statisticians' programs save a table.

Each of ``WAYS`` takes the frame and a folder, and returns a file that reads without options.
"""

import csv
import json
import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pyreadstat

from seqmixed import datasets


def _csv(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def _text(make, *, name="export.csv", encoding="utf-8"):
    def save(frame, folder):
        path = Path(folder) / name
        path.write_bytes(make(frame).encode(encoding))
        return path

    return save


def _binary(name, write):
    def save(frame, folder):
        path = Path(folder) / name
        write(frame, str(path))
        return path

    return save


def _european(frame):
    return _csv(frame.astype({"weight": float}), sep=";", decimal=",", float_format="%.2f")


def _with_gaps(frame):
    spaced = frame.copy()
    spaced.insert(2, "", "")
    lines = _csv(spaced).splitlines()
    return "\n".join(["", *lines[:5], "", ",,,,,", "  ", *lines[5:], ",,,,,", "", ""])


def _with_missing(mark):
    """Gaps in a column that no model uses, so that the analysis is the same."""
    return _text(lambda f: _csv(f.assign(length=f["weight"].where(f["day"] > 4)), na_rep=mark))


def _with_dates(spelling):
    def make(frame):
        dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame["day"], unit="D")
        return _csv(frame.assign(visit_date=dates.dt.strftime(spelling)))

    return _text(make)


def _numbered(frame):
    return frame.set_axis([str(row + 1) for row in range(len(frame))])


def _report_sheet(frame, path):
    book = openpyxl.Workbook()
    book.active.append(["Chick growth trial"])
    book.active.append([])
    for row in [list(frame.columns), *frame.to_numpy().tolist(), [], ["End of listing"]]:
        book.active.append([None, *row])
    book.create_sheet("Sheet2")
    book.save(path)


def _stata_labels(frame, path):
    frame.astype({"diet": "category"}).to_stata(path, write_index=False, version=118)


def _transport(version):
    def write(frame, path):
        # Version 5 allows eight characters in a name.
        short = frame.rename(columns=lambda name: name.upper()[: 8 if version == 5 else 32])
        pyreadstat.write_xport(short, path, file_format_version=version)

    return _binary("export.xpt", write)


def _sas7bdat(frame, path):
    """A stored file (see data/sas/make.R), which can stand only for the whole chick data."""
    pd.testing.assert_frame_equal(frame, datasets.load("chicks"))
    shutil.copyfile(Path(__file__).parent / "data" / "sas" / "chicks.sas7bdat", path)


def dataset_json(frame, by_line=False, **dumping):
    """The text of Dataset-JSON 1.1, or of its form with a row on each line."""
    types = {"i": "integer", "f": "double", "b": "boolean", "M": "date"}
    columns = [{"name": n, "dataType": types.get(frame[n].dtype.kind, "string")} for n in frame]
    dated = {name: frame[name].dt.strftime("%Y-%m-%d") for name in frame.select_dtypes("datetime")}
    rows = json.loads(frame.assign(**dated).to_json(orient="values"))
    about = {"datasetJSONVersion": "1.1.0", "records": len(frame), "columns": columns}
    if by_line:
        return "".join(json.dumps(line, **dumping) + "\n" for line in [about, *rows])
    return json.dumps(about | {"rows": rows}, **dumping)


def redcap(chicks):
    """An enrolment form has the diet, and the name of each later event has the day."""
    visits = pd.DataFrame(
        {
            "record_id": chicks["chick"],
            "redcap_event_name": chicks["day"].map("day_{}_arm_1".format),
            "weight": chicks["weight"],
            "weighing_complete": 2,
        }
    )
    first = chicks.drop_duplicates("chick")
    enrolment = pd.DataFrame(
        {"record_id": first["chick"], "redcap_event_name": "enrolment_arm_1", "diet": first["diet"]}
    )
    return pd.concat([enrolment, visits]).sort_values("record_id", kind="stable", ignore_index=True)


def wide(chicks):
    """A laboratory's sheet: a column for each day, and ids that start again in each diet."""
    sheet = chicks.pivot(index=["diet", "chick"], columns="day", values="weight")
    sheet = sheet.add_prefix("Day ").rename_axis(columns=None).reset_index()
    return sheet.assign(chick=sheet.groupby("diet").cumcount() + 1)


WAYS = {
    "csv": _text(_csv),
    "tsv": _text(lambda f: _csv(f, sep="\t"), name="export.tsv"),
    "pipes": _text(lambda f: _csv(f, sep="|"), name="export.txt"),
    "utf-8 with a mark": _text(_csv, encoding="utf-8-sig"),
    "utf-16": _text(lambda f: _csv(f, sep="\t", lineterminator="\r\n"), encoding="utf-16"),
    "utf-16 without a mark": _text(_csv, encoding="utf-16-be"),
    "windows-1252": _text(lambda f: _csv(f.assign(site="Zürich")), encoding="cp1252"),
    "semicolons and decimal commas": _text(_european),
    "sep line": _text(lambda f: "sep=;\n" + _european(f)),
    "title": _text(lambda f: "Chick growth, interim export\nDate,2024-03-01\n\n" + _csv(f)),
    "footer": _text(lambda f: _csv(f) + f"\n({len(f)} rows)\n"),
    "empty rows and columns": _text(_with_gaps),
    "trailing separators": _text(lambda f: _csv(f).replace("\n", ",\n")),
    "windows line ends": _text(lambda f: _csv(f, lineterminator="\r\n")),
    "old mac line ends": _text(lambda f: _csv(f, lineterminator="\r")),
    "stray spaces": _text(lambda f: _csv(f).replace(",", " , ").replace("\n", " \n")),
    "quotes and spaces": _text(lambda f: _csv(f, quoting=csv.QUOTE_ALL).replace(",", " , ")),
    "header case": _text(lambda f: _csv(f.rename(columns=str.upper))),
    "r write.csv": _text(lambda f: _csv(_numbered(f), index=True, quoting=csv.QUOTE_NONNUMERIC)),
    "r write.table": _text(
        lambda f: _csv(
            _numbered(f), index=True, index_label=False, sep=" ", quoting=csv.QUOTE_NONNUMERIC
        ),
        name="export.txt",
    ),
    "ids with zeros": _text(lambda f: _csv(f.assign(chick=f["chick"].map("{:03}".format)))),
    "missing as empty": _with_missing(""),
    "missing as NA": _with_missing("NA"),
    "missing as a dot": _with_missing("."),
    "missing as N-A": _with_missing("N/A"),
    "missing as an excel error": _with_missing("#N/A"),
    "iso dates": _with_dates("%Y-%m-%d"),
    "day-first dates": _with_dates("%d.%m.%Y"),
    "month-first dates": _with_dates("%m/%d/%Y"),
    "sas dates": _with_dates("%d%b%Y"),
    "xlsx": _binary("export.xlsx", lambda f, path: f.to_excel(path, index=False)),
    "xlsx report": _binary("export.xlsx", _report_sheet),
    "sas transport 5": _transport(5),
    "sas transport 8": _transport(8),
    "sas7bdat": _binary("export.sas7bdat", _sas7bdat),
    "stata 114": _binary("export.dta", lambda f, path: f.to_stata(path, write_index=False)),
    "stata value labels": _binary("export.dta", _stata_labels),
    "spss": _binary("export.sav", pyreadstat.write_sav),
    "dataset-json": _text(dataset_json, name="export.json"),
    "dataset-json by line": _text(lambda f: dataset_json(f, True), name="export.ndjson"),
    "parquet": _binary("export.parquet", lambda f, path: f.to_parquet(path)),
}
