"""The Metropolis decision, and random-walk steps that tune themselves during warm-up."""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.errors import NumericalError

_TARGET_ACCEPTANCE = 0.4
_LONG_JUMP = 2.5


def accept(rng: np.random.Generator, log_ratio: Floats) -> Bools:
    if np.isnan(log_ratio).any():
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

    def accept(self, rng: np.random.Generator, log_ratio: Floats) -> Bools:
        accepted = accept(rng, log_ratio)
        if not self.frozen:
            self._updates += 1
            gain = min(1.0, np.sqrt(len(accepted) / (4 * self._updates)))
            self.size = min(self.size * np.exp(gain * (accepted.mean() - _TARGET_ACCEPTANCE)), _LONG_JUMP)
        return accepted
