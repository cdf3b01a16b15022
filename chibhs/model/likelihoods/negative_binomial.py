"""The negative binomial likelihood, by Polya-gamma augmentation of the log-odds psi = eta - log h."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, expit

from chibhs.arrays import Floats, softplus
from chibhs.model.likelihoods.base import Observed, Working
from chibhs.model.likelihoods.supports import Counts, draw_poisson
from chibhs.model.parameters import POSITIVE, Parameter, Values
from chibhs.variates.polya_gamma import polya_gamma, polya_gamma_mean


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    """Mean mu = exp(eta) and variance mu + mu^2 / h. h is `size`, or else h^(-1/2) ~ Exponential(1)."""

    name = "negbin"
    seconds_per_row = 3e-7

    size: float | None = None

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return () if self.size else (Parameter("size", _log_prior_of_size, POSITIVE),)

    def _size(self, values: Values) -> Floats:
        return np.array([[self.size]]) if self.size else values["size"]

    def log_density(self, data: Observed, eta: Floats, values: Values) -> Floats:
        # Gamma(y + h) / (Gamma(h) y!) through the beta function, which keeps its digits at large h.
        (counts, places), size = data.distinct, self._size(values)
        log_choose = -betaln(size, counts + 1) - np.log(counts + size)
        log_odds = eta - np.log(size)
        density: Floats = log_choose[:, places] + data.y * log_odds - (data.y + size) * softplus(log_odds)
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


def _log_prior_of_size(size: Floats) -> Floats:
    density: Floats = -1 / np.sqrt(size) - 1.5 * np.log(size) - np.log(2)
    return density
