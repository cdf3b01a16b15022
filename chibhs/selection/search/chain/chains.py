"""The chains of a search: the one sweep, with the moves of the indicators in its list."""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.model.model import Model
from chibhs.sampling.moves.base import CollapsedMove
from chibhs.sampling.sweep import Sweep
from chibhs.sampling.tuning import Tuning
from chibhs.sampling.warm_up import Proceed, warm_up
from chibhs.selection.search.chain.jumps import Leap, Resize, Swap
from chibhs.selection.search.chain.problem import SearchProblem
from chibhs.selection.search.chain.scan import Reading, Scan

_WARM_UP = 30
_COLUMNS_IN_A_SCAN = 128
# Under a Gaussian approximation a scan is accepted or refused whole, so it is kept short.
_COLUMNS_IN_A_PROPOSAL = 12


def chain_count(model: Model) -> int:
    """Many chains hide the cost of calling NumPy for each term. Each must be warmed up, and fit in memory."""
    design = model.design
    work = design.p**2 + (0 if model.is_default_gaussian else 30 * design.n) + 10 * design.effect_count
    return 128 if work < 500 else 64 if work < 5_000 else 32 if work < 50_000 else 16


def far_apart(rng: np.random.Generator, problem: SearchProblem, count: int) -> Bools:
    """Subsets for chains to begin in: from the smallest model to a large one, each with its own terms."""
    space, widths = problem.space, problem.widths
    largest = min(space.most, int(np.searchsorted(np.cumsum(np.sort(widths)[::-1]), problem.n / 2)))
    return np.array([space.grown(rng.random(len(widths)), size) for size in np.linspace(0, largest, count).astype(int)])


class IndicatorMoves:
    """Makes the list for a sweep. The exact scans leave what they find in `reading`."""

    def __init__(self, problem: SearchProblem) -> None:
        self._problem, self.reading, free = problem, Reading(), len(problem.space.free)
        self._jumps: list[CollapsedMove] = [Swap(problem)] * min(1 + free // 40, 3) if free > 1 else []
        if free and problem.r_squared_form is None:
            # Where tau can make up for it, the number of terms is the slowest thing in the chain.
            is_slow = problem.has_global and problem.space.model_prior.rate_shapes is not None
            self._jumps += [Resize(problem)] * (min(1 + free // 5, 12) if is_slow else 1)

    def __call__(self, tuning: Tuning, is_exact: bool) -> list[CollapsedMove]:
        problem, free = self._problem, self._problem.space.free
        count = -(-int(problem.widths[free].sum()) // (_COLUMNS_IN_A_SCAN if is_exact else _COLUMNS_IN_A_PROPOSAL))
        groups = np.array_split(free, min(count, len(free))) if count else []
        moves = [*(Scan(problem, terms, self.reading if is_exact else None) for terms in groups), *self._jumps]
        if (shortlist := tuning.shortlist) is not None and (shortlist.is_needed or not shortlist.frozen):
            moves += [Leap(shortlist)] * shortlist.size
        return moves


class Chains:
    """Warmed up from one start for each row of `included`. A call moves `state`, and gives a reading.

    A reading is (3, chain, term). Its means are each term's probability of being included, and the two sides of
    its matched Bayes factor.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        problem: SearchProblem,
        included: Bools,
        proceed: Proceed,
        sweeps: int = _WARM_UP,
    ) -> None:
        self.rng, self.problem, moves = rng, problem, IndicatorMoves(problem)
        self.state, tuning = warm_up(rng, problem, Tuning(problem, True, moves), included, sweeps, proceed)
        self.sweep, self._reading = Sweep(problem, tuning), moves.reading

    @property
    def count(self) -> int:
        return self.state.chains

    @property
    def seconds(self) -> float:
        """The nominal cost of a sweep at the chains' present sizes."""
        return self.sweep.seconds(self.state)

    def __call__(self) -> Floats:
        self._reading.start(self.state.included)
        self.state = self.sweep(self.rng, self.state).state
        if self.sweep.metropolis is None:
            return self._reading.values
        included = self.state.included
        counted: Floats = np.concatenate([included[None], self.problem.space.matched_weights(included)])
        return counted if self.sweep.exact is None else (counted + self._reading.values) / 2
