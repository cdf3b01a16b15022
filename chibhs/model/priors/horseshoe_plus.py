"""The horseshoe+ prior of Bhadra, Datta, Polson and Willard (2017)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from chibhs.arrays import Floats, Ints
from chibhs.model.priors import half_cauchy
from chibhs.model.priors.shrinkage import LocalShrinkage
from chibhs.variates.inverse_gamma import InverseGammaLaw


@dataclass(frozen=True)
class HorseshoePlus(LocalShrinkage):
    """beta_j ~ N(0, lambda_j^2 tau^2 sigma^2), with lambda_j ~ C+(e_j) and e_j ~ C+(1).

    C+(s) is the half-Cauchy law of scale s. tau ~ C+(`scale`), or is fixed at `tau`. The e_j are not kept in the state:
    they are integrated out of the density, and drawn afresh given lambda_j in each step.
    """

    name = "horseshoe+"
    cauchy_tailed = True

    def log_density(self, log_scale: Floats) -> Floats:
        # The density of u = log lambda is 2 u / (pi^2 sinh u), here in a form that is finite at u = 0.
        size = np.abs(log_scale)
        density: Floats = np.log(2 / np.pi**2) - size - np.log(exprel(-2 * size))
        return density

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return (rng.standard_cauchy(shape) * rng.standard_cauchy(shape)) ** 2

    def conditional(
        self, rng: np.random.Generator, variance: Floats, count: Ints | int, energy: Floats
    ) -> InverseGammaLaw:
        # Given lambda, t = e^2 has density proportional to 1 / ((t + lambda^2)(t + 1)), and is drawn by inversion.
        below, log_variance = rng.random(variance.shape), np.log(variance)
        above = 1 - below
        mixing = variance * below * exprel(-below * log_variance) / (above * exprel(above * log_variance))
        return half_cauchy.conditional(rng, variance, mixing, count, energy)
