"""Polya-gamma variates (Polson, Scott and Windle, 2013), at a cost that does not grow with the shape.

PG(b, z), with shape b and tilt z, is the sum over k >= 1 of Gamma(b, 1) / d_k, with d_k = 2 pi^2 (k - 1/2)^2 + z^2 / 2.
Its Laplace transform is E exp(-t w) = (cosh(z / 2) / cosh(sqrt(z^2 / 4 + t / 2)))^b.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from chibhs.arrays import Floats
from chibhs.errors import NumericalError
from chibhs.variates.checks import finite
from chibhs.variates.inverse_gaussian import unit_inverse_gaussian

try:
    from polyagamma import random_polyagamma
except ImportError:  # It is installed only where it has a wheel, and only makes shape 1 quicker.
    random_polyagamma = None

_Sampler = Callable[[np.random.Generator, Floats, Floats], Floats]

# The truncated series is less accurate at smaller shapes, where the exact sampler is also cheap.
_SERIES_MIN_SHAPE = 1.0
# Up to this tilt the weights 1 / d_k fall quickly,
_SHORT_SERIES_MAX_TILT = 5.0
# so this many terms give the accuracy that `polya_gamma` states.
_SHORT_SERIES_TERMS = 2
# A larger tilt levels the first weights, and needs more terms.
_LONG_SERIES_TERMS = 8
# Past this tilt exp(-tilt) is about 2e-9 or less, and the law is all but inverse Gaussian.
_SERIES_MAX_TILT = 20.0
# The variance's closed form cancels below this, where the moments are within 1e-8 of those at zero.
_SERIES_MIN_TILT = 1e-4
# The `polyagamma` package is right up to a tilt of 170, so this leaves a margin.
_DEVROYE_MAX_TILT = 100.0
# An upper bound on `_jump_weight`, whose maximum is 6.32.
_JUMP_BOUND = 6.4
# A lower bound on it, which accepts three in four without computing it,
_SQUEEZE = 4.9
# and which holds for jumps up to this length.
_SQUEEZE_MAX_JUMP = 0.5


def polya_gamma_mean(shape: ArrayLike, tilt: ArrayLike) -> Floats:
    """Return E PG(b, z) = b tanh(z / 2) / (2 z), which is b / 4 at z = 0."""
    shape, tilt = _checked(shape, tilt)
    tilt = np.maximum(tilt, 1e-8)
    return shape * (0.5 * np.tanh(tilt / 2) / tilt)


def polya_gamma(rng: np.random.Generator, shape: ArrayLike, tilt: ArrayLike) -> Floats:
    """Draw PG(shape, tilt), for shape >= 0 (shape 0 gives 0) and any finite tilt. The arguments broadcast.

    Draws are exact for shapes below 1, and when every shape is 1. Otherwise they are the first terms of
    the gamma series plus an inverse Gaussian for the rest. That keeps the mean and variance (to a relative
    1e-7) and the third cumulant to a relative 4e-4; the distribution function is then within 4e-4 at
    shape 1, 1e-4 at shape 2 and 2e-5 at shape 10.
    """
    shape, tilt = _checked(shape, tilt)
    largest_tilt = tilt.max(initial=0.0)
    all_ones = bool((shape == 1).all())
    any_small = bool((shape < _SERIES_MIN_SHAPE).any())
    if shape.shape != tilt.shape:
        size = np.broadcast(shape, tilt).shape
        shape, tilt = np.full(size, shape), np.full(size, tilt)
    size, shape, tilt = shape.shape, shape.ravel(), tilt.ravel()
    if not shape.size:
        return np.empty(size)
    if all_ones:
        if random_polyagamma is None:
            return _by_jumps(rng, shape, tilt).reshape(size)
        if largest_tilt <= _DEVROYE_MAX_TILT:
            return _by_devroye(rng, shape, tilt).reshape(size)
        return _by_route(rng, shape, tilt, tilt > _DEVROYE_MAX_TILT, (_by_devroye, _by_jumps)).reshape(size)
    if largest_tilt <= _SHORT_SERIES_MAX_TILT and not any_small:
        return _by_series(rng, shape, tilt, _SHORT_SERIES_TERMS).reshape(size)
    route = (tilt > _SHORT_SERIES_MAX_TILT).astype(np.int8) + (tilt > _SERIES_MAX_TILT)
    route[shape < _SERIES_MIN_SHAPE] = 3
    samplers = (
        partial(_by_series, terms=_SHORT_SERIES_TERMS),
        partial(_by_series, terms=_LONG_SERIES_TERMS),
        _by_inverse_gaussian,
        _by_jumps,
    )
    return _by_route(rng, shape, tilt, route, samplers).reshape(size)


def _checked(shape: ArrayLike, tilt: ArrayLike) -> tuple[Floats, Floats]:
    shape = finite(shape, "shape of a Polya-gamma variate")
    if (shape < 0).any():
        raise NumericalError("The shape of a Polya-gamma variate is negative.")
    return shape, np.abs(finite(tilt, "tilt of a Polya-gamma variate"))


def _by_route(
    rng: np.random.Generator, shape: Floats, tilt: Floats, route: ArrayLike, samplers: tuple[_Sampler, ...]
) -> Floats:
    """Draw each element with the sampler whose position `route` gives."""
    draws = np.empty(shape.size)
    for position, sampler in enumerate(samplers):
        chosen = np.flatnonzero(np.equal(route, position))
        if chosen.size:
            draws[chosen] = sampler(rng, shape[chosen], tilt[chosen])
    return draws


def _by_devroye(rng: np.random.Generator, shape: Floats, tilt: Floats) -> Floats:
    draws = np.empty(shape.size)
    random_polyagamma(shape, tilt, out=draws, method="devroye", disable_checks=True, random_state=rng)
    return draws


def _by_series(rng: np.random.Generator, shape: Floats, tilt: Floats, terms: int) -> Floats:
    """Draw the first `terms` of the series, and an inverse Gaussian with the mean and variance of the rest."""
    weights, rest_mean, rest_variance = _split_series(tilt, terms)
    head: Floats = (rng.standard_gamma(shape, weights.shape) * weights).sum(axis=0)
    rest_mean *= shape
    return head + rest_mean * unit_inverse_gaussian(rng, rest_variance / rest_mean * (shape / rest_mean))


def _split_series(tilt: Floats, terms: int) -> tuple[Floats, Floats, Floats]:
    """Return the first weights 1 / d_k, and the mean and variance of the remaining terms at shape 1."""
    tilt = np.maximum(tilt, _SERIES_MIN_TILT)
    square = tilt * tilt
    weights = 2 / ((np.pi * np.arange(1, 2 * terms, 2)[:, None]) ** 2 + square)
    tanh = np.tanh(tilt / 2)
    mean = 0.5 * tanh / tilt
    variance = (mean - 0.25 * (1 - tanh * tanh)) / square
    return weights, mean - weights.sum(axis=0), variance - (weights * weights).sum(axis=0)


def _by_inverse_gaussian(rng: np.random.Generator, shape: Floats, tilt: Floats) -> Floats:
    """Draw from the limit as exp(-tilt) vanishes, in which cosh is an exponential and the law inverse Gaussian."""
    return shape * (0.5 * np.tanh(tilt / 2) / tilt) * unit_inverse_gaussian(rng, 2 / tilt / shape)


def _by_jumps(rng: np.random.Generator, shape: Floats, tilt: Floats) -> Floats:
    """Draw exactly, at a cost that grows with the shape.

    With r^2 = z^2 + pi^2, the Levy density of PG(b, z) is b (8 pi x^3)^(-1/2) exp(-r^2 x / 2) (1 + x w(x)),
    where w is `_jump_weight`. The 1 gives an inverse Gaussian. The rest has finite mass, so it gives a
    Poisson number of jumps, which are thinned from those that a constant w would give.
    """
    rate = np.hypot(tilt, np.pi)
    mean = 0.5 * shape / rate
    draws = mean * unit_inverse_gaussian(rng, 2 / rate / np.maximum(shape, 1e-300))
    owners = np.repeat(np.arange(shape.size), rng.poisson(_JUMP_BOUND * mean))
    jumps = (rng.standard_normal(owners.size) / rate[owners]) ** 2
    heights = _JUMP_BOUND * rng.random(owners.size)
    unsure = np.flatnonzero((heights >= _SQUEEZE) | (jumps > _SQUEEZE_MAX_JUMP))
    jumps[unsure] *= heights[unsure] < _jump_weight(jumps[unsure])
    return draws + np.bincount(owners, jumps, shape.size)


def _jump_weight(x: Floats) -> Floats:
    """Return (exp(pi^2 x / 2) theta(x) - 1) / x, with theta(x) the sum over all integers n of (-1)^n exp(-n^2 / 2x).

    Theta's own series serves for small x and its Jacobi transform for large; both are good to 1e-14.
    """
    switch = 0.2
    x = np.maximum(x, 1e-100)
    small = np.minimum(x, switch)
    q = np.exp(-0.5 / np.maximum(small, 0.001))
    q4 = np.square(q * q)
    growth = np.expm1(0.5 * np.pi**2 * small)
    near = growth - 2 * (1 + growth) * (q - q4 + q * q4 * q4)
    p = np.exp(-4 * np.pi**2 * np.minimum(x, 1.0))
    far = np.sqrt(8 * np.pi * x) * (1 + p + p * p * p) - 1
    weight: Floats = np.where(x < switch, near, far) / x
    return weight
