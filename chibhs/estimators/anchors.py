"""Where the next coefficients are pinned, and how many at once."""

from collections.abc import Callable

import numpy as np

from chibhs.arrays import Floats
from chibhs.estimators.ratio import one_sided
from chibhs.sampling.problem import Problem

LARGEST_BLOCK = 48
# Fewer, larger blocks are cheaper until the overlap of neighbouring runs falls to about this.
_LEAST_OVERLAP = 0.35

AnchorRule = Callable[[Problem, Floats], Floats]


def posterior_mean(problem: Problem, draws: Floats) -> Floats:
    mean: Floats = draws.mean(axis=0)
    return mean


def away_from_zero(problem: Problem, draws: Floats) -> Floats:
    """A central point, but with no slope near zero, where a local scale makes the ordinate's variance huge."""
    anchor = np.quantile(draws, [0.2, 0.5, 0.8], axis=0).mean(axis=0)
    if problem.local:
        size = np.maximum(np.abs(anchor), np.median(np.abs(draws), axis=0))
        anchor[:-1] = np.copysign(size, anchor)[:-1]
    central: Floats = anchor
    return central


def choose_block_size(log_densities: Floats, free: int) -> int:
    """How many of the last free coefficients to pin, from (draws, candidates) of their conditional densities."""
    log_weights = np.cumsum(log_densities[:, ::-1], axis=1)
    size = 1
    while size < log_weights.shape[1] and one_sided(log_weights[:, size]).overlap >= _LEAST_OVERLAP:
        size += 1
    # The same number of rungs, of even size.
    return -(-free // -(-free // size))
