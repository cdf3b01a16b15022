"""The oracle of the crossed designs, against the other oracles and plain grids; and the designs themselves."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise, permutations
from math import lgamma

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, signal, stats
from scipy.linalg import block_diag, helmert
from scipy.special import expit, gammaln, logsumexp

from tests.oracles import hard_mixed, hard_responses
from tests.oracles.adaptive import Moment, averaged, find_modes, solve
from tests.oracles.brackets import Bracket
from tests.oracles.crossed import crossed
from tests.oracles.hard import design
from tests.oracles.inflated import inflated_grid
from tests.oracles.latent import Latent
from tests.oracles.layout import wiggles
from tests.oracles.mixed import Posterior
from tests.oracles.orthant import log_order_probability
from tests.oracles.priors import log_half_cauchy
from tests.oracles.rows import RowLikelihood

MOST_ERRORS = 4.5


def solved(formula, data, **options):
    found = solve(Latent(formula, data, **options))
    assert found.trusted
    return found


def assert_agree(value, se, known, known_se=0.0):
    assert abs(value - known) < MOST_ERRORS * np.hypot(se, known_se)


def small_data(likelihood):
    rng, n = np.random.default_rng(3), 24
    x, level, factor = rng.standard_normal(n), np.arange(n) % 4, rng.choice(3, n, p=[0.55, 0.3, 0.15])
    eta = 0.5 + 0.6 * x + 0.7 * rng.standard_normal(4)[level] + 0.3 * factor
    if likelihood in ("logistic", "probit"):
        y = rng.binomial(4, expit(eta))
    else:
        y = rng.poisson(np.exp(eta)) if likelihood in ("poisson", "negbin") else eta + rng.standard_t(5, n)
    labels = {"g": [f"g{code}" for code in level], "f": np.array(list("abc"))[factor]}
    return pd.DataFrame({"y": y, "x": 3 * x + 10, "w": np.exp(rng.normal(0, 1, n)), "m": 4, **labels})


def rising(*names):
    return [({high: 1, low: -1}, 0, np.inf) for low, high in pairwise(names)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options", "condition", "region"),
    [
        ("x + (1 | g) + (0 + x | g)", {"likelihood": "gaussian", "weights": "w"}, "", []),
        ("x + (1 | g)", {"likelihood": "student_t", "prior": "lasso", "weights": "w"}, "", []),
        ("x + (1 | g)", {"likelihood": "laplace", "prior": "ridge"}, "", []),
        ("x + (1 | g)", {"likelihood": "logistic", "trials": "m"}, "", []),
        ("x", {"likelihood": "probit", "trials": "m"}, "", []),
        ("x + (1 | g) + (0 + x | g)", {"likelihood": "poisson"}, "", []),
        ("x + (1 | g)", {"likelihood": "negbin"}, "", []),
        ("x + (1 | g)", {"likelihood": "gaussian"}, " where x < 0", [({"x": -1}, 0, np.inf)]),
        ("x + f", {"likelihood": "gaussian"}, " where f[b] < f[a] < f[c]", rising("f[b]", "f[a]", "f[c]")),
    ],
)
def test_it_agrees_with_dense_algebra_where_there_is_one_mode(terms, options, condition, region):
    data = small_data(options["likelihood"])
    found = solved(f"y ~ {terms}{condition}", data, rows=[1], **options)
    arrays = {key: data[value].to_numpy() if key in ("weights", "trials") else value for key, value in options.items()}
    known = Posterior(f"y ~ {terms}", data, region=region, **arrays)
    assert_agree(found.log_evidence, found.se, known.log_evidence, known.se)
    for name, moment in found.coefficients.items():
        assert_agree(moment.mean, moment.se, *known.mean(known.values(name)))
    if options["likelihood"] in ("gaussian", "student_t", "laplace"):
        assert_agree(*found.predictions[0][:2], *known.mean(known.points.coefficients @ known.columns[1]))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "index"), [("pair", 0), ("pair", 2), ("typo", 0), ("glm_pair", 3)])
def test_it_finds_the_modes_that_a_grid_over_the_scales_finds(kind, index):
    case = design(kind, index)
    found = solved("y ~ " + " + ".join(case.data.columns[:-1]), case.data, **case.options)
    assert_agree(found.log_evidence, found.se, *case.answer())


def test_two_narrow_modes_that_lie_close_are_both_kept():
    """In this design an outlying level is carried either by its intercept or by its slope."""
    model = crossed(150).model()
    intercepts, slopes = find_modes(model, np.random.default_rng(0)).theta[model.group_scales]
    assert set(intercepts > slopes) == {True, False}


def test_a_mode_between_the_corners_is_found():
    """Here the ridge's scale is off, or suits the ordinary terms, or is far larger and frees a collinear pair."""
    model = crossed(63).model()
    (log_sd,) = find_modes(model, np.random.default_rng(0)).theta[model.term_scales]
    assert set(np.digitize(log_sd, [-5, 3])) == {0, 1, 2}


