"""Move every local scale at once, with its coefficients integrated out.

Given its coefficient, a small local scale can only creep, since each holds the other near zero. Here the
coefficients are replaced by blurred copies z_j ~ N(beta_j, sigma^2 / d_j) that carry all the data's information
and are independent given beta. Such copies exist whenever diag(d) - X'WX is positive semidefinite: they amount
to completing the design with rows that make it orthogonal (Ghosh and Clyde, 2011).
"""

from abc import ABC, abstractmethod

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.algebra.triangular import diagonals
from chibhs.sampling.moves.base import accept
from chibhs.sampling.problem import Problem, State

_LOG_STEP = 2.0
_SLACK = 1.001


class Blur(ABC):
    """It leaves the coefficients stale: they must be drawn next."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def _shift(self, quadratic: Quadratic, coefficients: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """d, and d (z - beta): the likelihood's gradient plus `noise` coloured by diag(d) - X'WX."""

    def __call__(self, rng: np.random.Generator, quadratic: Quadratic, state: State) -> State:
        problem, prior = self.problem, self.problem.local
        sd, factor = np.sqrt(problem.noise_variance(state))[:, None], problem.global_factor(state)
        precision, shift = self._shift(quadratic, state.coefficients, sd * rng.standard_normal((len(sd), problem.p)))
        evidence = (precision * state.coefficients[:, :-1] + shift) ** 2 / (precision * sd**2)

        def log_likelihood(variance: Floats) -> Floats:
            spread = 1 + precision * problem.spread_to_columns(factor * variance)
            return problem.sum_by_term(-0.5 * (np.log(spread) + evidence / spread))

        # A draw from the prior suits a term that the data say little about; a long step suits the others.
        variance = state.local_variance
        fresh = prior.draw(rng, state.chains)
        here, there = log_likelihood(variance), log_likelihood(fresh)
        accepted = accept(rng, there - here)
        variance, here = np.where(accepted, fresh, variance), np.where(accepted, there, here)
        log_scale = 0.5 * np.log(variance)
        moved = log_scale + _LOG_STEP * rng.standard_normal(variance.shape)
        stepped = np.exp(2 * moved)
        prior_there, prior_here = prior.log_density(np.array([moved, log_scale]))
        accepted = accept(rng, log_likelihood(stepped) - here + prior_there - prior_here)
        return state._replace(local_variance=np.where(accepted & prior.exist, stepped, variance))


class FixedBlur(Blur):
    """For a sum of squares that never changes: the largest eigenvalue sets d, and no p x p matrix is formed."""

    def __init__(self, problem: Problem, quadratic: Quadratic) -> None:
        super().__init__(problem)
        self._lengths, self._unit, eigenvalues, vectors = quadratic.columns.unit_slopes
        self._level = _SLACK * eigenvalues[-1]
        # With unit columns U, sqrt(level) I - U' colour U is the square root of level I - U'U.
        self._colour = vectors / (np.sqrt(self._level) + np.sqrt(self._level - eigenvalues)) @ vectors.T

    def _shift(self, quadratic: Quadratic, coefficients: Floats, noise: Floats) -> tuple[Floats, Floats]:
        residual = quadratic.response - coefficients @ quadratic.columns.matrix.T
        shift = np.sqrt(self._level) * noise + (residual - noise @ self._unit.T @ self._colour) @ self._unit
        return self._level * self._lengths**2, self._lengths * shift


class WeightedBlur(Blur):
    """For weights that change with every sweep: d makes diag(d) - X'WX diagonally dominant."""

    def _shift(self, quadratic: Quadratic, coefficients: Floats, noise: Floats) -> tuple[Floats, Floats]:
        rows = quadratic.bordered_gram[:, : self.problem.p]
        gradient = rows[:, :, -1] - (rows[:, :, :-1] @ coefficients[:, :, None])[:, :, 0]
        gap = -rows[:, :, : self.problem.p]
        lengths = np.sqrt(-diagonals(gap))
        precision = _SLACK * lengths * (np.abs(gap) @ (1 / lengths)[:, :, None])[:, :, 0]
        diagonals(gap)[:] += precision
        return precision, gradient + (np.linalg.cholesky(gap) @ noise[:, :, None])[:, :, 0]
