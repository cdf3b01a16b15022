import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import chibhs
from chibhs.data.new_rows import new_rows
from chibhs.data.recoding import recoded
from chibhs.errors import DataError, ModelError
from tests.data.tables import design, gram, table, term_names

DATA = table(60)
# Each school has rooms of its own, and the third has only one.
ROOMS = DATA.assign(
    school=np.repeat(["p", "q", "r"], [28, 22, 10]), room=np.repeat(list("abcdef"), [12, 9, 7, 14, 8, 10])
)


def indicators(labels):
    return pd.get_dummies(labels).to_numpy(float)


def within(columns, labels):
    """For each level, the columns centred in its rows and zero in the others."""
    return np.hstack([own[:, None] * (columns - own @ columns / own.sum()) for own in indicators(labels).T])


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("f/x", "f, x %in% f"),
        ("f + x %in% f + f/x", "f, x %in% f"),
        ("f/g/x", "f, g %in% f, x %in% f:g"),
        ("f/(g/x)", "f, g %in% f, x %in% f:g"),
        ("f/(x*z)", "f, x %in% f, z %in% f, x:z %in% f"),
        ("f*g/x", "f, g, f:g, x %in% f:g"),
        ("f/x*z", "f, x %in% f, z, f:z, x:z %in% f"),
        ("z*x %in% f", "z, x %in% f, z:x %in% f"),
        ("(f/x)^2", "f, x %in% f"),
        ("f/x - f:x", "f"),
        ("f/f", "f"),
        ("f:x + z + f/x", "x %in% f, z, f"),
        ("I(z > 0)/x", "I(z > 0), x %in% I(z > 0)"),
        ("z/x + x:z", "z, z:x"),
        ("f/z/x", "f, z %in% f, z:x %in% f"),
    ],
)
def test_nested_terms_and_their_spellings(right, names):
    built = design(f"y ~ {right}", DATA)
    assert [term.name for term in built.terms] == names.split(", ")
    for index in range(len(built.terms)):
        alone = built.subset([index])
        assert_allclose(design(alone.formula, DATA).matrix, alone.matrix)


@pytest.mark.parametrize("method", ["center", "none"])
def test_slopes_are_centred_within_each_level(method):
    built = design("y ~ x %in% f", DATA, standardize=method)
    assert_allclose(built.matrix, within(DATA[["x"]].to_numpy(), DATA.f), atol=1e-14)
    assert built.coefficient_names == ("x %in% f[a]", "x %in% f[b]", "x %in% f[c]")


@pytest.mark.parametrize(("method", "length"), [("length", 1), ("sd", 59)])
def test_a_nested_factor_has_no_empty_directions(method, length):
    built, columns = design("y ~ school/room", ROOMS, standardize=method), within(indicators(ROOMS.room), ROOMS.school)
    assert_allclose(gram(built.subset([1])), length * columns @ np.linalg.pinv(columns), atol=1e-12)
    assert built.coefficient_names[2:] == ("room[a] %in% school[p]", "room[b] %in% school[p]", "room[d] %in% school[q]")
    assert built.notes == ()


@pytest.mark.parametrize(("method", "variance"), [("contrasts", 1.0), ("differences", 0.5)])
def test_priors_that_code_for_themselves_treat_the_nested_levels_alike(method, variance):
    """Q Q' is the identity less a constant, and centring within the level removes the constant."""
    columns = within(indicators(ROOMS.room), ROOMS.school)
    built = recoded(design("y ~ room %in% school", ROOMS), [method], "length")
    assert_allclose(gram(built), variance * columns @ columns.T, atol=1e-12)


@pytest.mark.parametrize(
    "options", [{"prior": "jzs"}, {"prior": "g", "term_priors": {"school:room": "cauchy(scale=1)"}}]
)
def test_rooms_may_be_numbered_within_schools_or_across_them(options):
    renamed = ROOMS.assign(room=ROOMS.room.map(dict(zip("abcdef", "wuvvuu", strict=True))))
    one, two = (chibhs.evidence("y ~ school/room", data, seed=1, **options) for data in (ROOMS, renamed))
    assert one.log_evidence == pytest.approx(two.log_evidence, abs=1e-4)