def test_an_outlying_level_is_both_ignored_and_followed():
    """A plain grid over the intercept, sigma and the group's sd, with the levels' effects on the intercept's grid."""
    level = np.append(0, 1 + np.arange(18) % 4)
    y = np.random.default_rng(0).standard_normal(19) + 14 * (level == 0)
    found = solved("y ~ 1 + (1 | g)", pd.DataFrame({"y": y, "g": level}), likelihood="student_t", rows=[0])

    step, log_sigmas, log_sds = 0.15, np.arange(-1.6, 1.8, 0.12), np.arange(-9, 4, 0.25)
    means = np.arange(-14, 24, step)
    rows = stats.t.pdf(y[:, None, None], 5, means[:, None], np.exp(log_sigmas))
    levels, cells = np.array([rows[level == each].prod(axis=0) for each in range(5)]), []
    for log_sd in log_sds:
        kernel = stats.norm.pdf(means[:, None] - means, scale=np.exp(log_sd))
        kernel /= stats.norm.pdf(step * np.arange(-3000, 3001), scale=np.exp(log_sd)).sum()
        joint = np.log(kernel @ levels + 1e-300).sum(axis=0) + log_half_cauchy(log_sd - log_sigmas)
        cells.append([joint, kernel @ (means[:, None] * levels[0]) / (kernel @ levels[0] + 1e-300)])
    joint, outlier_means = np.swapaxes(cells, 0, 1)
    shares = np.exp(joint - logsumexp(joint))
    assert 0.1 < shares[outlier_means > 7].sum() < 0.9
    assert_agree(found.log_evidence, found.se, logsumexp(joint) + np.log(2 * step * 0.12 * 0.25))
    assert_agree(*found.predictions[0][:2], np.sum(shares * outlier_means))


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["logistic", "poisson"])
def test_an_effect_for_each_row_agrees_with_a_plain_grid(likelihood):
    y = np.array([1, 0, 0, 1, 1, 1, 0, 1] if likelihood == "logistic" else [7, 0, 2, 1, 15, 3, 0, 4])
    found = solved("y ~ 1 + (1 | g)", pd.DataFrame({"y": y, "g": range(8)}), likelihood=likelihood, rows=[0])

    # The effects' normal law is taken in cells of eta, the outer two of which reach to infinity.
    step, log_sds = 0.1, np.arange(-9, 9, 0.25)
    eta = np.arange(-45, 45, step)
    means, edges = expit(eta) if likelihood == "logistic" else np.exp(eta), [-np.inf, *(eta[1:] - step / 2), np.inf]
    rows = stats.bernoulli.pmf(y, means[:, None]) if likelihood == "logistic" else stats.poisson.pmf(y, means[:, None])
    cells = []
    for log_sd in log_sds:
        kernel = np.diff(stats.norm.cdf(edges, eta[::2, None], np.exp(log_sd)))
        joint = (kernel @ rows[:, 1:]).prod(axis=1) * stats.norm.pdf(eta[::2], 0, 10) * np.exp(log_half_cauchy(log_sd))
        cells.append([joint @ kernel @ rows[:, 0], joint @ kernel @ (rows[:, 0] * means)])
    mass, first_moment = np.sum(cells, axis=0)
    assert_agree(found.log_evidence, found.se, np.log(mass * 2 * step * 0.25))
    assert_agree(*found.predictions[0][:2], first_moment / mass)


