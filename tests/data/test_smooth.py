"""The columns of s(x), against a construction that shares no code with them; and how a formula may use it."""

import json

import numpy as np
import pandas as pd
import pytest

from chibhs.codec import decode, encode
from chibhs.data.design import Coding, find_term
from chibhs.data.new_rows import new_rows
from chibhs.data.vetting import faults_of_coding, obstacles_to_saving
from chibhs.errors import DataError, LimitError, ModelError
from tests.data.tables import design, gram, table, term_names

RNG = np.random.default_rng(23)
DATA = table(60).assign(
    k=np.resize([1, 2, 3, 5, 8], 60), on=lambda data: data.z > 0, s=RNG.normal(size=60), digits=list("123") * 20
)
SAMPLES = {
    "even": np.linspace(0, 1, 41),
    "tied": RNG.integers(0, 25, 200) ** 2.0,
    "skewed": np.exp(2 * RNG.normal(size=80)),
    "few": np.resize([0.0, 1, 1, 4, 10], 30),
    "three": np.resize([-1.0, 0, 5], 30),
}


def wiggle(x, right="s(x)", **options):
    return design(f"y ~ {right} - x", pd.DataFrame({"x": x, "y": np.arange(len(x)) % 3}), **options)


def at(built, x):
    return new_rows(built, pd.DataFrame({"x": x})).matrix


def knots_of(x, k):
    return np.quantile(np.unique(x), np.linspace(0, 1, min(k, len(np.unique(x)))))


def truncated_powers(x, k):
    """X X' from the cubes (x - t)+^3, with the penalty by Simpson's rule, which is exact between knots."""
    knots = knots_of(x, k)

    def natural(points, power):
        cubes = np.maximum(points[:, None] - knots, 0) ** power
        slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        return slopes[:, :-1] - slopes[:, -1:]

    rule = [(knots[:-1], 1), ((knots[:-1] + knots[1:]) / 2, 4), (knots[1:], 1)]
    penalty = sum(weight * natural(points, 1).T * np.diff(knots) @ natural(points, 1) for points, weight in rule)
    line = np.column_stack([np.ones(len(x)), x])
    rest = natural(x, 3) - line @ np.linalg.lstsq(line, natural(x, 3))[0]
    product = rest @ np.linalg.solve(penalty, rest.T)
    return product / np.trace(product)


@pytest.mark.parametrize("k", [3, 6, 10])
@pytest.mark.parametrize("x", SAMPLES.values(), ids=SAMPLES)
def test_the_columns_are_those_of_an_independent_basis(x, k):
    built = wiggle(x, f"s(x, k={k})")
    assert built.p == min(k, len(set(x))) - 2
    assert gram(built) == pytest.approx(truncated_powers(x, k), abs=1e-7)


@pytest.mark.parametrize("name", ["even", "tied", "few"])
def test_the_integral_of_the_squared_second_derivative_is_a_multiple_of_the_identity(name):
    x = SAMPLES[name]
    second = np.diff(at(wiggle(x), np.linspace(x.min(), x.max(), 20_001)), 2, axis=0)
    penalty = second.T @ second
    assert penalty / penalty[0, 0] == pytest.approx(np.eye(len(penalty)), abs=1e-4)


@pytest.mark.parametrize("standardize", ["length", "sd", "center", "none"])
def test_the_wiggle_is_orthogonal_to_its_line_and_has_its_sum_of_squares(standardize):
    built = design("y ~ s(x)", DATA, standardize=standardize)
    line, columns = built.matrix[:, 0], built.matrix[:, 1:]
    assert np.array_equal(line, design("y ~ x", DATA, standardize=standardize).matrix[:, 0])
    assert np.sum(columns**2) == pytest.approx(line @ line)
    assert np.array([np.ones(60), line]) @ columns == pytest.approx(0, abs=1e-9)
    assert columns.T @ columns == pytest.approx(np.diag(-np.sort(-np.sum(columns**2, axis=0))), abs=1e-9)
    assert new_rows(built, DATA).matrix == pytest.approx(built.matrix)


