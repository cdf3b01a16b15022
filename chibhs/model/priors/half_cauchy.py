"""The half-Cauchy as a mixture: x^2 | a ~ IG(1/2, 1/a) and a ~ IG(1/2, 1/A^2) give x ~ C+(A).

The auxiliary variable a is drawn afresh wherever it is needed, so it is no part of a chain's state, and other
moves may treat it as integrated out.
"""

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.variates.inverse_gamma import InverseGammaLaw

_LOG_CONSTANT = np.log(2 / np.pi)


def log_density(log_ratio: Floats) -> Floats:
    """Log density of log(x / A)."""
    size = np.abs(log_ratio)
    density: Floats = _LOG_CONSTANT - size - np.log(1 + np.exp(-2 * size))
    return density


def draw_inverse_auxiliary(rng: np.random.Generator, variance: Floats, squared_scale: Floats | float) -> Floats:
    """1 / a, given x^2 = `variance` and A^2 = `squared_scale`: a ~ IG(1, 1/A^2 + 1/x^2)."""
    return rng.standard_exponential(variance.shape) / (1 / squared_scale + 1 / variance)


def conditional(
    rng: np.random.Generator,
    variance: Floats,
    squared_scale: Floats | float,
    count: Ints | int,
    energy: Floats,
) -> InverseGammaLaw:
    """The law of x^2 given a fresh a, and `count` N(0, x^2) values whose squares sum to `energy`."""
    return InverseGammaLaw((count + 1) / 2, draw_inverse_auxiliary(rng, variance, squared_scale) + energy / 2)
