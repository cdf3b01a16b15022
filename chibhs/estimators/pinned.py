"""The last reduced run of the ladder, in which every blurred copy is pinned.

The terms are then independent given tau, and each has the likelihood N(z_j; 0, sigma^2 (g_j^2 + 1 / d_j)), where
g_j = tau lambda_j. So the run needs no chain: it draws from tables over log tau and each log g_j.
"""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.quadrature import log_sum_exp
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.proposal.tabulated import TabulatedDensities

_GLOBAL_KNOTS, _LOCAL_KNOTS = 28, 36
_MARGIN = 0.25
_NEWTON_STEPS, _LARGEST_STEP = 6, 1.2


def _knots(values: Floats, count: int) -> Floats:
    """For each column of `values`, an even grid that reaches beyond them."""
    low, high = values.min(axis=0), values.max(axis=0)
    margin = _MARGIN * (high - low) + 0.05
    knots: Floats = np.linspace(low - margin, high + margin, count, axis=-1)
    return knots


class _Posterior(NamedTuple):
    """On the grid. `joint` is (tau, term, knot), and `by_term` is the density of each term's copies given tau."""

    joint: Floats
    by_term: Floats
    of_tau: Floats


class ScaleGrid:
    """Laid where posterior `draws` lie, with the dispersion of `at`. `precisions` holds each term's d."""

    def __init__(self, problem: Problem, draws: State, at: State, precisions: Floats) -> None:
        self.problem, self.at, log_tau = problem, at, 0.5 * np.log(draws.global_variance)
        self.log_tau, self.log_tau_mass = log_tau[:1], np.zeros(1)
        if problem.has_global:
            self.log_tau = _knots(log_tau, _GLOBAL_KNOTS)
            spacing = self.log_tau[1] - self.log_tau[0]
            self.log_tau_mass = problem.log_prior_of_log_tau(np.exp(2 * self.log_tau)) + np.log(spacing)

        def variances(state: State) -> Floats:
            precision = problem.precision(state._replace(dispersion=np.full(state.chains, at.dispersion[0])))
            return 1 / np.where(problem.is_flat, 1.0, precision[:, np.cumsum(problem.widths) - 1])

        self._drawn = variances(draws) + 1 / precisions
        self.log_scales = _knots(0.5 * np.log(variances(draws)), _LOCAL_KNOTS)
        self.shifts = self.log_tau[:, None] * problem.shares_global
        log_prior = problem.local.log_density(self.log_scales.T - self.shifts[:, None]).mT
        log_mass = log_prior + np.log(self.log_scales[:, 1:2] - self.log_scales[:, :1])
        # A term with no local scale has the same variance at every knot.
        exists, plain = problem.local.exist[:, None], problem.blank_state(len(self.log_tau))
        without = variances(plain._replace(global_variance=np.exp(2 * self.log_tau)))[..., None]
        self._spread = np.where(exists, np.exp(2 * self.log_scales), without) + 1 / precisions[:, None]
        self._base = np.where(exists, log_mass, -np.log(_LOCAL_KNOTS))
        self._base -= 0.5 * problem.widths[:, None] * np.log(2 * np.pi * problem.noise_variance(at) * self._spread)
        # Under a flat prior a copy has the density 1.
        self._base[:, problem.is_flat], self._has_energy = -np.log(_LOCAL_KNOTS), ~problem.is_flat

    def posterior(self, energies: Floats) -> _Posterior:
        """Given each term's |z_j|^2 / sigma^2."""
        joint = self._base - (energies * self._has_energy)[:, None] / (2 * self._spread)
        by_term = log_sum_exp(joint)
        return _Posterior(joint, by_term, by_term.sum(axis=1) + self.log_tau_mass)

    def matching_energies(self) -> Floats:
        """Those at which each term's mean of log(g^2 + 1 / d) is the same as in the draws, by Newton's method."""
        logs, goal = np.log(self._spread), np.log(self._drawn).mean(axis=0)
        energies: Floats = self.problem.widths * np.exp(goal)
        for _ in range(_NEWTON_STEPS if len(goal) else 0):
            joint, by_term, of_tau = self.posterior(energies)
            chances, weights = np.exp(joint - by_term[..., None]), np.exp(of_tau - log_sum_exp(of_tau))
            # The score of log energy. The Jacobian is its covariance with the logs: within each tau, and between.
            pulled = chances * (-energies[:, None] / (2 * self._spread))
            means, scores = np.vecdot(chances, logs), pulled.sum(axis=2)
            within = np.maximum(weights @ (np.vecdot(pulled, logs) - means * scores), 0) + 0.01
            left, right = (means - weights @ means) / within, weights[:, None] * (scores - weights @ scores)
            step = (goal - weights @ means) / within
            step -= np.linalg.lstsq(np.eye(len(weights)) + right @ left.T, right @ step, rcond=None)[0] @ left
            energies = energies * np.exp(np.clip(step, -_LARGEST_STEP, _LARGEST_STEP))
        return energies


class PinnedScales:
    """The law of the scales given the copies. Its density is that of the tables, so their error biases nothing."""

    def __init__(self, grid: ScaleGrid, energies: Floats) -> None:
        self._grid, self._problem = grid, grid.problem
        joint, by_term, of_tau = grid.posterior(energies)
        peak = int(of_tau.argmax())
        # The density of the copies given sigma; and given tau too, at the anchor of tau.
        self.log_marginal, self.log_marginal_at_anchor = float(log_sum_exp(of_tau)), float(by_term[peak].sum())
        self.global_anchor = float(np.exp(2 * grid.log_tau[peak]))
        self._global = TabulatedDensities(grid.log_tau[None], of_tau[None, None]) if grid.problem.has_global else None
        self._local = TabulatedDensities(grid.log_scales, joint) if grid.problem.local else None
        self._edges = (grid.log_tau[1:] + grid.log_tau[:-1]) / 2

    def draw(self, rng: np.random.Generator, count: int) -> State:
        state, first = self._grid.at.select(np.zeros(count, dtype=np.intp)), np.zeros((count, 1), dtype=np.intp)
        if self._global is not None:
            state = state._replace(global_variance=np.exp(2 * self._global.draw(rng, first, first[0])[:, 0]))
        if self._local is not None:
            bins = np.searchsorted(self._edges, 0.5 * np.log(state.global_variance))
            log_scales = self._local.draw(rng, bins[:, None], np.arange(state.included.shape[1]))
            variance = np.exp(2 * (log_scales - self._grid.shifts[bins]))
            state = state._replace(local_variance=np.where(self._problem.local.exist, variance, 1.0))
        return state

    def log_likelihood(self, state: State) -> Floats:
        """Of the copies given the scales: by Bayes's rule, their marginal times the posterior over the prior."""
        log_tau = 0.5 * np.log(state.global_variance)
        total = self.log_marginal - self._problem.log_prior_of_log_scales(state)
        if self._global is not None:
            total += self._global.log_density(np.zeros((1, 1), dtype=np.intp), log_tau[:, None])[:, 0]
        if self._local is not None:
            bins = np.searchsorted(self._edges, log_tau)
            log_scales = 0.5 * np.log(state.local_variance) + self._grid.shifts[bins]
            total += self._local.log_density(bins[:, None], log_scales) @ self._problem.local.exist
        return total
