"""The ratio of two neighbouring runs' normalising constants, from the same weight evaluated in each."""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.errors import NumericalError
from chibhs.model.likelihoods.base import softplus
from chibhs.sampling.posterior.diagnostics import NO_TAIL, pareto_k

# The largest term's excess over the mean, as a share of it.
_LEAST_TAIL = 0.75


class Ratio(NamedTuple):
    """To first order the error of `log_value` is the mean of `lower` plus the mean of `upper`.

    `overlap` is 1 if the two runs have the same law and 0 if they never meet, and `support` is the number of
    equally weighted draws that carry the estimate on its thinner side.
    """

    log_value: float
    lower: Floats
    upper: Floats | None
    overlap: float
    support: float

    @property
    def pareto_k(self) -> float:
        """The heavier of the tails of the terms that the two runs average.

        Terms that are all near their mean have no tail, whatever the shape of their tiny differences.
        """
        sides = [self.lower] if self.upper is None else [self.lower, -self.upper]
        return max(pareto_k(terms) if terms.max() > _LEAST_TAIL else NO_TAIL for terms in sides)


def _normalise(log_terms: Floats) -> tuple[float, Floats]:
    """The log of the terms' mean, and the terms over their mean."""
    top = log_terms.max()
    if not np.isfinite(top):
        raise NumericalError("The weights of a run are not finite. Check the data and priors for extreme values.")
    terms = np.exp(log_terms - top)
    mean = terms.mean()
    return float(top + np.log(mean)), terms / mean


def _support(relative: Floats) -> float:
    return float(relative.size / np.mean(relative**2))


def one_sided(log_weights: Floats) -> Ratio:
    """The mean weight in the lower run, as in Chib (1995)."""
    log_mean, relative = _normalise(log_weights)
    return Ratio(log_mean, relative - 1, None, float(np.mean(2 * relative / (relative + 1))), _support(relative))


def two_sided(lower: Floats, upper: Floats, size_ratio: float) -> Ratio:
    """Meng and Wong's (1996) optimal bridge between the log weights of the two runs.

    `size_ratio` is the upper run's effective size over the lower's. With f = expit(log w - log r + log
    size_ratio), the estimate r makes mean(f in lower) equal size_ratio * mean(1 - f in upper).
    """
    tilt = np.log(size_ratio)
    # A bound in sigma can give most of the lower run's draws a weight of 0.
    log_value = float(np.median(np.where(np.isneginf(lower), upper.min(), lower)) + np.median(upper)) / 2
    for _ in range(200):
        log_below, below = _normalise(-softplus(log_value - tilt - lower))
        log_above, above = _normalise(-softplus(upper - log_value + tilt))
        slope = 2 - np.exp(log_below) * np.mean(below**2) - np.exp(log_above) * np.mean(above**2)
        change = (log_below - log_above - tilt) / max(slope, 0.7)
        log_value += float(change)
        if abs(change) < 1e-4:
            break
    overlap = np.mean(2 * np.exp(-softplus(log_value - lower)))
    return Ratio(log_value, below - 1, 1 - above, min(float(overlap), 1.0), min(_support(below), _support(above)))
