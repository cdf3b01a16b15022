import pickle
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from chibhs.api.options import Standardization
from chibhs.data.build import design_from_arrays
from chibhs.data.examples import EXAMPLE_NAMES, example
from chibhs.data.new_rows import new_rows
from chibhs.errors import DataError
from tests.data.tables import design, gram, table, term_names, unit

RICH = "y ~ x*z + f + f:g + x:f + poly(z, 2) + bs(x, df=4) + I(x - mean(x)) + I(z / z.std()) + C(x > 3)"


def contrasts(labels):
    *others, last = sorted(set(labels))
    return np.array([[(cell == level) - (cell == last) for level in others] for cell in labels], dtype=float)


def coded(data, centred):
    """The coded columns of x + f + x:z + x:f."""
    x, z = (data[c].to_numpy() - centred * data[c].mean() for c in "xz")
    return np.column_stack([data.x, contrasts(data.f), x * z, x[:, None] * contrasts(data.f)])


def test_none_and_center_are_the_coded_columns():
    formula, data = "y ~ x + f + x:z + x:f", table()
    assert_allclose(design(formula, standardize="none").matrix, coded(data, False))
    expected = coded(data, True)
    built = design(formula, standardize="center")
    assert_allclose(built.matrix, expected - expected.mean(axis=0), atol=1e-14)
    assert built.coefficient_names == ("x", "f[a]", "f[b]", "x:z", "x:f[a]", "x:f[b]")
    assert_array_equal(built.widths, [1, 2, 1, 2])
    assert [term.has_factor for term in built.terms] == [False, True, False, True]
    assert built.terms[3].variables == {"x", "f"}


def test_length_and_sd_are_orthonormal_bases():
    data = table(23)
    built = design("y ~ x + g + f", data)
    assert_allclose(built.matrix[:, :2], np.column_stack([unit(data.x), unit(data.g == "u")]))
    same_level = data.f.to_numpy()[:, None] == data.f.to_numpy()
    assert_allclose(gram(built.subset([2])), same_level / same_level.sum(axis=0) - 1 / 23, atol=1e-14)
    assert_allclose(design("y ~ x + g + f", data, standardize="sd").matrix, built.matrix * 22**0.5)


@pytest.mark.parametrize("method", get_args(Standardization))
def test_data_units_give_the_same_linear_predictor(method):
    built = design("y ~ x + f + x:z + x:f", standardize=method)
    rng = np.random.default_rng(2)
    intercept, slopes = rng.normal(size=(3, 5)), rng.normal(size=(3, 5, built.p))
    a, b = built.to_data_units(intercept, slopes)
    expected = intercept[..., None] + slopes @ built.matrix.T
    assert_allclose(a[..., None] + b @ coded(table(), method != "none").T, expected)


def test_an_empty_cell_lowers_the_rank_and_keeps_every_coefficient():
    cells = ["ap", "aq", "bp", "bq", "cr"] * 3
    data = pd.DataFrame({"y": np.arange(15), "f": [c[0] for c in cells], "h": [c[1] for c in cells]})
    columns = np.einsum("ij,ik->ijk", contrasts(data.f), contrasts(data.h)).reshape(15, 4)
    for rows in (np.arange(15), np.flatnonzero(np.array(cells) != "bq")):
        built, part = design("y ~ f:h", data.iloc[rows]), columns[rows]
        assert built.p == np.linalg.matrix_rank(part - part.mean(axis=0))
        a, b = built.to_data_units(np.array(0.0), np.ones(built.p))
        assert_allclose(a + part @ b, built.matrix.sum(axis=1), atol=1e-12)
    assert (built.p, len(built.coefficient_names)) == (3, 4)


def test_a_terms_columns_ignore_the_rest_of_the_formula():
    whole = design(RICH)
    for j in range(len(whole.terms)):
        alone = whole.subset([j])
        assert_array_equal(design(alone.formula).matrix, alone.matrix)
    empty = whole.subset([])
    assert (empty.formula, empty.matrix.shape) == ("y ~ 1", (24, 0))
    a, b = empty.to_data_units(np.ones(4), np.zeros((4, 0)))
    assert (a.tolist(), b.shape) == ([1] * 4, (4, 0))


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1, 1e8), (-3, 7), (1e100, 0), (1e-100, 0)])
def test_units_and_origin_do_not_matter(scale, shift):
    formula, data = "y ~ x*z*f + bs(x, df=3)", table()
    moved = design(formula, data.assign(x=data.x * scale + shift))
    assert_allclose(gram(moved), gram(design(formula)), atol=1e-7)
    assert_allclose(moved.matrix.sum(axis=0), 0, atol=1e-13)


def test_raw_powers_keep_their_rank_in_small_units():
    assert design("y ~ poly(x, 3, raw=True)", table().assign(x=table().x * 1e-8)).p == 3


def test_level_names_and_term_order_do_not_matter():
    renamed = table().replace({"f": {"a": "zz", "c": "B"}, "g": {"u": "w"}})
    assert_allclose(gram(design("y ~ g:f + f:x + f", renamed)), gram(design("y ~ f + x:f + f:g")), atol=1e-13)


@pytest.mark.parametrize("method", get_args(Standardization))
def test_constants_are_dropped_with_a_note(method):
    data = table().assign(k=np.resize([0.3, 0.1 + 0.2], 24), zero=0, one="a")
    built = design("y ~ k + x + zero + one + one:x", data, standardize=method)
    assert built.coefficient_names == ("x",)
    assert built.notes == ("Dropped as constant over the rows used: 'k', 'zero', 'one', 'one:x'.",)


