"""A proposal for the logs of the group scales: each is linear in those before it, with a skewed residual."""

from collections.abc import Collection

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.problem import State
from chibhs.variates.split_logistic import SplitLogistic


class GroupScaleProposal:
    """Fitted to posterior `draws`. It depends on the dispersion too, where the states that it meets have one."""

    def __init__(self, draws: State, given_dispersion: bool) -> None:
        self._given_dispersion, self._centre = given_dispersion, 0.0
        self._centre = self._logs(draws).mean(axis=0)
        logs, self._laws = self._logs(draws), list[tuple[Floats, SplitLogistic]]()
        for index in range(1, logs.shape[1]):
            slopes = np.asarray(np.linalg.lstsq(logs[:, :index], logs[:, index], rcond=1e-8)[0], dtype=np.float64)
            self._laws.append((slopes, SplitLogistic.fit(logs[:, index] - logs[:, :index] @ slopes)))

    def _logs(self, state: State) -> Floats:
        """Of the dispersion and then each scale, less their means."""
        first = state.dispersion if self._given_dispersion else np.ones(state.chains)
        logs: Floats = 0.5 * np.log(np.column_stack([first, state.group_variance])) - self._centre
        return logs

    def draw(self, rng: np.random.Generator, state: State, pinned: Collection[int]) -> State:
        logs, variance = self._logs(state), state.group_variance.copy()
        for index, (slopes, law) in enumerate(self._laws):
            if index not in pinned:
                logs[:, index + 1] = logs[:, : index + 1] @ slopes + law.draw(rng, state.chains)
                variance[:, index] = np.exp(2 * (logs + self._centre)[:, index + 1])
        return state._replace(group_variance=variance)

    def log_density(self, state: State, pinned: Collection[int]) -> Floats:
        logs, total = self._logs(state), np.zeros(state.chains)
        for index, (slopes, law) in enumerate(self._laws):
            if index not in pinned:
                total += law.log_density(logs[:, index + 1] - logs[:, : index + 1] @ slopes)
        return total
