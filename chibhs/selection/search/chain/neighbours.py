"""The evidences of the models that differ in one term from a large one, which is the most visited.

Under a shrinkage prior the best models are often the full one and those that lack one idle term. An estimate for each
would take longer than the search itself. Their odds against the large model M all come from one short run, and

    p(y | M') = p(y | M) [P(M' | y) / P(M | y)] [P(M) / P(M')].
"""

import math
from typing import NamedTuple, Self

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.estimators.options import RunOptions
from chibhs.estimators.result import Estimate
from chibhs.numerics.budget import Budget
from chibhs.selection.running.tasks import Outcome
from chibhs.selection.search.chain.sampler import Sampler
from chibhs.selection.search.chain.tilted import neighbour_odds
from chibhs.selection.search.evidences import Evidences
from chibhs.selection.search.family import Listed

# Smaller models are quick to estimate one by one.
FEWEST_TERMS = 30
# The odds may have this share of the target error. A neighbour with less precise odds is estimated alone.
_ERROR_SHARE = 0.7
# A rough estimate that is within this many nats of a place in the list is made in full, in case it belongs there.
_MARGIN = 1.0


class Neighbours(NamedTuple):
    """The models that differ from `centre` in one of the `terms`, with their `log_odds` against it and errors `se`.

    The centre must be row 0 of any `Evidences` that a method is given.
    """

    centre: Bools
    terms: Ints
    log_odds: Floats
    se: Floats
    log_prior: Floats

    @classmethod
    def of(cls, chains: Sampler, centre: Bools, options: RunOptions, budget: Budget) -> Self | None:
        """Return None if the centre is small, if the chains cannot tell, or if the user asked for a method."""
        is_free = options.method == "auto" and not options.verify and options.block_size is None
        if not (is_free and chains.reads_exactly and centre.sum() >= FEWEST_TERMS):
            return None
        if (found := neighbour_odds(chains, centre, budget)) is None:
            return None
        (log_odds, se), space = found, chains.space
        terms = np.flatnonzero((se <= _ERROR_SHARE * options.target_se) & ~space.forced)
        terms = terms[np.argsort(-log_odds[terms], kind="stable")]
        log_prior = space.log_prior_by_size[centre.sum() + np.where(centre[terms], -1, 1)]
        return cls(centre, terms, log_odds[terms], se[terms], log_prior)

    def covers(self, models: Bools) -> Bools:
        differences = models != self.centre
        marks: Bools = (differences.sum(axis=1) == 1) & differences[:, self.terms].any(axis=1)
        return marks

    def places_left(self, found: Evidences, top: int) -> int:
        """Return how many of the models that are estimated alone may be among the `top`, and at least the centre."""
        log_weights = found.log_evidence + found.log_prior
        if len(self.terms) < top or not math.isfinite(log_weights[0]):
            return top
        return min(top, int(np.sum(log_weights >= log_weights[0] + min(self.log_odds[top - 1], 0) - _MARGIN)))

    def listed(self, found: Evidences, top: int, influence: Floats) -> list[Listed]:
        """Return the `top` best, each with the centre's verdict. There are none unless that has a full estimate."""
        if (known := found.outcomes[0].estimate) is None or found.is_provisional[0]:
            return []
        items, columns = [], (self.terms, self.log_odds, self.se, self.log_prior)
        for term, log_odds, se, log_prior in zip(*(column[:top].tolist() for column in columns), strict=True):
            value, se = known.log_evidence + log_odds + float(found.log_prior[0]) - log_prior, math.hypot(known.se, se)
            estimate = Estimate(value, se, known.method, known.reliable, known.warnings)
            terms = self.centre ^ (np.arange(len(self.centre)) == term)
            items.append(Listed(terms, log_prior, Outcome(estimate), float(influence[0]) * (known.se / se) ** 2))
        return items
