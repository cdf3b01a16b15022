"""The Bayesian lasso of Park and Casella (2008)."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.model.priors.shrinkage import LocalShrinkage
from chibhs.variates.inverse_gaussian import generalized_inverse_gaussian


@dataclass(frozen=True)
class Lasso(LocalShrinkage):
    """beta_j ~ N(0, lambda_j^2 tau^2 sigma^2) with lambda_j^2 ~ Exponential(1).

    A single slope over sigma then has the Laplace law of rate sqrt(2) / tau. tau is half-Cauchy with this `scale`, or
    is fixed at `tau`.
    """

    name = "lasso"
    cauchy_tailed = False

    def log_density(self, log_scale: Floats) -> Floats:
        with np.errstate(over="ignore"):
            density: Floats = np.log(2) + 2 * log_scale - np.exp(2 * log_scale)
        return density

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_exponential(shape)

    def update(self, rng: np.random.Generator, variance: Floats, count: Ints | int, energy: Floats) -> Floats:
        """Draw v = lambda^2 from its conditional, proportional to v^(-count / 2) exp(-v - energy / (2 v))."""
        return generalized_inverse_gaussian(rng, np.asarray(1 - count / 2), 2.0, energy)
