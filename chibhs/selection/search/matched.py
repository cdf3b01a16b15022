"""The matched Bayes factor of each term: the models with it against the same models without it.

A pair of models that differ in one term is weighted by the sum of their prior probabilities. If q is the term's
prior probability within the pair, that is a model's own prior over q, or over 1 - q for the one without the term.
So each side of the factor is a sum of posterior probabilities, times `Space.pair_weights`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.quadrature import log_sum_exp


class Matched(NamedTuple):
    """One family's log factors, and the logs of their numerators over the family's evidence. NaN is unresolved.

    The numerators only weigh one family against another. `numerator_variance` is that of the log numerator
    itself, not over the evidence, and `covariance` is between that and `log_factor`.
    """

    log_factor: Floats
    log_numerator: Floats
    variance: Floats
    numerator_variance: Floats
    covariance: Floats

    @classmethod
    def unresolved(cls, terms: int) -> "Matched":
        return cls(*np.full((2, terms), np.nan), *np.zeros((3, terms)))

    @classmethod
    def exact(cls, log_sides: Floats) -> "Matched":
        """From the logs of the two sums, which are minus infinity for a term that has no pair."""
        above, below = np.where(np.isfinite(log_sides), log_sides, np.nan)
        return cls(above - below, above, *np.zeros((3, len(above))))


def across_families(families: Sequence[Matched], log_totals: Floats) -> tuple[Floats, Floats]:
    """The log factors over the pairs of all the families, and their errors by the delta method."""
    factors = np.array([family.log_factor for family in families])
    numerators = np.zeros(factors.shape)
    if len(families) > 1:
        numerators = np.array([family.log_numerator for family in families]) + log_totals[:, None]
    log_above, log_below = log_sum_exp(numerators, axis=0), log_sum_exp(numerators - factors, axis=0)
    variance = np.zeros(len(log_above))
    shares = zip(np.exp(numerators - log_above), np.exp(numerators - factors - log_below), strict=True)
    for family, (above, below) in zip(families, shares, strict=True):
        variance += below**2 * family.variance + 2 * below * (above - below) * family.covariance
        variance += (above - below) ** 2 * family.numerator_variance
    return log_above - log_below, np.sqrt(np.maximum(variance, 0))
