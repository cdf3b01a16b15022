"""Each conditional against the joint density, which is written out here with SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from chibhs.model.parameters import NO_PINS
from chibhs.model.priors import half_cauchy
from chibhs.sampling.algebra.gaussian import CholeskyConditional, WideConditional, condition
from chibhs.sampling.algebra.isolation import isolate, unexplained_rows
from chibhs.sampling.algebra.quadratic import Columns, Quadratic
from chibhs.sampling.moves.base import Step, Target
from chibhs.sampling.moves.coefficients import ExactUpdate
from chibhs.sampling.moves.refresh import _exchange
from chibhs.sampling.problem import Problem
from chibhs.variates.inverse_gamma import InverseGammaLaw
from tests.support import model_of, simulate

seeds = st.integers(0, 10**6)
positive = st.floats(0.05, 20)
PROBLEM = Problem(model_of("y ~ .", simulate(12, [1, 0, -1]), "horseshoe(scale=0.7)"))


def random_state(seed):
    rng = np.random.default_rng(seed)
    shapes = {"global_variance": 1, "local_variance": (1, 3), "noise_variance": 1}
    scales = {name: rng.lognormal(size=shape) for name, shape in shapes.items()}
    return PROBLEM.blank_state(1).replace(coefficients=rng.normal(size=(1, 4)), **scales)


def log_joint(state, xi=1.0, nu=1.0):
    """The paper's hierarchy, with its auxiliary variables xi and nu."""
    (coefficients,), (sigma2,) = state.coefficients, state.noise_variance
    (tau2,), (lambda2,) = state.global_variance, state.local_variance
    beta, alpha = coefficients[:-1], coefficients[-1] + PROBLEM.origin[-1]
    total = stats.norm.logpdf(PROBLEM.observed.y, PROBLEM.model.design.matrix @ beta + alpha, np.sqrt(sigma2)).sum()
    total += stats.norm.logpdf(beta, 0, np.sqrt(lambda2 * tau2 * sigma2)).sum() - np.log(sigma2)
    return (
        total + stats.invgamma.logpdf(tau2, 0.5, scale=1 / xi) + stats.invgamma.logpdf(lambda2, 0.5, scale=1 / nu).sum()
    )


def step_at(state):
    return Step(Target(PROBLEM, PROBLEM.unweighted_squares, None), state)


def noise_law(step, extra_moves):
    """Given the coefficients, or with the extra moves free of them."""
    return ExactUpdate(PROBLEM, NO_PINS, [], extra_moves).noise_conditional(step, (0.0, 0.0))


@given(seeds, positive)
def test_the_global_scale(seed, other):
    state = random_state(seed)
    xi = 1 / half_cauchy.draw_inverse_auxiliary(np.random.default_rng(seed), state.global_variance, 0.49)[0]
    law = PROBLEM.terms.scale.conditional(np.random.default_rng(seed), state)
    change = log_joint(state.replace(global_variance=np.array([other])), xi) - log_joint(state, xi)
    assert law.log_density(other) - law.log_density(state.global_variance) == pytest.approx(change, abs=1e-8)


@given(seeds, positive)
def test_the_local_scales(seed, factor):
    state = random_state(seed)
    before, after = state.local_variance, factor * state.local_variance
    nu = 1 / half_cauchy.draw_inverse_auxiliary(np.random.default_rng(seed), before, 1.0)[0]
    energy = PROBLEM.terms.energy(state) / state.global_variance
    law = half_cauchy.conditional(np.random.default_rng(seed), before, 1.0, PROBLEM.widths, energy)
    change = log_joint(state.replace(local_variance=after), nu=nu) - log_joint(state, nu=nu)
    assert np.sum(law.log_density(after) - law.log_density(before)) == pytest.approx(change, abs=1e-8)


@given(seeds, positive)
def test_the_noise(seed, other):
    state = random_state(seed)
    law = noise_law(step_at(state), extra_moves=False)
    change = log_joint(state.replace(noise_variance=np.array([other]))) - log_joint(state)
    assert law.log_density(other) - law.log_density(state.noise_variance) == pytest.approx(change, abs=1e-8)


def log_density(marginal, values, sd):
    jacobian = np.log(np.diagonal(marginal.lower, axis1=1, axis2=2))
    return (stats.norm.logpdf(marginal.residuals(values), scale=sd[:, None]) + jacobian).sum(axis=1)


