"""What Parquet, Stata, SPSS, SAS and R files declare is believed. samples/make.R wrote the samples."""

import datetime
import decimal
import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from chibhs import read_table
from chibhs.data.build import build_designs
from chibhs.errors import LimitError
from chibhs.files import options
from tests.files.support import CLEAN, assert_same, notes, read, refused, saved, table_of, written
from tests.files.writers import WRITERS, spss

SAMPLES = Path(__file__).with_name("samples")
LABELLED = {
    "stata": lambda frame, labels: written(pyreadstat.write_dta, frame, variable_value_labels=labels),
    "spss": lambda frame, labels: spss(frame, variable_value_labels=labels),
}


def parquet(table, **keywords):
    return saved(lambda buffer: pq.write_table(pa.table(table), buffer, **keywords))


def days(*dates):
    return np.array(dates, "datetime64[us]")


def levels(series):
    return series.cat.categories.tolist()


@pytest.mark.parametrize("kind", ["parquet", "stata 118", "spss", "rds"])
@pytest.mark.parametrize("order", [["low", "2", "1", "unused"], ["low", "LOW", "2", "1", "NA"]])
def test_declared_factors_keep_their_levels(kind, order):
    expected = pd.DataFrame({"g": pd.Categorical(["2", "1", None, "low", order[1]], order), "y": 0.5})
    assert_same(read(WRITERS[kind](expected)), expected)


@pytest.mark.parametrize("kind", LABELLED)
def test_levels_are_in_the_order_of_their_codes(kind):
    frame = read(LABELLED[kind](pd.DataFrame({"y": [1.0, 0, 1]}), {"y": {1: "Diseased", 0: "Healthy"}}))
    assert frame["y"].tolist() == ["Diseased", "Healthy", "Diseased"]
    assert levels(frame["y"]) == ["Healthy", "Diseased"]


@pytest.mark.parametrize("kind", LABELLED)
@pytest.mark.parametrize("labels", [{0: "No trust", 10: "Full trust"}, {10: "10 or more"}, {77: "Refused"}])
def test_a_partly_labelled_column_is_its_numbers(kind, labels):
    expected = pd.DataFrame({"x": [0.0, 3, 10, 7, 10]})
    frame = read(LABELLED[kind](expected, {"x": labels}))
    assert_same(frame, expected)
    assert notes(frame) == ""


@pytest.mark.parametrize("kind", LABELLED)
def test_a_label_that_means_no_answer_is_noted(kind):
    data = pd.DataFrame({"age": [30.0, 41, 99, 52], "g": [1.0, 2, 99, 1]})
    contents = LABELLED[kind](data, {"age": {99: "refused"}, "g": {1: "a", 2: "b", 99: "refused"}})
    assert "value 99, labelled 'refused'" in notes(read(contents))
    for na in ("refused", 99):
        frame = read(contents, na=na)
        assert_same(frame, pd.DataFrame({"age": [30, 41, np.nan, 52], "g": pd.Categorical(["a", "b", None, "a"])}))
        assert notes(frame) == ""


@pytest.mark.parametrize("kind", LABELLED)
def test_a_repeated_label_merges_nothing_and_spoils_no_other_column(kind):
    labels = {"region": {1: "North", 2: "East"}, "other": {1: "yes", 8: "Other", 9: "Other"}}
    frame = read(LABELLED[kind](pd.DataFrame({"region": [1.0, 2, 1], "other": [1.0, 8, 9]}), labels))
    assert levels(frame["region"]) == ["North", "East"]
    assert frame["other"].tolist() == ["yes", "Other (8)", "Other (9)"]


def test_statas_lettered_missing_values():
    labels = {"variable_value_labels": {"x": {"a": "Refused"}}, "missing_user_values": {"x": ["a"]}}
    frame = read(written(pyreadstat.write_dta, pd.DataFrame({"x": [1.5, "a", 3.0]}), **labels))
    assert_same(frame, pd.DataFrame({"x": [1.5, np.nan, 3]}))
    assert notes(frame) == ""


