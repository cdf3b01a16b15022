"""A subset's evidence given the scales, where the coefficients or the dispersion cannot be integrated out.

Each subset has a Gaussian approximation at its own mode, which is found for many subsets at once. The coefficients
and the dispersion are drawn from it and weighed by the likelihood itself, so a poor approximation only adds error.
"""

from functools import partial

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.approximation import information
from chibhs.sampling.cost import factor_seconds, likelihood_seconds
from chibhs.sampling.problem import State, pool
from chibhs.selection.search.chain.active import Active
from chibhs.selection.search.chain.problem import SearchProblem
from chibhs.selection.search.shared.given_scales import GivenScales, Piece
from chibhs.variates.split_logistic import SplitLogistic

_NEWTON_STEPS = 25
# The longest step in any row's eta under a discrete likelihood, and in the log of the dispersion.
_LONGEST_STEP, _LONGEST_LOG_STEP = 3.0, 1.0
# A mode has been reached when a step is this short, in squared posterior standard deviations.
_SETTLED = 0.2
_WIDEST_LOG_SD = 2.0
# The law of the log dispersion, in its standard deviations.
_STANDARD = SplitLogistic(0.0, 0.65, 0.65)
_CACHE_VALUES, _PIECE_VALUES, _SUBSETS_A_PIECE = 30_000, 1_000_000, 16


