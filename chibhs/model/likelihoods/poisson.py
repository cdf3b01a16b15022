"""The Poisson likelihood. It has no augmentation, so its coefficients take the Metropolis block."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.likelihoods.base import Observed
from chibhs.model.likelihoods.supports import Counts, bounded_exp, draw_poisson
from chibhs.model.parameters import Values


@dataclass(frozen=True)
class Poisson(Counts):
    """y ~ Poisson(exp(eta))."""

    name = "poisson"
    more_dispersed = "negbin"

    def log_density(self, data: Observed, eta: Floats, values: Values) -> Floats:
        return data.y * eta - self.mean(eta, values, data.trials) - data.log_factorial

    def score(self, data: Observed, eta: Floats, values: Values) -> Floats:
        return data.y - self.mean(eta, values, data.trials)

    def draw(self, rng: np.random.Generator, eta: Floats, values: Values, trials: Floats) -> Floats:
        return draw_poisson(rng, self.mean(eta, values, trials))

    def log_chance_of_zero(self, eta: Floats, values: Values) -> Floats:
        return -bounded_exp(eta)

    def draw_positive(self, rng: np.random.Generator, eta: Floats, values: Values) -> Floats:
        """Draw the first event of a Poisson process, given that it comes in time, and then count the later ones."""
        rate = bounded_exp(eta)
        return 1 + draw_poisson(rng, np.maximum(rate + np.log1p(rng.random(eta.shape) * np.expm1(-rate)), 0))
