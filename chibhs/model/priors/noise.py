"""Priors on the noise variance sigma^2 of the continuous likelihoods."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import gammaln

from chibhs.arrays import Floats
from chibhs.model.priors import half_cauchy
from chibhs.model.spelling import Spelled
from chibhs.quadrature import log_integral
from chibhs.variates import inverse_gamma


@dataclass(frozen=True)
class Noise(Spelled, ABC):
    """A prior on sigma^2 that is inverse-gamma, at least given an auxiliary variable."""

    proper: ClassVar[bool] = True
    # Whether enough mass lies near sigma = 0 for an exact fit to have infinite evidence.
    reaches_zero: ClassVar[bool] = True

    @abstractmethod
    def log_density(self, variance: Floats) -> Floats:
        """Log prior density of sigma^2."""

    @abstractmethod
    def conjugate_form(self, rng: np.random.Generator, variance: Floats) -> tuple[float, Floats | float]:
        """The inverse-gamma shape and scale, after any auxiliary variable is drawn given `variance`."""

    @abstractmethod
    def log_marginal(self, count: int, squares: Floats) -> Floats:
        """Log of the prior mean of sigma^(-count) exp(-squares / (2 sigma^2))."""


@dataclass(frozen=True)
class Jeffreys(Noise):
    """The improper prior with density 1 / sigma^2 on sigma^2."""

    name = "jeffreys"
    proper = False

    def log_density(self, variance: Floats) -> Floats:
        return -np.log(variance)

    def conjugate_form(self, rng: np.random.Generator, variance: Floats) -> tuple[float, Floats | float]:
        return 0.0, 0.0

    def log_marginal(self, count: int, squares: Floats) -> Floats:
        marginal: Floats = gammaln(count / 2) - count / 2 * np.log(squares / 2)
        return marginal


@dataclass(frozen=True)
class InverseGamma(Noise):
    """sigma^2 ~ IG(`shape`, `scale`)."""

    name = "inverse_gamma"
    reaches_zero = False

    shape: float
    scale: float

    def log_density(self, variance: Floats) -> Floats:
        return inverse_gamma.InverseGamma(self.shape, np.asarray(self.scale)).log_density(variance)

    def conjugate_form(self, rng: np.random.Generator, variance: Floats) -> tuple[float, Floats | float]:
        return self.shape, self.scale

    def log_marginal(self, count: int, squares: Floats) -> Floats:
        shape = self.shape + count / 2
        constant = self.shape * np.log(self.scale) - gammaln(self.shape) + gammaln(shape)
        marginal: Floats = constant - shape * np.log(self.scale + squares / 2)
        return marginal


@dataclass(frozen=True)
class HalfCauchy(Noise):
    """sigma ~ C+(`scale`)."""

    name = "half_cauchy"

    scale: float

    def log_density(self, variance: Floats) -> Floats:
        return half_cauchy.log_density(0.5 * np.log(variance / self.scale**2)) - np.log(2 * variance)

    def conjugate_form(self, rng: np.random.Generator, variance: Floats) -> tuple[float, Floats | float]:
        return 0.5, half_cauchy.draw_inverse_auxiliary(rng, variance, self.scale**2)

    def log_marginal(self, count: int, squares: Floats) -> Floats:
        def log_integrand(log_sd: Floats) -> Floats:
            fit = -count * log_sd - squares[..., None] / 2 * np.exp(-2 * log_sd)
            return fit + half_cauchy.log_density(log_sd - np.log(self.scale))

        peak, spread = 0.5 * np.log(squares / count), 6 / np.sqrt(count)
        # With one degree of freedom the integrand is level from the peak up to the prior's scale.
        upper = peak + spread + 30 / count if count > 3 else np.maximum(peak, np.log(self.scale)) + 20
        return log_integral(log_integrand, peak - min(spread, 3), upper, nodes=65 if count > 3 else 257)
