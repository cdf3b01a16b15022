"""From draws of a surrogate's posterior to draws of the true one, by importance resampling.

Every draw needs its remainder, and thousands of passes over the rows would undo the surrogate's gain. But a row's part
in the remainder is of the third order, so a small sample of the rows estimates the sum closely. It is the difference
estimator of Quiroz, Kohn, Villani and Tran (2019), and a few full passes measure its error.
"""

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.numerics.importance import one_sided
from chibhs.sampling.many_rows.likelihood import LogLikelihood, Taylor
from chibhs.variates.systematic import systematic_sample

# The first sample of rows, and the factor by which it grows while its error is too large.
_FIRST_ROWS, _GROWTH = 500, 4
# That error is measured in this many draws, which give its sd to about an eighth.
_CHECKED_DRAWS = 32
# An error of sd e in the log weights moves no mean by more than e posterior sds. This is the most that is allowed, as
# a share of the Monte Carlo error of a mean of independent draws.
_TOLERATED_SHARE = 0.5
# With fewer effective draws than this share of all, the surrogate is too far from the posterior to be trusted.
_LEAST_SHARE = 0.5


def estimated_values(rng: np.random.Generator, likelihood: LogLikelihood, taylor: Taylor, points: Floats) -> Floats:
    """Return the log likelihood at these posterior `points`, from as few rows as their Monte Carlo error allows."""
    checked = points[:: max(len(points) // _CHECKED_DRAWS, 1)]
    true, rows = likelihood(checked), _FIRST_ROWS
    while rows * _GROWTH < len(likelihood.shares) and len(checked) < len(points):
        sample = likelihood.sampled(rng, rows)
        own = sample.taylor(taylor.point)
        errors = taylor(checked) + sample(checked) - own(checked) - true
        if errors.std() * np.sqrt(len(points)) < _TOLERATED_SHARE:
            return taylor(points) + sample(points) - own(points)
        rows *= _GROWTH
    return likelihood(points)


def resampled(rng: np.random.Generator, log_weights: Floats, chains: int) -> Ints | None:
    """Return as many indices as there are draws, by weight within each chain, or None if the weights are too uneven.

    Repeats lie side by side, so the draws' effective size is read as that of a chain would be.
    """
    if one_sided(log_weights).support < _LEAST_SHARE * len(log_weights):
        return None
    weights = np.exp(log_weights - log_weights.max()).reshape(chains, -1)
    return np.concatenate([systematic_sample(rng, own, len(own)) + k * len(own) for k, own in enumerate(weights)])
