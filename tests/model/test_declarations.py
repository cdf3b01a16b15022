"""A likelihood or prior that declares only what it must works in every call, and gives the right evidence."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import chibhs
from docs.examples import ROOT, run
from tests.extensions import extended_catalogue
from tests.oracles.declared import TRIALS, declared_answer
from tests.support import assert_within_error

pytestmark = pytest.mark.slow

ROWS = 60
LIGHT = "inverse_gamma(shape=3, scale=2)"


@pytest.fixture(autouse=True)
def listed():
    with extended_catalogue():
        yield


def table(likelihood):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(ROWS, 2)), columns=["a", "b"]).assign(g=np.arange(ROWS) % 4)
    data[["a", "b"]] -= data[["a", "b"]].mean()
    eta, weights = 0.6 * data["a"] + 0.4 * data["g"], rng.uniform(0.3, 3, ROWS)
    if likelihood == "zero_heavy":
        return data.assign(y=rng.poisson(np.exp(eta + 0.5)) * (rng.random(ROWS) > 0.3))
    if likelihood == "beta_binomial":
        return data.assign(y=rng.binomial(TRIALS, rng.beta(3 * np.exp(eta), 3)), n=TRIALS)
    return data.assign(y=eta + rng.gamma(3, 0.5, ROWS) - 1, w=weights / weights.mean())


def options(likelihood, prior="ridge"):
    noise = {"noise": LIGHT} if likelihood in ("gaussian", "two_piece") else {}
    fixed = {"intercept": "normal(sd=10)", "groups": LIGHT, "standardize": "none", "seed": 1}
    return {"likelihood": likelihood, "prior": prior} | noise | fixed


@cache
def answer(formula, likelihood, prior="ridge", weights=None):
    data, right = table(likelihood), formula.partition("~")[2].partition("where")[0]
    X = data[[name for name in "ab" if name in right]].to_numpy()
    return declared_answer(
        X,
        data["y"].to_numpy(),
        likelihood,
        prior if X.size else "normal(sd=1)",
        codes=data["g"].to_numpy() if "|" in formula else None,
        weights=data[weights].to_numpy() if weights else 1.0,
        has_intercept="0" not in right,
        above="where" in formula,
    )


@pytest.mark.parametrize(
    ("formula", "likelihood", "prior", "weights"),
    [
        ("y ~ a + b", "zero_heavy", "ridge", None),
        ("y ~ a + (1 | g)", "zero_heavy", "log_normal", None),
        ("y ~ a + b where a > 0", "zero_heavy", "normal(sd=1)", None),
        ("y ~ 1", "two_piece", "ridge", None),
        ("y ~ 0", "two_piece", "ridge", "w"),
        ("y ~ a + b", "two_piece", "log_normal", "w"),
        ("y ~ a + (1 | g)", "two_piece", "ridge", "w"),
        ("y ~ a + b where a > 0", "two_piece", "normal(sd=1)", None),
        ("y ~ a + b", "gaussian", "log_normal", None),
        ("y ~ a + (1 | g) where a > 0", "gaussian", "log_normal", "w"),
    ],
)
def test_the_evidence_by_each_method(formula, likelihood, prior, weights):
    known = answer(formula, likelihood, prior, weights)
    assert known.se < 0.02
    for method in ("auto", "chib", "bridge"):
        found = chibhs.evidence(
            formula, table(likelihood), method=method, weights=weights, **options(likelihood, prior)
        )
        assert_within_error(found, known.log_evidence, known.se)


@pytest.mark.parametrize(
    ("method", "likelihood", "blocks"),
    [
        ("chib", "zero_heavy", {"zero_share"}),
        ("textbook", "zero_heavy", {"zero_share"}),
        ("chib", "two_piece", {"sigma^2, stretch"}),
    ],
)
def test_each_parameter_has_its_ordinates(method, likelihood, blocks):
    found = chibhs.evidence("y ~ a", table(likelihood), method=method, **options(likelihood, "log_normal"))
    for part in ("prior", "posterior"):
        assert blocks <= set(found.ordinates.block[found.ordinates.part == part])
    assert_within_error(found, *answer("y ~ a", likelihood, "log_normal")[:2])


@pytest.mark.parametrize("method", ["chib", "bridge"])
def test_the_likelihood_that_the_manual_walks_through(method):
    run(ROOT / "docs" / "contributing.md", names=(defined := {}))
    with extended_catalogue(defined["BetaBinomial"]):
        given = options("beta_binomial") | {"trials": "n", "method": method}
        found = chibhs.evidence("y ~ a + b", table("beta_binomial"), **given)
    assert_within_error(found, *answer("y ~ a + b", "beta_binomial")[:2])


def test_the_textbook_form_refuses_several_parameters():
    with pytest.raises(chibhs.ModelError, match="several parameters"):
        chibhs.evidence("y ~ a", table("two_piece"), method="textbook", **options("two_piece"))


@pytest.mark.parametrize("likelihood", ["zero_heavy", "two_piece"])
def test_a_fit_reports_saves_and_predicts_with_the_parameters(likelihood, tmp_path):
    data = table(likelihood)
    fit, known = chibhs.fit("y ~ a + b", data, thin=4, **options(likelihood)), answer("y ~ a + b", likelihood)
    assert fit.reliable
    summary = fit.summary()
    for name, mean in known.means.items():
        row = summary.loc[name]
        assert abs(row["mean"] - mean) < 4 * row["sd"] * np.hypot(row["ess"] ** -0.5, known.se)
    assert {name.partition("[")[0] for name in known.means} <= set(fit.to_arviz().posterior.data_vars)
    fit.save(tmp_path / "fit.json")
    loaded = chibhs.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame())
    np.testing.assert_allclose(loaded.predict(data).iloc[:, 0], fit.predict(data).iloc[:, 0], rtol=0.05, atol=0.05)


@pytest.mark.parametrize("likelihood", ["zero_heavy", "two_piece"])
@pytest.mark.parametrize("method", ["enumeration", "chain"])
def test_a_search_finds_the_probabilities_of_the_subsets(likelihood, method):
    formulas = ["y ~ 1", "y ~ a", "y ~ b", "y ~ a + b"]
    logs = np.array([answer(formula, likelihood, "log_normal").log_evidence for formula in formulas])
    shares = np.exp(logs - np.logaddexp.reduce(logs))
    given = options(likelihood, "log_normal") | {"model_prior": "uniform", "strategy": method, "jobs": 1, "top": 1}
    found = chibhs.search("y ~ a + b", table(likelihood), **given)
    expected = [shares[1] + shares[3], shares[2] + shares[3]]
    assert (np.abs(found.inclusion - expected) <= 4 * np.hypot(found.inclusion_se, 0.003)).all()