@given(seeds, positive)
def test_the_noise_and_the_coefficients_together(seed, other):
    """p(sigma^2 | scales) p(coefficients | sigma^2, scales) is the joint, up to a constant."""
    first = random_state(seed)
    second = first.replace(coefficients=random_state(seed + 1).coefficients, noise_variance=np.array([other]))
    step = step_at(first)
    noise, coefficients = noise_law(step, extra_moves=True), step.conditional.marginal(4)
    before, after = (
        noise.log_density(s.noise_variance) + log_density(coefficients, s.coefficients, s.noise_sd)
        for s in (first, second)
    )
    assert after - before == pytest.approx(log_joint(second) - log_joint(first), abs=1e-7)


class UnitVectors(np.random.Generator):
    """Gives chain c the c-th unit vector as its noise, so that the draws spell out a root of the covariance."""

    def __init__(self):
        super().__init__(np.random.PCG64(0))
        self.used = 0

    def standard_normal(self, shape):
        self.used += shape[1]
        return np.eye(*shape, k=shape[1] - self.used)


@given(seeds, st.integers(2, 7), st.integers(2, 12), st.booleans(), st.sampled_from(["cholesky", "wide"]))
def test_both_gaussian_draws_match_a_dense_reference(seed, rows, width, weighted, form):
    rng, chains = np.random.default_rng(seed), rows + width
    X, y, precision = rng.normal(size=(rows, width)), rng.normal(size=rows), rng.lognormal(0, 2, width)
    weights, precision[-1] = rng.lognormal(size=rows) if weighted else np.ones(rows), 0.0
    quadratic = Quadratic(Columns(X), np.tile(y, (chains, 1)), np.tile(weights, (chains, 1)) if weighted else None)
    precisions, sd = np.tile(precision, (chains, 1)), np.full(chains, 1.5)
    law = (
        WideConditional.build(quadratic, precisions)
        if form == "wide"
        else CholeskyConditional.build(quadratic, precisions)
    )

    matrix = X.T * weights @ X + np.diag(precision)
    covariance, mean = np.linalg.inv(matrix), np.linalg.solve(matrix, X.T @ (weights * y))
    root = law.draw(UnitVectors(), sd, np.zeros(0)) - mean
    close = {"rtol": 1e-6, "atol": 1e-8}
    np.testing.assert_allclose(law.draw(None, sd, np.zeros(0))[0], mean, **close)
    np.testing.assert_allclose(root.T @ root, 1.5**2 * covariance, **close)
    np.testing.assert_allclose(law.variances()[0], np.diag(covariance), **close)
    np.testing.assert_allclose(law.half_log_determinant, np.linalg.slogdet(matrix)[1] / 2, **close)
    np.testing.assert_allclose(law.squares, weights @ (y - X @ mean) ** 2 + precision @ mean**2, **close)
    last = stats.norm.logpdf(0.3, mean[-1], 1.5 * np.sqrt(covariance[-1, -1]))
    np.testing.assert_allclose(log_density(law.marginal(1), np.array([0.3]), sd), last, **close)


def assert_same_law(found, expected):
    for read in (
        lambda law: law.half_log_determinant,
        lambda law: law.squares,
        lambda law: law.draw(None, np.ones(2), np.zeros(0)),
    ):
        np.testing.assert_allclose(read(found), read(expected), rtol=1e-6, atol=1e-8)


def random_regression(seed, rows, weighted):
    """Two chains and nine columns, the last with a flat prior."""
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(size=(2, rows)) if weighted else None
    precision = rng.lognormal(0, 2, (2, 9)) * (np.arange(9) < 8)
    return Quadratic(Columns(rng.normal(size=(rows, 9))), rng.normal(size=(2, rows)), weights), precision


@given(seeds, st.integers(2, 7), st.booleans(), positive)
def test_a_rescaled_conditional_equals_a_new_one(seed, rows, weighted, factor):
    quadratic, precision = random_regression(seed, rows, weighted)
    law = condition(quadratic, precision)
    law.adopt(law.rescaled(np.array([factor, 3.0])), np.array([True, False]))
    precision[0] /= factor
    assert_same_law(law.rescaled(np.full(2, 2.0)), condition(quadratic, precision / 2))


@given(seeds, st.integers(2, 12), st.booleans())
def test_isolated_columns_match_a_dense_reference(seed, rows, weighted):
    quadratic, precision = random_regression(seed, rows, weighted)
    columns = np.array([1, 6])
    isolated = isolate(quadratic, precision, columns)
    for chain, found in enumerate(isolated.rows):
        root = quadratic.roots(np.array([chain]))[0]
        X, y = root[:, :-1], root[:, -1]
        others = np.delete(np.arange(9), columns)
        kept = np.column_stack([X[:, columns], y])
        across, matrix = X[:, others].T @ kept, X[:, others].T @ X[:, others] + np.diag(precision[chain, others])
        expected = kept.T @ kept - across.T @ np.linalg.solve(matrix, across)
        np.testing.assert_allclose(found @ found.T, expected, rtol=1e-6, atol=1e-8)
    precision[:, columns] *= 7
    assert_same_law(isolated.rejoin(precision), condition(quadratic, precision))


