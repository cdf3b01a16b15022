"""The shared draws of a search over many rows, which read those rows only to find each subset's maximum.

There the subset's log likelihood is expanded, and its parameters are integrated out, as in `sampling.many_rows`. Given
the scales, its evidence then has a closed form. The full model's surrogate serves for all else.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, orth

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.model import Model
from chibhs.model.parameters import State
from chibhs.numerics.budget import Budget
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.cost import factor_seconds
from chibhs.sampling.many_rows.likelihood import Taylor
from chibhs.sampling.many_rows.maximum import climb
from chibhs.sampling.many_rows.resampling import estimated_values
from chibhs.sampling.many_rows.surrogate import (
    Surrogate,
    as_squares,
    fitted_sigma,
    has_many_rows,
    surrogate_of,
    without_parameters,
)
from chibhs.sampling.modes.climb import NEGLIGIBLE_NATS
from chibhs.sampling.moves.parameters import Crest
from chibhs.sampling.posterior.draws import Draws
from chibhs.selection.search.chain.problem import Active, SearchProblem
from chibhs.selection.search.shared.given_scales import GivenScales
from chibhs.selection.search.shared.sampler import SharedSampler
from chibhs.selection.search.space import Space

# A subset's first value leaves out its remainder. The full model's must have a root mean square below this, and the
# error that it leaves is then about the square of that.
_LARGEST_REMAINDER = 0.1
# The draws that measure it.
_TRIAL_DRAWS = 32
# For planning: the Newton steps that a subset's maximum takes, from where the full model's expansion puts it.
_USUAL_STEPS = 3


def shared_sampler(rng: np.random.Generator, model: Model, space: Space, models: Bools) -> SharedSampler:
    """Return the sampler of a surrogate if the remainder is negligible, and otherwise that of the model itself."""
    surrogate = surrogate_of(rng, model, Budget()) if has_many_rows(model) and not model.design.groups else None
    if surrogate and np.sqrt(np.mean(surrogate.trial_remainders(rng, _TRIAL_DRAWS) ** 2)) < _LARGEST_REMAINDER:
        return SurrogateSampler(rng, surrogate, space, models)
    return SharedSampler(rng, model, space, models)


class SurrogateSampler(SharedSampler):
    """Adapts its proposal on the `surrogate`, and corrects the averaged draws by the remainder."""

    def __init__(self, rng: np.random.Generator, surrogate: Surrogate, space: Space, models: Bools) -> None:
        super().__init__(rng, surrogate.model, space, models)
        self._surrogate, self.given = surrogate, _OwnMaxima(self.problem, models, surrogate)

    @property
    def first_seconds(self) -> float:
        likelihood = self._surrogate.likelihood
        return super().first_seconds + len(self.models) * _USUAL_STEPS * (
            likelihood.taylor_seconds + likelihood.seconds
        )

    def _averaged(self, rows: Ints, state: State, log_weights: Floats) -> Draws | None:
        assert isinstance(self.given, _OwnMaxima)
        surrogate = self._surrogate
        points, rest = surrogate.completed(self.rng, state, self.problem, self.given.log_likelihood(rows, state))
        log_weights = log_weights + rest
        log_weights += estimated_values(self.rng, surrogate.likelihood, surrogate.maximum.taylor, points)
        if (chosen := self._resampled(log_weights)) is None:
            return None
        return self._as_draws(state.select(chosen)).of_true_model(surrogate, points[chosen])


@dataclass(frozen=True, eq=False, kw_only=True)
class _Squares(Quadratic):
    """A sum of squares for each subset, from `stack`, which has its rows [X y]. Only its products are meaningful."""

    stack: Floats

    @cached_property
    def bordered_gram(self) -> Floats:
        return self.stack.mT @ self.stack

    def roots(self, chains: Ints) -> Floats:
        return self.stack[chains]


class _OwnMaxima(GivenScales):
    """Laplace's approximation to p(y | subset, s), which is exact but for the remainder.

    A subset's log likelihood is its `_heights` less its sum of squares over 2 sigma^2, where sigma is its own fitted
    one, in the surrogate's units.
    """

    first_draws, draws_a_step, pilot_draws = 512, 128, 128
    spans_modes = True

    def __init__(self, problem: SearchProblem, models: Bools, surrogate: Surrogate) -> None:
        super().__init__(problem, models)
        self._surrogate, self._heights, self._variances = surrogate, np.full(len(models), np.nan), np.ones(len(models))

    def seconds(self, rows: Ints) -> float:
        width = int(np.mean(self.models[rows] @ self.problem.widths)) + 2
        return 2 * len(rows) * factor_seconds(width, width)

    def prepare(self, rng: np.random.Generator, rows: Ints, near: State, crest: Crest | None) -> None:
        problem, surrogate = self.problem, self._surrogate
        width = problem.p + 1
        stack = np.tile(np.eye(width + 1), (len(self.models), 1, 1))
        origin = problem.in_design(np.zeros((1, width)))
        # From the sampler's coefficients to the likelihood's own coordinates.
        root = surrogate.sigma * surrogate.likelihood.root @ (problem.in_design(np.eye(width)) - origin).T
        start = surrogate.sigma * surrogate.likelihood.root @ origin[0]
        for row in rows:
            is_held = np.append(np.repeat(self.models[row], problem.widths), True)
            lengths = np.linalg.norm(root, axis=0).clip(np.finfo(float).tiny)
            span = orth(root * is_held / lengths)
            if (found := self._maximum(span)) is None:
                continue
            gaussian, sigma = found
            gaussian = gaussian._replace(point=gaussian.point - start @ span)
            squares = as_squares(gaussian, span.T @ root * is_held)
            stack[row] = np.pad(squares * sigma / surrogate.sigma, [(0, width + 1 - len(squares)), (0, 0)])
            self._variances[row] = (sigma / surrogate.sigma) ** 2
            self._heights[row] = gaussian(np.zeros((1, len(squares))))[0] + squares[:, -1] @ squares[:, -1] / 2
        self._squares = _Squares(problem.columns, np.zeros((1, 0)), stack=stack)

    def _maximum(self, span: Floats) -> tuple[Taylor, float] | None:
        """Return the Gaussian likelihood in the coordinates of a subset's `span`, and its fitted sigma."""
        likelihood, (full, penalty) = self._surrogate.likelihood, self._surrogate.maximum
        directions = block_diag(span, np.eye(len(full.point) - likelihood.linear_size))
        pull = (full.curvature @ full.point + full.gradient) @ directions
        start = directions @ np.linalg.solve(directions.T @ full.curvature @ directions, pull)
        if likelihood.may_have_modes and full(start[None])[0] < full.value - NEGLIGIBLE_NATS:
            # Without a term that matters the residuals may be a mixture, whose modes only a survey would find.
            return None
        if (reached := climb(likelihood, start, penalty, Budget(), directions=directions)) is None:
            return None
        point, value, gradient, curvature = reached.taylor
        own = Taylor(point @ directions, value, gradient @ directions, directions.T @ curvature @ directions)
        return without_parameters(own, span.shape[1]), fitted_sigma(likelihood, point)

    def log_likelihood(self, rows: Ints, state: State) -> Floats:
        """Return each draw's log likelihood under the expansion of its subset."""
        sides = np.column_stack([-state.coefficients, np.ones(state.chains)])
        squares = np.empty(state.chains)
        for row in np.unique(rows):
            squares[rows == row] = ((sides[rows == row] @ self._squares.stack[row].T) ** 2).sum(axis=1)
        values: Floats = self._heights[rows] - squares / (2 * state.noise_variance)
        return values

    def complete(self, rng: np.random.Generator, rows: Ints, scales: State) -> tuple[State, Floats]:
        problem, state = self.problem, scales.replace(included=self.models[rows], noise_variance=self._variances[rows])
        law = Active(self._squares, problem.held(state), problem.precision(state), problem.prior_mean, rows)
        total = problem.log_prior_determinant(law.precision, state) - law.half_log_determinant
        total += (
            problem.flat_columns * 0.5 * np.log(2 * np.pi * state.noise_variance) + self._surrogate.log_flat_density
        )
        total += self._heights[rows] - law.squares / (2 * state.noise_variance)
        return state.replace(coefficients=law.draw(rng, state.noise_sd, np.zeros(0))), total
