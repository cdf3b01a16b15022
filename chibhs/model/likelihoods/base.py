"""What every likelihood declares. No code outside a likelihood asks which one it has.

`eta` is (chains, rows), and so is every result. `values` holds the likelihood's parameters by name, each as
(chains, size), so that a scalar broadcasts against eta. Where there is a sigma, `values[NOISE]` is each row's
sigma^2 / weight.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from scipy.special import gammaln

from chibhs.arrays import Floats, Ints
from chibhs.data.design import Design
from chibhs.model.parameters import NOISE, Parameter, Parameters, Scale, Values
from chibhs.model.priors.laws import Jeffreys, ScaleLaw
from chibhs.model.priors.normal import Flat, Normal
from chibhs.model.spelling import Spelled

# In sigmas. A central difference of this width keeps about eight digits of a smooth score.
_DIFFERENCE = 1e-4


@dataclass(frozen=True, eq=False)
class Observed:
    """A response that suits its likelihood, and constants that depend on it alone."""

    y: Floats
    trials: Floats

    @cached_property
    def log_factorial(self) -> Floats:
        return gammaln(self.y + 1)

    @cached_property
    def log_choose(self) -> Floats:
        return gammaln(self.trials + 1) - self.log_factorial - gammaln(self.trials - self.y + 1)

    @cached_property
    def is_binary(self) -> bool:
        return bool(np.all(self.trials == 1))

    @cached_property
    def distinct(self) -> tuple[Floats, Ints]:
        """The distinct values of y, and each row's place among them."""
        return np.unique(self.y, return_inverse=True)


class Working(NamedTuple):
    """Given latent variables, `response` ~ N(eta, sigma^2 / `weights`). No weights means weights of 1."""

    response: Floats
    weights: Floats | None


class Measure(NamedTuple):
    """What a likelihood is a density with respect to. Evidences are comparable only under one measure.

    `extremes` names the lowest responses, and any highest, which a row can approach but never pass.
    """

    name: Literal["continuous", "count", "binomial"]
    description: str
    extremes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Likelihood(Spelled, ABC):
    """The law of y given the linear predictor eta.

    A new one derives from a class of `supports.py`, which gives its support and measure, and defines `log_density`,
    `draw` and any `parameters`. The score and the augmentation are optional, and only make it quicker.
    """

    measure: ClassVar[Measure]
    default_intercept: ClassVar[Flat | Normal] = Normal(sd=10)
    # Whether it has a sigma, which has the noise prior and scales the priors of the slopes and group effects.
    has_sigma: ClassVar[bool] = False
    # Whether y is eta plus a normal error of random precision; and whether that precision is always 1.
    is_scale_mixture: ClassVar[bool] = False
    is_gaussian: ClassVar[bool] = False
    # The likelihood to suggest where the data are more dispersed than this one allows.
    more_dispersed: ClassVar[str | None] = None
    # Rough time to draw one row's latent variable. Work is counted with it, never timed.
    seconds_per_row: ClassVar[float] = 1e-7

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Its own unknowns, apart from sigma."""
        return ()

    @abstractmethod
    def observe(self, design: Design) -> Observed:
        """The design's response, or an error that names the first value outside the support."""

    @abstractmethod
    def log_density(self, data: Observed, eta: Floats, values: Values) -> Floats:
        """log f(y_i | eta_i, values) for each row, with every constant."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: Floats, values: Values, trials: Floats) -> Floats:
        """New responses from that law."""

    @abstractmethod
    def mean(self, eta: Floats, values: Values, trials: Floats) -> Floats:
        """The mean of y, or its centre where the tails are too heavy for a mean."""

    @abstractmethod
    def linear_response(self, data: Observed) -> Floats:
        """y on the scale of eta: a finite value for each row that nearly reproduces it."""

    def score(self, data: Observed, eta: Floats, values: Values) -> Floats:
        """The derivative of `log_density` in eta. It only shapes proposals, so a finite difference will do."""
        step = _DIFFERENCE * (np.sqrt(values[NOISE]) if self.has_sigma else 1.0)
        return (self.log_density(data, eta + step, values) - self.log_density(data, eta - step, values)) / (2 * step)

    def augment(self, rng: np.random.Generator, data: Observed, eta: Floats, values: Values) -> Working:
        """Draw the latent variables given which the likelihood is Gaussian in eta (Tanner and Wong, 1987)."""
        raise NotImplementedError

    def mean_weights(self, data: Observed, eta: Floats, values: Values) -> Floats:
        """The mean weight that `augment` gives each row; infinite where there is no augmentation.

        A Gibbs chain slows down by about the ratio of this to the Fisher information.
        """
        return np.full(eta.shape, np.inf)

    def open_sides(self, data: Observed) -> Floats:
        """For each row, -1 or 1 if eta can go that way without bound at no cost in likelihood, and otherwise 0."""
        return np.zeros(len(data.y))

    @property
    def tail_index(self) -> float:
        """A row's density falls like |y - eta|^(-1 - tail_index). If that is finite, a fit can ignore an outlier."""
        return np.inf

    @property
    def link_sd(self) -> float | None:
        """If a success is eta plus an error above 0, about that error's sd. The classes can then be separated."""
        return None

    def with_sigma(self, noise: ScaleLaw | None) -> Parameters:
        """All its parameters: sigma^2 under the prior `noise`, if it has one, and then its own."""
        sigma = [Scale(NOISE, noise or Jeffreys(), "sigma^2", "sigma")] if self.has_sigma else []
        return Parameters([*sigma, *self.parameters])


def for_rows(parameters: Parameters, values: Values, weights: Floats | None) -> Values:
    """A likelihood's `parameters`, from their `values` for each chain to the form that its methods take."""
    shaped = {each.name: values[each.name].reshape(-1, each.size) for each in parameters}
    return shaped if weights is None else shaped | {NOISE: shaped[NOISE] / weights}
