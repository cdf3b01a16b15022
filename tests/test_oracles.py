"""The oracles against closed forms, each other, and plain dense grids over SciPy's own densities."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import exp1, expit, gammaln, hyp2f1, log_expit, logsumexp, ndtr

from tests.oracles import gaussian, priors
from tests.oracles.averaged import averaged_log_evidence
from tests.oracles.gaussian import gaussian_log_evidence
from tests.oracles.glm import glm_log_evidence
from tests.oracles.hard import design, designs, unit
from tests.oracles.importance import sampled_log_evidence
from tests.oracles.paired import paired_design, paired_log_evidence
from tests.oracles.quadrature import log_integral
from tests.oracles.scales import grid_log_evidence

X, Y = paired_design(12, 4, seed=1, signals=[5.0])
COLUMN = X[:, :1]
SHRINKAGE = ["horseshoe", "horseshoe+", "lasso"]


def close(value):
    return pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize("spread", [1, 3])
def test_averaging_over_the_scales_agrees_with_quadrature(spread):
    found = averaged_log_evidence(X, Y, batches=20, spread=spread)
    assert found.se < 0.01
    assert abs(found.log_evidence - paired_log_evidence(X, Y)) < 4.5 * found.se


def midpoints(low, high, count):
    step = (high - low) / count
    return low + step * (np.arange(count) + 0.5), np.log(step)


def test_the_oracles_import_nothing_from_the_package():
    for path in (Path(__file__).parent / "oracles").glob("*.py"):
        assert not re.search(r"^\s*(from|import) chibhs", path.read_text(), re.MULTILINE)


@pytest.mark.parametrize(
    "log_density",
    [
        stats.norm(300, 1e-4).logpdf,
        stats.laplace(0.123, 0.01).logpdf,
        stats.cauchy(2, 3).logpdf,
        stats.loggamma(0.05).logpdf,
        lambda x: np.logaddexp(stats.norm.logpdf(x, -2), stats.norm.logpdf(x, 3.3, 0.1)) - np.log(2),
        *(lambda u, prior=prior: priors.log_local_scale(u, prior) for prior in SHRINKAGE),
        lambda u: priors.log_noise(u, ("inverse_gamma", 3, 2)),
        lambda u: priors.log_noise(u, ("half_cauchy", 5)),
    ],
)
def test_densities_integrate_to_one(log_density):
    assert log_integral(log_density, np.linspace(-5, 5, 11)) == close(0)


def test_local_scales_and_slope_densities_follow_their_definitions():
    cauchy = stats.halfcauchy.pdf
    nested = integrate.quad(lambda e: cauchy(2, scale=e) * cauchy(e), 0, np.inf)[0]
    assert priors.log_local_scale(np.log(2), "horseshoe+") == close(np.log(2 * nested))
    b = np.array([1e-6, 0.3, 9])
    horseshoe = b**2 / 2 + np.log(exp1(b**2 / 2)) - 0.5 * np.log(2 * np.pi**3)
    assert priors.log_slopes(b[:, None], [1], "horseshoe", 1, 1) == close(horseshoe)
    assert priors.log_slopes(b[:, None], [1], "lasso", 1, 3) == close(stats.laplace.logpdf(b, 0, 3 / 2**0.5))


def test_the_conjugate_form_is_a_multivariate_t_with_a_very_wide_intercept():
    wide, shape, scale = 1e4, 3, 2
    spread = scale / shape * (np.eye(12) + 4 * X @ X.T + wide**2)
    noise = ("inverse_gamma", shape + 0.5, scale)
    # An intercept of sd wide * sigma has the density 1 / (sqrt(2 pi) wide sigma), which shifts the shape.
    shift = gammaln(shape + 0.5) - gammaln(shape) - 0.5 * np.log(2 * np.pi * scale * wide**2)
    expected = stats.multivariate_t(shape=spread, df=2 * shape).logpdf(Y)
    assert gaussian.fixed_ridge_log_evidence(X, Y, 2, noise=noise) + shift == close(expected)


@pytest.mark.parametrize("noise", ["jeffreys", ("inverse_gamma", 3, 50)])
def test_quadrature_matches_the_closed_forms(noise):
    null = gaussian.intercept_only_log_evidence(Y, noise=noise)
    assert gaussian_log_evidence(X[:, :0], Y, noise=noise) == close(null)
    assert glm_log_evidence(None, Y, "gaussian", noise=noise) == close(null)
    ridge = gaussian.fixed_ridge_log_evidence(X + 2, Y, 3, noise=noise)
    assert gaussian_log_evidence(X + 2, Y, "ridge", tau=3, noise=noise) == close(ridge)


def test_g_priors():
    n, p = X.shape
    basis = np.linalg.qr(X)[0]
    assert gaussian.g_log_evidence(X, Y) == close(gaussian.fixed_ridge_log_evidence(basis, Y, n**0.5))
    null = gaussian.intercept_only_log_evidence(Y)
    weight = stats.invgamma(0.5, scale=n / 2).pdf
    factor = integrate.quad(lambda g: np.exp(gaussian.g_log_evidence(X, Y, g) - null) * weight(g), 0, np.inf)
    assert gaussian.zellner_siow_log_evidence(X, Y) == close(null + np.log(factor[0]))
    r2 = np.sum((basis.T @ Y) ** 2) / (n * Y.var())
    for a in (2.1, 3, 4):
        factor = (a - 2) / (p + a - 2) * hyp2f1((n - 1) / 2, 1, (p + a) / 2, r2)
        assert gaussian.hyper_g_log_evidence(X, Y, a) == close(null + np.log(factor))


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "horseshoe"},
        {"prior": "horseshoe+", "scale": 0.01, "intercept": (1, 2), "noise": ("half_cauchy", 2)},
        {"prior": "lasso", "tau": 0.3, "intercept": (-4, 0.5)},
        {"prior": "ridge", "scale": 30, "noise": ("inverse_gamma", 2, 1)},
        {"prior": "normal", "mean": 1, "sd": 2, "intercept": (0, 10)},
    ],
)
def test_integrating_over_scales_matches_integrating_over_coefficients(options):
    expected = gaussian_log_evidence(COLUMN + 0.3, Y, **options)
    assert glm_log_evidence(COLUMN + 0.3, Y, "gaussian", **options) == close(expected)


def test_a_peak_very_far_from_zero_is_found():
    y = Y + 1e5 * COLUMN[:, 0]
    assert glm_log_evidence(COLUMN, y, "gaussian") == close(gaussian_log_evidence(COLUMN, y))


@pytest.mark.parametrize(("prior", "widths"), [("horseshoe", [1, 1]), ("lasso", [2])])
def test_two_columns_over_scales_and_over_coefficients(prior, widths):
    x, y = X[:5, :2], Y[:5]
    options = {"widths": widths, "tau": 2, "noise": ("inverse_gamma", 20, 20)}
    expected = gaussian_log_evidence(x, y, prior, **options)
    assert glm_log_evidence(x, y, "gaussian", prior, **options) == close(expected)


@pytest.mark.parametrize("prior", SHRINKAGE)
@pytest.mark.parametrize(("correlation", "options"), [(0.8, {}), (1, {"scale": 0.1}), (0, {"tau": 2})])
def test_one_pair_matches_the_two_term_oracle(prior, correlation, options):
    x, y = paired_design(15, 2, seed=2, correlation=correlation, signals=1)
    assert paired_log_evidence(x, y, prior, **options) == close(gaussian_log_evidence(x, y, prior, **options))


def test_several_pairs_match_an_average_over_the_prior():
    rng = np.random.default_rng(3)
    scales = np.abs(rng.standard_cauchy((40_000, 1, 4)) * rng.standard_cauchy((40_000, 1, 1)))
    x, y = paired_design(8, 4, seed=3, signals=[3.0])
    centred = y - y.mean()
    precision = np.eye(4) + (x * scales).mT @ (x * scales)
    projected = centred @ (x * scales)
    explained = (projected * np.linalg.solve(precision, projected[..., None])[..., 0]).sum(axis=1)
    factors = (1 - explained / (centred @ centred)) ** -3.5 / np.sqrt(np.linalg.det(precision))
    factor = np.exp(paired_log_evidence(x, y) - gaussian.intercept_only_log_evidence(y))
    assert abs(factor - factors.mean()) < 4 * stats.sem(factors)


@pytest.mark.parametrize(("p", "correlation"), [(10, 0.8), (20, 1)])
def test_paired_designs_at_full_rank(p, correlation):
    x, _ = paired_design(11, p, seed=4, correlation=correlation)
    assert np.abs(x.sum(axis=0)).max() < 1e-12
    assert np.allclose(np.sort(x.T @ x, axis=1), [0] * (p - 2) + [correlation, 1])
    with pytest.raises(ValueError, match="no paired design"):
        paired_design(11, p + 2, seed=4, correlation=correlation)


COUNTS = np.array([0, 3, 1, 7, 2, 4])
OFFSET = np.linspace(-0.3, 0.4, 6)
SLOPED = np.array([-1.0, 0.2, -0.4, 1.1, -0.2, 0.3])


@pytest.mark.parametrize(
    ("likelihood", "options", "log_mass"),
    [
        ("logistic", {"trials": 8}, lambda eta: stats.binom.logpmf(COUNTS, 8, expit(eta))),
        ("probit", {"trials": COUNTS + 2}, lambda eta: stats.binom.logpmf(COUNTS, COUNTS + 2, ndtr(eta))),
        ("poisson", {}, lambda eta: stats.poisson.logpmf(COUNTS, np.exp(eta))),
        ("negbin", {"size": 2.5}, lambda eta: stats.nbinom.logpmf(COUNTS, 2.5, expit(np.log(2.5) - eta))),
    ],
)
def test_discrete_likelihoods_against_a_grid(likelihood, options, log_mass):
    grid, log_step = midpoints(-6, 6, 100)
    alpha, beta = grid[:, None], grid
    joint = log_mass(alpha[..., None] + beta[:, None] * SLOPED + OFFSET).sum(axis=-1)
    joint += stats.norm.logpdf(alpha, 0, 6.25 if likelihood == "probit" else 10)
    expected = logsumexp(joint + stats.norm.logpdf(beta, 0.5, 2)) + 2 * log_step
    value = glm_log_evidence(SLOPED, COUNTS, likelihood, "normal", mean=0.5, sd=2, offset=OFFSET, **options)
    assert value == close(expected)


@pytest.mark.parametrize(("likelihood", "errors"), [("student_t", stats.t(3)), ("laplace", stats.laplace)])
def test_robust_likelihoods_against_a_grid(likelihood, errors):
    y = np.array([0.1, -0.7, 0.4, 1.2, 9.0, 0.3, -0.2])
    (alpha, alpha_step), (u, u_step) = midpoints(-20, 20, 1500), midpoints(-4, 4, 40)
    joint = (errors.logpdf((y - alpha[:, None, None]) / np.exp(u)[:, None]) - u[:, None]).sum(axis=-1)
    expected = logsumexp(joint) + np.log(2) + alpha_step + u_step
    assert glm_log_evidence(None, y, likelihood, df=3) == close(expected)


@pytest.mark.parametrize(
    ("y", "low", "high"),
    [
        ([0, 12, 1, 30, 2, 5], -4, 12),
        ([5, 5, 6, 5, 4, 5, 5, 6], -1, 5),
        ([0, 0, 0, 0], -60, 40),
        (100_000 + np.array([-900, 400, 1200, -300, 0, 700, -1100, 250]), 11.45, 11.58),
    ],
)
def test_unknown_size_against_a_grid(y, low, high):
    (alpha, alpha_step), (u, u_step) = midpoints(low, high, 300), midpoints(-7, 27, 85)
    h, alpha = np.exp(u)[:, None, None], alpha[:, None]
    joint = stats.nbinom.logpmf(y, h, h / (h + np.exp(alpha))).sum(axis=-1)
    joint += stats.norm.logpdf(alpha.T, 0, 10) + (-np.exp(-u / 2) - u / 2 - np.log(2))[:, None]
    assert glm_log_evidence(None, y, "negbin") == close(logsumexp(joint) + alpha_step + u_step)


def test_large_poisson_counts_in_two_groups_have_a_closed_form():
    x, y = np.repeat([0.0, 1.0], 3), np.array([100_200, 99_700, 100_050, 150_300, 149_900, 150_100])
    totals = y.reshape(2, 3).sum(axis=1)
    flat = (gammaln(totals) - totals * np.log(3)).sum() - gammaln(y + 1).sum()
    # The likelihood is so narrow that the prior is constant across it.
    half_square = np.log(totals[1] / totals[0]) ** 2 / 2
    prior = half_square + np.log(exp1(half_square)) - 0.5 * np.log(2 * np.pi**3)
    assert glm_log_evidence(x, y, "poisson", tau=1, intercept="flat") == close(flat + prior)


def test_rare_events_against_a_grid():
    x, y = np.repeat([-0.5, 0.5], 2500), np.zeros(5000)
    y[[0, -1, -2, -3, -4]] = 1
    (alpha, alpha_step), (beta, beta_step) = midpoints(-16, -3, 100), midpoints(-10, 14, 1200)
    low, high = alpha[:, None] - beta / 2, alpha[:, None] + beta / 2
    joint = low + 4 * high + 2500 * (log_expit(-low) + log_expit(-high))
    joint += stats.norm.logpdf(alpha, 0, 10)[:, None] + stats.laplace.logpdf(beta, 0, 2 / np.sqrt(2))
    expected = logsumexp(joint) + alpha_step + beta_step
    assert glm_log_evidence(x, y, "logistic", "lasso", tau=2) == close(expected)


@pytest.mark.parametrize("likelihood", ["logistic", "probit"])
@pytest.mark.parametrize("prior", ["horseshoe", "horseshoe+", "ridge"])
def test_the_evidences_of_all_binary_outcomes_add_to_one(likelihood, prior):
    # Most of these outcomes are completely separated. Flipping an outcome leaves its evidence unchanged.
    outcomes = [[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 1, 1]]
    values = [glm_log_evidence([-2.0, 0.5, 1.5], y, likelihood, prior, scale=5) for y in outcomes]
    assert logsumexp(values) + np.log(2) == close(0)


def test_an_infinite_evidence_raises():
    with pytest.raises(ArithmeticError):
        glm_log_evidence(None, np.zeros(5), "poisson", intercept="flat")


def assert_sampled(answer, expected):
    assert answer.se < 0.01
    assert abs(answer.log_evidence - expected) < 4 * answer.se + 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "horseshoe", "tau": 0.01},
        {"prior": "horseshoe+"},
        {"prior": "lasso", "scale": 0.1},
        {"prior": "ridge", "scale": 1e-5},
        {"prior": "normal", "sd": 2},
    ],
)
def test_the_even_grid_and_importance_sampling_match_adaptive_quadrature(options):
    expected = gaussian_log_evidence(X[:, :2], Y, **options)
    assert grid_log_evidence(X[:, :2], Y, **options).log_evidence == close(expected)
    assert_sampled(sampled_log_evidence(X[:, :2], Y, "gaussian", **options), expected)


@pytest.mark.parametrize("prior", SHRINKAGE)
@pytest.mark.parametrize("signal", [8, 30])
def test_the_even_grid_and_the_paired_oracle_agree_across_a_narrow_pair(prior, signal):
    x, y = paired_design(60, 2, seed=5, correlation=np.sqrt(1 - 1e-8), signals=0)
    y = y + signal * unit(x[:, 0] - x[:, 1])
    answer = grid_log_evidence(x, y, prior)
    assert answer.se < 3e-3
    assert paired_log_evidence(x, y, prior) == close(answer.log_evidence)


def test_the_even_grid_over_four_columns():
    assert grid_log_evidence(X, Y).log_evidence == close(paired_log_evidence(X, Y))


@pytest.mark.parametrize("likelihood", ["student_t", "laplace", "logistic", "probit", "poisson", "negbin"])
def test_importance_sampling_under_each_likelihood(likelihood):
    x, y = unit(SLOPED[:, None]), COUNTS > 2 if likelihood in ("logistic", "probit") else COUNTS
    assert_sampled(sampled_log_evidence(x, y, likelihood), glm_log_evidence(x, y, likelihood))


def test_importance_sampling_weighs_a_fit_that_ignores_an_outlier():
    rng = np.random.default_rng(6)
    x = rng.standard_normal(30)
    y = 1.2 * x + rng.standard_normal(30)
    x[0] = 100
    (alpha, alpha_step), (t, t_step), (u, u_step) = midpoints(-3, 3, 40), midpoints(-7, 7, 280), midpoints(-1.5, 2, 30)
    slope, length = 0.01 * np.sinh(t), np.linalg.norm(x - x.mean())
    residual = y - alpha[:, None, None] - slope[:, None] * x
    joint = np.array([(stats.t.logpdf(residual / np.exp(v), 3) - v).sum(axis=-1) for v in u])
    joint += stats.norm.logpdf(slope, 0, 200 / length) + np.log(2 * 0.01 * np.cosh(t))
    total = logsumexp(joint)
    assert 0.05 < np.exp(logsumexp(joint[..., slope > 0.3]) - total) < 0.95
    answer = sampled_log_evidence(unit(x[:, None]), y, "student_t", "normal", df=3, sd=200)
    assert_sampled(answer, total + alpha_step + t_step + u_step)


def test_a_hard_design_depends_only_on_its_kind_and_index():
    assert len(set(designs())) >= 300
    for kind, _ in designs(indices=[0]):
        first, other, again = design(kind, 0), design(kind, 1), design(kind, 0)
        assert first.data.equals(again.data)
        assert first.options == again.options
        assert not first.data.equals(other.data)
