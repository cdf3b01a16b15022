"""Systematic resampling, which draws from a list of weights with far less noise than independent draws have."""

import numpy as np

from chibhs.arrays import Floats, Ints


def systematic_sample(rng: np.random.Generator, weights: Floats, count: int) -> Ints:
    """Return `count` sorted indices, in which each appears `count` times its share of the weight, to within one.

    They are the quantiles of the weights at (u + k) / count, for k = 0, ..., count - 1 and a single uniform u.
    """
    cumulative = np.cumsum(weights)
    points = (rng.random() + np.arange(count)) / max(count, 1) * cumulative[-1]
    chosen: Ints = np.searchsorted(cumulative, points, side="right").clip(max=len(weights) - 1)
    return chosen
