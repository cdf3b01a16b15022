"""The two kinds of move, the Metropolis decision, and random-walk steps that tune themselves during warm-up."""

from abc import ABC, abstractmethod

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.errors import NumericalError
from chibhs.sampling.cost import CALL_SECONDS
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.step import Step

_TARGET_ACCEPTANCE = 0.4
_LONG_JUMP = 2.5


class Move(ABC):
    """Takes each chain to a new state, and leaves the posterior given the pinned blocks unchanged."""

    @abstractmethod
    def __call__(self, rng: np.random.Generator, state: State) -> State: ...

    @abstractmethod
    def seconds(self, state: State) -> float:
        """The nominal cost of one call."""


class CollapsedMove(ABC):
    """Proposes scales or indicators with the coefficients integrated out. The update that runs it decides."""

    @abstractmethod
    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats | None]:
        """The proposal and its log Metropolis ratio; or None, from a move that is already reversible."""

    @abstractmethod
    def seconds(self, state: State) -> float:
        """The nominal cost of one call, with the factorisations that it asks for."""


class OneFactorisation(CollapsedMove):
    """A move whose cost is that of factorising its one proposal."""

    problem: Problem

    def seconds(self, state: State) -> float:
        return CALL_SECONDS + self.problem.factor_seconds(state)


def accept(rng: np.random.Generator, log_ratio: Floats) -> Bools:
    if np.count_nonzero(np.isnan(log_ratio)):
        raise NumericalError("A Metropolis ratio is not a number. Check the data and priors for extreme values.")
    return -rng.standard_exponential(log_ratio.shape) < log_ratio


class RandomWalk:
    """Symmetric steps in the log of a scale. One in eight is long, to cross between modes."""

    def __init__(self, size: float) -> None:
        self.size = min(size, _LONG_JUMP)
        self.frozen = False
        self._updates = 0

    def propose(self, rng: np.random.Generator, chains: int) -> Floats:
        return np.where(rng.random(chains) < 0.125, _LONG_JUMP, self.size) * rng.standard_normal(chains)

    def learn(self, log_ratio: Floats) -> Floats:
        """Adapt the size to these log Metropolis ratios, unless it is frozen, and pass them on."""
        if not self.frozen:
            self._updates += 1
            gain = min(1.0, np.sqrt(len(log_ratio) / (4 * self._updates)))
            acceptance = np.exp(np.minimum(log_ratio, 0)).mean()
            self.size = min(self.size * np.exp(gain * (acceptance - _TARGET_ACCEPTANCE)), _LONG_JUMP)
        return log_ratio
