import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import chibhs
from chibhs.errors import DataError, LimitError, ModelError
from tests.data.tables import design, gram, table, term_names, unit


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("1", ""),
        ("1 + x + x", "x"),
        (".", "x z f g"),
        (". - z", "x f g"),
        (".-z-f", "x g"),
        ("-z + x", "x"),
        ("x*f", "x f x:f"),
        ("z:x + x:z + x:x", "z:x x"),
        ("(. - g)^2", "x z f x:z x:f z:f"),
        ("(x + z + f)**9", "x z f x:z x:f z:f x:z:f"),
        (".:x", "x z:x f:x g:x"),
        ("x*z - x:z", "x z"),
        ("z/x", "z z:x"),
        ("(x + z):(f + g)", "x:f x:g z:f z:g"),
        ("I(x**2) + I(x ** 2) + I(x^2)", "I(x**2)"),
        ("log(`x`) +\n C(f):z", "log(x) C(f):z"),
    ],
)
def test_operators(right, names):
    assert term_names(f"y ~ {right}") == names.split()


def test_a_long_sum_needs_no_deep_recursion():
    assert term_names("y ~ " + " + ".join(["x*z"] * 1200)) == ["x", "z", "x:z"]


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("log(x)", lambda d: np.log(d.x)),
        ("sqrt(x)", lambda d: d.x**0.5),
        ("exp(-z)", lambda d: np.exp(-d.z)),
        ("I(2*x^2 + 1e-1)", lambda d: 2 * d.x**2 + 0.1),
        ("{x / z}", lambda d: d.x / d.z),
        ("np.maximum(z, 0)", lambda d: d.z.clip(0)),
        ("I(f == 'a')", lambda d: d.f == "a"),
        ("f.isin(['a', 'b'])", lambda d: d.f != "c"),
        ("I((x > 3) + (z > 0))", lambda d: 1 * (d.x > 3) + 1 * (d.z > 0)),
        ("I((x > 3) & (z > 0))", lambda d: (d.x > 3) & (d.z > 0)),
        ("exp(z > 0)", lambda d: np.exp(1.0 * (d.z > 0))),
        ("scale(x)", lambda d: (d.x - d.x.mean()) / d.x.std()),
    ],
)
def test_transforms(typed, value):
    assert_allclose(design(f"y ~ {typed}", standardize="none").matrix[:, 0], value(table()))


@pytest.mark.parametrize("typed", ["poly(x, 3)", "poly(x, degree=3, raw=TRUE)", "bs(x, df=3)"])
def test_bases_span_the_cubics(typed):
    powers = np.vander(table().x, 4)[:, :3]
    powers -= powers.mean(axis=0)
    assert_allclose(gram(design(f"y ~ {typed}")), powers @ np.linalg.pinv(powers), atol=1e-10)


ODD_NAMES = ["print(1)", "=1+1", "a`b", "a\\", "blood pressure", "âge", "class", "C", "I", "log", "np", "_0"]
ODD_NAMES += ["Acid.Conc.", "a:b", "y ~ x", ".", "1", "<b>x</b>", "it's", "offset", "dot", "v0", "1/0"]


@pytest.mark.parametrize("name", ODD_NAMES)
def test_names_stay_names(name, capsys):
    data = table()[["y", "x"]].rename(columns={"x": name})
    built = design("y ~ .", data)
    assert built.coefficient_names == (name,)
    spelling = built.terms[0].spelling
    assert term_names(built.subset([0]).formula, data) == [name]
    logged = design(f"y ~ np.log({spelling}) + log({spelling} + 1)", data)
    assert logged.terms[0].name == f"np.log({name})"
    assert_allclose(logged.matrix[:, 0], unit(np.log(data[name])))
    assert design(f"{spelling} ~ y", data).response.name == name
    assert capsys.readouterr().out == ""


@given(
    st.text("ab1 ._`\\'\"()~+:#é²\u0301\n", min_size=1, max_size=8)
    .map(str.strip)
    .filter(lambda name: name not in ("", "y"))
)
def test_any_name_survives_a_subsets_formula(name):
    data = table()[["y", "x"]].rename(columns={"x": name})
    assert term_names(design("y ~ .", data).subset([0]).formula, data) == [name]


def test_dotted_names_and_keywords_need_no_backticks():
    data = table().set_axis(["stack.loss", "Acid.Conc.", "M.F", "class", "a\u0302ge"], axis=1)
    built = design("stack.loss ~ log(Acid.Conc.) + M.F*C(class) + âge", data)
    assert [t.name for t in built.terms][:4] == ["log(Acid.Conc.)", "M.F", "C(class)", "M.F:C(class)"]
    assert built.p == 7