@pytest.mark.parametrize(
    ("factor", "origin"), [(-1, 0), (1e-150, 0), (-1e150, 0), (0.1, 0.7), (2.0**-10, 1e9), (-(2.0**-10), 1e9)]
)
@pytest.mark.parametrize("x", [SAMPLES["tied"], np.round(1000 * SAMPLES["skewed"])], ids=["tied", "skewed"])
def test_units_origin_and_sign_change_only_the_signs_of_columns(x, factor, origin):
    assert np.abs(wiggle(origin + factor * x).matrix) == pytest.approx(np.abs(wiggle(x).matrix), abs=1e-8)


def test_a_very_skewed_variable_keeps_its_digits_and_has_a_note():
    x = np.exp(6 * np.random.default_rng(2).normal(size=300))
    built = wiggle(x, "s(x, k=30)")
    assert gram(wiggle(-x, "s(x, k=30)")) == pytest.approx(gram(built), abs=1e-8)
    assert "such as their log" in built.notes[0]
    assert design("y ~ s(log(x))", {"x": x, "y": x % 1}).notes == ()


def test_knots_that_differ_by_rounding_do_no_harm():
    close, apart = (wiggle(np.resize([0, 0.3, 0.3 + gap, 0.7, 1], 20)) for gap in (6e-17, 1e-9))
    assert gram(close) == pytest.approx(gram(apart), abs=1e-7)


def test_new_rows_use_the_fitted_knots_and_are_straight_beyond_them():
    built = wiggle(SAMPLES["even"])
    assert at(built, [0.5]) == pytest.approx(built.matrix[[20]])
    for end, side in ((0, -1), (1, 1)):
        inside, edge, *beyond = at(built, end + side * np.array([-1e-5, 0, 1, 50]))
        assert beyond == pytest.approx(edge + np.outer([1, 50], (edge - inside) / 1e-5), rel=1e-5)
    with pytest.raises(DataError, match="too large to calculate with in row 2"):
        at(built, [0.5, 1.7e308])


def test_the_knots_come_from_the_rows_in_use():
    counts, gappy = np.resize([0, 1, 3], 60), DATA.assign(z=DATA.z.mask(DATA.x > 4))
    pairs = [
        (design("y ~ s(x)", DATA, frequencies=counts), DATA.loc[DATA.index.repeat(counts)]),
        (design("y ~ s(x)", DATA, subset="x < 3"), DATA.query("x < 3")),
        (design("y ~ s(x) + z", gappy).subset([0, 1]), gappy.dropna()),
        (design("y ~ s(x)", DATA, weights="x"), DATA),
    ]
    for built, rows in pairs:
        assert built.matrix == pytest.approx(design("y ~ s(x)", rows).matrix)


def test_dates_are_smoothed_as_days():
    days = SAMPLES["tied"]
    built = wiggle(pd.Timestamp("2020-03-01") + pd.to_timedelta(days, unit="D"))
    assert built.matrix == pytest.approx(wiggle(days).matrix)
    assert at(built, ["2020-03-11"]) == pytest.approx(at(wiggle(days), [10]))


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("s(x)", ["x", "s(x)"]),
        ("x + z + s(x, 6)", ["x", "z", "s(x)"]),
        ("s(x) + s(x, k=10) + s(`x`, bs='cr') + s(X)", ["x", "s(x)"]),
        ("s(x) - x", ["s(x)"]),
        ("z + s(x) - s(x)", ["z"]),
        ("s(x) + x * f", ["x", "s(x)", "f", "x:f"]),
        ("log(x) + s(log( x ))", ["log(x)", "s(log( x ))"]),
        ("s(x + z)", ["I(x + z)", "s(I(x + z))"]),
        ("s(log(x) / exp(z))", ["I(log(x) / exp(z))", "s(I(log(x) / exp(z)))"]),
        ("s(k, k=4)", ["k", "s(k)"]),
        ("s + s(s) + s:x", ["s", "s(s)", "s:x"]),
        ("s(I(digits))", ["I(digits)", "s(I(digits))"]),
        (". + s(x) - digits - on - k - s", ["x", "z", "f", "g", "s(x)"]),
    ],
)
def test_a_smooth_is_a_line_and_a_wiggle(right, terms):
    assert term_names(f"y ~ {right}", DATA) == terms


