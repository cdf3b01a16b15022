"""Priors on the noise variance sigma^2 of the continuous likelihoods."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import gammaln

from chibhs.arrays import Floats
from chibhs.model.priors import half_cauchy
from chibhs.model.spelling import Spelled
from chibhs.variates.inverse_gamma import InverseGammaLaw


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


@dataclass(frozen=True)
class HalfCauchy(Noise):
    """sigma ~ C+(`scale`)."""

    name = "half_cauchy"

    scale: float

    def log_density(self, variance: Floats) -> Floats:
        return half_cauchy.log_density(0.5 * np.log(variance / self.scale**2)) - np.log(2 * variance)

    def conjugate_form(self, rng: np.random.Generator, variance: Floats) -> tuple[float, Floats | float]:
        return 0.5, half_cauchy.draw_inverse_auxiliary(rng, variance, self.scale**2)
