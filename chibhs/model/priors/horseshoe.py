"""The horseshoe prior."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.model.priors import half_cauchy
from chibhs.model.priors.shrinkage import LocalShrinkage
from chibhs.variates.inverse_gamma import InverseGammaLaw


@dataclass(frozen=True)
class Horseshoe(LocalShrinkage):
    """beta_j ~ N(0, lambda_j^2 tau^2 sigma^2), lambda_j ~ C+(1), and tau ~ C+(`scale`) or fixed at `tau`."""

    name = "horseshoe"
    cauchy_tailed = True

    def log_density(self, log_scale: Floats) -> Floats:
        return half_cauchy.log_density(log_scale)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_cauchy(shape) ** 2

    def conditional(
        self, rng: np.random.Generator, variance: Floats, count: Ints | int, energy: Floats
    ) -> InverseGammaLaw:
        return half_cauchy.conditional(rng, variance, 1.0, count, energy)