def test_a_column_named_like_a_term_stays_distinct():
    built = design("y ~ x:z + `x:z`", table().assign(**{"x:z": np.arange(24)}))
    assert [term.name for term in built.terms] == ["x:z", "`x:z`"]
    assert len(set(built.coefficient_names)) == 2


def test_dot_leaves_out_the_response_offsets_and_trials():
    data = table().assign(total=9, w=np.arange(24.0))
    built = design("log(x) ~ . + offset(2*z)", data, offset="w", trials="total")
    assert [term.name for term in built.terms] == ["y", "f", "g"]
    assert_allclose(built.response.values, np.log(data.x))
    assert_allclose(built.offset, 2 * data.z + data.w)
    assert_allclose(built.trials, 9)
    assert (built.response.name, built.offset_name, built.trials_name) == ("log(x)", "2*z + w", "total")
    assert built.subset([]).formula == "log(x) ~ 1 + offset(2*z)"


def test_a_change_score_may_be_regressed_on_its_baseline():
    assert term_names("I(y - x) ~ x") == ["x"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *[
            (f"y ~ {right}", "lacks the intercept")
            for right in ("x - 1", "x + 0", "0 + x", "-1 + x", "0 + x + (1 | f)")
        ],
        *[(formula, "also on the right") for formula in ("y ~ y", "exp(y) ~ x:y", "y ~ offset(y)")],
        *[(formula, "one '~'") for formula in ("", "x + z", "~ x", "y ~", "y ~ x ~ z")],
        *[(f"y ~ {right}", "lacks") for right in ("x +", "x * : z", "(x", "x)", "()", "x + + ", ": x")],
        ("y ~ xx", "no column 'xx'. Did you mean 'x'"),
        ("y ~ . - zz", "Did you mean 'z'"),
        ("yy ~ x", "Did you mean 'y'"),
        ("y ~ log(zz)", "Did you mean 'z'"),
        ("y ~ sqr(x)", "Did you mean 'sqrt'"),
        ("y ~ print(1)", "no function 'print'"),
        ("y ~ x z", "missing before 'z'"),
        ("y ~ `x", "never closed"),
        ("y ~ log(x", "never closed"),
        ("y ~ 'x'", "backticks"),
        ("y ~ 2*x", "inside I"),
        ("y ~ x^z", "whole number"),
        ("y ~ 1 | f", "needs its brackets"),
        ("y + z ~ x", "one response"),
        ("y ~ x:offset(z)", "term of its own"),
        ("y ~ x - offset(z)", "sign inside"),
        ("y ~ offset(f)", "must be numbers"),
        ("y ~ offset()", "Cannot read"),
        ("y ~ C(f, 'a')", "sum-to-zero"),
        ("y ~ log(f)", "'f' holds labels"),
        ("y ~ poly(1 * (z > 0), 2)", "distinct values"),
        ("y ~ poly(x, z, 2)", "one variable"),
        ("poly(y, 2) ~ x", "several columns"),
        ("y ~ np.diff(x)", "one value for each"),
    ],
)
def test_bad_formulas_are_refused_with_the_cause(formula, message):
    with pytest.raises(DataError, match=message):
        design(formula)


@given(st.lists(st.sampled_from([*"xzf.+-*/:^()12`, ", "log(", "%in%", "offset("]), max_size=8))
def test_any_right_side_builds_or_is_refused(pieces):
    try:
        built = design("y ~ " + "".join(pieces))
    except DataError:
        return
    assert np.isfinite(built.matrix).all()


def test_a_name_typed_without_its_backticks_is_pointed_out():
    with pytest.raises(DataError, match="Write `blood pressure`"):
        design("y ~ blood pressure", table().rename(columns={"x": "blood pressure"}))


def test_a_constant_offset_must_be_finite():
    with pytest.raises(DataError, match="offset must be finite"):
        design("y ~ x", offset=np.nan)


def test_a_misspelt_standardisation():
    with pytest.raises(ModelError, match="Did you mean 'center'"):
        chibhs.evidence("y ~ x", table(), standardize="centre")


def test_designs_too_large_are_refused_with_their_size():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 1500))).add_prefix("x")
    for right in (".^2", ".:.", ".^1000"):
        with pytest.raises(LimitError, match="GB"):
            design(f"x0 ~ {right}", wide)
    rows = np.arange(20_000)
    with pytest.raises(LimitError, match=r"20,000 rows and 89,401 columns and need about [\d,.]+ GB"):
        design("y ~ C(a):C(b)", {"y": rows, "a": rows % 300, "b": rows // 3 % 300})


@pytest.mark.slow
def test_imports_wait_until_they_are_needed():
    script = (
        "import sys, chibhs.data.build as b; "
        "b.build_designs(['y ~ . + log(x) + x:z'], dict(y=[1, 2, 4], x=[1, 2, 3], z=[3, 1, 2])); "
        "sys.exit('formulaic' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
