"""Sources, binary formats and limits."""

import bz2
import gzip
import io
import lzma
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import chibhs
from chibhs import read_table
from chibhs.errors import LimitError
from chibhs.files import options
from tests.files.support import CLEAN, TEXT, assert_same, notes, read, refused, table_of
from tests.files.writers import WRITERS, zipped


@pytest.mark.parametrize("kind", WRITERS)
def test_contents_decide_the_format(kind, tmp_path):
    expected = CLEAN.assign(
        dose=[1.234, np.nan, 0.1, 1e-9],
        day=np.array(["2024-01-02", "NaT", "1999-12-31", "2024-02-01"], "datetime64[us]"),
        arm=["a", np.nan, "None", "a"],
    )
    if kind == "rds":  # rdata writes no dates; the samples have R's own
        expected = expected.drop(columns="day")
    path = tmp_path / "données (1).xls"
    path.write_bytes(WRITERS[kind](expected))
    if kind in ("spss", "zsav", "sas transport"):  # which have one type of number
        expected = expected.astype({"age": float})
    assert_same(read_table(path), expected)


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "csv"])
def test_a_file_cut_short_is_refused(kind):
    contents = WRITERS[kind](CLEAN)
    with refused("damaged or cut short"):
        read(contents[: len(contents) * 2 // 3])


@pytest.mark.parametrize("kind", ["csv", "zip", "xlsx", "xls", "ods", "parquet", "stata 118", "spss", "rds"])
def test_a_header_alone_is_refused(kind):
    with refused("no data rows"):
        read(WRITERS[kind](CLEAN[["age", "income"]][:0]))


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "stata 118", "spss", "rds"])
def test_stray_words_and_spellings_in_every_format(kind):
    contents = WRITERS[kind](pd.DataFrame({"x": ["1.5", "2", "oops", "4"], "y": [0, 1, -99, 3]}))
    with refused("row 3.*--na oops"):
        read(contents)
    assert read(contents, na=["oops", -99]).isna().sum().tolist() == [1, 1]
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


def test_a_zip_archive_of_several_files():
    one = {"data/trial.csv": TEXT, "README.txt": "About", "__MACOSX/data/._trial.csv": "x", "data/": ""}
    frame = read(zipped(one))
    assert_same(frame)
    assert "Read 'data/trial.csv'" in notes(frame)
    two = zipped({"a.csv": "z\n1\n", "b.xlsx": WRITERS["xlsx"](CLEAN)})
    with refused("2 files: 'a.csv', 'b.xlsx'.*--sheet 'a.csv'"):
        read(two)
    assert list(read(two, sheet="a.csv")) == ["z"]
    assert_same(read(two, sheet=2))
    assert_same(read(zipped({"b.xlsx": WRITERS["xlsx"](CLEAN)}), sheet="Sheet1"))


@pytest.mark.slow
@pytest.mark.parametrize("outcomes", [("no", "Yes"), ("Healthy", "Diseased")])
def test_one_table_gives_one_answer_in_every_format(outcomes):
    rng = np.random.default_rng(4)
    x, arm = rng.normal(size=90).round(3), np.resize(["low", "placebo", "high"], 90)
    signal = 1.5 * x + 2.0 * (arm == "high") - 2.0 * (arm == "placebo") + rng.logistic(size=90)
    data = pd.DataFrame(
        {
            "y": signal.round(3),
            "state": pd.Categorical.from_codes((signal > 0).astype(int), outcomes),
            "x": np.where(np.arange(90) == 7, np.nan, x),
            "arm": pd.Categorical(np.where(np.arange(90) == 9, None, arm), ["placebo", "low", "high"]),
        }
    )

    def answers(frame, **options):
        options |= {"likelihood": "logistic", "prior": "normal(sd=10)", "seed": 1}
        evidences = [chibhs.evidence("y ~ x + arm", frame, prior="g"), chibhs.evidence("state ~ x", frame, **options)]
        fit = chibhs.fit("state ~ x + arm", frame, **options)
        signs = dict(zip(fit.names, np.sign(fit.draws["beta"].mean(axis=0)), strict=True))
        return [each.log_evidence for each in evidences], signs

    evidences, signs = answers(data)
    assert (signs["x"], signs["arm[high]"]) == (1, 1)
    for kind in ("csv", "xlsx", "parquet", "stata 118", "spss", "rds"):
        # Text and sheets declare no order, so they must be told a success that does not sort last.
        told = {"success": "Diseased"} if kind in ("csv", "xlsx") and "Diseased" in outcomes else {}
        assert answers(read(WRITERS[kind](data)), **told) == (pytest.approx(evidences, abs=1e-9), signs), kind


@pytest.mark.slow
def test_a_reader_is_imported_only_when_it_is_needed():
    code = (
        "import io, sys, chibhs; chibhs.read_table(io.StringIO('x,y\\n1,2')); "
        "print({'pyreadstat', 'rdata', 'python_calamine', 'openpyxl'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + "EncryptedPackage".encode("utf-16-le"), "password"),
        (zipped({"xl/workbook.bin": ""}), r"\.xlsb"),
        (zipped({"[Content_Types].xml": "", "word/document.xml": ""}), "Word"),
        (zipped({}), "archive is empty"),
        (bz2.compress(lzma.compress(TEXT.encode())), "compressed twice"),
        (pickle.dumps([1]), "pickle"),
        (b"<!DOCTYPE html><p>Sign in", "web page"),
        (b'[{"x": 1, "y": 2}]', "JSON"),
        (bytes(range(256)), "not text"),
    ],
    ids=["password", "xlsb", "docx", "empty zip", "twice", "pickle", "html", "json", "binary"],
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
    if (kind, limit) == ("xls", "MAX_BYTES"):  # it is not compressed, so it is its own size that counts
        value = 10_000
    contents = WRITERS[kind](pd.DataFrame({"g": ["long label " * 18] * 300, "y": 1}))
    monkeypatch.setattr(options, limit, value)
    with pytest.raises(LimitError, match=f"limit is {value:,}"):
        read(contents)


def test_gzip_that_understates_its_size(monkeypatch):
    monkeypatch.setattr(options, "MAX_BYTES", 10_000)
    with pytest.raises(LimitError):
        read(gzip.compress(b"x\n" + b"1\n" * 10_000) + gzip.compress(b"2\n"))


@pytest.mark.parametrize("kind", ["gzip", "bzip2", "xz", "zip"])
def test_contents_too_long_to_keep_are_unpacked_a_second_time(kind, monkeypatch):
    monkeypatch.setattr(options, "KEPT_UNMEASURED", 10)
    assert_same(table_of(WRITERS[kind](CLEAN)))
