import numpy as np
import pytest
from scipy.special import erfcx, ndtr

from chibhs.errors import NumericalError
from chibhs.variates.truncated_normal import positive_normal
from tests.variates.agreement import assert_uniform


def survival(x, mean):
    if mean > 0:
        return ndtr(mean - x) / ndtr(mean)
    return np.exp(x * (mean - x / 2)) * erfcx((x - mean) / np.sqrt(2)) / erfcx(-mean / np.sqrt(2))


def test_each_mean_gets_its_own_law_far_into_the_tails():
    means = [50, 3, 0.5, 0, -1, -7.9, -8.1, -40, -1e3, -1e6, -1e200]
    draws = positive_normal(np.random.default_rng(1), np.tile(means, (50_000, 1)))
    assert (draws > 0).all()
    for column, mean in zip(draws.T, means, strict=True):
        assert_uniform(survival(column, mean))


def test_scalars_and_empty_arrays():
    rng = np.random.default_rng(2)
    assert positive_normal(rng, -30).shape == ()
    assert positive_normal(rng, np.empty((2, 0))).shape == (2, 0)


@pytest.mark.parametrize("mean", [np.nan, np.inf, -np.inf])
def test_a_mean_that_is_not_finite_is_refused(mean):
    with pytest.raises(NumericalError, match="not finite"):
        positive_normal(np.random.default_rng(3), [0, mean])
