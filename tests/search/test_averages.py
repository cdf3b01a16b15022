"""Averages over models under shrinkage priors, against sums over a grid, and the check of their convergence."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import log_expit, softmax

import chibhs
from chibhs.api.results import comparison
from chibhs.sampling.posterior.draws import Draws
from chibhs.selection.averaging import mixture_doubts
from chibhs.selection.search import enumeration
from tests.oracles.priors import log_total_scales
from tests.support import model_of, simulate

pytestmark = pytest.mark.filterwarnings("error::chibhs.UnreliableWarning")

# A doubtful effect and a wide prior, so that every subset matters and the subsets predict differently.
DATA = simulate(25, [0.5, 0.0], correlation=0.7).eval("x0 = 3 * x0 + 10")
SCALE = 20.0
NEW = DATA.head(2).assign(x0=[16.0, 7.0], x1=[-1.0, 2.0])
SUBSETS = {"y ~ 1": [], "y ~ x0": [0], "y ~ x1": [1], "y ~ x0 + x1": [0, 1]}
MODEL_PRIOR = [1 / 3, 1 / 6, 1 / 6, 1 / 3]
# The manual promises means to a few per cent of the posterior sd, which is this many effective draws.
EFFECTIVE = 1000


def standardised(data):
    """The columns at unit length, and the map from (slopes, intercept) to the reported quantities."""
    X = data[["x0", "x1"]].to_numpy()
    centre, lengths = X.mean(axis=0), np.linalg.norm(X - X.mean(axis=0), axis=0)
    rows = np.vstack([np.zeros(2), NEW[["x0", "x1"]]])
    at_rows = np.column_stack([(rows - centre) / lengths, np.ones(3)])
    # The intercept and both slopes in the data's units, then the linear predictor of each new row.
    return (X - centre) / lengths, np.vstack([at_rows[0], np.eye(2, 3) / lengths[:, None], at_rows[1:]])


def scale_grid(prior, count):
    """Points s_j = tau lambda_j, and the log of each one's prior probability."""
    axes, step = min(count, 1) if prior == "ridge" else count, 0.25
    if not axes:
        return np.zeros((1, 0)), np.zeros(1)
    logs = np.stack(np.meshgrid(*[np.arange(-11, 15, step)] * axes), axis=-1).reshape(-1, axes)
    return np.exp(logs) * np.ones(count), log_total_scales(logs, prior, SCALE, None) + axes * np.log(step)


@cache
def student_mixture(prior):
    """Given the subset and the scales, every quantity has a Student-t posterior: weights, centres and scales.

    The last two columns are new responses.
    """
    (X, reported), y, df = standardised(DATA), DATA["y"].to_numpy(), len(DATA) - 1
    parts = []
    for chosen, model_prior in zip(SUBSETS.values(), MODEL_PRIOR, strict=True):
        scales, log_prior = scale_grid(prior, len(chosen))
        columns, rows = X[:, chosen], reported[:, chosen]
        covariance = np.linalg.inv(columns.T @ columns + np.eye(len(chosen)) / scales[:, None] ** 2)
        slopes = covariance @ (columns.T @ y)
        squares = len(y) * y.var() - slopes @ (columns.T @ y)
        log_evidence = np.linalg.slogdet(covariance)[1] / 2 - np.log(scales).sum(axis=1) - df / 2 * np.log(squares)
        centres = slopes @ rows.T + y.mean() * reported[:, 2]
        variances = np.einsum("ki,gij,kj->gk", rows, covariance, rows) + reported[:, 2] / len(y)
        spreads = np.sqrt(np.hstack([variances, 1 + variances[:, 3:]]) * squares[:, None] / df)
        parts.append((np.log(model_prior) + log_prior + log_evidence, np.hstack([centres, centres[:, 3:]]), spreads))
    log_weights, centres, spreads = map(np.concatenate, zip(*parts, strict=True))
    return softmax(log_weights), centres, spreads, df


def assert_summarises(prior, first, mean, lower, upper):
    """For the columns of the mixture from `first` on. A slope has an atom at 0, where a bound may lie."""
    weights, centres, spreads, df = student_mixture(prior)
    centres, spreads = (values[:, first : first + len(lower)] for values in (centres, spreads))
    expected = weights @ centres
    sd = np.sqrt(weights @ ((centres - expected) ** 2 + spreads**2 * df / (df - 2)))
    assert (np.abs(mean - expected) < 4 * sd / np.sqrt(EFFECTIVE)).all()
    for bound, share in ((lower, 0.025), (upper, 0.975)):
        below, above = (
            weights @ stats.t.cdf((np.asarray(bound) + nudge - centres) / np.maximum(spreads, 1e-15), df)
            for nudge in (-1e-9, 1e-9)
        )
        error = 4 * np.sqrt(share * (1 - share) / EFFECTIVE)
        assert (below - error < share).all()
        assert (share < above + error).all()
    return sd


