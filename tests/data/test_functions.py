import numpy as np
import pytest
from numpy.testing import assert_allclose

from chibhs.data.new_rows import new_rows
from chibhs.errors import DataError, LimitError
from tests.data.tables import design, gram, table

DATA = table().assign(k=np.arange(24) % 7, c=np.arange(24.0), on=np.arange(24) % 3 == 0)


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("log(x, 10)", lambda d: np.log10(d.x)),
        ("log(x, base=2)", lambda d: np.log2(d.x)),
        ("log(x, k + 2)", lambda d: np.log(d.x) / np.log(d.k + 2)),
        ("round(x, digits=1)", lambda d: d.x.round(1)),
        ("ceiling(x)", lambda d: np.ceil(d.x)),
        ("ifelse(z > 0, log(z), -1)", lambda d: [np.log(z) if z > 0 else -1 for z in d.z]),
        ("ifelse(k, x, ifelse(z > 0, 1, 2))", lambda d: d.x.where(d.k != 0, 2 - (d.z > 0))),
        ("I(ifelse(z > 0, f, 'none') == 'a')", lambda d: (d.z > 0) & (d.f == "a")),
        ("pmax(z, 0)", lambda d: d.z.clip(lower=0)),
        ("pmin(x, k, 3, na.rm=TRUE)", lambda d: d[["x", "k"]].min(axis=1).clip(upper=3)),
        ("I(x - mean(x, na.rm=T))", lambda d: d.x - d.x.mean()),
        ("I(x > 3 & z > 0)", lambda d: (d.x > 3) & (d.z > 0)),
        ("I(x > 3 & on)", lambda d: (d.x > 3) & d.on),
        ("I(x > 4 | z > 0 & f != 'a')", lambda d: (d.x > 4) | ((d.z > 0) & (d.f != "a"))),
        ("I(!x > 3 & !on)", lambda d: (d.x <= 3) & ~d.on),
        ("I(~on)", lambda d: ~d.on),
        ("I(f %in% c('a', \"b\"))", lambda d: d.f != "c"),
        ("I(!f %in% 'a')", lambda d: d.f != "a"),
        ("I(c %in% c(1, 5:7))", lambda d: d.c.isin([1, 5, 6, 7])),
        ("I(k %in% c('1', '2'))", lambda d: d.k.isin([1, 2])),
        ("I(x * k %in% 1:2)", lambda d: d.x * d.k.isin([1, 2])),
        ("I((2 * k) %in% c(2, 4) * x)", lambda d: d.x * d.k.isin([1, 2])),
        ("I(k^2 %in% c(1, 4))", lambda d: d.k.isin([1, 2])),
        ("I(3 * k %% 2 + k %/% 2)", lambda d: 3 * (d.k % 2) + d.k // 2),
    ],
)
def test_calculations_mean_what_they_do_in_r(typed, value):
    built = design(f"y ~ {typed}", DATA, standardize="none")
    assert_allclose(built.matrix[:, 0], np.array(value(DATA), dtype=float))
    assert_allclose(new_rows(built, DATA.iloc[[5]]).matrix, built.matrix[[5]])


@pytest.mark.parametrize(
    ("typed", "knots"),
    [
        ("ns(x, 3)", np.quantile(DATA.x, [0, 1 / 3, 2 / 3, 1])),
        ("ns(x, df=2)", np.quantile(DATA.x, [0, 0.5, 1])),
        ("ns(x, knots=c(2.5, 3), Boundary.knots=c(2, 4))", np.array([2, 2.5, 3, 4])),
    ],
)
def test_natural_splines_span_the_truncated_powers_also_beyond_the_data(typed, knots):
    def basis(x):
        cubes = np.maximum(x[:, None] - knots, 0) ** 3
        slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        return np.column_stack([x, slopes[:, :-1] - slopes[:, -1:]])

    built, fitted, new = design(f"y ~ {typed}", DATA), basis(DATA.x.to_numpy()), np.array([-3, 2.2, 9])
    inverse = np.linalg.pinv(fitted - fitted.mean(axis=0))
    assert_allclose(gram(built), (fitted - fitted.mean(axis=0)) @ inverse, atol=1e-10)
    predicted = new_rows(built, {"x": new}).matrix @ built.matrix.T
    assert_allclose(predicted, (basis(new) - fitted.mean(axis=0)) @ inverse, atol=1e-9)


