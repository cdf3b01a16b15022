import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from chibhs import read_table
from chibhs.data.build import build_designs
from chibhs.data.new_rows import new_rows
from chibhs.errors import DataError
from tests.data.tables import design, table, term_names


def with_cell(column, row, value):
    data = table().astype({column: object} if isinstance(value, str) else {})
    data.loc[row, column] = value
    return data


def test_every_design_has_the_same_rows():
    data = table().set_axis([7] * 24)
    data.iloc[[0, 5], 1] = np.nan
    data.iloc[[5, 6], 3] = None
    data.iloc[9, 2] = np.nan
    before = data.copy()
    small, large = build_designs(["y ~ 1", "y ~ x + f"], data)
    assert_array_equal(small.rows, np.setdiff1d(np.arange(24), [0, 5, 6]))
    assert_array_equal(small.response.values, large.response.values)
    assert_allclose(large.matrix, design("y ~ x + f", data.iloc[small.rows]).matrix)
    assert small.notes == large.notes == ("Dropped 3 of 24 rows, for missing cells in 'x' (2), 'f' (2).",)
    assert small.row_name(0) == "row 2"
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(object),
        lambda x: x.astype("Int64"),
        lambda x: x.astype("Float32"),
        lambda x: x.astype("int64[pyarrow]"),
        lambda x: x.astype(pd.SparseDtype(float)),
        lambda x: x.map(Decimal, na_action="ignore"),
        lambda x: x.map(lambda cell: "N/A" if np.isnan(cell) else f" {cell} "),
        lambda x: pd.to_timedelta(x, unit="D"),
        lambda x: pd.to_datetime(x, unit="D"),
        lambda x: pd.to_datetime(x, unit="D", utc=True).dt.tz_convert("Asia/Tokyo"),
        lambda x: pd.to_datetime(x, unit="D").dt.date,
        lambda x: pd.to_datetime(x, unit="D").dt.to_period("D"),
    ],
)
def test_numbers_in_any_dtype(convert):
    x = pd.Series([np.nan, *range(23)])
    data = table().assign(x=convert(x))
    built = design("y ~ x", data, standardize="none")
    assert_allclose(built.matrix[:, 0], x[1:])
    assert_allclose(new_rows(built, data[1:]).matrix, built.matrix)


def test_dates_get_a_note_and_new_rows_may_spell_them():
    built = design("y ~ x", table().assign(x=pd.date_range("1970-01-01", periods=24)), standardize="none")
    assert "days since 1970" in built.notes[0]
    assert new_rows(built, {"x": ["1970-02-01"]}).matrix.tolist() == [[31]]
    with pytest.raises(DataError, match="held dates"):
        new_rows(built, {"x": [31]})


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_booleans_are_zero_and_one(dtype):
    flag = (table().z > 0).astype(dtype)
    built = design("y ~ x", {"y": flag, "x": flag}, standardize="none")
    assert (built.response.labels, built.response.is_text) == (("False", "True"), False)
    assert built.response.values.tolist() == built.matrix[:, 0].tolist() == [float(cell) for cell in flag]


def test_responses():
    text = design("f ~ x").response
    assert (text.labels, text.is_text, text.values[:3].tolist()) == (("a", "b", "c"), True, [1, 2, 0])
    assert (design("y ~ x").response.labels, design("y ~ x").response.is_text) == ((), False)
    assert design("I(f == 'a') ~ x").response.labels == ("False", "True")


def test_levels_are_sorted_and_unused_ones_dropped():
    data = table()
    data["f"] = pd.Categorical(data.f, categories=["unused", "c", "b", "a"], ordered=True)
    data["k"] = np.resize([10.0, 9.0, 100.0], 24)
    data.loc[0, ["y", "g"]] = [np.nan, "only in a dropped row"]
    names = design("y ~ f + g + C(k) + factor(k)", data).coefficient_names
    assert names == ("f[a]", "f[b]", "g[u]", "C(k)[9]", "C(k)[10]")
    assert design("y ~ k", data.astype({"k": "category"})).coefficient_names == ("k[9]", "k[10]")


@pytest.mark.parametrize("labels", [["NA", "None", "x"], ["0", "1", "2+"], ["1", "2", "3"], ["AA", "Aa", "aa"]])
def test_labels_stay_labels(labels):
    built = design("y ~ f", table().assign(f=np.resize(labels, 24)))
    assert (built.n, built.coefficient_names) == (24, tuple(f"f[{label}]" for label in labels[:2]))


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ .", "y ~ log(x)", "x ~ z", "y ~ offset(x)"])
def test_a_stray_word_is_refused(formula):
    with pytest.raises(DataError, match="'x' holds numbers, but row 17 has 'oops'"):
        design(formula, with_cell("x", 16, "oops"))


