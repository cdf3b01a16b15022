import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import log_ndtr, ndtr

from chibhs.errors import NumericalError
from chibhs.variates import inverse_gaussian as module
from chibhs.variates.inverse_gaussian import generalized_inverse_gaussian, inverse_gaussian
from tests.variates.agreement import assert_uniform


def generalized_cdf(x, index, a, b):
    low, high = np.log(x.min()), np.log(x.max())
    grid = np.linspace(2 * low - high, 2 * high - low, 20_000)
    log_density = index * grid - (np.sqrt(a) * np.exp(grid / 2) - np.sqrt(b) * np.exp(-grid / 2)) ** 2 / 2
    mass = cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    return np.interp(np.log(x), grid, mass / mass[-1])


@pytest.mark.parametrize("shape", [1e-6, 2, 1e4])
@pytest.mark.parametrize("mean", [1e-6, 1, 1e3, 1e17, 1e150])
def test_inverse_gaussian_distribution(mean, shape):
    x = inverse_gaussian(np.random.default_rng(1), np.full(30_000, mean), shape)
    root = np.sqrt(shape / x)
    assert_uniform(ndtr(root * (x / mean - 1)) + np.exp(2 * shape / mean + log_ndtr(-root * (x / mean + 1))))


@pytest.mark.parametrize("b", [1e-30, 1e-6, 0.3, 50, 1e12])
@pytest.mark.parametrize("widths", [[1, 3], [1, 2, 3, 4, 11, 500, -6]])
def test_generalized_distribution_for_each_width_of_term(widths, b):
    indices = 1 - np.array(widths) / 2
    draws = generalized_inverse_gaussian(np.random.default_rng(2), indices, 2, np.full((20_000, 1), b))
    for column, index in zip(draws.T, indices, strict=True):
        assert_uniform(generalized_cdf(column, index, 2, b))


def test_short_arrays_which_take_several_tries_at_once():
    rng = np.random.default_rng(3)
    draws = np.concatenate([generalized_inverse_gaussian(rng, -1, 0.7, np.ones(50)) for _ in range(400)])
    assert_uniform(generalized_cdf(draws, -1, 0.7, 1))


@pytest.mark.parametrize("b", [1e-300, 1e300])
def test_extreme_parameters_give_positive_finite_draws(b):
    indices = np.tile([0.5, 0, -0.5, -249], 500)
    draws = generalized_inverse_gaussian(np.random.default_rng(4), indices, 2, b)
    assert (np.isfinite(draws) & (draws > 0)).all()


def test_the_rejection_loop_is_bounded(monkeypatch):
    monkeypatch.setattr(module, "MAX_ROUNDS", 1)
    with pytest.raises(NumericalError, match="accepted"):
        generalized_inverse_gaussian(np.random.default_rng(5), -1, 2, np.ones(5000))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 0, -1])
def test_bad_parameters_are_refused(bad):
    rng = np.random.default_rng(6)
    for first, second in [(bad, 1), (1, bad)]:
        with pytest.raises(NumericalError):
            inverse_gaussian(rng, first, second)
        with pytest.raises(NumericalError):
            generalized_inverse_gaussian(rng, 0, first, second)
