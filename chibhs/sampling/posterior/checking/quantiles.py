"""Quantile residuals (Dunn and Smyth, 1996), which are standard normal under a true model of any shape.

A response that is censored, or a rating, fixes its residual only within an interval. Such a row gives the mean of each
Hermite polynomial over that interval, which is 0 on average however the rows were censored. Those means are the scores
of Neyman's smooth test, and have none of the noise that a residual drawn from the interval would add.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri_exp

from chibhs.arrays import Floats
from chibhs.sampling.posterior.checking.simulated import Simulated
from chibhs.sampling.posterior.checking.statistics import mean_product

# No true model has a residual beyond this, and a normal probability keeps its digits up to it.
FARTHEST = 6.0
# A narrower interval is taken for its midpoint, since the difference of its ends' probabilities has few digits.
_NARROW = 1e-3


def log_chance_above(found: Simulated, values: Floats) -> Floats:
    """Return log P(y > value) for each draw and row. The values may be infinite."""
    is_finite = np.isfinite(values)
    with np.errstate(over="ignore", divide="ignore"):
        logs = found.likelihood.log_tail(np.where(is_finite, values, 1.0), found.eta, found.values, above=True)
    return logs if is_finite.all() else np.where(is_finite, logs, np.where(values > 0, -np.inf, 0.0))


def normal_quantile(log_above: Floats) -> Floats:
    """Return the value that a standard normal variable exceeds with this log probability."""
    quantile: Floats = np.clip(-ndtri_exp(np.minimum(log_above, 0.0)), -FARTHEST, FARTHEST)
    return quantile


class Moments(NamedTuple):
    """The Hermite polynomials of the residuals z, each averaged over its row's interval.

    Attributes:
        first, second: z and z^2 - 1, for each draw and row.
        third, fourth: the means over the rows of z^3 - 3 z and z^4 - 6 z^2 + 3, for each draw.
    """

    first: Floats
    second: Floats
    third: Floats
    fourth: Floats

    @classmethod
    def between(cls, low: Floats, high: Floats, weights: Floats | None = None) -> "Moments":
        """The integral of He_k times the normal density is -He_(k-1) times that density."""
        is_point, middle = high - low < _NARROW, (low + high) / 2
        mass = np.sqrt(2 * np.pi) * np.where(is_point, 1.0, ndtr(high) - ndtr(low))
        at_low, at_high = np.exp(-low * low / 2) / mass, np.exp(-high * high / 2) / mass
        weights = np.ones(low.shape) if weights is None else weights

        def mean(degree: int) -> Floats:
            spread = _hermite(degree - 1, low) * at_low - _hermite(degree - 1, high) * at_high
            return np.where(is_point, _hermite(degree, middle), spread)

        third, fourth = (mean_product(mean(k), weights) / np.maximum(weights.mean(axis=1), _NARROW) for k in (3, 4))
        return cls(weights * mean(1), weights * mean(2), third, fourth)

    @classmethod
    def stacked(cls, data: "Moments", replicates: "Moments") -> "Moments":
        return cls(*map(np.stack, zip(data, replicates, strict=True)))


def _hermite(degree: int, z: Floats) -> Floats | float:
    if degree < 2:
        return z if degree else 1.0
    square = z * z
    return square - 1 if degree == 2 else z * (square - 3) if degree == 3 else square * (square - 6) + 3