def test_a_stray_word_matters_only_where_numbers_are_wanted():
    data = table().assign(x=["0", "1"] * 11 + ["1", "?"])
    with pytest.raises(DataError, match="row 24"):
        design("y ~ x", data)
    assert term_names("y ~ . - x", data) == ["z", "f", "g"]
    assert design("y ~ C(x)", data).p == 2


@pytest.mark.parametrize("name", ["Unnamed: 0", "Unnamed: 0.1", "", "rownames"])
def test_dot_leaves_out_what_is_no_predictor(name):
    data = table().assign(**{name: range(24)}, patient=[f"p{i}" for i in range(24)], blank=np.nan)
    data.attrs["notes"] = ["From the reader."]
    built = design("y ~ .", data)
    assert [term.name for term in built.terms] == ["x", "z", "f", "g"]
    assert built.notes[0] == "From the reader."
    assert [note.split(": ", 1)[1] for note in built.notes[1:]] == [f"{name!r}.", "'patient'.", "'blank'."]
    assert design("y ~ patient", data).p == 23


def test_labels_that_are_not_text():
    assert term_names("`0` ~ . - `3`", table().set_axis(range(5), axis=1)) == ["1", "2", "4"]
    columns = pd.MultiIndex.from_tuples([("y", ""), ("x", "mean")])
    assert term_names("y ~ x.mean", table().iloc[:, :2].set_axis(columns, axis=1)) == ["x.mean"]


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ x", with_cell("x", 3, np.inf), "'x' is infinite in row 4"),
        ("y ~ C(x)", with_cell("x", 3, "-inf"), "'x' is infinite in row 4"),
        ("y ~ x", with_cell("y", 3, -np.inf), "'y' is infinite in row 4"),
        ("y ~ offset(log(x))", with_cell("x", 3, 0), r"log\(x\) is infinite in row 4, where 'x' is 0"),
        ("y ~ log(x)", with_cell("x", 3, -2), "undefined in row 4, where 'x' is -2"),
        ("y ~ log(x)", with_cell("x", 3, -2).assign(y=[np.nan, *range(23)]), "undefined in row 4"),
        ("y ~ x", table().assign(x=np.nan), r"Too few rows.*'x' \(24\)"),
        ("y ~ x", table(1), "Too few rows"),
        ("y ~ x", table(0), "no rows"),
        ("y ~ x", table().rename(columns={"z": "x "}), "More than one column is named 'x'"),
        ("y ~ x", table().assign(x=1j), "complex"),
        ("y ~ .", table().assign(x=[[1]] * 24), "nested"),
        ("y ~ x", {"y": [1, 2], "x": [1, 2, 3]}, "do not make a table"),
        ("y ~ x", "trial.csv", "read_table"),
        ("y ~ x", np.ones((3, 2)), "must be a DataFrame"),
    ],
)
def test_bad_data_are_refused_with_the_cause(formula, data, message):
    with pytest.raises(DataError, match=message):
        design(formula, data)


def reading(read):
    try:
        built = design("y ~ x", read())
    except DataError:
        return "refused"
    return "factor" if built.terms[0].has_factor else "numbers"


@pytest.mark.parametrize(
    ("cells", "in_a_file", "in_a_frame"),
    [
        ([*map(str, range(20)), "NA", "null"], "numbers", "numbers"),
        ([*map(str, range(20)), "oops"], "refused", "refused"),
        ([*map(str, range(12)), *["low"] * 20], "refused", "refused"),
        (["0", "1", "2", "3+"] * 5, "factor", "factor"),
        (["a", "b", "c", "1"] * 5, "factor", "factor"),
        (["1", "2", "3"] * 5, "numbers", "factor"),
        (["1", "2", "3", "?"] * 5, "refused", "factor"),
        ([*map(str, range(20)), "n.a."], "numbers", "refused"),
    ],
)
def test_text_in_a_file_and_in_a_frame(cells, in_a_file, in_a_frame):
    frame = pd.DataFrame({"y": np.arange(len(cells)), "x": cells})
    assert reading(lambda: read_table(io.StringIO(frame.to_csv(index=False)))) == in_a_file
    assert reading(lambda: frame) == in_a_frame
