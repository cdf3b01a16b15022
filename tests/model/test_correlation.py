"""The prior of a correlation matrix, against its definition as a scaled Wishart matrix."""

import numpy as np
import pytest
from scipy import stats

from chibhs import LKJ, ModelError
from chibhs.model.correlation import Correlation
from tests.support import wishart_correlations

SHAPES = [(1, 1), (1, 2), (2, 1), (1, 1, 1), (1, 3), (2, 2), (1, 2, 1, 2)]


def law(widths, eta):
    return Correlation("R", np.array(widths), LKJ(eta))


@pytest.mark.parametrize("widths", SHAPES, ids=str)
def test_the_free_numbers_give_back_their_matrix(widths):
    matrices, free = wishart_correlations(np.random.default_rng(0), widths, 3.0, 20)
    assert law(widths, 3.0).matrix(free) == pytest.approx(matrices, abs=1e-8)


@pytest.mark.parametrize("eta", [0.7, 2.0, 40.0])
@pytest.mark.parametrize("widths", SHAPES, ids=str)
def test_the_density_is_that_of_the_scaled_wishart_draws(widths, eta):
    """Under the right density p, with its constant, q / p has the mean 1 for any density q with lighter tails."""
    _, free = wishart_correlations(np.random.default_rng(1), widths, eta, 20_000)
    lighter = stats.multivariate_normal(cov=0.6 * np.cov(free.T))
    ratios = np.exp(lighter.logpdf(free) - law(widths, eta).log_prior_of_free(free))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.15


@pytest.mark.parametrize("eta", [0.05, 1.0, 2.0, 1e3])
def test_two_columns_have_the_beta_law(eta):
    free = np.linspace(-3, 3, 13)[:, None]
    unit = 1 / np.sqrt(max(eta / 2, 1))
    r = np.tanh(unit * free[:, 0])
    expected = stats.beta(eta, eta, -1, 2).logpdf(r) + np.log(unit * (1 - r**2))
    assert law((1, 1), eta).log_prior_of_free(free) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("eta", [1e7, 1e12, 1e50])
def test_a_huge_eta_leaves_standard_normal_numbers(eta):
    free = np.random.default_rng(2).normal(size=(5, 8))
    expected = stats.norm(scale=0.5).logpdf(free).sum(axis=1)
    assert law((1, 2, 2), eta).log_prior_of_free(free) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("widths", SHAPES, ids=str)
def test_the_gradient_is_that_of_the_prior_and_the_root(widths):
    rng, correlation = np.random.default_rng(3), law(widths, 3.0)
    free, slopes = rng.normal(size=(1, correlation.size)), rng.normal(size=(1, sum(widths), sum(widths)))

    def function(values):
        return correlation.log_prior_of_free(values) + (correlation.root(values) * slopes).sum(axis=(1, 2))

    steps = 1e-5 * np.eye(correlation.size)
    expected = (function(free + steps) - function(free - steps)) / 2e-5
    assert correlation.gradient(free, correlation.root(free), slopes)[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("size", [20.0, 400.0, 1e6])
def test_far_in_the_tails_all_is_finite(size):
    correlation = law((1, 2, 1), 0.05)
    free = size * np.random.default_rng(4).normal(size=(50, correlation.size))
    assert np.isfinite(correlation.log_prior_of_free(free)).all()
    assert np.isfinite(correlation.inverse_root(free)).all()


@pytest.mark.parametrize("eta", [0, -1, 0.001])
def test_eta_must_be_positive(eta):
    with pytest.raises(ModelError, match=r"eta in lkj must be positive.*lkj\(eta=1\).*\|\|"):
        LKJ(eta)
