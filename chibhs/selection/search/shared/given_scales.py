"""What the shared draws need of a likelihood: each subset's evidence given the scales, or an unbiased estimate."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.sampling.problem import State
from chibhs.selection.search.chain.problem import SearchProblem

# Some rows of the models, and a function from draws of the scales to their log evidences, as (rows, draws).
Piece = tuple[Ints, Callable[[State], Floats]]


class GivenScales(ABC):
    """Of the subsets `models`. A log evidence is NaN where it cannot be had, and that subset is estimated alone."""

    # How many draws every subset gets, how many a piece takes at once, and how many guide the proposal.
    first_draws: int
    draws_a_step: int
    pilot_draws: int
    # Whether the scales say all that there is to say of a mode, so that a part of their proposal can cover it.
    spans_modes: bool

    def __init__(self, problem: SearchProblem, models: Bools) -> None:
        self.problem, self.models = problem, models

    @abstractmethod
    def seconds(self, rows: Ints) -> float:
        """The nominal cost of one draw for all these subsets."""

    @abstractmethod
    def prepare(self, rows: Ints, near: State) -> None:
        """Called once for each subset, with draws from near the posterior."""

    @abstractmethod
    def pieces(self, rng: np.random.Generator, rows: Ints) -> list[Piece]:
        """These subsets, in groups of bounded memory."""

    @abstractmethod
    def complete(self, rng: np.random.Generator, rows: Ints, scales: State) -> tuple[State, Floats]:
        """For one subset with each draw of the scales: the rest of its state, and its log evidence."""
