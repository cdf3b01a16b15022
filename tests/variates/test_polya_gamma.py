import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import log_ndtr

from chibhs.errors import NumericalError
from chibhs.variates import polya_gamma as module
from chibhs.variates.polya_gamma import polya_gamma, polya_gamma_mean
from tests.variates.agreement import assert_mean, assert_uniform

SHAPES = [1e-3, 0.1, 0.99, 1, 1.01, 2, 2.7, 20, 60, 1e6]
TILTS = [0, 1e-9, 1.5, -5, 5.5, 19, 21, 200, 1e3]


def series_weights(tilt):
    return 2 / ((np.pi * np.arange(1, 40_000, 2)) ** 2 + tilt**2)


def cumulant(order, shape, tilt):
    if order == 1:
        return shape * (np.tanh(tilt / 2) / (2 * tilt) if tilt else 0.25)
    return shape * {2: 1, 3: 2, 4: 6}[order] * (series_weights(tilt) ** order).sum()


def log_laplace(t, shape, tilt):
    old, new = abs(tilt) / 2, np.sqrt(tilt**2 / 4 + t / 2)
    return shape * (np.logaddexp(old, -old) - np.logaddexp(new, -new))


def distribution_at_shape_one(x, tilt):
    """Expanding 1 / cosh in the Laplace transform gives an alternating sum of inverse Gaussian laws."""
    z, root, total = abs(tilt), np.sqrt(x), 0.0
    for k in range(20):
        level = k + 0.5
        below = log_ndtr(z * root - level / root) - k * z
        above = log_ndtr(-z * root - level / root) + (k + 1) * z
        total += (-1) ** k * (np.exp(below) + np.exp(above))
    return (1 + np.exp(-z)) * total


def assert_polya_gamma(draws, shape, tilt):
    mean, variance, fourth = (cumulant(order, shape, tilt) for order in (1, 2, 4))
    assert_mean(draws, mean, variance)
    assert_mean((draws - mean) ** 2, variance, fourth + 2 * variance**2)

    def log_second_moment(t):
        return log_laplace(2 * t, shape, tilt) - 2 * log_laplace(t, shape, tilt)

    # At these points exp(-t w) has a known, moderate spread, from the bulk out to the left tail.
    for spread in (0.05, 0.5, 2.0):
        t = np.exp(brentq(lambda u, spread=spread: log_second_moment(np.exp(u)) - spread, -10, 30))
        assert_mean(np.exp(-t * draws - log_laplace(t, shape, tilt)), 1, np.expm1(spread))


