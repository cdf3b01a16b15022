"""Priors on which of the free terms a model holds. Each is normalised over the allowed models where it is used."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.errors import ModelError
from chibhs.model.spelling import Spelled


@dataclass(frozen=True)
class ModelPrior(Spelled, ABC):
    """A prior under which models with the same number of free terms are equally likely."""

    @abstractmethod
    def log_odds(self, free: int) -> Floats:
        """Entry k: log prior of one model with k + 1 of the `free` terms, over that of one with k."""

    @property
    def rate_shapes(self) -> tuple[float, float] | None:
        """Those of a beta prior on the rate at which terms are included; None if the rate is fixed."""
        return None


@dataclass(frozen=True)
class Uniform(ModelPrior):
    """Every allowed model is equally likely."""

    name = "uniform"

    def log_odds(self, free: int) -> Floats:
        return np.zeros(free)


@dataclass(frozen=True)
class Bernoulli(ModelPrior):
    """Each free term is in with probability `q`, independently."""

    name = "bernoulli"

    q: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.q >= 1:
            raise ModelError(f"q in bernoulli must be between 0 and 1, not {self.q:g}.")

    def log_odds(self, free: int) -> Floats:
        return np.full(free, np.log(self.q) - np.log1p(-self.q))


@dataclass(frozen=True)
class BetaBinomial(ModelPrior):
    """The Bernoulli prior with q ~ Beta(`a`, `b`). By default, each number of terms is equally likely."""

    name = "beta_binomial"

    a: float = 1.0
    b: float = 1.0

    def log_odds(self, free: int) -> Floats:
        held = np.arange(free, dtype=np.float64)
        return np.log(self.a + held) - np.log(self.b + (free - 1 - held))

    @property
    def rate_shapes(self) -> tuple[float, float]:
        return self.a, self.b


MODEL_PRIORS: tuple[type[ModelPrior], ...] = (Uniform, Bernoulli, BetaBinomial)
