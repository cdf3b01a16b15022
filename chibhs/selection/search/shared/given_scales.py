"""What the shared draws need of a likelihood: each subset's evidence given the scales, or an unbiased estimate."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.parameters import State
from chibhs.sampling.moves.parameters import Crest
from chibhs.selection.search.chain.problem import SearchProblem

# A piece has at most this many subsets, since each is repeated for every draw of a step.
_SUBSETS_A_PIECE = 16
# Some rows of the models, and a function from draws of the scales to their log evidences, as (rows, draws).
Piece = tuple[Ints, Callable[[State], Floats]]


class GivenScales(ABC):
    """Gives p(y | subset, s) for draws s of tau and the local scales, exactly or as an unbiased estimate.

    `models` is (models, terms), and `rows` are always indices into it. A log evidence is NaN where it cannot be
    computed, and that subset is then estimated alone.
    """

    # The number of draws that every subset gets.
    first_draws: int
    # The number that a piece takes at once.
    draws_a_step: int
    # The number in each round that adapts the proposal.
    pilot_draws: int
    # Whether the scales alone determine a mode, so that a component of their proposal can cover it.
    spans_modes: bool

    def __init__(self, problem: SearchProblem, models: Bools) -> None:
        self.problem, self.models = problem, models

    @abstractmethod
    def seconds(self, rows: Ints) -> float:
        """Return the nominal cost of one draw for all these subsets."""

    @abstractmethod
    def prepare(self, rng: np.random.Generator, rows: Ints, near: State, crest: Crest | None) -> None:
        """Do the work that needs doing only once for each subset, given draws from `near` the posterior."""

    def pieces(self, rng: np.random.Generator, rows: Ints) -> list[Piece]:
        """Split these subsets into groups of bounded memory, each with a function that gives its log evidences."""
        # Subsets of one size waste no work on padding.
        rows = rows[np.argsort(self.models[rows] @ self.problem.widths, kind="stable")]
        groups = np.array_split(rows, -(-len(rows) // _SUBSETS_A_PIECE))
        return [(some, partial(self._for_every, rng, some)) for some in groups]

    def _for_every(self, rng: np.random.Generator, rows: Ints, scales: State) -> Floats:
        repeated = scales.select(np.tile(np.arange(scales.chains), len(rows)))
        return self.complete(rng, np.repeat(rows, scales.chains), repeated)[1].reshape(len(rows), -1)

    @abstractmethod
    def complete(self, rng: np.random.Generator, rows: Ints, scales: State) -> tuple[State, Floats]:
        """Pair subset `rows[i]` with draw i of the `scales`, and draw the rest of its parameters.

        Return those states, and each pair's log evidence given its scales, as (draws,).
        """
