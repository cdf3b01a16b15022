"""The Poisson likelihood. It has no augmentation, so its coefficients take the Metropolis block."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.likelihoods.base import Observed
from chibhs.model.likelihoods.counts import Counts, draw_poisson


@dataclass(frozen=True)
class Poisson(Counts):
    """y ~ Poisson(exp(eta))."""

    name = "poisson"

    def log_density(self, data: Observed, eta: Floats, dispersion: Floats) -> Floats:
        return data.y * eta - self.mean(eta, data.trials) - data.log_factorial

    def score(self, data: Observed, eta: Floats, dispersion: Floats) -> Floats:
        return data.y - self.mean(eta, data.trials)

    def draw(self, rng: np.random.Generator, eta: Floats, dispersion: Floats, trials: Floats) -> Floats:
        return draw_poisson(rng, self.mean(eta, trials))
