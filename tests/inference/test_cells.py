"""Count tables as people save them."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import sbml_dcme as dcme
from sbml_dcme.inference.cells import Layout, read_cells

MODEL = dcme.load("=> M; 1; M => Protein; M; Protein => ; Protein; M = 0; Protein = 0")
CLEAN = "time,M,Protein\n0.5,12,1200\n2,0,7\n"


def read(data, model=MODEL, **layout):
    if isinstance(data, str | bytes):
        data = io.BytesIO(data if isinstance(data, bytes) else data.encode())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return read_cells(data, model, Layout(**layout))


def zipped(**files):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def workbook(*sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\r\n,,,,\r\n\r\n"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        ("Z\u00e4hlung von M, Platte 3\nM\n\n" + CLEAN).encode("cp1252"),
        "sep=;\nTime (min);m;PROTEIN\n0,5;12,0;1.200,0\n2;0,0;7\n",
        "# time M Protein\n0.5 1.2e+01 1200\n# second plate\n2 0 7\n",
        'id,Protein,note,[M],time\n#1,"1 200","bright, round",12.000,0.500\n#2,7,,0.000,2.000\n',
        pd.read_csv(io.StringIO(CLEAN)).set_index("time"),
        pd.read_csv(io.StringIO(CLEAN.replace("\n", "\n,,\n"))),
        {"M": ["12", "0"], "protein": np.array([1200.0, 7]), "time": [0.5, 2]},
        *(module.compress(CLEAN.encode()) for module in (bz2, lzma)),
        gzip.compress(CLEAN.encode("utf-16")),
        pa.compress(CLEAN.encode(), "zstd", asbytes=True),
        zipped(cells=CLEAN),
        pd.read_csv(io.StringIO(CLEAN)).set_index("time").to_parquet(),
        workbook(
            [["Notes"]],
            [
                ["M, plate 3"],
                [],
                [None, "time", "M", "Protein"],
                [1, 0.5, 12, 1200],
                [2, 2, "0", 7],
            ],
        ),
        "cell,time,M,Protein\n# 1,0.5,12,1200\n# plate 2\n# 2,2,0,7\n",
        pd.read_csv(io.StringIO("cell,time,M,Protein\n# 1,0.5,12,1200\n# plate 2\n# 2,2,0,7\n")),
    ],
    ids=lambda data: type(data).__name__,
)
def test_every_form_gives_the_cells_of_the_clean_table(data):
    cells = read(data)
    assert list(cells.measured) == ["M", "Protein"] and cells.times.tolist() == [0.5, 2]
    assert cells.counts.tolist() == [[12, 1200], [0, 7]]


@pytest.mark.parametrize(
    "text", ["M\n12,0\n\n3\n", 'Counts of M\n""\nM\n12\n3', "M;\n12,0;\n3,0;\n"]
)
def test_a_single_column_may_have_decimal_commas_and_a_title(text):
    assert read(text).counts.tolist() == [[12], [3]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("id,M\n1,3\n2,-1\n", "row 3, column M: '-1' is negative"),
        ("Title\n\nid;m\n1;2,5\n", "row 4, column m: '2,5' is fractional"),
        ("time,M\n1,3\n,2\n", "row 3, column time: the time is missing"),
        ("id,M\n1,NA\n", "every count of M is missing"),
        ("M\n4\nmany\n", "row 3, column M: 'many' is not a number"),
        ("id;M\n1;1.000\n2;7\n", "row 2, column M: '1.000' could mean 1 or 1000"),
        ("time;M\n1,500;1\n", "row 2, column time: '1,500' could mean 1.5 or 1500"),
        ("time,M\n-1,1\n", "row 2, column time: '-1' is negative"),
        ("M,Protein\n12,0,3,0\n", "row 2: it has 4 values"),
        ("M,M\n1,2\n", "columns 1 and 2 are both M"),
        ("cell,M\n1,2\nTotal,2\n", "row 3, column 1: 'Total' marks a summary"),
        ("M\n1e99\n", "too large"),
        ("M\n", "no cells"),
        ("3\n4\n", "no column named after a species"),
        (b"PK\x03\x04", "Save the table as CSV"),
        (
            pd.DataFrame({"M": [1, -2]}, index=["a", "b"]),
            "row b, column M: '-2' is negative",
        ),
        ([1, 2], "must be a DataFrame"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged or cut short"),
        (pd.DataFrame({"M": [1]}).to_parquet()[:-9], "damaged or cut short"),
        (zipped(one=CLEAN, two=CLEAN), "archive of 2 files"),
        (workbook([["id", "M"], [1, 3], [2, "=B2+1"]]), "row 3: a formula has no result"),
        (workbook([["id", "M"], [1, 3], [2, "#DIV/0!"]]), "row 3, column M: .* is not a number"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_fault_is_named_with_its_row_and_column(data, message):
    with pytest.raises(dcme.ModelError, match=message):
        read(data)


def test_species_that_differ_only_in_case_need_their_own_spelling():
    model = dcme.load("=> Ab; 1; => aB; 1; Ab = 0; aB = 0")
    assert list(read("aB\n1\n", model).measured) == ["aB"]
    with pytest.raises(dcme.ModelError, match="could be Ab or aB"):
        read("ab\n1\n", model)


@pytest.mark.parametrize(
    ("heading", "advice"),
    [("t", "name it time"), ("Protien", "holds Protein"), ("frequency", "histogram")],
)
def test_an_unused_column_that_looks_meant_is_named(heading, advice):
    with pytest.warns(dcme.ModelWarning, match=f"'{heading}' is not used.*{advice}"):
        read_cells(f"M,{heading}\n1,2\n3,4\n", MODEL)


@pytest.mark.parametrize(
    ("heading", "entries", "reason"),
    [
        ("cell", [1, 2], "taken for labels"),
        ("g", ["left", "right"], "no numbers"),
        ("half", [1.5, 2], "Only counts"),
    ],
)
def test_a_column_that_only_has_a_name_of_the_model_is_set_aside(heading, entries, reason):
    model = dcme.load("=> M; cell; M => ; g*M; M = 0; cell = 1; g = 1; half := M/2")
    frame = pd.DataFrame({"M": [3, 4], heading: entries})
    for data in (frame, io.StringIO(frame.to_csv(index=False))):
        with pytest.warns(dcme.ModelWarning, match=f"'{heading}' is not used.*{reason}") as caught:
            cells = read_cells(data, model)
        assert len(caught) == 1 and cells.unused == (heading,) and list(cells.measured) == ["M"]


@pytest.mark.parametrize(
    "data",
    [
        "411\t0\n493\t1\n",
        "# cells M\n411 0\n493 1\n",
        "Plate three\n\n411;0,0;\n493;1,0;\n",
        "cells,M\n411,0\n493,1\n",
        workbook([[411, 0], [493, 1]]),
        np.array([[411, 0], [493, 1]]),
    ],
    ids=lambda data: type(data).__name__,
)
def test_a_table_without_a_header_is_given_one(data):
    cells = read(data, columns=["cells", "M"], weights="cells")
    assert cells.counts.tolist() == [[0], [1]] and cells.weights.tolist() == [411, 493]


def test_given_headings_must_suit_the_table():
    assert read("12,0\n3\n", columns="M").counts.tolist() == [[12], [3]]
    with pytest.raises(dcme.ModelError, match=r"has 2 names.*have 3 values"):
        read("1,2,3\n4,5,6\n", columns=["time", "M"])
    with pytest.raises(dcme.ModelError, match="row 1 of The data looks like one") as refusal:
        read("M,time\n1,2\n", columns=["time", "M"])
    assert read("M,time\n1,2\n", **refusal.value.remedies[0].options).times.tolist() == [2]
    with pytest.raises(dcme.ModelError, match="name its columns with `columns`"):
        read("411\t0\n493\t1\n", weights="cells")


def test_the_time_may_be_another_column_or_none():
    text = "Time,age,M\n21,1,3\n25,2,4\n"
    assert read(text, time="age").times.tolist() == [1, 2]
    assert read(text, time=None).times is None and read(text, time=None).unused == ("Time", "age")


@pytest.mark.parametrize(
    ("data", "counts", "message"),
    [
        ("cell,M\na,3\n# b,4\n", [3, 4], "row 3: a row that begins with #.*is read as data"),
        ("time,M\n1,3\n# 2,4\n", [3], "row 3: a row that begins with #.*is skipped"),
        ("cell,time,M\n1,0,3\n2,0,4\n1,5,6\n", [3, 4, 6], "traces of the same cells"),
        (workbook([["M"], [3]], [["M"], [4]]), [3], "only the sheet 'Sheet1' is read"),
    ],
    ids=["label", "put aside", "traces", "sheets"],
)
def test_a_table_with_two_readings_says_which_was_taken(data, counts, message):
    with pytest.warns(dcme.ModelWarning, match=message) as caught:
        cells = read_cells(io.BytesIO(data) if isinstance(data, bytes) else data, MODEL)
    assert cells.counts[:, 0].tolist() == counts and len(caught) == 1
