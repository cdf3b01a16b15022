"""How far the evidences of an enumeration may be out, and which of them could matter."""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.quadrature import log_sum_exp
from chibhs.selection.search.evidences import Evidences
from chibhs.selection.search.shared.tally import WeightSums
from chibhs.selection.search.space import Space

# The error of a doubtful value is counted at no less than this many times its own estimate.
_LEAST_INFLATION = 2.0
# A full estimate contradicts a trusted shared value if they are further apart than this many errors and nats.
_CONTRADICTION_IN_SE, _CONTRADICTION_NATS = 5.0, 0.1
# The most of one side of a Bayes factor that doubtful shared values may hold, even at their ceilings.
_MOST_OF_A_SIDE = 0.05


class Uncertainty:
    """A value is doubtful if it is rough, or shared with poor weights. Those estimated again show how doubtful."""

    def __init__(self, found: Evidences, sums: WeightSums) -> None:
        self.found, self._sums = found, sums
        self._earlier_value, self._earlier_se = np.full((2, len(found.models)), np.nan)
        self._was_doubtful = np.zeros(len(found.models), dtype=bool)

    def remember(self) -> None:
        """Keep the provisional values, before any are replaced."""
        found, rows = self.found, self.found.is_provisional
        self._earlier_value[rows], self._earlier_se[rows] = found.log_evidence[rows], found.se[rows]
        self._was_doubtful[rows] = (found.is_rough | ~self._sums.is_trusted)[rows]

    def _misses(self, among: Bools) -> tuple[Floats, Floats]:
        """By how much each value that a full estimate has replaced fell short, and the error that both claimed."""
        found = self.found
        rows = among & ~found.is_provisional & np.isfinite(found.log_evidence + self._earlier_value)
        claimed = np.hypot(self._earlier_se[rows], found.se[rows])
        return found.log_evidence[rows] - self._earlier_value[rows], claimed + 1e-9

    @property
    def is_contradicted(self) -> bool:
        """Whether the shared draws have missed something that their weights did not show."""
        misses, claimed = self._misses(~self._was_doubtful)
        return bool((np.abs(misses) > _CONTRADICTION_IN_SE * claimed + _CONTRADICTION_NATS).any())

    @property
    def is_doubtful(self) -> Bools:
        return self.found.is_rough | (self.found.is_shared & ~self._sums.is_trusted)

    @property
    def _inflation(self) -> Floats:
        misses, claimed = self._misses(self._was_doubtful)
        inflation = max(_LEAST_INFLATION, np.sqrt(np.sum((misses / claimed) ** 2) / max(len(misses), 1)))
        return np.where(self.is_doubtful, inflation, 1.0)

    @property
    def se(self) -> Floats:
        return self._inflation * self.found.se

    def shared_effects(self, derivatives: Floats) -> Floats:
        """As `effects`, for the batches of shared draws alone."""
        return self._sums.deviations.T @ ((self._inflation * self.found.is_shared)[:, None] * derivatives)

    def effects(self, derivatives: Floats) -> Floats:
        """From (models, figures) to (independent sources of error, figures). Products of columns are covariances."""
        own = ~self.found.is_shared
        return np.vstack([self.se[own, None] * derivatives[own], self.shared_effects(derivatives)])

    @property
    def log_ceilings(self) -> Floats:
        """The log of the most probability that each model might turn out to have."""
        found, slack = self.found, np.maximum(3 * self.se, 2 * self._misses(self._was_doubtful)[0].max(initial=0.0))
        ceilings: Floats = found.log_evidence + found.log_prior - found.log_total + slack
        return ceilings

    def poorly_shared(self, space: Space, target_se: float) -> Bools:
        """The doubtful shared values that must go, so that the rest can move no probability or Bayes factor much."""
        found, matters = self.found, np.zeros(len(self.found.models), dtype=bool)
        if not len(rows := np.flatnonzero(self.is_doubtful & found.is_shared)):
            return matters
        log_posterior, log_ceilings = found.log_evidence + found.log_prior - found.log_total, self.log_ceilings[rows]
        sums: list[tuple[Floats | Bools, float]] = [(np.ones((len(matters), 1)), target_se / 2)]
        sums += [
            (side, _MOST_OF_A_SIDE) for side in (found.models, ~found.models, *space.matched_weights(found.models))
        ]
        for weights, most in sums:
            with np.errstate(divide="ignore"):
                log_weights = np.log(weights[:, weights[rows].any(axis=0)].astype(float))
            log_shares = (
                log_weights[rows] + log_ceilings[:, None] - log_sum_exp(log_weights + log_posterior[:, None], 0)
            )
            shares = np.exp(np.minimum(log_shares, 0.0))
            ordered = np.sort(shares, axis=0)
            least = np.where(np.cumsum(ordered, axis=0) > most, ordered, np.inf).min(axis=0)
            matters[rows] |= (shares >= least).any(axis=1)
        return matters
