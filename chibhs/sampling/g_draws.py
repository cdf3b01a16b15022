"""Independent draws from the posterior under a g-prior."""

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.model import Model


def draw_g_posterior(rng: np.random.Generator, model: Model, count: int) -> tuple[Floats, Floats, Floats]:
    """The coefficients (standardised slopes, then the intercept), sigma^2 and g."""
    raise NotImplementedError
