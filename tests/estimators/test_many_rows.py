"""Tables of many rows, whose evidence, fit and search come from a Gaussian surrogate.

The answers are sums over a grid of the intercept, one slope and one parameter. The rows take few distinct values, so
the grid need not read them all.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import chibhs
from chibhs.numerics.budget import Budget
from chibhs.sampling.many_rows import resampling
from chibhs.sampling.many_rows.surrogate import surrogate_of
from tests.oracles.hard_large import design
from tests.routes import estimators_used
from tests.support import assert_within_error, model_of

ROWS = 6000
NORMAL = {"prior": "normal(mean=0.1, sd=2)", "standardize": "none"}


def log_size_prior(log_size):
    return -np.exp(-log_size / 2) - log_size / 2 - np.log(2)


# Each has its response, its log density with the parameter's log prior, and its options.
CASES = {
    "logistic": (
        lambda rng, eta: rng.binomial(3, expit(eta)),
        lambda y, eta, u: (stats.binom.logpmf(y, 3, expit(eta)), stats.norm.logpdf(u)),
        {"likelihood": "logistic", "trials": "m"},
    ),
    "rare counts": (
        lambda rng, eta: rng.poisson(np.exp(eta - 3.5)),
        lambda y, eta, u: (stats.poisson.logpmf(y, np.exp(eta)), stats.norm.logpdf(u)),
        {"likelihood": "poisson"},
    ),
    "negbin": (
        lambda rng, eta: rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(eta))),
        lambda y, eta, u: (stats.nbinom.logpmf(y, np.exp(u), expit(u - eta)), log_size_prior(u)),
        {"likelihood": "negbin"},
    ),
    "negbin of Poisson counts": (
        lambda rng, eta: rng.poisson(np.exp(eta)),
        lambda y, eta, u: (stats.nbinom.logpmf(y, np.exp(u), expit(u - eta)), log_size_prior(u)),
        {"likelihood": "negbin"},
    ),
    "student_t": (
        lambda rng, eta: np.round(30 + 7 * (eta + rng.standard_t(5, len(eta)))),
        lambda y, eta, u: (stats.t.logpdf(y, 5, eta, np.exp(u)), np.log(2)),
        {"likelihood": "student_t", "intercept": "normal(sd=10)"},
    ),
    "weibull": (
        lambda rng, eta: np.ceil(8 * np.exp(eta) * rng.weibull(2, len(eta))),
        lambda y, eta, u: (stats.weibull_min.logpdf(y, np.exp(-u), scale=np.exp(eta)), np.log(2)),
        {"likelihood": "weibull", "intercept": "normal(sd=10)"},
    ),
}


@cache
def table(name, slope=0.3):
    rng, x = np.random.default_rng(0), np.tile([-1.0, 0.0, 1.0], ROWS // 3)
    return pd.DataFrame({"x": x, "m": 3, "y": CASES[name][0](rng, 0.2 + slope * x)})


@cache
def on_a_grid(name, slope=0.3, is_positive=False):
    """The log evidence, and the posterior mean and sd of the intercept, the slope and exp(u)."""
    counts = table(name, slope).value_counts(["x", "y"])
    x, y = (counts.index.get_level_values(each).to_numpy() for each in "xy")

    def log_joint(alpha, beta, u):
        rows, of_u = CASES[name][1](y, alpha[..., None] + beta[..., None] * x, u[..., None])
        total = (rows * counts.to_numpy()).sum(axis=-1) + np.broadcast_to(of_u, (*u.shape, 1))[..., 0]
        return total + stats.norm.logpdf(alpha, 0, 10) + stats.norm.logpdf(beta, 0.1, 2)

    start = [y.mean() if name == "student_t" else 0.0, 0.0, 2.0 * (name == "student_t")]
    mode = optimize.minimize(lambda point: -log_joint(*map(np.array, point)), start, method="Powell").x
    axes = []
    for unit, centre in zip(np.eye(3), mode, strict=True):
        around = [log_joint(*map(np.array, mode + 0.01 * side * unit)) for side in (-1, 0, 1)]
        axes.append(centre + np.linspace(-7, 7, 21) * 0.01 / np.sqrt(2 * around[1] - around[0] - around[2]))
    if name == "negbin of Poisson counts":
        axes[2] = np.linspace(1.5, 22, 60)
    if is_positive:
        axes[1] = (np.arange(60) + 0.5) * axes[1][-1] / 60
    grid = np.meshgrid(*axes, indexing="ij")
    joint = log_joint(*grid)
    weights, values = np.exp(joint - logsumexp(joint)).ravel(), np.reshape([*grid[:2], np.exp(grid[2])], (3, -1))
    log_evidence = logsumexp(joint) + np.log(np.prod([axis[1] - axis[0] for axis in axes]))
    means = values @ weights
    return log_evidence - is_positive * stats.norm.logsf(0, 0.1, 2), means, np.sqrt(values**2 @ weights - means**2)


def evidence(formula, data, **options):
    with estimators_used() as used:
        return chibhs.evidence(formula, data, seed=1, **options), used


@pytest.mark.parametrize("method", ["chib", "bridge"])
@pytest.mark.parametrize("name", CASES)
def test_the_evidence(name, method):
    found, used = evidence("y ~ x", table(name), method=method, **NORMAL, **CASES[name][2])
    assert used == ["ManyRows"]
    assert_within_error(found, on_a_grid(name)[0])


def test_the_ordinates_add_up_with_the_remainder():
    found, _ = evidence("y ~ x", table("weibull"), likelihood="weibull", method="chib")
    signs = np.where(found.ordinates["part"] == "posterior", -1, 1)
    assert found.ordinates["log_density"] @ signs == pytest.approx(found.log_evidence, abs=1e-6)
    assert abs(found.ordinates.set_index("block").loc[["remainder"], "log_density"].iloc[0]) < 0.1


def test_a_condition_that_cuts_the_posterior():
    found, used = evidence("y ~ x where x > 0", table("student_t", 0.0), **NORMAL, **CASES["student_t"][2])
    assert used == ["ManyRows"]
    assert_within_error(found, on_a_grid("student_t", 0.0, True)[0])


@pytest.mark.parametrize("name", ["rare counts", "negbin", "student_t", "weibull"])
def test_a_fit(name):
    found = chibhs.fit("y ~ x", table(name), seed=1, **NORMAL, **CASES[name][2])
    assert found.reliable
    for (_, row), mean, sd in zip(found.summary().iterrows(), *on_a_grid(name)[1:], strict=False):
        assert abs(row["mean"] - mean) < 4 * sd / np.sqrt(row["ess"])
        assert abs(row["sd"] / sd - 1) < 4 / np.sqrt(2 * row["ess"])


def test_the_long_tail_of_a_size_on_its_bound_is_drawn():
    """Some 7% of this posterior lies over 8 sds out, where too light a tail leaves weights that only look even."""
    case, rng = design("at_a_bound", 2), np.random.default_rng(0)
    surrogate = surrogate_of(rng, model_of(case.formula, case.data, **case.options), Budget())
    remainders = surrogate.trial_remainders(rng, 2000)
    assert remainders.max() - np.median(remainders) < 0.5


def test_a_sample_of_the_rows_estimates_every_draws_likelihood():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.standard_normal((40_000, 3)), columns=list("abc"))
    data["y"] = rng.poisson(np.exp(0.4 * data["a"]) * rng.gamma(3, 1 / 3, len(data)))
    surrogate = surrogate_of(rng, model_of("y ~ .", data, likelihood="negbin"), Budget())
    likelihood, taylor = surrogate.likelihood, surrogate.maximum.taylor
    points = rng.multivariate_normal(taylor.point, np.linalg.inv(taylor.curvature), 128)
    true, estimated = likelihood(points), resampling.estimated_values(rng, likelihood, taylor, points)
    assert 0 < np.std(estimated - true) < np.std(taylor(points) - true) / 2


@pytest.mark.parametrize(
    ("kind", "index"),
    [("rare_events", 0), ("rare_level", 0), ("leverage", 0), ("near_separation", 2), ("at_a_bound", 3)],
)
def test_what_no_expansion_can_follow_takes_the_long_way(kind, index):
    case = design(kind, index)
    assert surrogate_of(np.random.default_rng(0), model_of(case.formula, case.data, **case.options), Budget()) is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("df", "column"), [(1, "x"), (5, "rare")])
def test_two_equal_modes_take_the_long_way(df, column, seed):
    """Every row has a mirror image, so the slope of this column has a mode of either sign."""
    rng = np.random.default_rng(seed)
    half = pd.DataFrame({"x": rng.standard_normal(10_000), "rare": 1.0 * (np.arange(10_000) < 150)})
    y = 8 * half[column] + 0.2 * rng.standard_normal(len(half))
    data = pd.concat([half.assign(y=y), half.assign(y=-y)])
    assert surrogate_of(rng, model_of("y ~ .", data, likelihood=f"student_t(df={df})"), Budget()) is None


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logistic", "weibull"])
def test_a_search_agrees_with_its_subsets_alone(name):
    """Without x a subset lies hundreds of nats from the full model, where that one's expansion is far out."""
    data, options = table(name).assign(z=np.random.default_rng(4).standard_normal(ROWS)), CASES[name][2]
    with estimators_used() as used:
        found = chibhs.search("y ~ x + z", data, model_prior="uniform", top=1, seed=1, jobs=1, **options)
    assert len(used) <= 3
    alone = [evidence(f"y ~ {terms}", data, target_se=0.015, **options)[0] for terms in ("x + z", "x", "z", "1")]
    logs, factor = [each.log_evidence for each in alone], found.terms.loc["x"]
    error = np.hypot(factor["matched_log_bayes_factor_se"], np.linalg.norm([each.se for each in alone]))
    assert abs(factor["matched_log_bayes_factor"] - logsumexp(logs[:2]) + logsumexp(logs[2:])) < 4 * error
    fit, averaged = chibhs.fit("y ~ x", data, seed=1, **options).summary().loc["x"], found.coefficients.loc["x"]
    assert abs(averaged["mean"] - fit["mean"]) < 4 * fit["sd"] * np.sqrt(1 / fit["ess"] + 1 / 1000)
    assert averaged["sd"] == pytest.approx(fit["sd"], rel=4 * np.sqrt(1 / 1000))