@given(seeds, st.integers(2, 12), st.booleans())
def test_each_exchange_of_a_refresh_is_judged_as_by_a_new_conditional(seed, rows, weighted):
    quadratic, precision = random_regression(seed, rows, weighted)
    rng, chains = np.random.default_rng(seed), np.arange(2)[:, None]
    columns, offered = np.array([[4, 0, 6, 2, 7], [1, 7, 3, 4, 0]]), np.exp(rng.normal(size=(2, 5)))
    law = condition(quadratic, precision)
    whitened = unexplained_rows(quadratic, law, precision, columns)
    rises = 1 / offered - 1 / precision[chains, columns]
    accepted = _exchange(np.random.default_rng(seed), whitened @ whitened.mT, rises, lambda x, _: -x / 2, 8)

    def log_density(precision):
        found = condition(quadratic, precision)
        return np.log(precision[:, :-1]).sum(axis=1) / 2 - found.half_log_determinant - found.squares / 2

    for turn, threshold in enumerate(-np.random.default_rng(seed).standard_exponential((5, 2))):
        moved = precision.copy()
        moved[chains[:, 0], columns[:, turn]] = offered[:, turn]
        np.testing.assert_array_equal(accepted[:, turn], log_density(moved) - log_density(precision) > threshold)
        precision = np.where(accepted[:, turn, None], moved, precision)
    if (changed := law.changed_in(columns, precision)) is not None:
        assert_same_law(changed, condition(quadratic, precision))


def test_the_form_follows_the_shape():
    def form(rows, width):
        return type(condition(Quadratic(Columns(np.ones((rows, width))), np.ones((1, rows))), np.ones((1, width))))

    assert (form(5, 6), form(5, 7)) == (CholeskyConditional, WideConditional)


def test_a_singular_product_is_factorised_without_jitter():
    X = np.array([[1.0, 1.0, 1.0], [2.0, 2.0, 1.0], [4.0, 4.0, 1.0]])
    law = condition(Quadratic(Columns(X), np.array([[1.0, 0.0, 2.0]])), np.array([[1e-20, 1e-20, 0.0]]))
    # In the sum and the difference of the repeated columns, the determinant is that of one copy times 2e-20.
    assert law.half_log_determinant == pytest.approx(0.5 * np.log(2e-20 * np.linalg.det(X[:, 1:].T @ X[:, 1:])))


def over_log_variance(integrand):
    return integrate.quad(lambda u: integrand(np.exp(u)) * np.exp(u), -40, 40, points=[-5, 0, 5], limit=200)[0]


def inverse_gamma(value, scale):
    return float(np.exp(InverseGammaLaw(0.5, np.asarray(scale)).log_density(value)))


@given(positive, positive)
def test_the_half_cauchy_decomposition(x, scale):
    density = 2 * x * over_log_variance(lambda a: inverse_gamma(x**2, 1 / a) * inverse_gamma(a, 1 / scale**2))
    assert density == pytest.approx(stats.halfcauchy.pdf(x, scale=scale), rel=1e-6)
    assert np.exp(half_cauchy.log_density(np.log(np.array(x / scale)))) / x == pytest.approx(density, rel=1e-6)


@given(st.floats(-10, 10), positive, positive)
def test_beta_given_nu_is_cauchy(beta, nu, tau_sigma):
    def integrand(variance):
        spread = variance * tau_sigma**2
        return np.exp(-(beta**2) / (2 * spread)) / np.sqrt(2 * np.pi * spread) * inverse_gamma(variance, 1 / nu)

    expected = stats.cauchy.pdf(beta, scale=tau_sigma * np.sqrt(2 / nu))
    assert over_log_variance(integrand) == pytest.approx(expected, rel=1e-6)


def test_the_wide_form_keeps_the_variance_of_a_slope_with_a_very_weak_prior():
    rng = np.random.default_rng(0)
    matrix, precision = rng.normal(size=(6, 11)), rng.lognormal(size=(2, 11))
    precision[:, 0], precision[1, 1], precision[:, 2] = 1e-20, 1e-14, 0.0
    law = WideConditional.build(Quadratic(Columns(matrix), rng.normal(size=(1, 6))), precision)
    dense = np.linalg.inv(matrix.T @ matrix + precision[:, None] * np.eye(11))
    assert law.variances() == pytest.approx(dense.diagonal(0, 1, 2), rel=1e-8)