def test_every_subset_is_spelt_so_as_to_rebuild_it():
    full = design("y ~ s(x, 5) + x:z + s(log(k) + 1) + (1 | f); sigma ~ s(z, k=4) - z", DATA)
    for chosen in np.ndindex(*[2] * len(full.terms)):
        part = full.subset(np.flatnonzero(chosen))
        again = design(part.formula, DATA)
        assert [term.name for term in again.terms] == [term.name for term in part.terms]
        assert np.array_equal(again.matrix, part.matrix)
        assert np.array_equal(again.second_formulas[0].matrix, part.second_formulas[0].matrix)
    assert full.subset([1]).formula == "y ~ s(x, k=5) - x + (1 | f); sigma ~ s(z, k=4) - z"


def test_a_wiggle_needs_only_its_line_and_is_found_with_or_without_its_knots():
    terms = design("y ~ s(x, k=6) + log(x) + z + x:z", DATA).terms
    assert [(a.name, b.name) for a in terms for b in terms if a.needs(b)] == [("s(x)", "x"), ("x:z", "x"), ("x:z", "z")]
    assert [find_term(terms, name) for name in ("s(x)", "s(x,k = 6)", "s(x, k=7)")] == [1, 1, None]


def test_a_smoothed_variable_is_not_taken_for_codes():
    data = DATA.assign(group=DATA.k)
    assert design("y ~ group", data).notes
    assert not design("y ~ s(group)", data).notes


@pytest.mark.parametrize(
    ("typed", "cause", "remedy"),
    [
        ("s(f)", "is a factor", "(1 | f)"),
        ("s(C(k))", "is a factor", "C(k)"),
        ("s(digits)", "is a factor", "s(I(digits))"),
        ("s(on)", "three distinct values", "on"),
        ("s(poly(x, 2))", "has several", "poly(x, 2)"),
        ("s(x, z)", "one variable", "s(x) + s(z)"),
        ("s(x, z)", "one variable", "ns(x, 3) * ns(z, 3)"),
        ("te(x, z)", "several variables", "s(x) + s(z)"),
        ("ti(x, z)", "several variables", "ns(x, 3) * ns(z, 3)"),
        ("t2(x, z)", "several variables", "s(x) + s(z)"),
        ("pspline(x)", "no function", "s(x)"),
        ("s(x, by=f)", "cannot vary", "s(x) + x * f"),
        ("s(x, k=5, by=f)", "cannot vary", "ns(x, 4) * f"),
        ("s(x, bs='tp')", "natural cubic", "s(x)"),
        ("s(x, m=1)", "second derivative", "s(x)"),
        ("s(x, bs='cc')", "cyclic", "cc(x, df=4)"),
        ("s(x, fx=TRUE)", "always penalised", "ns(x, 4)"),
        ("s(x, df=5)", "is estimated", "ns(x, 5)"),
        ('s(f, bs="re")', "group term", "(1 | f)"),
        ("s(x, f, bs='re')", "group term", "(0 + x | f)"),
        ("s(x, f, bs='fs')", "vary by a factor", "s(x) + (ns(x, 3) || f)"),
        ("s(x) * f", "term of its own", "s(x) + x * f"),
        ("s(x):s(z)", "term of its own", "s(z) + z * x"),
        ("f / s(x)", "crossed or nested", "ns(x, 4) * f"),
        ("s(x)^2", "term of its own", "s(x)"),
        ("log(s(x))", "term of its own", "s(log(x))"),
        ("offset(s(x))", "term of its own", "s(x)"),
        ("(s(x) | g)", "group term", "s(x) + (x | g)"),
        ("(1 | s(x))", "group term", "s(x) + (ns(x, 3) || g)"),
        ("s(x) + s(x, k=5)", "Keep one", "s(x, k=5)"),
        *[(f"s({inside})", "Cannot read", "s(x, k=6)") for inside in ("", ".", "k=5", "x,", "x, 4, k=5", "x, j=2")],
        ("s(x, k=4, k=5)", "Cannot read", "s(x, k=6)"),
    ],
)
def test_a_refusal_names_the_cause_and_a_model_that_works(typed, cause, remedy):
    with pytest.raises(DataError, match=cause) as refusal:
        design(f"y ~ {typed}", DATA)
    assert remedy in str(refusal.value)
    design(f"y ~ {remedy}", DATA)


