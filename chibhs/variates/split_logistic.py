"""A skewed, exponential-tailed approximation to the posterior of one scalar."""

from typing import NamedTuple, Self

import numpy as np

from chibhs.arrays import Floats

# Each side is fitted to the quantile that leaves this much beyond it, which a short run still estimates well.
_TAIL = 0.1
# A few sticky draws can make one side look far too short, so each spans at least this share of both together.
_SHORTEST_SIDE = 0.25


class SplitLogistic(NamedTuple):
    """Two halves of logistic distributions, with their own scales, joined at the median.

    The density is exp(-d) / (s (1 + exp(-d))^2), where d = |x - median| / s and s is the scale on the side of x.
    """

    median: float
    left_scale: float
    right_scale: float

    @classmethod
    def fit(cls, draws: Floats) -> Self:
        """Match the median of the `draws`, and one quantile on each side."""
        low, median, high = np.quantile(draws, [_TAIL, 0.5, 1 - _TAIL])
        floor = max(_SHORTEST_SIDE * (high - low), 1e-6)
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