@pytest.mark.parametrize(
    ("unit", "dates"),
    [
        ("tc", ["1959-12-31T23:59:58", "2024-01-31T12:30:00.25"]),
        ("td", ["1959-12-31", "2024-01-31"]),
        ("tw", ["1959-01-08", "2024-01-15"]),
        ("tm", ["1959-12-01", "2024-02-01"]),
        ("tq", ["1959-10-01", "2024-04-01"]),
        ("th", ["1959-07-01", "2024-01-01"]),
        ("ty", ["1959-01-01", "2024-01-01"]),
    ],
)
def test_statas_dates(unit, dates):
    expected = pd.DataFrame({"t": days(*dates, "NaT")})
    write = expected.astype("datetime64[ns]").to_stata  # pandas 2 writes wrong weeks from any other unit
    assert_same(read(saved(write, write_index=False, convert_dates={"t": unit})), expected)


def test_bytes_after_a_stata_file_are_ignored():
    assert_same(read(WRITERS["stata 118"](CLEAN) + b"\n"))


def test_a_stata_file_that_has_lost_its_labels():
    data = pd.DataFrame({"g": pd.Categorical(["a", "b"])})
    with refused("cut short"):
        read(WRITERS["stata 118"](data)[:-60])
    assert "value labels of column 'g' are not in the file" in notes(read(WRITERS["stata 114"](data)[:-10]))


def test_a_damaged_spss_variable_does_not_end_the_process():
    contents = bytearray(spss(CLEAN, column_labels=["in years", "a year", None]))
    assert list(read(bytes(contents))) == list(CLEAN)
    contents[180] = 255  # the first variable's width
    with refused("SPSS file is damaged"):
        read(bytes(contents))


def test_text_in_another_encoding_than_is_declared():
    contents = WRITERS["stata 118"](pd.DataFrame({"g": ["v?k", "b"]})).replace(b"v?k", "věk".encode("cp1250"))
    assert "read as Latin-1" in notes(read(contents))
    assert read(contents, encoding="cp1250")["g"].tolist() == ["věk", "b"]
    assert_same(read(WRITERS["stata 118"](CLEAN), encoding="cp1250"))
    old = WRITERS["stata 114"](pd.DataFrame({"g": ["v?k", "b"]})).replace(b"v?k", "věk".encode("iso8859-2"))
    assert read(old, encoding="latin2")["g"].tolist() == ["věk", "b"]


@pytest.mark.parametrize("version", [117, 118])
def test_a_long_text_that_stata_stores_once_counts_in_every_row(version, monkeypatch):
    monkeypatch.setattr(options, "MAX_BYTES", 30_000)
    rare = pd.DataFrame({"g": ["x" * 5000, *["short"] * 49], "y": range(50)})
    assert_same(read(saved(rare.to_stata, write_index=False, version=version)), rare)
    with pytest.raises(LimitError):
        read(saved(rare.assign(g="x" * 5000).to_stata, write_index=False, version=version))


def test_spss_declares_missing_values_and_ordinal_scales():
    data = pd.DataFrame({"age": [30.0, -9, 999, 52], "agree": [2.0, 1, 9, 2], "site": ["b", "zz", "a", "b"]})
    frame = read(
        spss(
            data,
            variable_value_labels={"agree": {1: "no", 2: "fully", 9: "refused"}, "site": {"a": "Zug", "b": "Bern"}},
            missing_ranges={"age": [{"lo": -9, "hi": -1}, 999], "agree": [9], "site": ["zz"]},
            variable_measure={"agree": "ordinal"},
        )
    )
    expected = {
        "age": [30, np.nan, np.nan, 52],
        "agree": pd.Categorical(["fully", "no", None, "fully"], ["no", "fully"], ordered=True),
        "site": pd.Categorical(["Bern", None, "Zug", "Bern"], ["Zug", "Bern"]),
    }
    assert_same(frame, pd.DataFrame(expected))


def test_an_spss_portable_file():
    expected = pd.DataFrame({"Y": [1.5, 2.0], "G": ["a", "b"]})
    assert_same(read(written(pyreadstat.write_por, expected)), expected)


