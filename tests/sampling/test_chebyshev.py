"""The mean over draws from their moments, against the plain mean."""

import numpy as np
import pytest
from scipy.special import expit, ndtr

from chibhs.numerics.chebyshev import TOLERANCE, mean_over_draws

SHAPES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "skewed": lambda rng, size: rng.exponential(size=size),
    "heavy": lambda rng, size: rng.standard_t(2, size=size).clip(-40, 40),
    "spike": lambda rng, size: rng.normal(size=size) * (rng.random(size) < 0.02),
    "two modes": lambda rng, size: rng.normal(size=size) / 20 + (rng.random(size) < 0.3),
}


def draws_of(shape, count=1000):
    """Rows at every pair of a centre, from one tail to the other, and a spread, from none to very wide."""
    centres, spreads = np.meshgrid([-35, -8, -2, 0, 0.7, 3, 9, 40], [0, 1e-30, 1e-9, 1e-3, 0.1, 0.3, 0.6, 1, 2, 5])
    return centres.reshape(-1, 1) + spreads.reshape(-1, 1) * SHAPES[shape](np.random.default_rng(1), (80, count))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("function", [expit, ndtr, np.exp])
@pytest.mark.parametrize("factors", [None, np.random.default_rng(2).lognormal(0, 0.3, 1000)])
def test_the_error_is_within_its_share_of_the_monte_carlo_error(function, shape, factors):
    draws = draws_of(shape)
    values = function(draws) * (1 if factors is None else factors)
    plain = values.mean(axis=1)
    size = np.maximum(plain, 1e-300)  # Far in a tail the squares would underflow.
    se = size * (values / size[:, None]).std(axis=1) / np.sqrt(1000)
    # The draws' own rounding is multiplied by the function's condition number, which is 1,225 for ndtr at -35.
    rounding = 1e-13 * plain + np.abs(function(draws * (1 + 1e-14)) - function(draws)).mean(axis=1)
    assert (np.abs(mean_over_draws(function, draws, factors) - plain) <= 2 * TOLERANCE * se + rounding).all()


def test_a_row_does_not_depend_on_the_others():
    draws = draws_of("skewed")
    alone = [mean_over_draws(expit, row[None])[0] for row in draws]
    np.testing.assert_allclose(mean_over_draws(expit, draws), alone, rtol=1e-13)


def test_a_narrow_row_needs_few_values_and_a_kink_needs_all():
    sizes, draws = [], np.random.default_rng(1).normal(0, 0.3, (1, 4000))
    mean_over_draws(lambda eta: sizes.append(eta.size) or expit(eta), draws)
    assert sum(sizes) < 40
    assert mean_over_draws(lambda eta: np.maximum(eta, 0), draws) == pytest.approx(draws.clip(0).mean(), rel=1e-13)


def test_values_out_of_range_are_not_hidden():
    found = mean_over_draws(expit, np.array([[0, 1e200, -1e200, 0], [0, np.nan, 1, 2]]))
    np.testing.assert_array_equal(found, [0.5, np.nan])