@pytest.mark.parametrize("k", ["2", "0", "-1", "4.5", "z", "'5'", "nan", "c(3, 4)"])
def test_k_is_a_whole_number_from_three(k):
    with pytest.raises(DataError, match="a whole number from 3 to 100"):
        design(f"y ~ s(x, k={k})", DATA)


@pytest.mark.parametrize("k", ["101", "1000000000000", "1e999"])
def test_too_many_knots_are_refused_as_they_are_read(k):
    with pytest.raises(LimitError, match="limit of 100 knots"):
        design(f"y ~ s(x, k={k})", DATA)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([2.0] * 4, "one value"),
        ([0.3, 0.1 + 0.2, 1, 1], "all but two points"),
        ([1, 2, 3, 4, 1e30], "all but two points"),
        ([-1.7e308, -1.6e308, 1.7e308], "too large"),
        ([0, 1e-320, 2e-320, 4e-320], "too small"),
    ],
)
def test_values_that_cannot_bend_are_refused(x, message):
    with pytest.raises(DataError, match=message):
        design("y ~ s(x)", {"x": x, "y": range(len(x))})


def test_the_response_cannot_be_smoothed():
    with pytest.raises(DataError, match="also on the right-hand side"):
        design("y ~ s(y) - y", DATA)


def test_a_condition_can_name_the_line_but_not_the_wiggle():
    assert design("y ~ s(x) + s where x > 0 and s > 0", DATA).condition.on_terms.keys() == {"x", "s"}
    for condition in ("s(x) > 0", "0 < s(x)[1]"):
        with pytest.raises(ModelError, match="names a smooth"):
            design(f"y ~ s(x) + s where {condition}", DATA)


def test_a_saved_coding_holds_the_knots_but_no_rows():
    built = design("y ~ s(scale(x)); sigma ~ s(z, 4)", DATA)
    text = json.dumps(encode(built.coding))
    loaded = decode(Coding, json.loads(text))
    assert [*obstacles_to_saving(built.coding, built.n), *faults_of_coding(loaded)] == []
    assert np.array_equal(new_rows(loaded, DATA[:3] * 2).matrix, new_rows(built, DATA[:3] * 2).matrix)
    assert all(np.size(value) != built.n for value in loaded.terms[1].parts[0].state[0].values())
    assert sum(repr(value) in text for value in DATA.z) <= 1


@pytest.mark.parametrize(
    "damage",
    [
        dict.clear,
        lambda state: state.update(knots=state["knots"][::-1]),
        lambda state: state.update(knots=state["knots"][1:]),
        lambda state: state.update(knots="knots"),
        lambda state: state.update(lines=[[1.0], []]),
        lambda state: state.update(curvatures=state["curvatures"] * np.nan),
        lambda state: state.update(unit=0.0),
        lambda state: state.update(more=1.0),
    ],
)
def test_a_damaged_wiggle_is_found(damage):
    coding = decode(Coding, encode(design("y ~ s(x)", DATA).coding))
    damage(coding.terms[1].parts[0].state[0])
    assert list(faults_of_coding(coding)) == ["the knots or the basis of 's(x)' are missing or out of range"]


def test_the_calculation_inside_a_smooth_is_vetted():
    (obstacle,) = obstacles_to_saving(design("y ~ s(x.rank()) - x.rank()", DATA).coding, 60)
    assert "uses more than the arithmetic" in obstacle
