"""What every likelihood provides.

Arrays have a leading chain axis: `eta` is (chains, n), and `dispersion` is (chains, 1). The dispersion is
sigma^2 for a continuous response, the size h for the negative binomial, and 1 otherwise.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import gammaln

from chibhs.arrays import Bools, Floats, Ints
from chibhs.data.design import Design
from chibhs.errors import DataError, ModelError
from chibhs.model.priors.normal import Flat, Normal
from chibhs.model.spelling import Spelled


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


@dataclass(frozen=True)
class Likelihood(Spelled, ABC):
    """The law of y given the linear predictor eta."""

    # Evidences are comparable only within one kind: "continuous", "binomial" or "count".
    kind: ClassVar[str]
    default_intercept: ClassVar[Flat | Normal] = Normal(sd=10)
    # Rough time to draw one row's latent variable. Work is counted with it, never timed.
    seconds_per_row: ClassVar[float] = 1e-7

    @property
    def fixed_dispersion(self) -> float | None:
        """The dispersion, or None where it is a parameter."""
        return 1.0

    @property
    def tail_index(self) -> float:
        """A row's density falls like |y - eta|^(-1 - tail_index). If that is finite, a fit can disown the row."""
        return np.inf

    def log_dispersion_prior(self, dispersion: Floats) -> Floats:
        """Log prior density of an unknown dispersion that is not a noise variance."""
        raise NotImplementedError

    @abstractmethod
    def observe(self, design: Design) -> Observed:
        """The design's response, or an error that names the first value which this likelihood excludes."""

    @abstractmethod
    def log_density(self, data: Observed, eta: Floats, dispersion: Floats) -> Floats:
        """Log density or mass of each row, with every constant."""

    @abstractmethod
    def score(self, data: Observed, eta: Floats, dispersion: Floats) -> Floats:
        """Derivative of `log_density` in eta."""

    @abstractmethod
    def initial_eta(self, data: Observed) -> Floats:
        """A finite eta that nearly reproduces each row."""

    @abstractmethod
    def mean(self, eta: Floats, trials: Floats) -> Floats:
        """The mean of y (its centre, where the tails are too heavy for a mean)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: Floats, dispersion: Floats, trials: Floats) -> Floats:
        """New responses."""

    def augment(self, rng: np.random.Generator, data: Observed, eta: Floats, dispersion: Floats) -> Working:
        """Draw the latent variables given which the likelihood is Gaussian in eta."""
        raise NotImplementedError

    def latent_information(self, data: Observed, eta: Floats, dispersion: Floats) -> Floats:
        """The mean weight that `augment` gives each row; infinite where there is no augmentation.

        A Gibbs chain slows down by about the ratio of this to the Fisher information.
        """
        return np.full(eta.shape, np.inf)

    def _refuse_trials(self, design: Design) -> None:
        if design.trials is not None:
            raise ModelError(
                f"trials needs the logistic or probit likelihood, not {self.name}, and so does "
                "cbind(successes, failures). Use the likelihood 'logistic'. For repeated measures in columns, use "
                "anova with within='time'."
            )

    def _refuse_text(self, design: Design) -> None:
        response = design.response
        if response.success is not None:
            raise ModelError(
                "success is for a response of two labels, with the logistic or probit likelihood and no trials. "
                "Leave it out, or use the likelihood 'logistic' on such a response."
            )
        if response.is_text:
            shown = ", ".join(map(repr, response.labels[:4])) + (", ..." if len(response.labels) > 4 else "")
            raise DataError(
                f"The response {response.name!r} is text ({shown}), but the {self.name} likelihood needs "
                "numbers. For a response with two labels, use the likelihood 'logistic'."
            )


def refuse_rows(design: Design, column: str, values: Floats, bad: Bools, requirement: str) -> None:
    """Raise an error that names the column and the first bad row, if there is one."""
    if bad.any():
        row = int(bad.argmax())
        raise DataError(f"{column!r} is {values[row]:.10g} in {design.row_name(row)}, but {requirement}.")


def require_counts(design: Design, column: str, values: Floats, noun: str) -> None:
    bad = (values < 0) | (values != np.round(values))
    refuse_rows(design, column, values, bad, f"{noun} must be whole numbers, 0 or more")
    # Beyond this, the rounding error of log(y!) would reach the evidence's printed digits.
    refuse_rows(design, column, values, values > 1e10, f"{noun} above 1e10 are past the limit")


def softplus(value: Floats) -> Floats:
    """log(1 + exp(value)), faster than `numpy.logaddexp`."""
    result: Floats = np.maximum(value, 0) + np.log1p(np.exp(-np.abs(value)))
    return result
