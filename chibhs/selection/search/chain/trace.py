"""Run the chains until the inclusion probabilities are as precise as was asked, and judge them."""

import itertools
import math
from typing import TypeVar

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.estimators.runs import RHAT_LIMIT
from chibhs.model.parameters import State
from chibhs.numerics.budget import Budget
from chibhs.numerics.diagnostics import split_rhat
from chibhs.numerics.importance import MARGIN
from chibhs.selection.search.chain.sampler import Sampler
from chibhs.selection.search.family import Sample, distinct_packed, draws_to_keep

Item = TypeVar("Item")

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
# Neighbouring batches are merged at this many, which bounds the memory. The errors need only four parts of each chain.
_MOST_BATCHES = 24
# The stored subsets are halved when they take this many bytes.
_MOST_VISITED_BYTES = 100_000_000
# Chains that disagree are given up for others only after this many rounds, since short chains often do.
_FEWEST_ROUNDS = 3


def standard_error(series: Floats) -> Floats:
    """Return the standard error of the mean of `series`, which is (batches, chains, ...), over its first two axes.

    It is the larger of two estimates by batch means: one from whole chains, and one from their quarters.
    """
    chains, parts = series.shape[1], min(4, len(series))
    quarters = series[len(series) % parts :].reshape(parts, -1, *series.shape[1:]).mean(axis=1)
    by_quarter = quarters.var(axis=(0, 1), ddof=1) / (parts * chains)
    error: Floats = np.sqrt(np.maximum(series.mean(axis=0).var(axis=0, ddof=1) / chains, by_quarter))
    return error


class _Thinned(list[Item]):
    """Items from evenly spaced sweeps, which are halved whenever there are more than `most`."""

    def __init__(self, most: float) -> None:
        super().__init__()
        self._most, self._stride, self._offered = most, 1, 0

    def offer(self, item: Item) -> None:
        if self._offered % self._stride == 0:
            self.append(item)
            if len(self) > self._most:
                self[:], self._stride = self[::2], 2 * self._stride
        self._offered += 1


def _kept(items: list[Item]) -> list[Item]:
    """Drop the first sixth, so that warm-up grows with the run."""
    return items[len(items) // 6 :]


class Trace:
    """The record of the chains' sweeps. Their readings are stored as means over batches of `batch_length` sweeps."""

    def __init__(self, chains: Sampler) -> None:
        self.chains, self.batch_length = chains, chains.sweeps_a_batch
        self._batches: list[Floats] = []
        # For each sweep, the number of terms and then the watched parameters, as (scalars, chains).
        self._scalars: list[Floats] = []
        self._states = _Thinned[State](_MOST_STATES * draws_to_keep(chains.model) / chains.count)
        self._visited = _Thinned[np.ndarray](8 * _MOST_VISITED_BYTES / chains.state.included.size)

    def run(self, target_se: float, budget: Budget, patience: float = math.inf) -> bool:
        """Add sweeps until the chains agree and every inclusion probability meets the target, or the budget is used.

        Each round is sized in advance, and the pilot never ends the work, so that a lucky error is unlikely to stop it.
        Return False if these chains were given up, because they are at fault or would need more nominal seconds than
        the caller has `patience` for.
        """
        goal, start = _PILOT_BATCHES * self.batch_length, budget.spent
        for rounds in itertools.count(1):
            while len(self._scalars) < goal:
                self._add_batch(budget)
                if budget.fraction_used >= 1 and len(self._batches) >= 2:
                    return True
            if self.chains.faults:
                # More sweeps would not mend a fault.
                return patience == math.inf
            largest, is_settled = self.se.max(initial=0.0), self.disagreement(target_se) is None
            if largest <= target_se and is_settled and rounds > 1:
                return True
            least = _LEAST_GROWTH if is_settled else _GROWTH_IF_UNSETTLED
            growth = np.clip((largest / (MARGIN * target_se)) ** 2, least, None)
            further = (growth - 1) * (budget.spent - start)
            if further > patience and (rounds >= _FEWEST_ROUNDS or growth > _MOST_GROWTH):
                break
            budget.expect(further)
            goal = int(len(self._scalars) * min(growth, _MOST_GROWTH))
        return False

    def _add_batch(self, budget: Budget) -> None:
        chains, total = self.chains, np.zeros((3, *self.chains.state.included.shape))
        for _ in range(self.batch_length):
            total += chains()
            sizes = chains.state.included.sum(axis=1)
            self._scalars.append(np.array([sizes, *(values for _, values in chains.watched)]))
            for subsets in chains.visited:
                self._visited.offer(np.packbits(subsets, axis=1))
            if (state := chains.kept()) is not None:
                self._states.offer(state)
            budget.spend(chains.seconds)
        self._batches.append(total / self.batch_length)
        if len(self._batches) == _MOST_BATCHES:
            merged = [(one + two) / 2 for one, two in zip(self._batches[::2], self._batches[1::2], strict=True)]
            self._batches, self.batch_length = merged, 2 * self.batch_length

    def __len__(self) -> int:
        return len(self._batches)

    @property
    def states(self) -> list[State]:
        return _kept(self._states)

    @property
    def inclusion(self) -> Floats:
        """The mean readings. Those of a term that is nearly sure to be in may sum to a little over 1."""
        mean: Floats = np.mean([batch[0].mean(axis=0) for batch in _kept(self._batches)], axis=0)
        return mean.clip(0.0, 1.0)

    @property
    def se(self) -> Floats:
        return standard_error(np.array([batch[0] for batch in _kept(self._batches)]))

    def sides(self, terms: slice) -> Floats:
        """Return the numerators and denominators of some matched Bayes factors, as (batches, chains, 2, terms)."""
        return np.array([batch[1:, :, terms] for batch in _kept(self._batches)]).swapaxes(1, 2)

    @property
    def draws_a_batch(self) -> int:
        """The number of subsets that a chain draws in a batch."""
        return self.batch_length * len(self.chains.visited)

    @property
    def correlation_time(self) -> float:
        """The sweeps that one independent draw of the number of terms takes."""
        sizes = np.array(_kept(self._scalars))[:, 0]
        return len(sizes) * float(sizes.mean(axis=0).var(ddof=1) / sizes.var()) if sizes.var() else 1.0

    def visits(self) -> tuple[Sample, Ints]:
        """Return the distinct models with their shares, and the index of each draw's model as (draws, chains)."""
        distinct, places = distinct_packed(np.array(_kept(self._visited)))
        return Sample(distinct, np.bincount(places.ravel()) / places.size), places

    def disagreement(self, target_se: float) -> str | None:
        """Name what the chains disagree about, if anything, by R-hat or by an indicator's effective sample size."""
        rhats = split_rhat(np.array(_kept(self._scalars)).swapaxes(1, 2))
        if rhats.max() > RHAT_LIMIT:
            return ["the number of terms", *(title for title, _ in self.chains.watched)][rhats.argmax()]
        inclusion, se = self.inclusion, self.se
        excess = LEAST_ESS_A_CHAIN * self.chains.count * se**2 - inclusion * (1 - inclusion)
        # A term that is hardly ever in, or out, has few effective draws, and needs no more.
        excess[se < target_se / 4] = 0.0
        if excess.max() > 0:
            return repr(self.chains.model.design.terms[excess.argmax()].name)
        return None
