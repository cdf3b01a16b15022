"""The Gaussian likelihood, with a sigma to learn or with known errors."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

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

    def error_log_cdf(self, error: Floats) -> Floats:
        return log_ndtr(error)

    def mean_weight(self, error: Floats) -> Floats:
        return np.ones_like(error)

    def draw_weights(self, rng: np.random.Generator, error: Floats) -> None:
        return None

    def draw_errors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_normal(shape)


@dataclass(frozen=True)
class KnownErrors(Gaussian):
    """y_i ~ N(eta_i, se_i^2), as in a meta-analysis. sigma is 1, and the design's weights are the 1 / se_i^2."""

    has_sigma = False
