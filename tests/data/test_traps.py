import numpy as np
import pandas as pd
import pytest

import chibhs
from tests.data.tables import design, table

DATA = table(60)


@pytest.mark.parametrize(
    "right",
    [".", ".^2", "x*z*f", "f*g", "f/x", "f/g/x", "(x + z)^2", "(x + z)*(x + z)", "x*.", "f^2", "f*f", "x + I(x^2)"],
)
def test_an_ordinary_formula_has_no_remark(right):
    built = design(f"y ~ {right}", DATA)
    assert (built.notes, built.warnings) == ((), ())


@pytest.mark.parametrize(
    ("name", "formula"), [("diabetes", "y ~ .^2"), ("election", "vote ~ ."), ("doctor_visits", "visits ~ .")]
)
def test_the_examples_have_no_remark(name, formula):
    built = design(formula, chibhs.example(name))
    assert (built.notes, built.warnings) == ((), ())


@pytest.mark.parametrize(
    ("right", "spellings"),
    [
        ("f + f:x", ["f/x", "f*x"]),
        ("g + f:g", ["g/f", "f*g"]),
        ("f:g", ["f/g", "f*g"]),
        ("x:z", ["I(x*z)", "x*z"]),
        ("x %in% f", ["f/x", "x*f"]),
        ("(f + g)/x", ["(f*g)/x", "x*f*g"]),
        ("f/(x:z)", ["f/(x*z)", "x*z*f"]),
    ],
)
def test_a_term_without_its_margins_is_given_spellings_that_work(right, spellings):
    (note,) = design(f"y ~ {right}", DATA).notes
    for spelling in spellings:
        assert f"write {spelling}." in note
        assert design(f"y ~ {spelling}", DATA).notes == ()


def test_numbers_have_no_levels_to_nest_in():
    data = DATA.assign(k=np.resize([10, 20, 30, 40], 60))
    assert "write C(k)" in design("y ~ k/x", data).notes[0]
    assert design("y ~ C(k)/x", data).notes == ()


@pytest.mark.parametrize(
    ("right", "remedy"),
    [
        *[(right, "I(x^2)") for right in ("x + x^2", "x**2", "x*x", "x:x", "z*x*x", "f/x^2", "(x^2 || f)", ". + x:x")],
        ("x^3", "I(x^3)"),
        ("log(x)^2", "I(log(x)^2)"),
    ],
)
def test_a_power_that_vanishes_is_warned_of(right, remedy):
    (warning,) = design(f"y ~ {right}", DATA).warnings
    assert f"write {remedy}" in warning
    assert design(f"y ~ {remedy}", DATA).p == 1


@pytest.mark.parametrize("call", [chibhs.evidence, chibhs.compare, chibhs.search, chibhs.fit, chibhs.sensitivity])
def test_every_call_gives_that_warning_once(call):
    result = call("y ~ x + x^2", DATA, prior="g", seed=1)
    assert ["I(x^2)" in warning for warning in result.warnings] == [True]
    assert result.reliable


@pytest.mark.parametrize(
    ("name", "values", "is_noted"),
    [
        ("k", [1, 2, 3], True),
        ("k", [1, 1, 2, 3, 3, 4], True),
        ("k", [1, 2, 3, 4, 5, 6], True),
        ("study_site", [101, 101, 101, 102, 205], True),
        ("ageGroup", [0, 1, 2], True),
        ("group", [1, 2], False),
        ("group", [0.5, 1, 1.5], False),
        ("k", [0, 0, 1, 1, 1, 2, 2, 3], False),
        ("k", [1, 1, 1, 1, 2, 2, 3], False),
        ("k", [1, 2, 2, 3, 3, 3, 4, 4, 5], False),
        ("n_items", [1, 2, 3], False),
        ("week", [1, 2, 3, 4], False),
        ("id", range(60), False),
    ],
)
def test_codes_are_told_from_amounts(name, values, is_noted):
    data = DATA.assign(**{name: np.resize(values, 60)})
    assert [f"C({name})" in note for note in design(f"y ~ {name}", data).notes] == [True] * is_noted
    assert chibhs.evidence(data[[name]], data.y, prior="g").notes == []


def test_an_empty_cell_is_named_once():
    (note,) = design("y ~ f*g*x", DATA[(DATA.f != "c") | (DATA.g != "v")]).notes
    assert "'f:g' has an empty cell: no row has 'f[c]:g[v]'" in note


@pytest.mark.parametrize("kind", [str, float, bool])
@pytest.mark.parametrize("rows", [12, 600])
def test_an_interaction_that_adds_no_rank_cannot_be_tested(kind, rows):
    a, b = (pd.Series(np.resize(cells, rows)).astype(kind) for cells in ([0, 0, 1], [0, 1, 0]))
    data = pd.DataFrame({"y": np.arange(rows), "a": a, "b": b})
    assert any("cannot test 'a:b'" in note for note in design("y ~ a*b", data).notes)
    data.loc[5, "b"] = b[1]
    assert not any("cannot test" in note for note in design("y ~ a*b", data).notes)
