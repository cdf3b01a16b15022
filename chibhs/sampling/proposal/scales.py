"""A proposal for all but the coefficients: log tau, the local scales and the dispersion, then the group scales."""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Pins, Problem, State
from chibhs.sampling.proposal.group_scales import GroupScaleProposal
from chibhs.sampling.proposal.sites import LocalProposal
from chibhs.variates.split_logistic import SplitLogistic


class ScaleProposal:
    """Fitted to posterior `draws`. In a search each term is in independently, as often as it is in those."""

    def __init__(self, problem: Problem, quadratic: Quadratic, draws: State, with_dispersion: bool) -> None:
        self._problem = problem
        log_tau = 0.5 * np.log(draws.global_variance)
        self._global = SplitLogistic.fit(log_tau) if problem.has_global else None
        self._local = LocalProposal(problem, problem.tilted_form(quadratic, draws), draws) if problem.local else None
        self._groups = GroupScaleProposal(draws, with_dispersion) if problem.groups else None
        self._inclusion = (draws.included.sum(axis=0) + 0.5) / (draws.chains + 1)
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

    def _proposed_terms(self, state: State) -> Bools:
        proposed: Bools = state.included & self._problem.local.exist
        return proposed

    def draw(self, rng: np.random.Generator, state: State, pins: Pins) -> State:
        """`state` with new values for what is not pinned. Its coefficients are still to be drawn."""
        if self._global is not None and not pins.global_scale:
            state = state._replace(global_variance=np.exp(2 * self._global.draw(rng, state.chains)))
        if self._problem.has_indicators:
            included = rng.random(state.included.shape) < self._inclusion
            state = state._replace(included=included, local_variance=self._problem.local.draw(rng, state.chains))
        if self._local is not None:
            state = state._replace(local_variance=self._local.draw(rng, state, self._proposed_terms(state)))
        if self._dispersion is not None and not pins.dispersion:
            trend = self._trend_basis(0.5 * np.log(state.global_variance)) @ self._trend
            state = state._replace(dispersion=np.exp(trend + self._dispersion.draw(rng, state.chains)))
        return state if self._groups is None else self._groups.draw(rng, state, pins.group_scales)

    def log_density(self, state: State, pins: Pins) -> Floats:
        """Of the logs of the scales that `draw` replaces, but for those of absent terms, which follow their prior."""
        log_tau = 0.5 * np.log(state.global_variance)
        total = np.zeros_like(log_tau)
        if self._global is not None and not pins.global_scale:
            total += self._global.log_density(log_tau)
        if self._problem.has_indicators:
            total += np.log(np.where(state.included, self._inclusion, 1 - self._inclusion)).sum(axis=1)
        if self._local is not None:
            total += np.vecdot(self._local.log_densities(state), self._proposed_terms(state))
        if self._dispersion is not None and not pins.dispersion:
            total += self._dispersion.log_density(np.log(state.dispersion) - self._trend_basis(log_tau) @ self._trend)
        if self._groups is not None:
            total += self._groups.log_density(state, pins.group_scales)
        return total
