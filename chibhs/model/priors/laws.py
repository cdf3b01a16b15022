"""The priors of scales: sigma, a group term's s, and a shrinkage prior's tau and lambda.

A scale s is the sd of k normal values, whose squares sum to E. So whatever it scales, its conditional law is

    p(log s | k, E) ~ p(log s) s^-k exp(-E / (2 s^2)).

Below, `count` is k, `energy` is E and `variance` is s^2. Each has a row for each chain, or broadcasts to that.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import gammaln

from chibhs.arrays import Floats, Ints, softplus
from chibhs.model.priors import half_cauchy
from chibhs.model.spelling import LARGEST, SMALLEST, Spelled
from chibhs.variates.inverse_gamma import InverseGammaLaw

# The best step of a random walk in one dimension (Gelman, Roberts and Gilks, 1996). Log s has the sd 1 / sqrt(2 k).
_STEP_IN_SD = 2.4


class ScaleLaw(ABC):
    """The prior of a scale. A law needs only its density; a closed conditional makes its chain quicker."""

    @property
    def typical(self) -> float:
        """About the mode of the prior on log s, as a value of s."""
        return 1.0

    @abstractmethod
    def log_density(self, log_scale: Floats) -> Floats:
        """The log prior density of log s, entry by entry, with every constant."""

    def conditional(
        self, rng: np.random.Generator, variance: Floats, count: Ints | int, energy: Floats
    ) -> InverseGammaLaw | None:
        """The law of s^2, after any auxiliary variable is drawn given `variance`; None if it is not inverse gamma.

        It gives both the Gibbs step and the ordinate of Chib's (1995) method.
        """
        return None

    def update(self, rng: np.random.Generator, variance: Floats, count: Ints | int, energy: Floats) -> Floats:
        """A new s^2 that leaves its conditional law unchanged: by Gibbs, or else by a random walk in log s."""
        if (law := self.conditional(rng, variance, count, energy)) is not None:
            return law.draw(rng)
        change = _STEP_IN_SD * rng.standard_normal(variance.shape) / np.sqrt(2 * count + 1)
        log_scale, moved = 0.5 * np.log(variance), variance * np.exp(2 * change)
        log_ratio = self.log_density(log_scale + change) - self.log_density(log_scale)
        log_ratio += energy * (1 / variance - 1 / moved) / 2 - count * change
        return np.where(-rng.standard_exponential(variance.shape) < log_ratio, moved, variance)


@dataclass(frozen=True)
class VariancePrior(Spelled, ScaleLaw):
    """A prior that users can spell, under which s^2 is inverse gamma, at least given an auxiliary variable."""

    proper: ClassVar[bool] = True
    # Whether enough mass lies near s = 0 for an exact fit to have infinite evidence.
    reaches_zero: ClassVar[bool] = True

    @abstractmethod
    def conjugate_form(self, rng: np.random.Generator, variance: Floats) -> tuple[float, Floats | float]:
        """The inverse-gamma shape a and scale b, after any auxiliary variable is drawn given `variance`."""

    def conditional(
        self, rng: np.random.Generator, variance: Floats, count: Ints | int, energy: Floats
    ) -> InverseGammaLaw:
        """IG(a + k / 2, b + E / 2)."""
        shape, scale = self.conjugate_form(rng, variance)
        return InverseGammaLaw(shape + count / 2, scale + energy / 2)

    @property
    def tail_power(self) -> float:
        """The chance that the scale exceeds s falls as s to minus this power."""
        return 1.0


@dataclass(frozen=True)
class Conjugate(VariancePrior):
    """A prior that needs no auxiliary variable, so that sigma^2 can be integrated out."""

    @property
    @abstractmethod
    def _form(self) -> tuple[float, float]: ...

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

    def log_density(self, log_scale: Floats) -> Floats:
        return np.full(log_scale.shape, np.log(2))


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

    def log_density(self, log_scale: Floats) -> Floats:
        # s^2 is b over a gamma variable. The limit keeps the exponential finite far below the prior's mass.
        log_gamma = np.minimum(np.log(self.scale) - 2 * log_scale, 600)
        density: Floats = np.log(2) - gammaln(self.shape) + self.shape * log_gamma - np.exp(log_gamma)
        return density

    @property
    def typical(self) -> float:
        return float(np.sqrt(self.scale / self.shape))

    @property
    def tail_power(self) -> float:
        return 2 * self.shape


def cauchy_mixing(scale: float) -> InverseGamma:
    """The law of the variance that makes a normal Cauchy(0, `scale`)."""
    return InverseGamma(0.5, float(np.clip(scale**2 / 2, SMALLEST, LARGEST)))


@dataclass(frozen=True)
class HalfCauchy(VariancePrior):
    """sigma ~ C+(`scale`)."""

    name = "half_cauchy"

    scale: float

    def conjugate_form(self, rng: np.random.Generator, variance: Floats) -> tuple[float, Floats | float]:
        return 0.5, half_cauchy.draw_inverse_auxiliary(rng, variance, self.scale**2)

    @property
    def typical(self) -> float:
        return self.scale

    def log_density(self, log_scale: Floats) -> Floats:
        return half_cauchy.log_density(log_scale - np.log(self.scale))


@dataclass(frozen=True)
class Lomax(VariancePrior):
    """Density `shape` (1 + g)^(-1 - `shape`): g | c ~ IG(`shape`, c), with c ~ Exponential(1)."""

    name = "lomax"

    shape: float

    def log_density(self, log_scale: Floats) -> Floats:
        density: Floats = np.log(2 * self.shape) + 2 * log_scale - (1 + self.shape) * softplus(2 * log_scale)
        return density

    def conjugate_form(self, rng: np.random.Generator, variance: Floats) -> tuple[float, Floats | float]:
        return self.shape, rng.standard_gamma(1 + self.shape, variance.shape) / (1 + 1 / variance)