@pytest.mark.parametrize("tilt", TILTS)
@pytest.mark.parametrize("shape", SHAPES)
def test_moments_and_laplace_transform(shape, tilt):
    size = 300_000 if shape < 0.01 else 50_000
    draws = polya_gamma(np.random.default_rng(1), shape, np.full(size, tilt))
    assert (draws > 0).all()
    assert_polya_gamma(draws, shape, tilt)
    assert polya_gamma_mean(shape, tilt) == pytest.approx(cumulant(1, shape, tilt), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("tilt", [0, 0.7, -2.5, 8, 40, 99, 400])
@pytest.mark.parametrize("package", [True, False], ids=["polyagamma", "alone"])
def test_shape_one_is_exact_with_and_without_the_package(package, tilt, monkeypatch):
    if package:
        pytest.importorskip("polyagamma")
        assert module.random_polyagamma is not None
    else:
        monkeypatch.setattr(module, "random_polyagamma", None)
    draws = polya_gamma(np.random.default_rng(8), 1, np.full(200_000, tilt))
    assert_polya_gamma(draws, 1, tilt)
    assert_uniform(distribution_at_shape_one(draws, tilt))


@pytest.mark.slow
def test_a_logistic_evidence_is_right_where_the_package_cannot_be_imported():
    script = """
import sys
sys.modules["polyagamma"] = None
import numpy as np, chibhs
from tests.oracles.glm import glm_log_evidence
x = np.linspace(-1, 1, 40)[:, None]
y = 1.0 * (np.random.default_rng(9).logistic(size=40) < 2 * x[:, 0])
found = chibhs.evidence(x, y, likelihood="logistic", method="chib", seed=1)
known = glm_log_evidence(x / np.linalg.norm(x), y, "logistic")
assert found.reliable and abs(found.log_evidence - known) < 4.5 * found.se, (found, known)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


def test_a_gamma_with_the_right_mean_and_variance_fails_the_checks():
    draws = np.random.default_rng(1).gamma(1.5, 1 / 6, 50_000)
    with pytest.raises(AssertionError):
        assert_polya_gamma(draws, 1, 0)
    with pytest.raises(AssertionError):
        assert_uniform(distribution_at_shape_one(draws, 0))


@pytest.mark.parametrize("shapes", [[1, 1, 1, 1, 1], [1, 0.3, 7.5, 1e4, 2], [2, 3.5, 1, 80, 9]])
def test_each_element_gets_its_own_law(shapes):
    tilts = np.array([0.5, 300, -9, 40, 2])
    draws = polya_gamma(np.random.default_rng(2), shapes, np.tile(tilts, (30_000, 1)))
    for column, shape, tilt in zip(draws.T, shapes, tilts, strict=True):
        assert_polya_gamma(column, shape, tilt)


@pytest.mark.parametrize(
    ("terms", "low", "high"),
    [
        (module._SHORT_SERIES_TERMS, 0, module._SHORT_SERIES_MAX_TILT),
        (module._LONG_SERIES_TERMS, module._SHORT_SERIES_MAX_TILT, module._SERIES_MAX_TILT),
    ],
)
def test_the_series_is_as_close_as_stated(terms, low, high):
    tilts = np.linspace(low, high, 11)
    weights, mean, variance = module._split_series(tilts, terms)
    exact = [[cumulant(order, 1, tilt) for tilt in tilts] for order in (1, 2, 3)]
    assert weights.sum(axis=0) + mean == pytest.approx(exact[0], rel=1e-7)
    assert (weights**2).sum(axis=0) + variance == pytest.approx(exact[1], rel=1e-7)
    assert 2 * (weights**3).sum(axis=0) + 3 * variance**2 / mean == pytest.approx(exact[2], rel=4e-4)


def test_the_jump_weight_matches_the_levy_density_and_stays_within_its_bounds():
    x = np.geomspace(1e-4, 20, 500)
    levy = np.exp(-np.outer(x, 1 / series_weights(0)[:500])).sum(axis=1) / x
    weight = module._jump_weight(x)
    assert (1 + x * weight) * np.exp(-(np.pi**2) * x / 2) / np.sqrt(8 * np.pi * x**3) == pytest.approx(
        levy, rel=1e-12, abs=0
    )
    assert 0 < weight.min() < weight.max() < module._JUMP_BOUND
    assert module._jump_weight(np.linspace(0, module._SQUEEZE_MAX_JUMP, 500)).min() > module._SQUEEZE


@pytest.mark.parametrize("shape", [1e-30, 0.5, 1, 3.5, 1e15])
def test_extreme_tilts_give_finite_draws(shape):
    draws = polya_gamma(np.random.default_rng(3), shape, [0, 5e-324, 1e10, -1e200, 1.7e308])
    assert np.isfinite(draws).all()
    assert (draws >= 0).all()


@pytest.mark.parametrize("shape", [0.5, 1, 2.5])
def test_broadcasting_and_seeding(shape):
    rng = np.random.default_rng(4)
    assert polya_gamma(rng, shape, 1).shape == ()
    assert polya_gamma(rng, shape, np.empty((3, 0))).shape == (3, 0)
    assert np.unique(polya_gamma(rng, np.full((3, 1), shape), np.zeros(4))).size == 12
    tilt = np.arange(24.0).reshape(4, 6).T[::2]
    first, second = (polya_gamma(np.random.default_rng(5), shape, z) for z in (tilt, tilt.copy()))
    assert np.array_equal(first, second)


def test_shape_zero_is_a_point_mass_at_zero():
    assert not polya_gamma(np.random.default_rng(6), 0, [0, 3, 500]).any()


@pytest.mark.parametrize(("shape", "tilt"), [(1, np.nan), (1, np.inf), (np.inf, 0), (np.nan, 0), (-1, 0)])
def test_bad_parameters_are_refused(shape, tilt):
    with pytest.raises(NumericalError, match="Polya-gamma"):
        polya_gamma(np.random.default_rng(7), [1, shape], [0, tilt])
