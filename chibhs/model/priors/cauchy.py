"""The Cauchy prior of one term, or of the intercept."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.model.priors.base import LocalScale, Prior, times
from chibhs.variates.inverse_gamma import InverseGammaLaw


@dataclass(frozen=True)
class Cauchy(Prior, LocalScale):
    """beta ~ N(0, g sigma^2 I) with g ~ IG(1/2, `scale`^2 / 2), so that each beta / sigma is Cauchy(0, `scale`).

    The columns of a term share one g, which is that term's lambda_j^2. Given its k coefficients, g is
    IG((1 + k) / 2, (scale^2 + beta'beta / sigma^2) / 2).
    """

    name = "cauchy"
    cauchy_tailed = True

    scale: float

    @property
    def local_scale(self) -> LocalScale:
        return self

    @property
    def typical(self) -> float:
        return self.scale

    def log_density(self, log_scale: Floats) -> Floats:
        distance = log_scale - np.log(self.scale)
        density: Floats = 0.5 * np.log(2 / np.pi) - distance - 0.5 * np.exp(np.minimum(-2 * distance, 600))
        return density

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return self.scale**2 / rng.chisquare(1, shape)

    def conditional(
        self, rng: np.random.Generator, variance: Floats, count: Ints | int, energy: Floats
    ) -> InverseGammaLaw:
        return InverseGammaLaw((1 + count) / 2, (self.scale**2 + energy) / 2)

    def rescaled(self, multiplier: float, n: int) -> Self:
        return replace(self, scale=times(self.scale, multiplier))
