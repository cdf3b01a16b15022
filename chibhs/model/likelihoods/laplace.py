"""The Laplace likelihood."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.likelihoods.supports import ScaleMixture
from chibhs.variates.inverse_gaussian import inverse_gaussian


@dataclass(frozen=True)
class Laplace(ScaleMixture):
    """y has the density exp(-abs(y - eta) / sigma) / (2 sigma)."""

    name = "laplace"
    seconds_per_row = 5e-8

    def error_log_density(self, error: Floats) -> Floats:
        density: Floats = -np.abs(error) - np.log(2)
        return density

    def error_log_cdf(self, error: Floats) -> Floats:
        return np.where(error < 0, error - np.log(2), np.log1p(-np.exp(-np.abs(error)) / 2))

    def mean_weight(self, error: Floats) -> Floats:
        # An error can round to exactly 0, where the weight's law has a proper limit.
        return 1 / np.maximum(np.abs(error), 1e-100)

    def draw_weights(self, rng: np.random.Generator, error: Floats) -> Floats:
        return inverse_gaussian(rng, self.mean_weight(error), 1.0)

    def draw_errors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.laplace(size=shape)