def test_sas_takes_its_labels_from_the_catalogue_beside_it(tmp_path):
    expected = pd.DataFrame(
        {
            "y": [1.5, np.nan, 2.5, 4],
            "sex": [2.0, 1, 1, 2],
            "day": days("2024-01-31", "2024-02-01", "2024-02-02", "2024-02-03"),
            "site": ["Zürich", np.nan, "Bern", "Bern"],
        }
    )
    assert_same(read_table(SAMPLES / "trial.sas7bdat.gz"), expected)
    for name in ("trial.sas7bdat", "formats.sas7bcat"):
        (tmp_path / name).write_bytes(gzip.decompress((SAMPLES / f"{name}.gz").read_bytes()))
    sex = pd.Categorical(["female", "male", "male", "female"], ["male", "female"])
    assert_same(read_table(tmp_path / "trial.sas7bdat"), expected.assign(sex=sex))
    with refused("catalogue"):
        read_table(tmp_path / "formats.sas7bcat")
    (tmp_path / "trial.sas7bcat").write_text("no catalogue")
    assert "codes were kept" in notes(read_table(tmp_path / "trial.sas7bdat"))


def test_a_transport_file_of_two_tables_is_not_read_as_one():
    contents = WRITERS["sas transport"](CLEAN)
    with refused("holds 2 tables"):
        read(contents + contents[240:])


def test_the_types_of_r():
    frame = read_table(SAMPLES / "kinds.rds")
    expected = {
        "Unnamed: 0": ["w", "x", "y", "z"],
        "count": [3, np.nan, 1, 2],
        "down": [4, 3, 2, 1],
        "flag": [True, np.nan, False, True],
        "text": ["NA", np.nan, "é", "ü"],
        "digits": ["1", np.nan, "2", "1"],
        "arm": pd.Categorical(["low", "high", None, "low"], ["low", "unused", "high"]),
        "grade": pd.Categorical(["10", "2", "2", "10"], ["10", "2"], ordered=True),
        "day": days("2024-01-31", "NaT", "9999-12-31", "1900-01-01"),
        "moment": days(*(f"2024-01-31T03:00:0{second}" for second in range(4))),
        "wait": np.array([60, 120, "NaT", 30], "timedelta64[m]").astype("timedelta64[us]"),
        "answer": pd.Categorical(["No", "Yes", None, "No"], ["Yes", "No"]),
        "age": [90, 31, np.nan, 45],
        "scaled": [-1.5, -0.5, 0.5, 1.5],
        "pair.a": [1, 2, 3, 4],
        "pair.b": [5, 6, 7, 8],
    }
    assert_same(frame.drop(columns=["nested", "clock"]), pd.DataFrame(expected))
    assert build_designs(["scaled ~ down"], frame)[0].notes == ()
    with refused("'clock' holds R values.*as.POSIXct"):
        build_designs(["scaled ~ clock"], frame)


def test_an_r_workspace_is_searched_and_never_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = pd.DataFrame({"y": [1.5, 2.5], "x": [1, 2]})
    assert_same(read_table(SAMPLES / "one_table.RData"), first)
    with refused("2 tables: 'first', 'second'.*--sheet first"):
        read_table(SAMPLES / "two_tables.RData")
    assert_same(read_table(SAMPLES / "two_tables.RData", sheet="first"), first)
    assert read_table(SAMPLES / "two_tables.RData", sheet=2)["z"].tolist() == ["a", "b"]
    with refused("cannot be read.*saveRDS"):
        read_table(SAMPLES / "promise.RData")
    assert list(tmp_path.iterdir()) == []


def test_r_text_in_another_encoding_than_is_marked():
    contents = gzip.decompress(WRITERS["rds"](pd.DataFrame({"g": ["v?k", "b"]}))).replace(
        b"v?k", "věk".encode("cp1250")
    )
    assert "read as Latin-1" in notes(read(contents))
    assert read(contents, encoding="cp1250")["g"].tolist() == ["věk", "b"]


def test_a_sequence_that_r_saves_as_its_ends_is_measured():
    with pytest.raises(LimitError, match="2,000,000,000 rows"):
        read_table(SAMPLES / "endless.rds")


