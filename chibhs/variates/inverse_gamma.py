"""The inverse-gamma distribution, whole or truncated to an interval."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv, gammaln

from chibhs.arrays import Bools, Floats


class InverseGammaLaw(NamedTuple):
    """The law with density proportional to z^(-shape - 1) exp(-scale / z). `scale` is an array like a draw."""

    shape: Floats | float
    scale: Floats

    def draw(self, rng: np.random.Generator) -> Floats:
        shape = np.asarray(self.shape)
        if shape.ndim and (shape == 1).all():
            return self.scale / rng.standard_exponential(self.scale.shape)
        return self.scale / rng.standard_gamma(self.shape, self.scale.shape)

    def log_density(self, value: Floats | float) -> Floats:
        ratio = self.scale / value
        density: Floats = self.shape * np.log(ratio) - ratio - np.log(value) - gammaln(self.shape)
        return density


class BoundedInverseGamma(NamedTuple):
    """The `whole` law truncated to [`low`, `high`], and drawn by inverting its distribution function.

    A chain already lies within the bounds, so they are taken to hold some mass.
    """

    whole: InverseGammaLaw
    low: Floats
    high: Floats

    def _tails(self) -> tuple[Floats, Floats, Bools]:
        """Return the tail probabilities at the two bounds, and whether they are those of the upper tail.

        The tail is chosen so that their difference keeps its digits.
        """
        shape, scale = self.whole
        with np.errstate(divide="ignore"):
            gammas = np.array([scale / self.high, scale / self.low])
        is_above = gammas[0] < shape
        first, second = np.where(is_above, gammainc(shape, gammas), gammaincc(shape, gammas))
        return first, second, is_above

    def draw(self, rng: np.random.Generator) -> Floats:
        (shape, scale), (first, second, is_above) = self.whole, self._tails()
        tail = first + (second - first) * rng.uniform(np.finfo(float).eps, 1, first.shape)
        gamma = np.where(is_above, gammaincinv(shape, tail), gammainccinv(shape, tail))
        return np.clip(scale / gamma, self.low, self.high)

    def log_density(self, value: Floats | float) -> Floats:
        first, second, _ = self._tails()
        density = self.whole.log_density(value) - np.log(np.abs(second - first))
        return np.where((self.low <= value) & (value <= self.high), density, -np.inf)
