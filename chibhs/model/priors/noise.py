"""Priors on a variance: sigma^2 of the continuous likelihoods, a group term's s^2, or a prior's tau^2 or g."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import gammaln

from chibhs.arrays import Floats, Ints
from chibhs.model.priors import half_cauchy
from chibhs.model.spelling import LARGEST, SMALLEST, Spelled
from chibhs.variates.inverse_gamma import InverseGammaLaw


@dataclass(frozen=True)
class Noise(Spelled, ABC):
    """A prior on a variance that is inverse-gamma, at least given an auxiliary variable."""

    proper: ClassVar[bool] = True
    # Whether enough mass lies near sigma = 0 for an exact fit to have infinite evidence.
    reaches_zero: ClassVar[bool] = True

    @abstractmethod
    def log_density(self, variance: Floats) -> Floats:
        """Log prior density of sigma^2."""

    @abstractmethod
    def conjugate_form(self, rng: np.random.Generator, variance: Floats) -> tuple[float, Floats | float]:
        """The inverse-gamma shape and scale, after any auxiliary variable is drawn given `variance`."""

    def log_density_of_log_sd(self, log_sd: Floats) -> Floats:
        density: Floats = self.log_density(np.exp(2 * log_sd)) + 2 * log_sd + np.log(2)
        return density

    def conditional(
        self, rng: np.random.Generator, variance: Floats, count: Ints | int, energy: Floats
    ) -> InverseGammaLaw:
        """Given a fresh auxiliary variable, and `count` N(0, `variance`) values whose squares sum to `energy`."""
        shape, scale = self.conjugate_form(rng, variance)
        return InverseGammaLaw(shape + count / 2, scale + energy / 2)

    @property
    def typical_sd(self) -> float:
        """About the mode of a proper prior on the log of the sd."""
        return 1.0

    @property
    def tail_power(self) -> float:
        """The chance that the sd exceeds s falls as s to minus this power."""
        return 1.0

    @property
    def conjugate(self) -> "Conjugate | None":
        """This prior, if sigma^2 can be integrated out of it in closed form."""
        return None


@dataclass(frozen=True)
class Conjugate(Noise):
    """A prior that needs no auxiliary variable, so that sigma^2 can be integrated out."""

    @property
    @abstractmethod
    def _form(self) -> tuple[float, float]: ...

    @property
    def conjugate(self) -> "Conjugate":
        return self

    def conjugate_form(self, rng: np.random.Generator, variance: Floats) -> tuple[float, Floats | float]:
        return self._form

    def posterior(self, count: int, squares: Floats) -> InverseGammaLaw:
        """Given the likelihood sigma^(-count) exp(-squares / (2 sigma^2))."""
        shape, scale = self._form
        return InverseGammaLaw(shape + count / 2, scale + squares / 2)

    def log_marginal(self, count: int, squares: Floats) -> Floats:
        """Log of the prior mean of that likelihood."""
        (shape, scale), after = self._form, self.posterior(count, squares)
        constant = shape * np.log(scale) - gammaln(shape) if self.proper else 0.0
        marginal: Floats = constant + gammaln(after.shape) - after.shape * np.log(after.scale)
        return marginal


@dataclass(frozen=True)
class Jeffreys(Conjugate):
    """The improper prior with density 1 / sigma^2 on sigma^2."""

    name = "jeffreys"
    proper = False

    @property
    def _form(self) -> tuple[float, float]:
        return 0.0, 0.0

    def log_density(self, variance: Floats) -> Floats:
        return -np.log(variance)


@dataclass(frozen=True)
class InverseGamma(Conjugate):
    """sigma^2 ~ IG(`shape`, `scale`)."""

    name = "inverse_gamma"
    reaches_zero = False

    shape: float
    scale: float

    @property
    def _form(self) -> tuple[float, float]:
        return self.shape, self.scale

    def log_density(self, variance: Floats) -> Floats:
        return InverseGammaLaw(self.shape, np.asarray(self.scale)).log_density(variance)

    @property
    def typical_sd(self) -> float:
        return float(np.sqrt(self.scale / self.shape))

    @property
    def tail_power(self) -> float:
        return 2 * self.shape


def cauchy_mixing(scale: float) -> InverseGamma:
    """The law of the variance that makes a normal Cauchy(0, `scale`)."""
    return InverseGamma(0.5, float(np.clip(scale**2 / 2, SMALLEST, LARGEST)))


@dataclass(frozen=True)
class HalfCauchy(Noise):
    """sigma ~ C+(`scale`)."""

    name = "half_cauchy"

    scale: float

    def log_density(self, variance: Floats) -> Floats:
        return half_cauchy.log_density(0.5 * np.log(variance / self.scale**2)) - np.log(2 * variance)

    def conjugate_form(self, rng: np.random.Generator, variance: Floats) -> tuple[float, Floats | float]:
        return 0.5, half_cauchy.draw_inverse_auxiliary(rng, variance, self.scale**2)

    @property
    def typical_sd(self) -> float:
        return self.scale

    def log_density_of_log_sd(self, log_sd: Floats) -> Floats:
        return half_cauchy.log_density(log_sd - np.log(self.scale))


@dataclass(frozen=True)
class Lomax(Noise):
    """Density `shape` (1 + g)^(-1 - `shape`): g | c ~ IG(`shape`, c), with c ~ Exponential(1)."""

    name = "lomax"

    shape: float

    def log_density(self, variance: Floats) -> Floats:
        density: Floats = np.log(self.shape) - (1 + self.shape) * np.log1p(variance)
        return density

    def conjugate_form(self, rng: np.random.Generator, variance: Floats) -> tuple[float, Floats | float]:
        return self.shape, rng.standard_gamma(1 + self.shape, variance.shape) / (1 + 1 / variance)
