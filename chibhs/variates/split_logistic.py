"""A skewed, exponential-tailed approximation to the posterior of one scalar."""

from typing import NamedTuple, Self

import numpy as np

from chibhs.arrays import Floats

_TAIL = 0.1


class SplitLogistic(NamedTuple):
    """Two halves of logistic distributions, with their own scales, joined at the median."""

    median: float
    left_scale: float
    right_scale: float

    @classmethod
    def fit(cls, draws: Floats) -> Self:
        low, median, high = np.quantile(draws, [_TAIL, 0.5, 1 - _TAIL])
        # A few sticky draws can make one side look far too short.
        floor = max(0.25 * (high - low), 1e-6)
        logit = np.log((1 - _TAIL) / _TAIL)
        return cls(median, max(median - low, floor) / logit, max(high - median, floor) / logit)

    def draw(self, rng: np.random.Generator, count: int | tuple[int, ...]) -> Floats:
        standard = rng.logistic(size=count)
        return self.median + standard * np.where(standard < 0, self.left_scale, self.right_scale)

    def log_density(self, value: Floats) -> Floats:
        scale = np.where(value < self.median, self.left_scale, self.right_scale)
        distance = np.abs(value - self.median) / scale
        density: Floats = -distance - 2 * np.log1p(np.exp(-distance)) - np.log(scale)
        return density
