"""A subset's evidence given the scales s, where the coefficients or the likelihood's parameters do not integrate out.

Each subset has an approximation q about its own mode, which is found for many subsets at once. It is Gaussian in the
coefficients beta, and has longer tails in the likelihood's parameters phi. One draw from it gives the weight

    f(y | beta, phi) p(beta, phi | s) / q(beta, phi | s),

whose mean is p(y | subset, s). So a poor approximation adds variance, but no bias. Where phi is tied to beta, the mean
of beta follows it, as in `sampling.ties`.
"""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.likelihoods.student_t import StudentT
from chibhs.model.parameters import Parameters, State, pool
from chibhs.numerics.ascent import coordinate_step
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.approximation import LONGEST_STEP, expand, step_in_x
from chibhs.sampling.cost import factor_seconds, likelihood_seconds
from chibhs.sampling.moves.parameters import Crest
from chibhs.selection.search.chain.problem import Active, SearchProblem
from chibhs.selection.search.shared.given_scales import GivenScales

# A subset whose mode is not reached in this many steps gets no shared value, and is estimated alone.
_NEWTON_STEPS = 25
# The longest step in a parameter's unconstrained value, which for sigma is its log, lest Newton's method overshoot.
_LONGEST_STEP = 0.5
# A mode has been reached when a step is this short, in squared posterior standard deviations.
_SETTLED = 0.2
# A parameter that the data say little of is drawn with this sd, and left to its tails.
_WIDEST_SD = 1.0
# An unconstrained parameter is drawn from a Student-t law. Where the data leave one side open, as Poisson counts do
# the size, the posterior has its prior's tail, which no exponential tail would cover. Every entry wastes some draws on
# its tails, so the degrees of freedom are this plus the number of entries.
_SPARE_DF = 2
# The change in an unconstrained parameter that shows how the score depends on it.
_NUDGE = 0.01
# The likelihood is evaluated for about this many values of eta at once, so that they stay in the cache.
_CACHE_VALUES = 30_000
# Subsets are handled in groups whose arrays have about this many values, to bound the memory.
_PIECE_VALUES = 1_000_000
# Modes are found at this quantile of each term's prior variance, since the data count most at large scales.
_SCALE_QUANTILE = 0.75


class Expansion(NamedTuple):
    """The likelihood about some subsets' modes, with a leading axis of those subsets.

    Where the parameters are tied, X'Wz gains `drift` times their straightened values less `centre`.
    """

    quadratic: Quadratic
    centre: Floats | None = None
    drift: Floats | None = None


