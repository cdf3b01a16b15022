"""Sources, binary formats and limits."""

import bz2
import datetime
import decimal
import gzip
import io
import pickle
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from chibhs import read_table
from chibhs.errors import LimitError
from chibhs.files import options
from tests.files.support import CLEAN, TEXT, assert_same, notes, read, refused

ROWS = [list(CLEAN), *CLEAN.to_numpy().tolist()]


def saved(write, **keywords):
    buffer = io.BytesIO()
    write(buffer, **keywords)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def zipped(buffer):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", TEXT)


WRITERS = {
    "csv": lambda frame: frame.to_csv(index=False).encode(),
    "gzip": lambda frame: gzip.compress(frame.to_csv(index=False).encode()),
    "xlsx": lambda frame: saved(frame.to_excel, index=False),
    "parquet": lambda frame: saved(frame.to_parquet),
    "stata 114": lambda frame: saved(frame.to_stata, write_index=False),
    "stata 118": lambda frame: saved(frame.to_stata, write_index=False, version=118),
    "gzipped parquet": lambda frame: gzip.compress(saved(frame.to_parquet)),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_contents_decide_the_format(kind, tmp_path):
    expected = CLEAN.assign(
        dose=[1.234, np.nan, 0.1, 1e-9],
        day=np.array(["2024-01-02", "NaT", "1999-12-31", "2024-02-01"], "datetime64[us]"),
        arm=["a", np.nan, "None", "a"],
    )
    path = tmp_path / "données (1).xls"
    path.write_bytes(WRITERS[kind](expected))
    assert_same(read_table(path), expected)


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "csv"])
def test_a_file_cut_short_is_refused(kind):
    contents = WRITERS[kind](CLEAN)
    with refused("damaged or cut short"):
        read(contents[: len(contents) * 2 // 3])


@pytest.mark.parametrize("kind", WRITERS)
def test_a_header_alone_is_refused(kind):
    with refused("no data rows"):
        read(WRITERS[kind](CLEAN[["age", "income"]][:0]))


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "stata 118"])
def test_stray_words_and_spellings_in_every_format(kind):
    with refused("'oops' on .*row 3"):
        read(WRITERS[kind](pd.DataFrame({"x": ["1.5", "2", "oops", "4"], "y": range(4)})))
    frame = read(WRITERS[kind](pd.DataFrame({"x": ["Yes", "yes", "YES ", "No"], "y": range(4)})))
    assert frame["x"].tolist() == ["Yes", "Yes", "Yes", "No"]


def test_streams_and_standard_input(monkeypatch):
    assert_same(read_table(io.StringIO("\ufeff" + TEXT), encoding="cp1252"))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TEXT.encode("utf-16")))))
    assert_same(read_table("-"))


def test_an_example():
    frame = read_table("example:diabetes")
    assert frame.shape == (442, 11)
    assert frame.attrs["notes"] == []


def test_sheets_by_name_and_number():
    cover = [["Read me"], ["Author", "a lab"], ["Version", 2]]
    contents = workbook(Cover=cover, Empty=[], Data=ROWS, Other=[["z"], [1]])
    frame = read(contents)
    assert_same(frame)
    assert "Read sheet 'Data'" in notes(frame)
    for sheet in ("Other", 4, "4"):
        assert list(read(contents, sheet=sheet)) == ["z"]
    with refused("Did you mean 'Data'"):
        read(contents, sheet="dta")
    with refused("numbered from 1"):
        read(contents, sheet=0)


def test_a_table_in_the_middle_of_a_sheet():
    rows = [
        ["Trial results"],
        [],
        *([None, None, *row] for row in ROWS),
        [],
        [None, None, "Source: a survey"],
    ]
    assert_same(read(workbook(Data=rows)))


def test_numbers_stored_as_text_do_not_change_real_ones():
    contents = workbook(Data=[["x", "y"], [1.234, "1,5"], [2.125, "2,5"]])
    with refused("mixes decimal marks"):
        read(contents)
    assert_same(read(contents, decimal=","), pd.DataFrame({"x": [1.234, 2.125], "y": [1.5, 2.5]}))