@pytest.mark.parametrize("shift", [0, 0.2, 1e8 + 0.3])
def test_a_product_that_is_zero_but_for_rounding_is_constant(shift):
    a, b = np.array([[-0.1, 0.1, 0, 0, 0], [0, 0, -0.7, 0.7, 0]]) + shift
    assert term_names("y ~ a*b", {"y": np.arange(5), "a": a, "b": b}) == ["a", "b"]


def test_overflow_is_refused():
    with pytest.raises(DataError, match="too large"):
        design("y ~ x:z", table().assign(x=table().x * 1e200, z=table().z * 1e200))


@pytest.mark.parametrize("method", get_args(Standardization))
def test_new_rows_use_what_was_fitted(method):
    data = table().assign(total=np.arange(24) + 1)
    fitted = design(RICH + " + offset(z)", data, standardize=method, offset="log(x)", trials="total")
    built = pickle.loads(pickle.dumps(fitted))
    for chosen in ([7], [9, 3, 3]):
        rows = new_rows(built, data.iloc[chosen, :0:-1])
        assert_allclose(rows.matrix, fitted.matrix[chosen], atol=1e-12)
        assert_allclose(rows.offset, (data.z + np.log(data.x))[chosen])
        assert_allclose(rows.trials, data.total[chosen])
    assert new_rows(built, data.drop(columns="total")).trials is None


def test_new_rows_in_other_forms():
    data = table().assign(k=np.resize([1, 2, 10], 24))
    built = design("y ~ f + x + C(k)", data)
    x = data.x[1]
    for new in (
        {"x": x, "f": "c", "k": 2.0},
        {"x": [str(x)], "f": pd.Categorical(["C "]), "k": ["02"]},
        data.iloc[1],
        [[x, "c", 2]],
        np.array([x, "c", 2], dtype=object),
    ):
        assert_allclose(new_rows(built, new).matrix, built.matrix[[1]], atol=1e-14)
    assert_allclose(new_rows(built.subset([1]), {"x": [x]}).matrix, built.matrix[[1]][:, [2]])
    assert new_rows(design("y ~ 1"), data).matrix.shape == (24, 0)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"x": [1, 2], "f": ["a", "d"]}, "level 'd' in row 2"),
        ({"x": [1]}, "lack 'f'"),
        ({"x": [1, None], "f": ["a", "a"]}, "'x' is missing in row 2"),
        ({"x": [1, np.inf], "f": ["a", "a"]}, "'x' is infinite in row 2"),
        ({"x": [1, -1], "f": ["a", "a"]}, "undefined in row 2"),
        ({"x": [1, "high"], "f": ["a", "a"]}, "row 2 of the new data has 'high'"),
        (np.ones((2, 3)), "3 columns"),
        (table().iloc[:0], "no rows"),
    ],
)
def test_bad_new_rows_are_refused(new, message):
    with pytest.raises(DataError, match=message):
        new_rows(design("y ~ log(x) + f"), new)


def test_arrays():
    data = table()
    X = np.column_stack([data.x, np.ones(24), data.z])
    built = design_from_arrays(X, data.y.to_numpy()[:, None], offset=np.arange(24), trials=5)
    assert built.coefficient_names == ("x1", "x3")
    assert_allclose(built.matrix, design("y ~ x + z").matrix)
    assert (built.offset.tolist(), built.trials.tolist()) == (list(range(24)), [5] * 24)
    rows = new_rows(built, X[:2], offset=[4, 5])
    assert_allclose(rows.matrix, built.matrix[:2])
    assert (rows.offset.tolist(), rows.trials.tolist()) == ([4, 5], [5, 5])
    with pytest.raises(DataError, match="offset needs"):
        new_rows(built, X)
    assert new_rows(design_from_arrays(list(data.x), list(data.y)), [1, 2, 3]).matrix.shape == (3, 1)
    assert design_from_arrays(X[:, :0], data.y).p == 0


def test_arrays_keep_their_own_names():
    data = table().set_axis(range(50, 2, -2))
    built = design_from_arrays(data[["f", "x", "z"]], data.y.rename("the score"), offset="z")
    assert (built.response.name, built.coefficient_names) == ("the score", ("f[a]", "f[b]", "x"))
    assert design_from_arrays(data[["x", "y"]], data.z.to_numpy()).coefficient_names == ("x", "y")


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (np.ones((4, 2)), np.ones(3), "3 values"),
        (np.ones((4, 2)), np.ones((4, 2)), "one column"),
        (np.ones((4, 2, 2)), np.ones(4), "dimensions"),
        ([[1, 2], [3]], [1, 2], "one length"),
        (table(), table().y, "also a column of X"),
        (table()[["x"]], table().y[::-1], "different orders"),
    ],
)
def test_bad_arrays_are_refused(X, y, message):
    with pytest.raises(DataError, match=message):
        design_from_arrays(X, y)


def test_examples():
    found = {}
    for name in EXAMPLE_NAMES:
        built = design(f"{example(name).columns[-1]} ~ .", example(name))
        found[name] = (built.response.name, built.response.labels, built.n, built.p, built.notes)
    assert found == {
        "diabetes": ("y", (), 442, 10, ()),
        "election": ("vote", ("Clinton", "Dole"), 944, 7, ()),
        "doctor_visits": ("visits", (), 505, 9, ()),
        "indomethacin": ("pancreatitis", ("no", "yes"), 602, 7, ()),
        "decisions": ("rt", (), 3988, 15, ()),
        "recall": ("score", (), 360, 33, ()),
        "prostate": ("months", (), 312, 6, ()),
        "spending": ("dollars", (), 564, 4, ()),
        "bcg": (
            "log_risk_ratio",
            (),
            13,
            6,
            ("Left out of '.', for holding a different label in every row: 'trial'.",),
        ),
    }
    with pytest.raises(DataError, match="Did you mean 'diabetes'"):
        example("diabetis")
