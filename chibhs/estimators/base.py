"""The interface of an estimator of the evidence: whether it applies to a model, what it costs, and how it runs."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from chibhs.data.outline import decomposition_seconds
from chibhs.estimators.options import RunOptions
from chibhs.estimators.result import Estimate
from chibhs.estimators.runs import MarkovRun, explore
from chibhs.model.model import Model
from chibhs.numerics.budget import Budget, Progress
from chibhs.sampling.environment import random_stream
from chibhs.sampling.problem import Problem


class Cost(NamedTuple):
    """The planned time and memory of an estimate. They come from the model's sizes alone, and change no result.

    Args:
        least: the seconds, on one ordinary core, until there is any answer.
        usual: the seconds until the target error is reached.
        chains: the number of chains for which memory is needed.
        kept_bytes: the memory that is needed besides that of the chains.
    """

    least: float
    usual: float
    chains: int = 1
    kept_bytes: float = 0.0


class Attempt:
    """The work on one model's evidence that is shared by the estimators which try it in turn."""

    def __init__(self, model: Model, options: RunOptions, progress: Progress | None) -> None:
        self.model, self.options, self.budget = model, options, Budget(options.max_seconds, progress)

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.model)

    @cached_property
    def pilot(self) -> MarkovRun:
        """A short run of warmed-up chains, made when it is first needed. An estimator must leave it as it was."""
        return explore(self.stream("pilot"), self.problem, self.budget, self.options.rough)

    def standing_in(self, problem: Problem) -> "Attempt":
        """Return an attempt on a `problem` that stands in for this one, and that draws on the same budget."""
        other = Attempt(problem.model, self.options, None)
        other.problem, other.budget = problem, self.budget
        return other

    def stream(self, name: str) -> np.random.Generator:
        """Return an estimator's own random stream, so that "auto" gives the same digits as the method that it takes."""
        return random_stream(self.options.seed, self.model.identity, name, self.options.stream)


class Estimator(ABC):
    """A way to compute the log of the evidence, m(y) = integral of f(y | theta) p(theta) d theta.

    `refusal` is the message for a user who asks for this estimator where it does not apply. It may name `{model}`.
    """

    refusal: ClassVar[str] = ""

    @classmethod
    def applies(cls, model: Model, options: RunOptions) -> bool:
        """Say whether it can serve this model, without doing any of the work."""
        return True

    @classmethod
    @abstractmethod
    def cost(cls, model: Model, options: RunOptions, columns: int) -> Cost:
        """Plan for the model with this many of its columns, so that a search can plan a subset without building it."""

    @classmethod
    @abstractmethod
    def run(cls, attempt: Attempt) -> Estimate | None:
        """Return the estimate with its verdict, or None to leave the model to the next estimator of the plan."""


def setting_up_seconds(rows: int, columns: int) -> float:
    """Return the time that every estimator pays, for a few calls and one decomposition of the design."""
    return 1e-3 + decomposition_seconds(rows, columns)
