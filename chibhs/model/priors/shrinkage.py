"""What the global-local priors share: beta_j ~ N(0, lambda_j^2 tau^2 sigma^2)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.errors import ModelError
from chibhs.model.spelling import Spelled
from chibhs.quadrature import log_integral


@dataclass(frozen=True)
class Shrinkage(Spelled):
    """The global scale is tau ~ C+(`scale`), unless `tau` fixes it. Every lambda_j is 1 here."""

    scale: float = 1.0
    tau: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tau is not None and self.scale != 1.0:
            raise ModelError(f"Give {self.name} either scale= (a prior on tau) or tau= (fixed), not both.")

    def log_marginal(self, energy: Floats, widths: Ints) -> Floats:
        """Log density of each term's coefficients over tau sigma, given their squared length `energy`."""
        density: Floats = -0.5 * (widths * np.log(2 * np.pi) + energy)
        return density


@dataclass(frozen=True)
class LocalShrinkage(Shrinkage, ABC):
    """A prior with one local scale lambda_j for each term. A new prior defines the three methods below."""

    # Whether beta_j has tails as heavy as the Cauchy's even when tau is fixed.
    cauchy_tailed: ClassVar[bool]

    @abstractmethod
    def log_density(self, log_scale: Floats) -> Floats:
        """Log prior density of log(lambda)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """Prior draws of lambda^2."""

    @abstractmethod
    def update(self, rng: np.random.Generator, variance: Floats, energy: Floats, widths: Ints) -> Floats:
        """A Gibbs step from lambda^2 = `variance`, given energy = |beta_j|^2 / (tau^2 sigma^2)."""

    def log_marginal(self, energy: Floats, widths: Ints) -> Floats:
        def log_integrand(log_scale: Floats) -> Floats:
            normal = widths[:, None] * (log_scale + 0.5 * np.log(2 * np.pi))
            density: Floats = self.log_density(log_scale) - normal - 0.5 * energy[:, None] * np.exp(-2 * log_scale)
            return density

        typical = 0.5 * np.log(energy / widths)
        return log_integral(log_integrand, np.minimum(typical, 0) - 6, np.maximum(typical, 0) + 25)