class Expansions(GivenScales):
    """Unbiased estimates of p(y | subset, s), from a quadratic expansion of the log likelihood at each mode."""

    first_draws, draws_a_step, pilot_draws = 192, 64, 64
    spans_modes = False

    def __init__(self, problem: SearchProblem, models: Bools) -> None:
        super().__init__(problem, models)
        self._parameters = Parameters([*problem.likelihood_parameters, *problem.block_parameters])
        # At each subset's mode: its x, and its unconstrained parameters with their sds.
        self._modes = np.zeros((len(models), problem.model.design.effect_count + problem.p + 1))
        self._free = np.zeros((len(models), self._parameters.size))
        self._sd = np.full(self._free.shape, np.sqrt(0.5 / problem.n))
        self._is_found = np.zeros(len(models), dtype=bool)
        # The parameters are moved and drawn along these rows, in which they are nearly independent.
        self._directions, self._is_tied = np.eye(self._parameters.size), False
        rows = problem.p if problem.is_gaussian else problem.n
        self._most = max(1, _PIECE_VALUES // (rows + (problem.p + 2) * self._modes.shape[1]))

    def seconds(self, rows: Ints) -> float:
        problem = self.problem
        width = int(np.mean(self.models[rows] @ problem.widths)) + 2
        expanding = problem.n * problem.p**2 * 1e-10 / self.draws_a_step
        return len(rows) * (
            2 * factor_seconds(width, width)
            + (0 if problem.is_gaussian else likelihood_seconds(problem.model) + expanding)
        )

    def prepare(self, rng: np.random.Generator, rows: Ints, near: State, crest: Crest | None) -> None:
        """Find each subset's mode by Newton's method, from the medians of the draws `near`."""
        if crest is not None:
            lower = np.linalg.cholesky(np.linalg.inv(crest.precision))
            self._directions[: len(lower), : len(lower)] = (lower / lower.diagonal()).T
            self._is_tied = crest.tie is not None
        problem, typical = self.problem, self.problem.blank_state(1)
        typical = typical.replace(global_variance=np.median(near.global_variance, keepdims=True))
        variances = np.quantile(problem.terms.variances(near), _SCALE_QUANTILE, axis=0)
        typical = typical.replace(local_variance=variances / problem.terms.global_factor(typical))
        self._modes[rows] = np.median(near.linear, axis=0)
        self._free[rows] = np.median(self._parameters.free(near), axis=0)
        for start in range(0, len(rows), self._most):
            moving = rows[start : start + self._most]
            for _ in range(_NEWTON_STEPS):
                self._is_found[moving] = self._step(moving, typical.select(np.zeros_like(moving)))
                if not len(moving := moving[~self._is_found[moving]]):
                    break

    def _step(self, rows: Ints, scales: State) -> Bools:
        """Take one step in the coefficients and then one in the parameters, and mark the subsets that hardly moved."""
        problem, parameters = self.problem, self._parameters
        expansion, each = self._expansion(rows), np.arange(len(rows))
        quadratic = expansion.quadratic
        state = parameters.at(scales.replace(included=self.models[rows]), free := self._free[rows])
        change = step_in_x(problem, quadratic, state)[0].linear - self._modes[rows]
        moves = (quadratic.response - quadratic.residuals(change)) / state.noise_sd[:, None]
        length = (moves**2 * (1.0 if quadratic.weights is None else quadratic.weights)).sum(axis=1)
        if not problem.likelihood.is_scale_mixture:
            furthest = np.abs(moves).max(axis=1, keepdims=True) * state.noise_sd[:, None] / problem.width(state)
            change *= LONGEST_STEP / np.maximum(furthest, LONGEST_STEP)
        self._modes[rows] += change

        def at(steps: Floats) -> tuple[State, Floats]:
            return self._weigh(None, expansion, each, parameters.at(state, free + steps @ self._directions))

        steps, sd = coordinate_step(lambda steps: at(steps)[1], 0 * free, self._sd[rows], _LONGEST_STEP)
        self._free[rows], self._sd[rows] = free + steps @ self._directions, np.minimum(sd, _WIDEST_SD)
        if self._is_tied:
            self._modes[rows] += at(steps)[0].linear - at(0 * steps)[0].linear
        is_settled: Bools = length + np.sum((steps / self._sd[rows]) ** 2, axis=1) < _SETTLED
        return is_settled

    def _expansion(self, rows: Ints) -> Expansion:
        problem, parameters, free = self.problem, self._parameters, self._free[rows]
        state = parameters.at(problem.blank_state(len(rows)), free).with_linear(self._modes[rows])
        quadratic, own = self._squares(state), problem.likelihood_parameters
        if not self._is_tied:
            return Expansion(quadratic)
        eta, centre = problem.eta(state.linear), own.straightened(state)
        nudged = [parameters.at(state, free + _NUDGE * direction) for direction in self._directions[: own.size]]
        score, causes = problem.score(eta, state), np.stack([own.straightened(each) - centre for each in nudged], 1)
        effects = np.stack([self._drift(problem.score(eta, each) - score, quadratic.weights) for each in nudged], 1)
        return Expansion(quadratic, centre, np.linalg.pinv(causes) @ effects)

    def _drift(self, changes: Floats, weights: Floats | None) -> Floats:
        """Return what these `changes` in the rows' scores add to X'Wz."""
        return changes @ self.problem.columns.matrix

    def _squares(self, state: State) -> Quadratic:
        """Return each chain's sum of squares about its x. In a scale mixture of normals, all rows have one weight."""
        problem = self.problem
        if problem.is_gaussian or not problem.likelihood.is_scale_mixture:
            return expand(problem, None, state)
        # Fisher's information, since the curvature of a Student-t or Laplace row may be negative or nil.
        score = problem.score(eta := problem.eta(state.linear), state)
        weights = np.broadcast_to((np.mean(score**2, axis=1) / state.noise_variance)[:, None] + 1e-12, score.shape)
        return problem.quadratic(eta - problem.eta_at_origin + score / weights, weights)

    def _weigh(
        self, rng: np.random.Generator | None, expansion: Expansion, sources: Ints, state: State
    ) -> tuple[State, Floats]:
        """Draw coefficients from the approximation, or take its mean if there is no `rng`.

        Return the new state, and the log of the joint density over the approximation's, as (chains,). `sources` says
        which of the expansion's subsets each chain has.
        """
        problem, (quadratic, centre, drift), variance = self.problem, expansion, state.noise_variance
        law = Active(quadratic, problem.held(state), problem.precision(state), problem.prior_mean, sources)
        noise = np.where(law.held, 0.0 if rng is None else rng.standard_normal(law.held.shape), 0.0)
        shifted = noise
        if centre is not None and drift is not None:
            changes = problem.likelihood_parameters.straightened(state) - centre[sources]
            shifted = noise + law.whitened((changes[:, None] @ drift[sources])[:, 0]) / state.noise_sd[:, None]
        state = state.replace(coefficients=law.draw(shifted, state.noise_sd, np.zeros(0)))
        total = problem.log_prior_determinant(law.precision, state) - law.half_log_determinant
        total += (np.vecdot(noise, noise) - problem.penalty(state, law.precision) / variance) / 2
        total += problem.flat_columns * 0.5 * np.log(2 * np.pi * variance)
        total += self._parameters.log_prior(self._parameters.free(state))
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
        sd, df = self._sd[rows], _SPARE_DF + self._parameters.size
        free = self._free[rows] + (sd * (standard := rng.standard_t(df, sd.shape))) @ self._directions
        state = self._parameters.at(scales.replace(included=self.models[rows]), free)
        distinct, sources = np.unique(rows, return_inverse=True)
        state, log_joint = self._weigh(rng, self._expansion(distinct), sources, state)
        log_density = (StudentT(df).error_log_density(standard) - np.log(sd)).sum(axis=1)
        return state, np.where(self._is_found[rows], log_joint - log_density, np.nan)