@pytest.mark.parametrize("prior", ["g", "zellner_siow"])
def test_nesting_and_crossing_have_one_evidence_under_a_g_prior(prior):
    nested, crossed = (chibhs.evidence(f"y ~ f{sign}x", DATA, prior=prior) for sign in "/*")
    assert nested.log_evidence == pytest.approx(crossed.log_evidence, abs=1e-9)
    assert nested.notes == []


def test_a_fit_gives_each_levels_own_line():
    data = DATA.assign(y=DATA.x * DATA.f.map({"a": 2.0, "b": -1.0, "c": 0.0}) + 1e-4 * DATA.y)
    fit = chibhs.fit("y ~ f/x", data, prior="g(g=1e12)", seed=1, draws=400)
    assert_allclose(fit.summary().loc[[f"x %in% f[{level}]" for level in "abc"], "mean"], [2, -1, 0], atol=1e-3)
    assert_allclose(fit.predict({"f": ["b", "a"], "x": [10, 0]})["mean"], [-10, 0], atol=1e-2)


@pytest.mark.parametrize("method", ["length", "sd", "center", "none"])
def test_new_rows_are_coded_as_the_fitted_ones(method):
    built = design("y ~ school/(room*x) + I(z > 0)/poly(x, 2) + f/g/z", ROOMS, standardize=method)
    for rows in ([59], [40, 3, 3, 27]):
        assert_allclose(new_rows(built, ROOMS.iloc[rows]).matrix, built.matrix[rows], atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "unseen"),
    [("y ~ school/room", r"room\[a\] %in% school\[r\]"), ("y ~ x %in% school:room", r"school\[r\]:room\[a\]")],
)
def test_a_combination_that_was_not_fitted_is_refused(formula, unseen):
    with pytest.raises(DataError, match=f"'{unseen}' in row 2, a combination that was not seen"):
        new_rows(design(formula, ROOMS), {"school": ["p", "r"], "room": ["a", "a"], "x": [1, 1]}).columns[:]


def test_a_level_where_the_variable_is_constant_has_no_slope():
    built = design("y ~ f/x", DATA.assign(x=DATA.x.where(DATA.f != "b", 0.3)))
    assert built.coefficient_names[2:] == ("x %in% f[a]", "x %in% f[c]")
    assert built.notes == ("'x %in% f' has no slope for 'f[b]', where the values do not vary.",)
    assert term_names("y ~ room/school", ROOMS) == ["room"]


def test_heredity_asks_for_the_outer_factor_alone():
    found = chibhs.search("y ~ x + f/x", DATA, prior="ridge", seed=1)
    assert {formula[4:] for formula in found.to_frame()["formula"]} == {
        *("1", "f", "f + x %in% f"),
        *("x", "x + f", "x + f + x %in% f"),
    }
    forced = chibhs.search("y ~ z + f/x", DATA, prior="g", always="f:x")
    assert set(forced.to_frame()["formula"]) == {"y ~ f + x %in% f", "y ~ z + f + x %in% f"}


def test_heredity_sees_the_margins_of_a_nested_term_however_they_are_written():
    found = chibhs.search("y ~ f/x*z", DATA, prior="g", always="x:z %in% f")
    assert list(found.to_frame()["formula"]) == ["y ~ f + x %in% f + z + f:z + x:z %in% f"]


def test_a_condition_names_nested_coefficients():
    slopes = design("y ~ f/x where x %in% f[a] > 2 * x%in%f[c]", DATA).condition
    assert slopes.on_terms["x %in% f"].tolist() == [[1, 0, -2]]
    last = design("y ~ school/room where room[c] %in% school[p] > 0", ROOMS).condition
    assert last.on_terms["room %in% school"].tolist() == [[-1, -1, 0]]
    with pytest.raises(ModelError, match=r"names 'x %in% f\[d\]', which is not a coefficient"):
        design("y ~ x + f/x where x %in% f[d] > 0", DATA)


def test_a_flat_nested_term_is_not_the_flat_interaction():
    with pytest.raises(ModelError, match="only some have the term"):
        chibhs.compare(["y ~ f/x", "y ~ f*x"], DATA, term_priors={"f:x": "flat"})


def test_in_a_group_term_a_slash_joins_the_factors():
    assert [term.name for term in design("y ~ (1 | school/room)", ROOMS).groups] == ["1 | school", "1 | school:room"]
    with pytest.raises(DataError, match="cannot be nested"):
        design("y ~ (f/x || school)", ROOMS)