def assert_predicts(prior, found):
    assert_summarises(prior, 3, found["mean"], found["lower"], found["upper"])
    assert_summarises(prior, 5, found["mean"], found["predictive_lower"], found["predictive_upper"])


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["enumeration", "chain"])
@pytest.mark.parametrize("prior", ["horseshoe", "horseshoe+", "lasso", "ridge"])
def test_a_search_averages_to_the_quadrature(prior, strategy):
    found = chibhs.search("y ~ x0 + x1", DATA, prior=f"{prior}(scale={SCALE})", strategy=strategy, seed=1)
    averaged = found.coefficients
    sd = assert_summarises(prior, 0, averaged["mean"], averaged["lower"], averaged["upper"])
    # The error of an sd, for a kurtosis of up to 9.
    np.testing.assert_allclose(averaged["sd"], sd, rtol=4 * np.sqrt(2 / EFFECTIVE))
    assert_predicts(prior, found.predict(NEW))


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["horseshoe", "lasso"])
def test_a_comparison_predicts_as_the_quadrature_does(prior):
    table = chibhs.compare(
        list(SUBSETS), DATA, prior=f"{prior}(scale={SCALE})", prior_probabilities=MODEL_PRIOR, target_se=0.02, seed=1
    )
    assert_predicts(prior, table.predict(NEW))


@pytest.mark.parametrize("formula", SUBSETS)
def test_the_quadrature_tells_any_one_model_from_the_average(formula):
    found = chibhs.fit(formula, DATA, prior=chibhs.Horseshoe(scale=SCALE), seed=1).predict(NEW)
    with pytest.raises(AssertionError):
        assert_predicts("horseshoe", found)


@pytest.mark.parametrize("strategy", ["enumeration", "chain"])
def test_a_logistic_search_averages_to_the_quadrature(strategy):
    data, tau, step = simulate(25, [1.5, 0.0], "binary", correlation=0.7), 4.0, 0.25
    (X, reported), signs = standardised(data), 2 * data["y"].to_numpy() - 1
    points, log_weights = [], []
    for chosen, model_prior in zip(SUBSETS.values(), MODEL_PRIOR, strict=True):
        axes = [tau * np.arange(-6, 6, step) if j in chosen else [0.0] for j in range(2)]
        grid = np.stack(np.meshgrid(*axes, np.arange(-4, 4, step)), axis=-1).reshape(-1, 3)
        log_prior = (stats.norm.logpdf(grid[:, chosen] / tau) + np.log(step)).sum(axis=1) + np.log(model_prior)
        points.append(grid @ reported.T)
        log_weights.append(log_prior + log_expit(signs * (grid[:, :2] @ X.T + grid[:, 2:])).sum(axis=1))
    weights, values = softmax(np.concatenate(log_weights)), np.vstack(points)
    values[:, 3:] = np.exp(log_expit(values[:, 3:]))
    expected = weights @ values
    options = {"prior": chibhs.Ridge(tau=tau), "likelihood": "logistic", "intercept": "flat", "strategy": strategy}
    found = chibhs.search("y ~ x0 + x1", data, seed=1, **options)
    means = np.concatenate([found.coefficients["mean"], found.predict(NEW)["mean"]])
    assert (np.abs(means - expected) < 4 * np.sqrt(weights @ (values - expected) ** 2 / EFFECTIVE)).all()


def autoregressive(chains, length, correlation, apart=0.0):
    """Draws whose first slope has this correlation from one to the next, in chains whose means differ by `apart`."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(chains, length, 3))
    for index in range(1, length):
        values[:, index, 0] = correlation * values[:, index - 1, 0] + np.sqrt(1 - correlation**2) * values[:, index, 0]
    values[::2, :, 0] += apart
    count = chains * length
    return Draws(
        model_of("y ~ .", DATA), chains, values.reshape(-1, 3), np.empty((count, 0)), {"noise_variance": np.ones(count)}
    )


@pytest.mark.parametrize(
    ("parts", "doubt"),
    [
        ([((4, 1000, 0.5), 1.0)], None),
        ([((128, 32, 0.5), 1.0)], None),
        ([((4, 5, 0.5), 0.02)] * 50, None),
        ([((4, 1000, 0.5), 0.99), ((4, 1000, 0.0, 10), 0.01)], None),
        ([((4, 1000, 0.5), 0.8), ((4, 1000, 0.0, 10), 0.2)], "disagree"),
        ([((128, 32, 0.0, 10), 1.0)], "disagree"),
        ([((4, 1000, 0.98), 1.0)], "effective draws"),
    ],
)
def test_the_check_doubts_only_chains_that_have_not_converged(parts, doubt):
    found = mixture_doubts([(autoregressive(*settings), weight) for settings, weight in parts])
    assert [doubt in text for text in found] == ([True] if doubt else [])


def test_a_search_whose_draws_are_stuck_is_unreliable(monkeypatch):
    stuck = autoregressive(128, 32, 0.0, apart=10)
    monkeypatch.setattr(enumeration, "draw_from_subsets", lambda model, *rest: replace(stuck, model=model))
    with pytest.warns(chibhs.UnreliableWarning, match="disagree about the coefficients"):
        found = chibhs.search("y ~ x0 + x1", DATA, prior="ridge", seed=1)
    assert found.coefficients.columns.name == found.predict(NEW).columns.name == comparison.UNRELIABLE


def test_a_prediction_from_too_few_draws_is_unreliable():
    table = chibhs.compare(list(SUBSETS), DATA, prior="ridge", seed=1)
    assert table.predict(NEW).columns.name is None
    with pytest.warns(chibhs.UnreliableWarning, match="effective draws. Raise draws") as caught:
        assert table.predict(NEW, draws=40).columns.name == comparison.UNRELIABLE
    assert caught[0].filename == __file__
