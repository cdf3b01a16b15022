"""Run the chains until the inclusion probabilities are as precise as was asked, and judge them."""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.estimators.budget import Budget
from chibhs.estimators.runs import RHAT_LIMIT
from chibhs.sampling.posterior.diagnostics import split_rhat
from chibhs.sampling.problem import State
from chibhs.sampling.warm_up import require_noise_left
from chibhs.selection.search.chain.chains import Chains
from chibhs.selection.search.family import draws_to_keep

BATCH = 8
_PILOT_BATCHES = 8
# A chain must be worth about this many independent draws of every indicator.
LEAST_ESS_A_CHAIN = 8
_MARGIN = 0.9
_MOST_GROWTH = 4.0


def standard_error(series: Floats) -> Floats:
    """Of the mean of (batches, chains, ...): the larger of those from whole chains and from their quarters."""
    chains, parts = series.shape[1], min(4, len(series))
    quarters = series[len(series) % parts :].reshape(parts, -1, *series.shape[1:]).mean(axis=1)
    by_quarter = quarters.var(axis=(0, 1), ddof=1) / (parts * chains)
    error: Floats = np.sqrt(np.maximum(series.mean(axis=0).var(axis=0, ddof=1) / chains, by_quarter))
    return error


class Trace:
    """Batches of sweeps. The first sixth are always dropped, so that warm-up grows with the run."""

    def __init__(self, chains: Chains) -> None:
        self.chains = chains
        self._batches: list[tuple[Floats, Floats, np.ndarray, Floats]] = []
        self._states: list[State] = []
        self._stride = 1

    def run(self, target_se: float, budget: Budget) -> None:
        """Each round is sized in advance, and the pilot never ends the work, lest a lucky error stop it."""
        goal, is_pilot = _PILOT_BATCHES, True
        while True:
            while len(self._batches) < goal:
                self._add_batch(budget)
                if budget.fraction_used >= 1 and len(self._batches) >= 2:
                    return
            largest, is_settled = self.se.max(initial=0.0), self.disagreement(target_se) is None
            if largest <= target_se and is_settled and not is_pilot:
                return
            growth = np.clip((largest / (_MARGIN * target_se)) ** 2, 1.25 if is_settled else 2.0, None)
            budget.expect((growth - 1) * goal * BATCH * self.chains.seconds)
            goal, is_pilot = int(goal * min(growth, _MOST_GROWTH)), False

    def _add_batch(self, budget: Budget) -> None:
        chains = self.chains
        readings, scalars, models = [], [], []
        for index in range(BATCH):
            readings.append(chains())
            state, terms = chains.state, chains.state.included
            scalars.append([terms.sum(axis=1), np.log(state.global_variance), np.log(state.dispersion)])
            models.append(np.packbits(terms, axis=1))
            if (len(self._batches) * BATCH + index) % self._stride == 0:
                self._states.append(chains.state)
                if len(self._states) * chains.count > 2.4 * draws_to_keep(chains.problem.model):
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
        """Of the matched Bayes factors, as (batch, chain, side, term)."""
        return np.array(self._kept(3))

    @property
    def sizes(self) -> np.ndarray:
        return np.concatenate(self._kept(1))[:, 0].astype(np.intp)

    def visits(self) -> tuple[Bools, np.ndarray]:
        """The distinct models, and which of them each chain was in after each sweep."""
        packed = np.concatenate(self._kept(2))
        keys = np.ascontiguousarray(packed).view(f"V{packed.shape[2]}").ravel()
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)
        distinct = np.unpackbits(packed.reshape(len(keys), -1)[first], axis=1, count=len(self.chains.problem.tilt))
        return distinct.view(bool), places.reshape(packed.shape[:2])

    def disagreement(self, target_se: float) -> str | None:
        """What the chains disagree about, if anything."""
        rhats = split_rhat(np.concatenate(self._kept(1)).swapaxes(1, 2))
        if rhats.max() > RHAT_LIMIT:
            return ("the number of terms", "the global scale", "the dispersion")[rhats.argmax()]
        inclusion, se = self.inclusion, self.se
        excess = LEAST_ESS_A_CHAIN * self.chains.count * se**2 - inclusion * (1 - inclusion)
        # A term that is hardly ever in, or out, has few effective draws, and needs no more.
        excess[se < target_se / 4] = 0.0
        if excess.max() > 0:
            return repr(self.chains.problem.model.design.terms[excess.argmax()].name)
        return None