@pytest.mark.parametrize(("eta", "sd"), [(0.3, 0.01), (-6.0, 1.0), (4.0, 30.0)])
def test_a_binary_row_with_its_own_effect_has_the_moments_of_quadrature(eta, sd):
    rows = RowLikelihood("logistic", np.ones(1), np.ones(1), np.ones(1))
    log_mass, first, second = np.ravel(rows.log_blurred(np.array([[eta]]), np.log([sd]), [0]))
    z = np.linspace(-10, 10, 40_001)
    known = [integrate.trapezoid(expit(eta + sd * z) ** power * stats.norm.pdf(z), z) for power in (1, 2, 3)]
    assert np.exp(log_mass) * np.array([1, first, second]) == pytest.approx(known, rel=1e-4, abs=1e-7)


def test_the_orders_of_levels_share_out_the_prior_and_are_equal_only_when_balanced():
    assert log_order_probability([5] * 9) == pytest.approx(-lgamma(10), abs=1e-4)
    probabilities = np.exp([log_order_probability(counts) for counts in permutations([2, 9, 40])])
    assert probabilities.sum() == pytest.approx(1, abs=1e-5)
    assert probabilities.max() > 2 * probabilities.min()


def test_an_answer_that_misses_its_target_says_so():
    assert not solve(Latent("y ~ x", small_data("gaussian")), target_se=1e-4, efforts=[1]).trusted


def test_an_average_weighs_the_models_by_their_evidence():
    found = solved("y ~ x", small_data("gaussian"))._replace(se=0.0)
    with_x = found._replace(log_evidence=np.log(3), coefficients={"x": Moment(4, 0.4, 2)})
    coefficients, _ = averaged([with_x, found._replace(log_evidence=0.0, coefficients={})])
    assert coefficients["x"] == pytest.approx((3, 0.3, np.sqrt(6)))


def test_a_design_depends_on_its_index_alone_and_its_answer_is_kept(tmp_path):
    case = crossed(4)
    assert case.data.equals(crossed(4).data)
    found = case.answer(tmp_path)
    assert crossed(4).answer(tmp_path) == found
    assert case.without("x0").answer(tmp_path) != found


def test_the_features_meet():
    features = [crossed(index).features for index in range(150)]
    met = Counter((each.likelihood, value) for each in features for value in (each.groups, each.pair, each.condition))
    for likelihood in ("student_t", "logistic", "negbin"):
        assert all(met[likelihood, value] for value in ("slopes", "within", "between", "contradicted", "order"))


def log_likelihood(formula, data, likelihood, eta, own, **options):
    rows, own = Latent(formula, data, likelihood=likelihood, **options).rows, np.array(own, float)[:, None]
    return (rows.log_kernel(eta[:, None], own).sum() + rows.log_constant(own)).item()


LAWS = {
    "gaussian": lambda eta, sigma: stats.norm(eta, sigma),
    "student_t": lambda eta, sigma: stats.t(5, eta, sigma),
    "laplace": lambda eta, sigma: stats.laplace(eta, sigma),
    "lognormal": lambda eta, sigma: stats.lognorm(sigma, scale=np.exp(eta)),
    "weibull": lambda eta, sigma: stats.weibull_min(1 / sigma, scale=np.exp(eta)),
    "loglogistic": lambda eta, sigma: stats.fisk(1 / sigma, scale=np.exp(eta)),
    "gamma": lambda eta, sigma: stats.gamma(sigma**-2, scale=np.exp(eta) * sigma**2),
}


