"""The probit likelihood, by Albert and Chib's truncated normals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, ndtri

from chibhs.arrays import Floats
from chibhs.model.likelihoods.base import Observed, Working
from chibhs.model.likelihoods.supports import Binomial
from chibhs.model.parameters import Values
from chibhs.model.priors.normal import Normal
from chibhs.variates.truncated_normal import positive_normal


@dataclass(frozen=True)
class Probit(Binomial):
    """y ~ Binomial(trials, Phi(eta))."""

    name = "probit"
    # 10 / 1.6, which puts about the logistic default's prior on the base rate.
    default_intercept = Normal(sd=6.25)
    seconds_per_row = 6e-8

    def probability(self, eta: Floats) -> Floats:
        return ndtr(eta)

    def link(self, probability: Floats) -> Floats:
        return ndtri(probability)

    def log_density(self, data: Observed, eta: Floats, values: Values) -> Floats:
        if data.is_binary:
            return log_ndtr((2 * data.y - 1) * eta)
        return data.log_choose + data.y * log_ndtr(eta) + (data.trials - data.y) * log_ndtr(-eta)

    def score(self, data: Observed, eta: Floats, values: Values) -> Floats:
        # phi(x) / Phi(x) = sqrt(2 / pi) / erfcx(-x / sqrt(2)), which holds its digits in both tails.
        scaled = eta / np.sqrt(2)
        score: Floats = np.sqrt(2 / np.pi) * (data.y / erfcx(-scaled) - (data.trials - data.y) / erfcx(scaled))
        return score

    def augment(self, rng: np.random.Generator, data: Observed, eta: Floats, values: Values) -> Working:
        sign = 2 * data.y - 1
        return Working(sign * positive_normal(rng, sign * eta), None)

    def mean_weights(self, data: Observed, eta: Floats, values: Values) -> Floats:
        # Grouped data would need a latent normal for every trial, so they take the Metropolis block.
        return np.full(eta.shape, 1.0 if data.is_binary else np.inf)
