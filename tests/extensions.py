"""Likelihoods and a prior that declare only what they must, so that they take the general move and ordinate."""

from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np

from chibhs.model import catalogue
from chibhs.model.likelihoods.supports import Continuous, Counts, draw_poisson
from chibhs.model.parameters import NOISE, POSITIVE, PROBABILITY, Parameter
from chibhs.model.priors.shrinkage import LocalShrinkage

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class ZeroHeavy(Counts):
    """0 with the chance `zero_share` ~ Beta(2, 2), and otherwise Poisson(exp(eta))."""

    name = "zero_heavy"

    @property
    def parameters(self):
        return (Parameter("zero_share", lambda share: np.log(6 * share * (1 - share)), PROBABILITY),)

    def log_density(self, data, eta, values):
        share = values["zero_share"]
        counted = np.log1p(-share) + data.y * eta - super().mean(eta, values, data.trials) - data.log_factorial
        return np.where(data.y == 0, np.logaddexp(np.log(share), counted), counted)

    def mean(self, eta, values, trials):
        return (1 - values["zero_share"]) * super().mean(eta, values, trials)

    def draw(self, rng, eta, values, trials):
        return draw_poisson(rng, super().mean(eta, values, trials)) * (rng.random(eta.shape) > values["zero_share"])


@dataclass(frozen=True)
class TwoPiece(Continuous):
    """Half a normal on each side of eta, with the sds sigma times `stretch`, whose two logs are N(0, 1/4)."""

    name = "two_piece"

    @property
    def parameters(self):
        return (
            Parameter("stretch", lambda s: -2 * np.log(s) ** 2 - np.log(s / 2) - LOG_ROOT_TWO_PI, POSITIVE, size=2),
        )

    def _sds(self, values):
        return (np.sqrt(values[NOISE]) * values["stretch"][:, [side]] for side in (0, 1))

    def log_density(self, data, eta, values):
        below, above = self._sds(values)
        error = (data.y - eta) / np.where(data.y < eta, below, above)
        return -(error**2) / 2 - np.log((below + above) / 2) - LOG_ROOT_TWO_PI

    def draw(self, rng, eta, values, trials):
        below, above = self._sds(values)
        is_below = rng.random(eta.shape) < below / (below + above)
        return eta + np.where(is_below, -below, above) * np.abs(rng.standard_normal(eta.shape))


@dataclass(frozen=True)
class LogNormal(LocalShrinkage):
    """log lambda_j ~ N(0, 1)."""

    name = "log_normal"
    cauchy_tailed = False

    def log_density(self, log_scale):
        return -(log_scale**2) / 2 - LOG_ROOT_TWO_PI

    def draw(self, rng, shape):
        return np.exp(2 * rng.standard_normal(shape))


@contextmanager
def extended_catalogue(*more_likelihoods):
    likelihoods = (*catalogue.LIKELIHOODS, ZeroHeavy, TwoPiece, *more_likelihoods)
    with mock.patch.multiple(catalogue, LIKELIHOODS=likelihoods, PRIORS=(*catalogue.PRIORS, LogNormal)):
        yield
