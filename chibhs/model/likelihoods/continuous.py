"""What the likelihoods y = eta + sigma * error share."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.design import Design
from chibhs.model.likelihoods.base import Likelihood, Observed, Working
from chibhs.model.priors.normal import Flat


@dataclass(frozen=True)
class Continuous(Likelihood):
    """A location-scale family whose error is a scale mixture of normals."""

    kind = "continuous"
    default_intercept = Flat()

    @property
    def fixed_dispersion(self) -> None:
        return None

    @abstractmethod
    def error_log_density(self, error: Floats) -> Floats: ...

    @abstractmethod
    def mean_weight(self, error: Floats) -> Floats:
        """The mean of the mixing precision given the error."""

    @abstractmethod
    def draw_weights(self, rng: np.random.Generator, error: Floats) -> Floats | None:
        """The mixing precision given the error, or None where it is always 1."""

    @abstractmethod
    def draw_errors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats: ...

    def observe(self, design: Design) -> Observed:
        self._refuse_text(design)
        self._refuse_trials(design)
        return Observed(design.response.values, np.ones(design.n))

    def log_density(self, data: Observed, eta: Floats, dispersion: Floats) -> Floats:
        return self.error_log_density((data.y - eta) / np.sqrt(dispersion)) - 0.5 * np.log(dispersion)

    def score(self, data: Observed, eta: Floats, dispersion: Floats) -> Floats:
        return self.latent_information(data, eta, dispersion) * (data.y - eta)

    def latent_information(self, data: Observed, eta: Floats, dispersion: Floats) -> Floats:
        return self.mean_weight((data.y - eta) / np.sqrt(dispersion)) / dispersion

    def augment(self, rng: np.random.Generator, data: Observed, eta: Floats, dispersion: Floats) -> Working:
        return Working(data.y, self.draw_weights(rng, (data.y - eta) / np.sqrt(dispersion)))

    def initial_eta(self, data: Observed) -> Floats:
        return data.y

    def mean(self, eta: Floats, trials: Floats) -> Floats:
        return eta

    def draw(self, rng: np.random.Generator, eta: Floats, dispersion: Floats, trials: Floats) -> Floats:
        return eta + np.sqrt(dispersion) * self.draw_errors(rng, eta.shape)
