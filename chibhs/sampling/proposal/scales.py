"""The bridge's proposal: log tau, then the log dispersion and the local scales given it."""

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.proposal.sites import LocalProposal
from chibhs.variates.split_logistic import SplitLogistic


class ScaleProposal:
    """Fitted to posterior `draws`, which must not be used in the bridge itself."""

    def __init__(self, problem: Problem, quadratic: Quadratic, draws: State, with_dispersion: bool) -> None:
        self._example = draws.select(slice(1))
        log_tau = 0.5 * np.log(draws.global_variance)
        self._global = SplitLogistic.fit(log_tau) if problem.has_global else None
        self._local = LocalProposal(problem, quadratic, draws) if problem.local_prior is not None else None
        self._dispersion = None
        if with_dispersion:
            # A line with a bend at the median: once the fit interpolates, sigma falls as tau rises.
            self._bend = float(np.median(log_tau))
            basis, log_dispersion = self._trend_basis(log_tau), np.log(draws.dispersion)
            self._trend = np.linalg.lstsq(basis, log_dispersion, rcond=None)[0]
            self._dispersion = SplitLogistic.fit(log_dispersion - basis @ self._trend)

    def _trend_basis(self, log_tau: Floats) -> Floats:
        distance = log_tau - self._bend
        return np.column_stack([np.ones_like(distance), distance, np.abs(distance)])

    def draw(self, rng: np.random.Generator, count: int) -> State:
        """States whose coefficients are still to be drawn."""
        state = State(*(np.repeat(array, count, axis=0) for array in self._example))
        if self._global is not None:
            state = state._replace(global_variance=np.exp(2 * self._global.draw(rng, count)))
        log_tau = 0.5 * np.log(state.global_variance)
        if self._local is not None:
            state = state._replace(local_variance=np.exp(2 * self._local.draw(rng, log_tau)))
        if self._dispersion is not None:
            log_dispersion = self._trend_basis(log_tau) @ self._trend + self._dispersion.draw(rng, count)
            state = state._replace(dispersion=np.exp(log_dispersion))
        return state

    def log_density(self, state: State) -> Floats:
        log_tau = 0.5 * np.log(state.global_variance)
        total = np.zeros_like(log_tau)
        if self._global is not None:
            total += self._global.log_density(log_tau)
        if self._local is not None:
            total += self._local.log_density(log_tau, 0.5 * np.log(state.local_variance))
        if self._dispersion is not None:
            total += self._dispersion.log_density(np.log(state.dispersion) - self._trend_basis(log_tau) @ self._trend)
        return total
