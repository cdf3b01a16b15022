"""Both estimators against quadrature, for every prior and likelihood."""

import numpy as np
import pandas as pd
import pytest

import chibhs
from tests.oracles import gaussian as oracle
from tests.oracles.glm import glm_log_evidence
from tests.oracles.paired import paired_design, paired_log_evidence
from tests.support import assert_within_error, simulate


def unit(columns):
    centred = np.asarray(columns) - np.asarray(columns).mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0)


def check(formula, data, expected, target_se=0.05, **options):
    for method in ("chib", "bridge"):
        found = chibhs.evidence(formula, data, method=method, target_se=target_se, seed=1, **options)
        assert (found.method, found.se <= target_se) == (method, True)
        assert_within_error(found, expected)


DATA = simulate(25, [0.7, 0.0])
X, Y = unit(DATA[["x0", "x1"]]), DATA["y"].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "definition"),
    [
        *(({"prior": name}, {"prior": name}) for name in ("horseshoe", "horseshoe+", "lasso", "ridge")),
        ({"prior": "horseshoe(scale=0.05)"}, {"scale": 0.05}),
        ({"prior": "lasso(tau=3)"}, {"prior": "lasso", "tau": 3}),
        ({"prior": "normal(mean=1, sd=2)"}, {"prior": "normal", "mean": 1, "sd": 2}),
        ({"noise": "half_cauchy(3)"}, {"noise": ("half_cauchy", 3)}),
        (
            {"noise": "inverse_gamma(2, 1)", "intercept": "normal(mean=1, sd=0.5)"},
            {"noise": ("inverse_gamma", 2, 1), "intercept": (1, 0.5)},
        ),
    ],
    ids=str,
)
def test_gaussian_priors(options, definition):
    check("y ~ .", DATA, oracle.gaussian_log_evidence(X, Y, **definition), **options)


@pytest.mark.parametrize("standardize", ["sd", "center", "none"])
def test_standardisations(standardize):
    x = 3 * DATA[["x0"]].to_numpy() + 2
    columns = {"sd": unit(x) * np.sqrt(24), "center": x - x.mean(), "none": x}[standardize]
    expected = oracle.gaussian_log_evidence(columns, Y, intercept=(0, 2))
    check(x, Y, expected, standardize=standardize, intercept="normal(sd=2)")


@pytest.mark.parametrize("prior", ["horseshoe", "horseshoe+", "lasso"])
def test_a_factor_has_one_local_scale(prior):
    levels = np.arange(25) % 4
    basis = np.linalg.qr(unit(np.eye(4)[levels][:, :3]))[0]
    data = pd.DataFrame({"y": Y + levels / 2, "f": np.array(list("abcd"))[levels]})
    check("y ~ f", data, oracle.gaussian_log_evidence(basis, data["y"].to_numpy(), prior, widths=[3]), prior=prior)


def test_the_intercept_alone():
    expected = oracle.intercept_only_log_evidence(Y)
    check("y ~ 1", DATA, expected)
    assert chibhs.evidence("y ~ 1", DATA).log_evidence == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("shape", [(25, 4), (6, 9)])
def test_the_exact_ridge(shape):
    data = simulate(shape[0], np.linspace(0, 1, shape[1]))
    columns, y = unit(data.drop(columns="y")), data["y"].to_numpy()
    found = chibhs.evidence("y ~ .", data, prior="ridge(scale=2)")
    assert (found.method, found.se) == ("exact", 0)
    assert found.log_evidence == pytest.approx(oracle.gaussian_log_evidence(columns, y, "ridge", scale=2), abs=1e-4)
    fixed = chibhs.evidence("y ~ .", data, prior="ridge(tau=3)").log_evidence
    assert fixed == pytest.approx(oracle.fixed_ridge_log_evidence(columns, y, 3), abs=1e-9)


