"""Normal variates restricted to the positive half-line, or to any interval."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_ndtr, ndtr, ndtri, ndtri_exp

from chibhs.arrays import Bools, Floats
from chibhs.errors import NumericalError
from chibhs.variates.checks import MAX_ROUNDS, finite

# Below this mean, inverting the distribution function starts to lose digits.
_FAR_TAIL = -8.0
# The variance is a difference of terms as large as the bound's square, so moments are taken no further out than this.
_FURTHEST = 300.0
# For their moments, narrower intervals are widened to this, since the densities at the two bounds would cancel.
_NARROWEST = 1e-4
# Rounding can leave a variance of 0 or less, and callers divide by it.
_LEAST_VARIANCE = 1e-6
_TINY = np.finfo(np.float64).tiny


def positive_normal(rng: np.random.Generator, mean: ArrayLike) -> Floats:
    """Draw x ~ N(mean, 1) given x > 0, exactly and for any finite mean."""
    mean = finite(mean, "mean of a truncated normal")
    flat = mean.ravel()
    # A plain normal is several times cheaper than inversion, and most are positive already.
    draws = flat + rng.standard_normal(flat.size)
    missed = np.flatnonzero(draws <= 0)
    if missed.size:
        draws[missed] = np.maximum(_redraw(rng, flat[missed]), _TINY)
    return draws.reshape(mean.shape)


def _redraw(rng: np.random.Generator, mean: Floats) -> Floats:
    """Draw by inverting the distribution function, or by rejection far in the tail."""
    draws: Floats = mean - ndtri((1 - rng.random(mean.size)) * ndtr(mean))
    far = mean < _FAR_TAIL
    if far.any():
        draws[far] = _excess_over(rng, -mean[far])
    return draws


def _excess_over(rng: np.random.Generator, bound: Floats) -> Floats:
    """Draw z - bound for a standard normal z > bound, by Robert's (1995) exponential rejection."""
    scale = 1 / (bound / 2 + np.hypot(bound / 2, 1))
    excess = np.empty(bound.size)
    pending = np.arange(bound.size)
    for _ in range(MAX_ROUNDS):
        proposal, slack = rng.standard_exponential((2, pending.size))
        excess[pending] = scale[pending] * proposal
        pending = pending[(scale[pending] * (proposal - 1)) ** 2 > 2 * slack]
        if not pending.size:
            return excess
    raise NumericalError(f"No truncated normal draw was accepted in {MAX_ROUNDS} rounds.")


def log_normal_mass(low: Floats, high: Floats) -> Floats:
    """Return log(Phi(high) - Phi(low)) for the standard normal, with its digits in either tail."""
    low, high, _ = _leftwards(low, high)
    below, up_to = log_ndtr(low), log_ndtr(high)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Across so narrow an interval the density is level, and the difference would be rounding error.
        narrow = np.log(np.maximum(high - low, 0) / np.sqrt(2 * np.pi)) - (low + high) ** 2 / 8
        mass: Floats = np.where(up_to - below < 1e-6, narrow, up_to + np.log(-np.expm1(below - up_to)))
    return mass


def normal_quantile_between(probability: Floats, low: Floats, high: Floats) -> Floats:
    """Return a quantile of the standard normal truncated to the bounds. `probability` lies in (0, 1]."""
    left, right, is_mirrored = _leftwards(low, high)
    share = np.clip(np.where(is_mirrored, 1 - probability, probability), 1e-17, 1 - 1e-16)
    value = np.clip(ndtri_exp(np.logaddexp(log_ndtr(left), np.log(share) + log_normal_mass(left, right))), left, right)
    quantile: Floats = np.where(is_mirrored, -value, value)
    return quantile


def normal_moments_between(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mean and variance of a truncated standard normal, and phi(low) / (phi(low) + phi(high)).

    Far out they would lose their digits, so a distant interval is moved nearer and its mean is moved back.
    """
    left, right, is_mirrored = _leftwards(low, np.maximum(high, low + _NARROWEST))
    near = np.clip(right, -_FURTHEST, _FURTHEST)
    beyond = np.minimum(right - near, 0.0)
    far = np.clip(left - beyond, -2 * _FURTHEST, near - _NARROWEST)
    at_far, at_near = np.exp(-(np.array([far, near]) ** 2 + np.log(2 * np.pi)) / 2 - log_normal_mass(far, near))
    mean = at_far - at_near
    variance = np.clip(1 + far * at_far - near * at_near - mean**2, _LEAST_VARIANCE, 1.0)
    share = expit((near**2 - far**2) / 2)
    return np.where(is_mirrored, -mean - beyond, mean + beyond), variance, np.where(is_mirrored, 1 - share, share)


def _leftwards(low: Floats, high: Floats) -> tuple[Floats, Floats, Bools]:
    """Mirror each interval whose middle is above 0, since Phi keeps its digits on the left, and say which were."""
    is_mirrored = low > -high
    return np.where(is_mirrored, -high, low), np.where(is_mirrored, -low, high), is_mirrored
