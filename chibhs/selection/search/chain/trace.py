"""Run the chains until the inclusion probabilities are as precise as was asked, and judge them."""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.estimators.runs import RHAT_LIMIT
from chibhs.model.parameters import State
from chibhs.numerics.budget import Budget
from chibhs.numerics.diagnostics import split_rhat
from chibhs.numerics.importance import MARGIN
from chibhs.sampling.warm_up import require_noise_left
from chibhs.selection.search.chain.chains import Chains
from chibhs.selection.search.family import distinct_packed, draws_to_keep

# Conditional probabilities are stored as means over this many sweeps, which saves memory.
BATCH = 8
# The first round has this many batches. It only sizes the next round, and never ends the run.
_PILOT_BATCHES = 8
# A chain must be worth about this many independent draws of every indicator, or it may be stuck where it began.
LEAST_ESS_A_CHAIN = 8
# The run grows by at most this factor in a round, since early errors are too rough to plan the whole way.
_MOST_GROWTH = 4.0
# It grows by at least this factor, so that there are few chances to stop at a lucky error.
_LEAST_GROWTH = 1.25
# While the chains disagree their errors say little of the work that is left, so the run at least doubles.
_GROWTH_IF_UNSETTLED = 2.0
# The stored states are halved at this many times the draws wanted. Five sixths of half of that is just enough.
_MOST_STATES = 2.4


def standard_error(series: Floats) -> Floats:
    """Return the standard error of the mean of `series`, which is (batches, chains, ...), over its first two axes.

    It is the larger of two estimates by batch means: one from whole chains, and one from their quarters.
    """
    chains, parts = series.shape[1], min(4, len(series))
    quarters = series[len(series) % parts :].reshape(parts, -1, *series.shape[1:]).mean(axis=1)
    by_quarter = quarters.var(axis=(0, 1), ddof=1) / (parts * chains)
    error: Floats = np.sqrt(np.maximum(series.mean(axis=0).var(axis=0, ddof=1) / chains, by_quarter))
    return error


class Trace:
    """The record of the chains' sweeps, in batches. The first sixth is dropped, so that warm-up grows with the run."""

    def __init__(self, chains: Chains) -> None:
        self.chains = chains
        # Each holds inclusion probabilities, watched scalars, packed subsets, and the sides of the matched factors.
        self._batches: list[tuple[Floats, Floats, np.ndarray, Floats]] = []
        self._states: list[State] = []
        self._stride, self._watched = 1, chains.problem.watched

    def run(self, target_se: float, budget: Budget) -> None:
        """Add sweeps until the chains agree and every inclusion probability meets the target, or the budget is used.

        Each round is sized in advance, and the pilot never ends the work, so that a lucky error is unlikely to stop it.
        """
        goal, is_pilot = _PILOT_BATCHES, True
        while True:
            while len(self._batches) < goal:
                self._add_batch(budget)
                if budget.fraction_used >= 1 and len(self._batches) >= 2:
                    return
            largest, is_settled = self.se.max(initial=0.0), self.disagreement(target_se) is None
            if largest <= target_se and is_settled and not is_pilot:
                return
            least = _LEAST_GROWTH if is_settled else _GROWTH_IF_UNSETTLED
            growth = np.clip((largest / (MARGIN * target_se)) ** 2, least, None)
            budget.expect((growth - 1) * goal * BATCH * self.chains.seconds)
            goal, is_pilot = int(goal * min(growth, _MOST_GROWTH)), False

    def _add_batch(self, budget: Budget) -> None:
        chains = self.chains
        readings, scalars, models = [], [], []
        for index in range(BATCH):
            readings.append(chains())
            state, terms = chains.state, chains.state.included
            scalars.append([terms.sum(axis=1), *self._watched.free(state).T])
            models.append(np.packbits(terms, axis=1))
            if (len(self._batches) * BATCH + index) % self._stride == 0:
                self._states.append(chains.state)
                if len(self._states) * chains.count > _MOST_STATES * draws_to_keep(chains.problem.model):
                    self._states, self._stride = self._states[::2], 2 * self._stride
            budget.spend(chains.seconds)
        require_noise_left(chains.problem, chains.state)
        reading = np.mean(readings, axis=0)
        self._batches.append((reading[0], np.array(scalars), np.array(models), reading[1:].swapaxes(0, 1)))

    def __len__(self) -> int:
        return len(self._batches)

    def _kept(self, part: int) -> list[np.ndarray]:
        return [batch[part] for batch in self._batches[len(self._batches) // 6 :]]

    @property
    def states(self) -> list[State]:
        return self._states[len(self._states) // 6 :]

    @property
    def inclusion(self) -> Floats:
        mean: Floats = np.mean(self._kept(0), axis=(0, 1))
        return mean

    @property
    def se(self) -> Floats:
        return standard_error(np.array(self._kept(0)))

    @property
    def sides(self) -> Floats:
        """The numerators and denominators of the matched Bayes factors, as (batches, chains, 2, terms)."""
        return np.array(self._kept(3))

    @property
    def sizes(self) -> np.ndarray:
        """The number of terms in each chain after each kept sweep, as (sweeps, chains)."""
        return np.concatenate(self._kept(1))[:, 0].astype(np.intp)

    def visits(self) -> tuple[Bools, np.ndarray]:
        """Return the distinct models as (models, terms), and the index of each draw's model as (sweeps, chains)."""
        return distinct_packed(np.concatenate(self._kept(2)), len(self.chains.problem.tilt))

    def disagreement(self, target_se: float) -> str | None:
        """Name what the chains disagree about, if anything, by R-hat or by an indicator's effective sample size."""
        rhats = split_rhat(np.concatenate(self._kept(1)).swapaxes(1, 2))
        if rhats.max() > RHAT_LIMIT:
            titles = ["the number of terms", *(each.title for each in self._watched for _ in range(each.size))]
            return titles[rhats.argmax()]
        inclusion, se = self.inclusion, self.se
        excess = LEAST_ESS_A_CHAIN * self.chains.count * se**2 - inclusion * (1 - inclusion)
        # A term that is hardly ever in, or out, has few effective draws, and needs no more.
        excess[se < target_se / 4] = 0.0
        if excess.max() > 0:
            return repr(self.chains.problem.model.design.terms[excess.argmax()].name)
        return None