@pytest.mark.parametrize("likelihood", LAWS)
def test_censored_rows_with_their_own_scales_have_the_probabilities_of_scipy(likelihood):
    data, kind = small_data("gaussian"), np.arange(24) % 4
    eta, y = data["y"].to_numpy() / 3, np.exp(data["y"].to_numpy() / 2)
    lower, upper = np.choose(kind, [y, np.nan, y, y]), np.choose(kind, [y, y, np.nan, 1.5 * y])
    data = data.assign(lower=lower, upper=upper, o=0.1 * kind)
    sigma = 0.9 * np.exp(0.2 * stats.zscore(data["x"], ddof=1)) / np.sqrt(data["w"] / data["w"].mean()).to_numpy()
    law = LAWS[likelihood](eta + 0.1 * kind, sigma)
    known = np.log(np.choose(kind, [law.pdf(y), law.cdf(y), law.sf(y), law.sf(y) - law.sf(1.5 * y)])).sum()
    formula = 'Surv(lower, upper, type="interval2") ~ 1; sigma ~ x'
    found = log_likelihood(formula, data, likelihood, eta, [np.log(0.9), 0.2], weights="w", offset="o")
    assert found == pytest.approx(known)


@pytest.mark.parametrize("likelihood", [*hard_responses.INFLATED, *hard_responses.HURDLES])
def test_zero_heavy_rows_have_the_masses_of_scipy(likelihood):
    data, eta, inner = small_data("poisson"), np.linspace(-1, 2, 24), hard_responses.inner_of(likelihood)
    y, pi = data["y"].to_numpy(), expit(-0.4 + 0.7 * stats.zscore(data["x"], ddof=1))
    if inner in LAWS:
        rest, none = LAWS[inner](eta, 2.0).pdf(y), 0.0
    else:
        law = stats.poisson(np.exp(eta)) if inner == "poisson" else stats.nbinom(2, 2 / (2 + np.exp(eta)))
        rest, none = law.pmf(y), law.pmf(0)
    is_hurdle = likelihood in hard_responses.HURDLES
    known = np.where(y == 0, pi, (1 - pi) * rest / (1 - none)) if is_hurdle else pi * (y == 0) + (1 - pi) * rest
    own = [np.log(2), -0.4, 0.7][inner == "poisson" :]
    assert log_likelihood("y ~ 1; zeros ~ x", data, likelihood, eta, own) == pytest.approx(np.log(known).sum())


def test_proportions_and_ratings_have_the_densities_of_scipy():
    eta, y = np.linspace(-3, 3, 8), np.linspace(0.9, 0.01, 8)
    known = stats.beta.logpdf(y, 3 * expit(eta), 3 * expit(-eta)).sum()
    assert log_likelihood("y ~ 1", pd.DataFrame({"y": y}), "beta", eta, [np.log(3)]) == pytest.approx(known)
    cutpoints, y = np.array([-np.inf, -1, -0.5, 1.5, np.inf]), np.arange(8) % 4
    for likelihood, law in zip(hard_responses.ORDINAL, (stats.logistic, stats.norm), strict=True):
        known = np.log(law.cdf(cutpoints[y + 1] - eta) - law.cdf(cutpoints[y] - eta)).sum()
        found = log_likelihood("y ~ 1", pd.DataFrame({"y": y}), likelihood, eta, np.log([0.5, 2]))
        assert found == pytest.approx(known)


