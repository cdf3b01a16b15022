"""The horseshoe+ prior."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from chibhs.arrays import Floats, Ints
from chibhs.model.priors import half_cauchy
from chibhs.model.priors.shrinkage import LocalShrinkage


@dataclass(frozen=True)
class HorseshoePlus(LocalShrinkage):
    """The horseshoe with lambda_j ~ C+(e_j) and e_j ~ C+(1); tau ~ C+(`scale`), or is fixed at `tau`."""

    name = "horseshoe+"
    cauchy_tailed = True

    def log_density(self, log_scale: Floats) -> Floats:
        # 2 u / (pi^2 sinh u), in a form that is finite at u = 0.
        size = np.abs(log_scale)
        density: Floats = np.log(2 / np.pi**2) - size - np.log(exprel(-2 * size))
        return density

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return (rng.standard_cauchy(shape) * rng.standard_cauchy(shape)) ** 2

    def update(self, rng: np.random.Generator, variance: Floats, energy: Floats, widths: Ints) -> Floats:
        # t = e^2 has density proportional to 1 / ((t + lambda^2)(t + 1)), whose quantiles are closed.
        below, log_variance = rng.random(variance.shape), np.log(variance)
        above = 1 - below
        mixing = variance * below * exprel(-below * log_variance) / (above * exprel(above * log_variance))
        return half_cauchy.conditional(rng, variance, mixing, widths, energy).draw(rng)
