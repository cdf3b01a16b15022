import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm, rankdata

from chibhs.errors import NumericalError
from chibhs.numerics.diagnostics import effective_sample_size, rank_normalize, split_rhat

ALL = [effective_sample_size, split_rhat, rank_normalize]


def autoregression(correlation, shape, seed=1):
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise[1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise, axis=0)


@pytest.mark.parametrize("chains", [1, 8])
@pytest.mark.parametrize("correlation", [-0.3, 0, 0.5, 0.9])
def test_effective_sample_size_of_an_autoregression(correlation, chains):
    total, repeats = 24_000, 12
    sizes = effective_sample_size(autoregression(correlation, (total // chains, chains, repeats)))
    exact = total * (1 - correlation) / (1 + correlation)
    assert abs(sizes.mean() - exact) < 4 * sizes.std(ddof=1) / np.sqrt(repeats)
    assert sizes.std() < 0.15 * exact


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_split_rhat_of_an_autoregression(correlation):
    half, lags = 20, np.arange(20)
    between = (correlation ** np.abs(lags[:, None] - lags)).mean()
    within = (1 - between) * half / (half - 1)
    squares = split_rhat(autoregression(correlation, (2 * half, 1000, 12))) ** 2
    assert abs(squares.mean() - 1 / within) < 4 * squares.std(ddof=1) / np.sqrt(squares.size)


def test_chains_that_disagree_or_drift_are_caught():
    x = autoregression(0, (1000, 4))
    apart = x + np.array([0, 0, 0, 5])
    assert effective_sample_size(apart) < 8
    assert split_rhat(apart) > 2
    assert split_rhat(x[:, :1] + np.linspace(0, 4, 1000)[:, None]) > 1.3
    assert split_rhat(np.tile([0.1, 0.7], (50, 1))) == np.inf


@pytest.mark.parametrize("draws", [1, 3, 51])
def test_a_constant_series(draws):
    x = np.full((draws, 3), 0.1)
    assert effective_sample_size(x) == 3 * draws
    assert split_rhat(x) == 1
    assert not rank_normalize(x).any()


def test_very_short_chains_claim_nothing():
    x = autoregression(0, (3, 5))
    assert effective_sample_size(x) == 5
    assert split_rhat(x) == np.inf


def test_rank_normalize_matches_scipy_with_ties():
    x = np.random.default_rng(2).poisson(6, (31, 3, 4))
    ranks = rankdata(x.reshape(93, 4), axis=0).reshape(x.shape)
    assert rank_normalize(x) == pytest.approx(norm.ppf((ranks - 3 / 8) / (93 + 1 / 4)))


@pytest.mark.parametrize("function", ALL)
def test_trailing_axes_are_treated_alone_and_in_blocks(function):
    # A block holds about half a million values, so these series make three whole blocks and part of a fourth.
    x = autoregression(0.5, (60_001, 2, 3, 5))
    together = function(x)
    for row, column in np.ndindex(3, 5):
        np.testing.assert_allclose(together[..., row, column], function(x[:, :, row, column]))
    assert function(x[..., :0]).shape[-2:] == (3, 0)


@pytest.mark.parametrize("function", ALL)
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_do_not_matter(function, unit):
    x = autoregression(0.5, (100, 2))
    assert function(unit * (x + 7)) == pytest.approx(function(x))


@pytest.mark.parametrize("function", ALL)
def test_draws_that_are_missing_or_not_finite_are_refused(function):
    for x in (np.array([[1.0], [np.nan]]), np.empty((0, 2))):
        with pytest.raises(NumericalError):
            function(x)
