"""Move every local scale at once, with its coefficients integrated out.

Given its coefficient, a small local scale mixes slowly, since each holds the other near zero. So the sampler adds
auxiliary variables, the blurred copies z_j ~ N(beta_j, sigma^2 / d_j), which are independent given beta and carry all
the data's information on it. Such copies exist whenever D - X'WX is positive semidefinite, for D = diag(d): they amount
to completing the design with rows that make it orthogonal (Ghosh and Clyde, 2011). They are drawn from

    D (z - beta) | beta, y ~ N(X'W(y - X beta), sigma^2 (D - X'WX)).

With beta integrated out, the z_j are independent N(0, sigma^2 (tau^2 lambda_j^2 + 1 / d_j)). Each lambda_j can then
take Metropolis steps of its own, with no factorisation. The smaller d is, the further they can go.
"""

from abc import ABC, abstractmethod

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.parameters import State
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.algebra.triangular import diagonals
from chibhs.sampling.moves.base import accept
from chibhs.sampling.problem import Problem

# The sd of a step in log lambda_j. It is long, since a shrunk scale and an unshrunk one differ by orders of magnitude.
_LOG_STEP = 2.0
# d is this many times what is needed, so that diag(d) - X'WX stays positive definite after rounding.
_SLACK = 1.001


class Blur(ABC):
    """Draws the copies z, and then takes two Metropolis steps in every local scale given them.

    The state that it returns still has the old slopes, so the caller must draw those next.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def _shift(self, quadratic: Quadratic, coefficients: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """Return d and D (z - beta), each of which broadcasts to (chains, columns).

        `coefficients` is (chains, columns + 1), with the intercept, and `noise` is (chains, columns) of N(0, sigma^2).
        """

    def __call__(self, rng: np.random.Generator, quadratic: Quadratic, state: State) -> State:
        problem, prior = self.problem, self.problem.terms.local
        sd, factor = state.noise_sd[:, None], problem.terms.global_factor(state)
        precision, shift = self._shift(quadratic, state.coefficients, sd * rng.standard_normal((len(sd), problem.p)))
        squared_z = (precision * state.coefficients[:, :-1] + shift) ** 2 / (precision * sd**2)
        slab = problem.terms.slab_precision(state)

        def log_likelihood(variance: Floats) -> Floats:
            variance = problem.terms.by_column(factor * variance)
            spread = 1 + precision * (variance / (1 + variance * slab) if problem.slab else variance)
            return problem.terms.by_term(-0.5 * (np.log(spread) + squared_z / spread))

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
        return state.replace(local_variance=np.where(accepted & prior.exist, stepped, variance))


class FixedBlur(Blur):
    """The blur for a sum of squares that never changes, which forms no p x p matrix.

    d_j is column j's squared length times the largest eigenvalue of U'U, where U has the columns at unit length.
    """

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
    """The blur for a sum of squares that changes with every sweep, where eigenvalues would cost too much.

    With G = X'WX, it takes d_j = sum_k |G_jk| sqrt(G_jj / G_kk). Then D - G is diagonally dominant once the columns
    have unit length, and so is positive semidefinite.
    """

    def _shift(self, quadratic: Quadratic, coefficients: Floats, noise: Floats) -> tuple[Floats, Floats]:
        rows = quadratic.bordered_gram[:, : self.problem.p]
        gradient = rows[:, :, -1] - (rows[:, :, :-1] @ coefficients[:, :, None])[:, :, 0]
        gap = -rows[:, :, : self.problem.p]
        lengths = np.sqrt(-diagonals(gap))
        precision = _SLACK * lengths * (np.abs(gap) @ (1 / lengths)[:, :, None])[:, :, 0]
        diagonals(gap)[:] += precision
        return precision, gradient + (np.linalg.cholesky(gap) @ noise[:, :, None])[:, :, 0]
