"""What the likelihoods for unbounded counts with mean exp(eta) share."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.design import Design
from chibhs.model.likelihoods.base import Likelihood, Observed, require_counts

# exp of this is finite even when summed over rows, and far beyond any count that is accepted.
_LARGEST_ETA = 300.0
_LARGEST_POISSON_RATE = 1e18


@dataclass(frozen=True)
class Counts(Likelihood):
    """Counts with a log link."""

    kind = "count"

    def observe(self, design: Design) -> Observed:
        self._refuse_text(design)
        self._refuse_trials(design)
        require_counts(design, design.response.name, design.response.values, "counts")
        return Observed(design.response.values, np.ones(design.n))

    def initial_eta(self, data: Observed) -> Floats:
        return np.log(data.y + 0.5)

    def mean(self, eta: Floats, trials: Floats) -> Floats:
        return np.exp(np.minimum(eta, _LARGEST_ETA))


def draw_poisson(rng: np.random.Generator, rate: Floats) -> Floats:
    """Poisson draws. Past NumPy's largest rate, a draw equals its rate to nine digits."""
    return np.where(rate < _LARGEST_POISSON_RATE, rng.poisson(np.minimum(rate, _LARGEST_POISSON_RATE)), rate)