@pytest.mark.parametrize(
    ("typed", "message", "remedy"),
    [
        ("max(z, 0)", r"use pmax\(", "pmax(z, 0)"),
        ("min(z, x)", r"use pmin\(", "pmin(z, x)"),
        ("I(x - mean(x, z))", r"I\(\(a \+ b\) / 2\)", "I((x + z) / 2)"),
        ("sqrt(x, z)", "takes 1 argument", "sqrt(x)"),
        ("np.log(x, z)", "takes 1 argument", "np.log(x)"),
        ("ifelse(z > 0, 1)", r": ifelse\(\) missing", "ifelse(z > 0, 1, 0)"),
        ("I(x > 3 && on)", "single &", "I(x > 3 & on)"),
        ("I(f & on)", "'f' holds labels", "I(f == 'b' & on)"),
        ("ifelse(log(z), 1, 0)", "undefined", "ifelse(z > 1, 1, 0)"),
        ("c(k)", r"capital C\(\)", "C(k)"),
        ("k %in% c(1, 2)", r"inside I\(\)", "I(k %in% c(1, 2))"),
        ("ns(k, 7)", r"distinct values \(7\)", "ns(k, 6)"),
        ("ns(pmax(k, 3), 3)", "Lower df, or place them", "ns(pmax(k, 3), knots=c(4, 5))"),
        ("lo(log(x))", r"write s\(log\(x\)\)", "s(log(x))"),
        ("relevel(f, ref='b')", r"Write C\(f\), or I\(f == 'a'\)", "I(f == 'a')"),
        ("ordered(k)", r"Write C\(k\)", "C(k)"),
        ("C(f, Treatment(reference='b'))", r"Write C\(f\)", "C(f)"),
        ("C(f, contr.treatment)", r"Write C\(f\)", "C(f)"),
        ("factor(f, levels=c('c', 'b', 'a'))", r"Write C\(f\)", "C(f)"),
        ("as.numeric(on)", r"Write I\(on\)", "I(on)"),
        ("as.integer(x)", r"np.trunc\(x\)", "np.trunc(x)"),
        ("cut(x, 3)", r"C\(np.digitize\(x, c\(2, 4\), right=TRUE\)\)", "C(np.digitize(x, c(2, 4), right=TRUE))"),
        ("I(x > quantile(x, 0.3))", r"np.quantile\(x,", "I(x > np.quantile(x, 0.3))"),
        ("rank(x)", r"\(x\).rank\(\) inside I", "I((x).rank())"),
        ("xor(x > 3, on)", "with != between", "I((x > 3) != (on))"),
        ("I(2 < x < 4)", "Join them with &", "I(2 < x & x < 4)"),
        ("splines::ns(x, 3)", "remove splines::", "ns(x, 3)"),
        ("ifelse(z > 0, x, NA)", "Remove those rows", "x"),
        ("x + Error(f/g)", "group term", "x + (1 | f)"),
    ],
)
def test_a_refusal_names_what_to_write(typed, message, remedy):
    with pytest.raises(DataError, match=message):
        design(f"y ~ {typed}", DATA)
    assert design(f"y ~ {remedy}", DATA).p


@pytest.mark.parametrize(
    "call",
    [
        *(f"{name}(x, df=1000000)" for name in ("bs", "cr", "cc", "ns")),
        "bs(x, 1e6)",
        "bs(x, degree=5000)",
        "bs(x, knots=np.linspace(2, 3, 100000))",
        "ns(x, knots=np.linspace(2, 3, 100000))",
        "poly(x, 1000000)",
    ],
)
def test_a_huge_basis_is_refused_before_it_is_built(call):
    with pytest.raises(DataError, match=r"distinct values|the limit is 100"):
        design(f"y ~ {call}")


@pytest.mark.parametrize("name", ["bs", "cr", "ns", "poly"])
def test_so_is_one_that_the_data_allow_and_the_memory_does_not(name):
    with pytest.raises(LimitError, match="the limit is 4 GB"):
        design(f"y ~ {name}(x, 40000)", table(50_000))
