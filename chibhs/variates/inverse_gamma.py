"""The inverse-gamma distribution."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from chibhs.arrays import Floats


class InverseGammaLaw(NamedTuple):
    """Density proportional to z^(-shape - 1) exp(-scale / z); `scale` has the shape of a draw."""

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
