"""Sampling from a list of weights with as little noise as can be."""

import numpy as np

from chibhs.arrays import Floats, Ints


def systematic_sample(rng: np.random.Generator, weights: Floats, count: int) -> Ints:
    """Sorted indices, each about `count` times its share of the weight."""
    cumulative = np.cumsum(weights)
    points = (rng.random() + np.arange(count)) / max(count, 1) * cumulative[-1]
    chosen: Ints = np.searchsorted(cumulative, points, side="right").clip(max=len(weights) - 1)
    return chosen