@pytest.mark.parametrize(("n", "p", "correlation"), [(60, 20, 0.8), (16, 20, 1)])
def test_paired_designs(n, p, correlation):
    columns, y = paired_design(n, p, 1, correlation)
    check(columns, y, paired_log_evidence(columns, y), target_se=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p", "correlation"), [(60, 12, 0.8), (12, 14, 1)])
def test_borderline_signals_under_a_tiny_tau(n, p, correlation):
    """Each is about as likely on as off, and the two states are far apart."""
    columns, y = paired_design(n, p, 1, correlation, signals=[12, 6, 5, 4.5])
    check(columns, y, paired_log_evidence(columns, y, tau=1e-6), target_se=0.1, prior="horseshoe(tau=1e-6)")


@pytest.mark.slow
def test_borderline_signals_among_hundreds_of_columns():
    columns, y = paired_design(202, 400, 1, 1, signals=[12, 5, 4.5, 4])
    found = chibhs.evidence(columns, y, prior="horseshoe(tau=1e-4)", target_se=0.1, seed=1)
    assert_within_error(found, paired_log_evidence(columns, y, tau=1e-4))


@pytest.mark.slow
@pytest.mark.parametrize(("likelihood", "kind"), [("logistic", "binary"), ("poisson", "count")])
def test_a_tiny_tau_with_other_likelihoods(likelihood, kind):
    data = simulate(80, [2.0 if kind == "binary" else 0.45], kind)
    expected = glm_log_evidence(unit(data[["x0"]]), data["y"], likelihood, tau=1e-5)
    check("y ~ x0", data, expected, target_se=0.1, likelihood=likelihood, prior="horseshoe(tau=1e-5)")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "kind", "prior", "definition"),
    [
        ("student_t(df=3)", "continuous", "horseshoe", {"df": 3}),
        ("laplace", "continuous", "lasso", {}),
        ("logistic", "binary", "horseshoe", {}),
        ("logistic", "binary", "normal(sd=4)", {"sd": 4}),
        ("probit", "binary", "horseshoe+", {}),
        ("poisson", "count", "horseshoe", {}),
        ("negbin", "count", "ridge", {}),
        ("negbin(size=0.7)", "count", "lasso", {"size": 0.7}),
    ],
)
def test_likelihoods(likelihood, kind, prior, definition):
    data = simulate(25, [0.8], kind).assign(shift=np.linspace(-0.5, 0.5, 25))
    names = (likelihood.partition("(")[0], prior.partition("(")[0])
    expected = glm_log_evidence(unit(data[["x0"]]), data["y"], *names, offset=data["shift"], **definition)
    check("y ~ x0 + offset(shift)", data, expected, likelihood=likelihood, prior=prior)


@pytest.mark.parametrize("likelihood", ["logistic", "probit"])
def test_trials(likelihood):
    data = pd.DataFrame({"y": [0, 3, 0, 11, 28], "tried": [8, 12, 0, 20, 30], "x": [1.0, 2, 3, 4, 5]})
    expected = glm_log_evidence(unit(data[["x"]]), data["y"], likelihood, trials=data["tried"])
    check("y ~ .", data, expected, likelihood=likelihood, trials="tried")


def hard_case(name):
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 30)
    if name == "rare events":
        return np.arange(5000) % 2 * 1.0, np.isin(np.arange(5000), [1, 3, 5, 7, 8]) * 1.0
    return x, {
        "separation": (x > 0) * 1.0,
        "all zero": 0 * x,
        "large counts": rng.poisson(1e5 * np.exp(0.01 * x)),
        "less spread than Poisson": rng.binomial(10, 0.8 + 0.1 * x),
    }[name]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "likelihood"),
    [
        ("separation", "logistic"),
        ("separation", "probit"),
        ("all zero", "logistic"),
        ("all zero", "poisson"),
        ("rare events", "logistic"),
        ("large counts", "poisson"),
        ("large counts", "negbin"),
        ("less spread than Poisson", "negbin"),
    ],
)
def test_where_augmentation_is_slow(name, likelihood):
    x, y = hard_case(name)
    check(x[:, None], y, glm_log_evidence(unit(x[:, None]), y, likelihood), target_se=0.1, likelihood=likelihood)