def test_a_formula_without_a_value_is_not_an_empty_cell():
    frame = read(workbook(Data=[["g", "y"], ["=1+1", 1], ["b", 2]]))
    assert frame["g"].tolist() == ["=1+1", "b"]
    assert "cell A2" in notes(frame)
    with refused("'=A2' on row 4"):
        read(workbook(Data=[["y"], [1], [2], ["=A2"]]))


def test_parquet_types():
    table = pa.table(
        {
            "price": [decimal.Decimal("0.10"), None],
            "count": pa.array([1, None], pa.int8()),
            "day": [datetime.date(2024, 1, 2), None],
            "flag": [True, False],
        }
    )
    expected = {
        "price": [0.1, np.nan],
        "count": [1, np.nan],
        "day": np.array(["2024-01-02", "NaT"], "datetime64[us]"),
        "flag": [True, False],
    }
    assert_same(read(saved(lambda buffer: pq.write_table(table, buffer))), pd.DataFrame(expected))
    with refused("'x' holds lists"):
        read(saved(pd.DataFrame({"x": [[1], [2]]}).to_parquet))


def test_parquet_keeps_a_named_index_only():
    assert list(read(saved(CLEAN.iloc[[3, 0, 1]].to_parquet))) == list(CLEAN)
    assert "city" in read(saved(CLEAN.set_index("city").to_parquet))


@pytest.mark.parametrize("kind", ["parquet", "stata 118"])
def test_declared_factors_keep_their_levels(kind):
    expected = pd.DataFrame({"g": pd.Categorical(["2", "1", None, "low"], ["low", "2", "1"])})
    assert_same(read(WRITERS[kind](expected)), expected)


def test_a_partly_labelled_stata_column_is_no_factor():
    frame = pd.DataFrame({"age": [30, 41, 99, 52]})
    with refused("'refused' on row 3 of column 'age'"):
        read(saved(frame.to_stata, write_index=False, value_labels={"age": {99: "refused"}}))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"\.xls"),
        (b"$FL2@(#) SPSS DATA FILE", "SPSS"),
        (gzip.compress(b"X\n\x00\x00\x00\x03"), r"\.rds"),
        (saved(zipped), "zip archive"),
        (bz2.compress(TEXT.encode()), "Unpack"),
        (pickle.dumps([1]), "pickle"),
        (b"<!DOCTYPE html><p>Sign in", "web page"),
        (b'[{"x": 1, "y": 2}]', "JSON"),
        (bytes(range(256)), "not text"),
    ],
    ids=["xls", "sav", "rds", "zip", "bz2", "pickle", "html", "json", "binary"],
)
def test_other_formats_are_refused_by_name(contents, message):
    with refused(message):
        read(contents)


def test_what_is_not_a_file(tmp_path):
    (tmp_path / "trial.csv").write_text("x\n1\n")
    with refused(r"No such file.*Did you mean 'trial\.csv'"):
        read_table(tmp_path / "trail.csv")
    with refused("directory"):
        read_table(tmp_path)
    with refused("URL"):
        read_table((tmp_path / "trial.csv").as_uri())
    with refused("not DataFrame"):
        read_table(CLEAN)


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(("limit", "value"), [("MAX_BYTES", 40_000), ("MAX_CELLS", 500)])
def test_limits_count_what_is_unpacked(kind, limit, value, monkeypatch):
    contents = WRITERS[kind](pd.DataFrame({"g": ["long label " * 20] * 300, "y": 1}))
    monkeypatch.setattr(options, limit, value)
    with pytest.raises(LimitError, match=f"limit is {value:,}"):
        read(contents)


def test_gzip_that_understates_its_size(monkeypatch):
    monkeypatch.setattr(options, "MAX_BYTES", 10_000)
    with pytest.raises(LimitError):
        read(gzip.compress(b"x\n" + b"1\n" * 10_000) + gzip.compress(b"2\n"))
