"""The Gaussian likelihood."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.likelihoods.supports import ScaleMixture


@dataclass(frozen=True)
class Gaussian(ScaleMixture):
    """y ~ N(eta, sigma^2)."""

    name = "gaussian"
    is_gaussian = True

    def error_log_density(self, error: Floats) -> Floats:
        density: Floats = -0.5 * (np.log(2 * np.pi) + error**2)
        return density

    def mean_weight(self, error: Floats) -> Floats:
        return np.ones_like(error)

    def draw_weights(self, rng: np.random.Generator, error: Floats) -> None:
        return None

    def draw_errors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_normal(shape)
