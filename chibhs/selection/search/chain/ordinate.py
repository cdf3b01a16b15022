"""The posterior probability of one model that the chains visit too seldom to count.

As in Chib's method it is a product of ratios between runs. Each run pulls the indicators harder towards the
model, by a factor exp(-pull) for every term that differs, until the chains are often in it.
"""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.estimators import ratio
from chibhs.estimators.budget import Budget
from chibhs.selection.search.chain.chains import Chains

_DRAWS_A_RUN = 1024
_LEAST_OVERLAP = 0.6
_ENOUGH_VISITS = 0.15
_MOST_RUNS = 200


def log_probability(chains: Chains, model: Bools, budget: Budget) -> tuple[float, float] | None:
    """The log probability and its error; None if the work ran out first. The chains are left near the model."""
    total, influence, pull = 0.0, np.zeros(chains.count), 0.0
    distances = _distances(chains, model, pull, budget)
    for _ in range(_MOST_RUNS):
        if (share := np.mean(distances == 0)) >= _ENOUGH_VISITS:
            influence += np.mean(distances == 0, axis=0) / share
            # A chain passes through every run, so its whole influence is one independent draw of the error.
            return total + float(np.log(share)), float(influence.std(ddof=1) / np.sqrt(chains.count))
        if budget.fraction_used >= 1:
            break
        step = 1.5
        while ratio.one_sided(-step * distances).overlap < _LEAST_OVERLAP:
            step *= 0.8
        pull += step
        nearer = _distances(chains, model, pull, budget)
        link = ratio.two_sided(-step * distances, -step * nearer, 1.0)
        assert link.upper is not None
        total, distances = total + link.log_value, nearer
        influence += link.lower.mean(axis=0) + link.upper.mean(axis=0)
    return None


def _distances(chains: Chains, model: Bools, pull: float, budget: Budget) -> Floats:
    """After each sweep under this pull, the number of terms in which each chain differs from the model."""
    chains.problem.tilt = np.where(model, pull, -pull)
    length, distances = max(_DRAWS_A_RUN // chains.count, 24), []
    for _ in range(length + length // 2):
        chains()
        budget.spend(chains.seconds)
        distances.append((chains.state.included != model).sum(axis=1))
    return np.array(distances[-length:], dtype=float)
