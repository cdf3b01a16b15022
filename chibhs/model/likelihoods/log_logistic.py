"""The log-logistic likelihood, whose hazard can rise and then fall."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats, softplus
from chibhs.model.likelihoods.base import Observed
from chibhs.model.likelihoods.supports import LocationScale, LogScale
from chibhs.model.parameters import NOISE, Values

# The mean is infinite from sigma = 1, and a posterior that comes this near has an average that a few draws decide.
_LARGEST_SIGMA_WITH_MEAN = 0.9


@dataclass(frozen=True)
class LogisticErrors(LocationScale):
    """The error is standard logistic."""

    def error_log_density(self, error: Floats) -> Floats:
        return error - 2 * softplus(error)

    def error_log_cdf(self, error: Floats) -> Floats:
        return -softplus(-error)

    def draw_errors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.logistic(size=shape)

    def score(self, data: Observed, eta: Floats, values: Values) -> Floats:
        sigma = np.sqrt(values[NOISE])
        score: Floats = np.tanh((data.y - eta) / (2 * sigma)) / sigma
        return score


@dataclass(frozen=True)
class LogLogistic(LogScale):
    """log y = eta + sigma W, where W is standard logistic."""

    name = "loglogistic"
    of_log = LogisticErrors()

    def has_mean(self, values: Values) -> bool:
        return bool(values[NOISE].max() < _LARGEST_SIGMA_WITH_MEAN**2)

    def log_mean_factor(self, sigma: Floats) -> Floats:
        return -np.log(np.sinc(sigma))
