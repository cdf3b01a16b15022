"""A source of random numbers that spreads a batch of draws evenly (McKay, Beckman and Conover, 1979).

Each draw alone has the usual law, so a mean over the batch has no bias. But the part of its variance that is a sum of
functions of single numbers nearly vanishes (Stein, 1987), and for an importance weight that is most of it. The draws of
one batch are dependent, so an error must be read from the means of several batches.
"""

from typing import Any

import numpy as np
from scipy.special import logit, ndtri

from chibhs.arrays import Floats

# A uniform number must not round to either end, where a quantile is infinite.
_NEAR_ENDS = (np.finfo(float).tiny, 1 - np.finfo(float).epsneg)


class LatinHypercube(np.random.Generator):
    """Shares the stream of `rng`. Along its first axis, an array has one value from each of so many equal strata.

    That axis must be the draws'. Only uniform, standard normal and standard logistic values are stratified.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng.bit_generator)

    def random(self, size: Any) -> Floats:  # type: ignore[override]
        within = super().random(size).T
        strata = self.permuted(np.broadcast_to(np.arange(within.shape[-1]), within.shape), axis=-1)
        values: Floats = np.clip((strata + within).T / within.shape[-1], *_NEAR_ENDS)
        return values

    def standard_normal(self, size: Any) -> Floats:  # type: ignore[override]
        return ndtri(self.random(size))

    def logistic(self, size: Any) -> Floats:  # type: ignore[override]
        return logit(self.random(size))