class Expansions(GivenScales):
    first_draws, draws_a_step, pilot_draws = 192, 64, 64
    spans_modes = False

    def __init__(self, problem: SearchProblem, models: Bools) -> None:
        super().__init__(problem, models)
        self._modes, self._dispersion = np.zeros((len(models), problem.p + 1)), np.ones(len(models))
        self._log_sd = np.full(len(models), np.sqrt(2 / problem.n))
        self._is_found = np.zeros(len(models), dtype=bool)
        rows = problem.p if problem.is_gaussian else problem.n
        self._most = max(1, _PIECE_VALUES // (rows + (problem.p + 2) ** 2))

    def seconds(self, rows: Ints) -> float:
        problem = self.problem
        width = int(np.mean(self.models[rows] @ problem.widths)) + 2
        expanding = problem.n * problem.p**2 * 1e-10 / self.draws_a_step
        return len(rows) * (
            2 * factor_seconds(width, width)
            + (0 if problem.is_gaussian else likelihood_seconds(problem.model) + expanding)
        )

    def prepare(self, rows: Ints, near: State) -> None:
        """Newton's method from the middle of `near`, under scales on the large side, at which the data count most."""
        problem, typical = self.problem, self.problem.blank_state(1)
        typical = typical._replace(global_variance=np.median(near.global_variance, keepdims=True))
        variances = np.quantile(problem.global_factor(near) * near.local_variance, 0.75, axis=0)
        typical = typical._replace(local_variance=variances / problem.global_factor(typical))
        self._modes[rows], self._dispersion[rows] = np.median(near.coefficients, axis=0), np.median(near.dispersion)
        for start in range(0, len(rows), self._most):
            moving = rows[start : start + self._most]
            for _ in range(_NEWTON_STEPS):
                self._is_found[moving] = self._step(moving, typical.select(np.zeros_like(moving)))
                if not len(moving := moving[~self._is_found[moving]]):
                    break

    def _step(self, rows: Ints, scales: State) -> Bools:
        """One step of the coefficients, then one of the dispersion; and whether both were short."""
        problem, quadratic = self.problem, self._expansion(rows)
        at_mean = partial(self._weigh, None, quadratic, np.arange(len(rows)))
        state = scales._replace(included=self.models[rows], dispersion=self._dispersion[rows])
        change = self._law(quadratic, np.arange(len(rows)), state).draw(None, state.dispersion, np.zeros(0))
        change -= self._modes[rows]
        moves = change @ quadratic.columns.transposed
        length = (moves**2 * (1.0 if quadratic.weights is None else quadratic.weights)).sum(axis=1)
        if problem.model.noise is None:
            change *= _LONGEST_STEP / np.maximum(np.abs(moves).max(axis=1, keepdims=True), _LONGEST_STEP)
        self._modes[rows] += change
        length /= problem.noise_variance(state)
        if problem.has_dispersion:
            sd = self._log_sd[rows]
            below, here, above = (
                at_mean(state._replace(dispersion=state.dispersion * np.exp(side * sd)))[1] for side in (-1, 0, 1)
            )
            curvature = np.maximum((2 * here - below - above) / sd**2, _WIDEST_LOG_SD**-2)
            step = np.clip((above - below) / (2 * sd * curvature), -_LONGEST_LOG_STEP, _LONGEST_LOG_STEP)
            self._dispersion[rows], self._log_sd[rows] = state.dispersion * np.exp(step), curvature**-0.5
            length += step**2 * curvature
        is_short: Bools = length < _SETTLED
        return is_short

    def _expansion(self, rows: Ints) -> Quadratic:
        """Of each subset's likelihood about its mode. A continuous one has the same weight in every row."""
        problem = self.problem
        if problem.is_gaussian:
            return problem.unweighted_squares
        eta, dispersion = problem.eta(self._modes[rows]), self._dispersion[rows, None]
        score = problem.likelihood.score(problem.observed, eta, dispersion)
        if problem.model.noise is None:
            weights = information(problem, eta, dispersion)
            weights = np.maximum(weights, 1e-6 * np.abs(weights).mean(axis=1, keepdims=True) + 1e-12)
        else:
            # Fisher's information, since the curvature of a Student-t or Laplace row may be negative or nil.
            score *= dispersion
            weights = np.broadcast_to(np.mean(score**2 / dispersion, axis=1, keepdims=True) + 1e-12, score.shape)
        return Quadratic(problem.columns, eta - problem.eta_at_origin + score / weights, weights)

    def _law(self, quadratic: Quadratic, sources: Ints, state: State) -> Active:
        problem = self.problem
        return Active(quadratic, problem.held(state), problem.precision(state), problem.prior_mean, sources)

    def _weigh(
        self, rng: np.random.Generator | None, quadratic: Quadratic, sources: Ints, state: State
    ) -> tuple[State, Floats]:
        """Coefficients from the approximation, or its mean without `rng`; and the joint density over that law's."""
        problem, law, variance = self.problem, self._law(quadratic, sources, state), self.problem.noise_variance(state)
        noise = np.where(law.held, 0.0 if rng is None else rng.standard_normal(law.held.shape), 0.0)
        state = state._replace(coefficients=law.draw(noise, np.sqrt(variance), np.zeros(0)))
        total = problem.log_prior_determinant(law.precision, state) - law.half_log_determinant
        total += (
            np.vecdot(noise, noise) - np.vecdot(law.precision, problem.from_prior_mean(state) ** 2) / variance
        ) / 2
        total += problem.flat_columns * 0.5 * np.log(2 * np.pi * variance)
        if problem.has_dispersion:
            total += problem.log_prior_of_dispersion(state.dispersion) + np.log(state.dispersion)
        if problem.is_gaussian:
            return state, total + problem.log_jacobian - (
                quadratic(state.coefficients) / variance + problem.n * np.log(2 * np.pi * variance)
            ) / 2
        step = max(1, _CACHE_VALUES // problem.n)
        for part in (slice(start, start + step) for start in range(0, state.chains, step)):
            total[part] += problem.log_likelihood(state.select(part))
        return state, total

    def complete(self, rng: np.random.Generator, rows: Ints, scales: State) -> tuple[State, Floats]:
        parts = [slice(start, start + self._most) for start in range(0, len(rows), self._most)]
        states, logs = zip(*(self._complete(rng, rows[part], scales.select(part)) for part in parts), strict=True)
        return pool(states), np.concatenate(logs)

    def _complete(self, rng: np.random.Generator, rows: Ints, scales: State) -> tuple[State, Floats]:
        state, log_density = scales._replace(included=self.models[rows]), np.zeros(len(rows))
        if self.problem.has_dispersion:
            standard, sd = _STANDARD.draw(rng, len(rows)), self._log_sd[rows]
            state = state._replace(dispersion=self._dispersion[rows] * np.exp(sd * standard))
            log_density = _STANDARD.log_density(standard) - np.log(sd)
        distinct, sources = np.unique(rows, return_inverse=True)
        state, log_joint = self._weigh(rng, self._expansion(distinct), sources, state)
        return state, np.where(self._is_found[rows], log_joint - log_density, np.nan)

    def pieces(self, rng: np.random.Generator, rows: Ints) -> list[Piece]:
        # Subsets of one size waste no work on padding.
        rows = rows[np.argsort(self.models[rows] @ self.problem.widths, kind="stable")]
        groups = np.array_split(rows, -(-len(rows) // _SUBSETS_A_PIECE))
        return [(some, partial(self._for_every, rng, some)) for some in groups]

    def _for_every(self, rng: np.random.Generator, rows: Ints, scales: State) -> Floats:
        repeated = scales.select(np.tile(np.arange(scales.chains), len(rows)))
        return self.complete(rng, np.repeat(rows, scales.chains), repeated)[1].reshape(len(rows), -1)
