"""The options of a search, and the priors on which of the free terms a model holds.

A model prior is given only up to a constant, and `Space` normalises it over the allowed models.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.errors import ModelError
from chibhs.model.spelling import Spelled, parse


@dataclass(frozen=True)
class ModelPrior(Spelled, ABC):
    """A prior under which models with the same number of free terms are equally likely."""

    @abstractmethod
    def log_odds(self, free: int) -> Floats:
        """Return log p(one model with k + 1 of the `free` terms) - log p(one with k), for k = 0, ..., free - 1."""

    @property
    def rate_shapes(self) -> tuple[float, float] | None:
        """These are the shapes of a beta prior on the rate at which terms are included, or None if it is fixed."""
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
    """The Bernoulli prior with q ~ Beta(`a`, `b`), which corrects for multiplicity (Scott and Berger, 2010).

    A model with k of the m free terms has a prior proportional to B(a + k, b + m - k). By default, and if every subset
    is allowed, each number of terms is equally likely.
    """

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


@dataclass(frozen=True)
class SearchOptions:
    """These say which models a search covers, under which prior, and how precisely.

    `max_terms` counts the terms in `always` too. `top` is the number of models to list.
    """

    always: Sequence[str] = ()
    max_terms: int | None = None
    heredity: bool = True
    model_prior: ModelPrior | str = "beta_binomial"
    strategy: str = "auto"
    top: int = 20
    # Two errors are then one point of a percentage.
    target_inclusion_se: float = 0.005

    def __post_init__(self) -> None:
        object.__setattr__(self, "model_prior", self.parsed_model_prior)

    @property
    def parsed_model_prior(self) -> ModelPrior:
        return parse(self.model_prior, MODEL_PRIORS, "model prior")