@pytest.mark.parametrize("likelihood", hard_responses.ORDINAL)
@pytest.mark.parametrize("counts", [[3, 9], [1, 20, 2, 1, 6]])
def test_ratings_with_no_terms_have_the_dirichlet_multinomial_evidence(likelihood, counts):
    found = solved("y ~ 1", pd.DataFrame({"y": np.repeat(range(len(counts)), counts)}), likelihood=likelihood)
    known = gammaln(np.add(counts, 1)).sum() + lgamma(len(counts)) - lgamma(sum(counts) + len(counts))
    assert_agree(found.log_evidence, found.se, known)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options", "flat_columns"),
    [
        ("x + f + (1 | g)", {"prior": "jzs", "weights": "w"}, 1),
        ("x + f", {"prior": "horseshoe+(scale=0.3)", "term_priors": {"x": "flat"}, "offset": "w"}, 2),
        ("x + f", {"prior": "ridge(tau=2)", "term_priors": {"f": "cauchy(scale=0.5)"}}, 1),
        ("x + f", {"prior": "lasso(tau=0.3)", "standardize": "sd", "intercept": "cauchy(scale=2)"}, 0),
        ("x", {"prior": "normal(sd=2)", "intercept": "normal(sd=3)", "noise": "half_cauchy(scale=2)"}, 0),
        ("0 + (1 | g)", {"groups": "inverse_gamma(shape=1, scale=2)", "noise": "inverse_gamma(shape=2, scale=1)"}, 0),
    ],
)
def test_a_lognormal_response_agrees_with_dense_algebra_on_its_logs(terms, options, flat_columns):
    logs = small_data("gaussian")
    found = solved(f"y ~ {terms}", logs.assign(y=np.exp(logs["y"])), likelihood="lognormal", **options)
    arrays = {key: logs[value].to_numpy() if key in ("weights", "offset") else value for key, value in options.items()}
    known, shift = Posterior(f"y ~ {terms}", logs, **arrays), flat_columns * logs["y"].mean() - logs["y"].sum()
    assert_agree(found.log_evidence, found.se, known.log_evidence + shift, known.se)


@pytest.mark.slow
def test_inflation_against_overdispersion_agrees_with_a_plain_grid():
    case = hard_responses.design("zeros_or_spread", 21)
    found = replace(case, options=case.options | {"prior": "normal(sd=1)", "standardize": "center"}).answer()
    known, by_size = inflated_grid(case.data["x0"] - case.data["x0"].mean(), case.data["y"], 1.0)
    assert len(signal.find_peaks(by_size, prominence=0.02)[0]) == 2
    assert found.trusted
    assert_agree(found.log_evidence, found.se, known)


def test_one_mean_for_two_distant_levels_agrees_with_a_plain_grid():
    case = hard_responses.design("one_mean_for_all", 0)
    y, w = case.data["y"].to_numpy(), stats.zscore(case.data["f"] == "a", ddof=1)
    means, gammas = np.arange(y.min(), y.max(), 0.005), np.arange(-3, 3, 0.02)
    squares = (y - means[:, None]) ** 2 @ np.exp(-2 * np.outer(w, gammas))
    joint = gammaln(len(y) / 2) - len(y) / 2 * np.log(np.pi * squares) + stats.norm.logpdf(gammas, 0, 0.5)
    assert len(signal.find_peaks(logsumexp(joint, axis=0), prominence=2)[0]) == 2
    found = case.answer()
    assert found.trusted
    assert_agree(found.log_evidence, found.se, logsumexp(joint) + np.log(0.005 * 0.02))


def test_every_further_likelihood_meets_group_terms_conditions_and_offsets():
    features = [hard_responses.design(*key).features for key in hard_responses.designs(["crossed"])]
    for likelihood in hard_responses.LIKELIHOODS:
        own = [each for each in features if each.likelihood == likelihood]
        assert all(any(getattr(each, name) != "none" for each in own) for name in ("groups", "condition", "by_row"))


def wishart_correlations(rng, widths, eta, count):
    """Wishart matrices, scaled to have identity blocks."""
    q = sum(widths)
    drawn = stats.wishart(2 * eta + q - 1, np.eye(q)).rvs(count, rng)
    values, vectors = np.linalg.eigh(drawn * block_diag(*(np.ones((w, w)) for w in widths)))
    scaling = (vectors / np.sqrt(values[:, None])) @ vectors.mT
    return scaling @ drawn @ scaling


