"""The Bayesian lasso."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.model.priors.shrinkage import LocalShrinkage
from chibhs.variates.inverse_gaussian import generalized_inverse_gaussian


@dataclass(frozen=True)
class Lasso(LocalShrinkage):
    """lambda_j^2 ~ Exponential(1); tau ~ C+(`scale`), or is fixed at `tau` = sqrt(2) / rate."""

    name = "lasso"
    cauchy_tailed = False

    def log_density(self, log_scale: Floats) -> Floats:
        with np.errstate(over="ignore"):
            density: Floats = np.log(2) + 2 * log_scale - np.exp(2 * log_scale)
        return density

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_exponential(shape)

    def update(self, rng: np.random.Generator, variance: Floats, energy: Floats, widths: Ints) -> Floats:
        return generalized_inverse_gaussian(rng, 1 - widths / 2, 2.0, energy)
