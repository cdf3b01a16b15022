"""Normal variates restricted to the positive half-line."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from chibhs.arrays import Floats
from chibhs.errors import NumericalError
from chibhs.variates.checks import MAX_ROUNDS, finite

# Below this mean, inverting the distribution function starts to lose digits.
_FAR_TAIL = -8.0
_TINY = np.finfo(np.float64).tiny


def positive_normal(rng: np.random.Generator, mean: ArrayLike) -> Floats:
    """Exact draws of x ~ N(mean, 1) given x > 0, for any finite mean."""
    mean = finite(mean, "mean of a truncated normal")
    flat = mean.ravel()
    # A plain normal is several times cheaper than inversion, and most are positive already.
    draws = flat + rng.standard_normal(flat.size)
    missed = np.flatnonzero(draws <= 0)
    if missed.size:
        draws[missed] = np.maximum(_redraw(rng, flat[missed]), _TINY)
    return draws.reshape(mean.shape)


def _redraw(rng: np.random.Generator, mean: Floats) -> Floats:
    draws: Floats = mean - ndtri((1 - rng.random(mean.size)) * ndtr(mean))
    far = mean < _FAR_TAIL
    if far.any():
        draws[far] = _excess_over(rng, -mean[far])
    return draws


def _excess_over(rng: np.random.Generator, bound: Floats) -> Floats:
    """z - bound for a standard normal z > bound, by Robert's (1995) exponential rejection."""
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
