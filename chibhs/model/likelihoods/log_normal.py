"""The log-normal likelihood. It is the Gaussian on log y, and so keeps every exact and conjugate route."""

from dataclasses import dataclass

from chibhs.arrays import Floats
from chibhs.model.likelihoods.gaussian import Gaussian
from chibhs.model.likelihoods.supports import LogScale


@dataclass(frozen=True)
class LogNormal(LogScale):
    """log y ~ N(eta, sigma^2)."""

    name = "lognormal"
    of_log = Gaussian()
    is_scale_mixture = True
    is_gaussian = True
    takes_hurdle = True

    def log_mean_factor(self, sigma: Floats) -> Floats:
        return sigma**2 / 2
