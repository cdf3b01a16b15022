"""The negative binomial likelihood, by Polya-gamma augmentation of the log-odds psi = eta - log h."""

from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from scipy.special import betaln, expit

from chibhs.arrays import Floats, softplus
from chibhs.model.likelihoods.base import Observed, Working
from chibhs.model.likelihoods.supports import Counts, bounded_exp, draw_poisson
from chibhs.model.parameters import Parameter, Values, concentration
from chibhs.variates.polya_gamma import polya_gamma, polya_gamma_mean


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    """Mean mu = exp(eta) and variance mu + mu^2 / h. h is `size`, or else h^(-1/2) ~ Exponential(1)."""

    name = "negbin"
    other_names = MappingProxyType({"negbinomial": name, "geometric": "negbin(size=1)"})
    seconds_per_row = 3e-7

    size: float | None = None

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return () if self.size else (concentration("size"),)

    def _size(self, values: Values) -> Floats:
        return np.array([[self.size]]) if self.size else values["size"]

    def log_density(self, data: Observed, eta: Floats, values: Values) -> Floats:
        # Gamma(y + h) / (Gamma(h) y!) through the beta function, which keeps its digits at large h.
        (counts, places), size = data.distinct, self._size(values)
        log_choose = -betaln(size, counts + 1) - np.log(counts + size)
        log_odds = eta - np.log(size)
        density: Floats = log_choose.take(places, 1) + data.y * log_odds - (data.y + size) * softplus(log_odds)
        return density

    def score(self, data: Observed, eta: Floats, values: Values) -> Floats:
        size = self._size(values)
        return data.y - (data.y + size) * expit(eta - np.log(size))

    def augment(self, rng: np.random.Generator, data: Observed, eta: Floats, values: Values) -> Working:
        log_size = np.log(size := self._size(values))
        omega = polya_gamma(rng, data.y + size, eta - log_size)
        return Working((data.y - size) / (2 * omega) + log_size, omega)

    def mean_weights(self, data: Observed, eta: Floats, values: Values) -> Floats:
        size = self._size(values)
        return polya_gamma_mean(data.y + size, eta - np.log(size))

    def draw(self, rng: np.random.Generator, eta: Floats, values: Values, trials: Floats) -> Floats:
        size = self._size(values)
        return draw_poisson(rng, self.mean(eta, values, trials) * rng.gamma(size, 1 / size, eta.shape))

    def log_chance_of_zero(self, eta: Floats, values: Values) -> Floats:
        size = self._size(values)
        return -size * softplus(eta - np.log(size))

    def draw_positive(self, rng: np.random.Generator, eta: Floats, values: Values) -> Floats:
        """Draw the time of a mixed Poisson process's first event, given that it comes by 1, and then the later events.

        It comes after t with the chance (1 + t mu / h)^-h, and the rate is then Gamma(h + 1) / (h / mu + t).
        """
        size = self._size(values)
        odds = bounded_exp(eta) / size
        no_event = np.log1p(rng.random(eta.shape) * np.expm1(-size * np.log1p(odds)))
        passed = np.minimum(np.expm1(-no_event / size), odds)
        return 1 + draw_poisson(rng, rng.gamma(size + 1, 1.0, eta.shape) * (odds - passed) / (1 + passed))
