"""The negative binomial likelihood, by Polya-gamma augmentation of the log-odds psi = eta - log h."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, expit

from chibhs.arrays import Floats
from chibhs.model.likelihoods.base import Observed, Working, softplus
from chibhs.model.likelihoods.counts import Counts, draw_poisson
from chibhs.variates.polya_gamma import polya_gamma, polya_gamma_mean


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    """Mean mu = exp(eta) and variance mu + mu^2 / h. h is `size`, or else h^(-1/2) ~ Exponential(1)."""

    name = "negbin"
    seconds_per_row = 3e-7

    size: float | None = None

    @property
    def fixed_dispersion(self) -> float | None:
        return self.size

    def log_dispersion_prior(self, dispersion: Floats) -> Floats:
        density: Floats = -1 / np.sqrt(dispersion) - 1.5 * np.log(dispersion) - np.log(2)
        return density

    def log_density(self, data: Observed, eta: Floats, dispersion: Floats) -> Floats:
        # Gamma(y + h) / (Gamma(h) y!) through the beta function, which keeps its digits at large h.
        counts, places = data.distinct
        log_choose = -betaln(dispersion, counts + 1) - np.log(counts + dispersion)
        log_odds = eta - np.log(dispersion)
        density: Floats = log_choose[:, places] + data.y * log_odds - (data.y + dispersion) * softplus(log_odds)
        return density

    def score(self, data: Observed, eta: Floats, dispersion: Floats) -> Floats:
        return data.y - (data.y + dispersion) * expit(eta - np.log(dispersion))

    def augment(self, rng: np.random.Generator, data: Observed, eta: Floats, dispersion: Floats) -> Working:
        log_size = np.log(dispersion)
        omega = polya_gamma(rng, data.y + dispersion, eta - log_size)
        return Working((data.y - dispersion) / (2 * omega) + log_size, omega)

    def latent_information(self, data: Observed, eta: Floats, dispersion: Floats) -> Floats:
        return polya_gamma_mean(data.y + dispersion, eta - np.log(dispersion))

    def draw(self, rng: np.random.Generator, eta: Floats, dispersion: Floats, trials: Floats) -> Floats:
        return draw_poisson(rng, self.mean(eta, trials) * rng.gamma(dispersion, 1 / dispersion, eta.shape))