def test_parquet_types():
    table = {
        "price": [decimal.Decimal("0.10"), None],
        "count": pa.array([1, None], pa.int8()),
        "day": [datetime.date(9999, 12, 31), None],
        "flag": [True, False],
        "gappy": [True, None],
        "arm": pa.DictionaryArray.from_arrays([1, 0], ["z", "a"]),
    }
    expected = {
        "price": [0.1, np.nan],
        "count": [1, np.nan],
        "day": days("9999-12-31", "NaT"),
        "flag": [True, False],
        "gappy": [True, np.nan],
        "arm": pd.Categorical(["a", "z"], ["z", "a"]),
    }
    assert_same(read(parquet(table)), pd.DataFrame(expected))


@pytest.mark.parametrize("as_spark_does", [False, True])
@pytest.mark.parametrize(
    "x",
    [
        pd.Categorical([10, 2, 3, None] * 3),
        pd.Categorical([0.5, 2, 3] * 4, ordered=True),
        ["1", "2", "3"] * 4,
        ["1,5", "2,5", "3,5"] * 4,
        days("2024-01-31", "1500-01-01", "9999-12-31").repeat(4),
        pd.period_range("2024-01", periods=12, freq="M"),
        pd.to_timedelta(range(12), unit="D"),
    ],
)
def test_parquet_gives_the_model_of_the_frame_that_was_saved(x, as_spark_does):
    data = pd.DataFrame({"y": np.arange(12.0) ** 2, "x": x})
    contents = saved(data.to_parquet, use_deprecated_int96_timestamps=as_spark_does)
    (wanted,), (got,) = (build_designs(["y ~ x"], frame) for frame in (data, read(contents)))
    assert got.coefficient_names == wanted.coefficient_names
    np.testing.assert_array_equal(got.matrix, wanted.matrix)


@pytest.mark.parametrize("cells", [["2024-01-31", "2024-02-01", "2024-02-02"], ["5%", "7%", "9%"]])
def test_text_that_looks_like_something_else_stays_text_with_a_note(cells):
    frame = read(parquet({"x": cells}))
    assert frame["x"].tolist() == cells
    assert "stored as text" in notes(frame)


def test_parquet_keeps_a_named_index_only():
    assert list(read(saved(CLEAN.iloc[[3, 0, 1]].to_parquet))) == list(CLEAN)
    assert "city" in read(saved(CLEAN.set_index("city").to_parquet))
    years = CLEAN.set_axis(pd.RangeIndex(2000, 2008, 2, name="year"))
    assert_same(read(saved(years.to_parquet)), CLEAN.assign(year=[2000, 2002, 2004, 2006]))


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY", "PLAIN"])
def test_parquet_text_in_any_encoding(encoding, monkeypatch):
    keywords = {"use_dictionary": False, "column_encoding": {"city": encoding}}
    assert_same(read(parquet(CLEAN, row_group_size=3, **keywords)))
    monkeypatch.setattr(options, "MAX_BYTES", 40_000)
    with pytest.raises(LimitError):
        read(parquet({"city": ["long " * 200] * 300}, **keywords))


@pytest.mark.parametrize(("cells", "what"), [([[1], [2], []], "lists"), ([b"\xff", b"a", None], "bytes")])
def test_a_parquet_column_of_no_use_stops_only_its_own_models(cells, what):
    frame = table_of(parquet({"y": [1, 2, 4], "x": [1, 3, 2], "odd": cells}))
    assert build_designs(["y ~ x"], frame)[0].n == 3
    with refused(f"'odd' holds {what}"):
        build_designs(["y ~ odd"], frame)


@pytest.mark.parametrize("kind", ["parquet", "stata 118"])
def test_options_apply_to_declared_columns(kind):
    contents = WRITERS[kind](pd.DataFrame({"a": [7, 8], "b": np.array([0.1, 9.99], np.float32)}))
    frame = read(contents, names="id,x", text_columns="id", na=9.99)
    assert frame["id"].tolist() == ["7", "8"]
    assert frame["x"].isna().tolist() == [False, True]