@pytest.mark.parametrize(("widths", "eta"), [((1, 1), 0.3), ((1, 1, 1), 1), ((1, 2), 2), ((1, 2, 1), 9), ((2, 2), 2)])
def test_a_bracket_has_the_law_of_a_scaled_wishart_matrix(widths, eta):
    rng, bracket, count = np.random.default_rng(0), Bracket(widths, eta), 40_000
    proposal = stats.t(3, scale=0.8)
    theta = proposal.rvs((len(bracket.places), count), rng).clip(-9, 9)
    weights = np.exp(bracket.log_prior(theta) - proposal.logpdf(theta).sum(axis=0))
    assert_agree(weights.mean(), stats.sem(weights), 1)
    found, known = bracket.correlations(theta).transpose(2, 0, 1), wishart_correlations(rng, widths, eta, count)
    for of in (np.linalg.det, lambda R: R[:, 0, -1] ** 2, lambda R: R[:, -2, -1] ** 2 + R[:, -1, -1]):
        assert_agree(
            (weights * of(found)).mean(), stats.sem(weights * of(found)), of(known).mean(), stats.sem(of(known))
        )


def test_a_smooth_has_the_covariance_of_a_twice_integrated_noise():
    """With a knot at every value, the splines' prior is that of the integral of Brownian motion, but for a line."""
    x = np.random.default_rng(0).uniform(0, 1, 9)
    low, high = np.minimum.outer(x, x), np.maximum.outer(x, x)
    rest = np.eye(9) - np.vander(x, 2) @ np.linalg.pinv(np.vander(x, 2))
    known, found = rest @ (low**2 * (3 * high - low)) @ rest, wiggles(x) @ wiggles(x).T
    np.testing.assert_allclose(found / np.trace(found), known / np.trace(known), atol=1e-9)


@pytest.mark.slow
def test_crossed_brackets_and_a_slab_agree_with_an_average_over_their_prior():
    rng, data, count = np.random.default_rng(0), small_data("gaussian").assign(k=np.arange(24) // 8), 60_000
    prior = "regularized_horseshoe(slab_scale=0.3)"
    found = solved("y ~ x + (x | g) + (f | k)", data, prior=prior, standardize="sd")

    def half_cauchy(*shape):
        return np.abs(rng.standard_cauchy((count, *shape)))

    x, f = stats.zscore(data["x"].to_numpy(), ddof=1), helmert(3).T[pd.factorize(data["f"])[0]]
    slab = stats.invgamma(2, scale=2 * 0.3**2).rvs(count, rng)
    covariance = np.eye(24) + np.outer(x, x) / (half_cauchy(2).prod(axis=1) ** -2 + 1 / slab)[:, None, None]
    for grouping, slopes in (("g", x[:, None]), ("k", f)):
        widths, codes = (1, slopes.shape[1]), pd.factorize(data[grouping])[0]
        scaled = np.column_stack([np.ones(24), slopes]) * half_cauchy(1, 2).repeat(widths, axis=2)
        covariance += scaled @ wishart_correlations(rng, widths, 2, count) @ scaled.mT * (codes[:, None] == codes)
    contrasts = helmert(24)
    covariance, y = contrasts @ covariance @ contrasts.T, contrasts @ data["y"].to_numpy()
    logs = -23 / 2 * np.log(np.pi * np.linalg.solve(covariance, y) @ y) - np.linalg.slogdet(covariance)[1] / 2
    weights = np.exp(logs + lgamma(23 / 2) - np.log(24) / 2 - found.log_evidence)
    assert_agree(1, found.se, weights.mean(), stats.sem(weights))


@pytest.mark.slow
@pytest.mark.parametrize("bracket", ["(x + w | g)", "(x + f | g)"])
def test_the_lattices_agree_with_the_exact_integral_over_a_level(bracket):
    exact, by_lattice = (Latent(f"y ~ x + {bracket}", small_data("gaussian"), prior="ridge") for _ in range(2))
    by_lattice.is_normal = False
    assert_agree(*solve(exact)[:2], *solve(by_lattice, seed=1)[:2])


@pytest.mark.parametrize("log_scales", [(1.7, 0), (3, 1)])
def test_the_fit_settles_beside_large_scales_of_few_binary_rows(log_scales):
    """Where it does not, no draw finds the mass there, and the answer is too low with no sign of it."""
    model = hard_mixed.design("sparse_binary", 3).model()
    found = model.approximate(np.array([*log_scales, 0.0, 0.0])[:, None], model.rows.first_eta())
    assert 0 < found.coefficients[-1, 0] < 1
