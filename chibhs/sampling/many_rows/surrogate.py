"""A Gaussian model with known errors that stands in for a model of many rows, and the weights that correct for it.

With many rows the log likelihood is nearly quadratic in x and in the free values u of its parameters. Integrating u out
of that quadratic leaves a Gaussian likelihood g(x), and a law q(u | x). The surrogate is g under the model's own
priors, and no sampler of it reads the rows. For draws from its posterior, with u from q,

    m(y) = m_g(y) E[f(y | x, u) p(u) p(x | u, scales) / (g(x) q(u | x) p_g(x | scales))].

The log of that ratio is the remainder. The surrogate measures x in units of the fitted sigma, since its own is 1.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from chibhs.arrays import Floats, mean_of
from chibhs.model.likelihoods.base import Observed
from chibhs.model.likelihoods.gaussian import KnownErrors
from chibhs.model.model import Model
from chibhs.model.parameters import NOISE, Parameters, State
from chibhs.numerics.budget import Budget
from chibhs.sampling.approximation import positive_weights, step_in_x
from chibhs.sampling.many_rows.likelihood import LogLikelihood, Taylor
from chibhs.sampling.many_rows.maximum import Maximum, find_maximum
from chibhs.sampling.many_rows.parameters import PROBE_SDS, ParameterLaw
from chibhs.sampling.problem import Problem

# With fewer rows the chains are about as quick, and the remainder is seldom small.
_FEWEST_ROWS = 3000
# Each coefficient needs this many rows, and each group effect more, since it has only its own level's.
_ROWS_A_COLUMN, _ROWS_AN_EFFECT = 30, 100
# The expansion is a dense matrix, with a row for each coefficient and effect.
_MOST_COLUMNS = 1000
# The expansion may be out by this much at a probe. A count of k events is out by about 7 / sqrt(k) there.
_MOST_NATS_AT_A_PROBE = 1.5
# A row whose eta has a smaller sd than this, in units of the likelihood's width, cannot be out by so much.
_SAFE_SD = 0.2
# Each probe reads the rows twice, so with more doubtful directions than this the expansion is given up.
_MOST_PROBES = 100
# With group terms the surrogate holds u at its mode. Past this squared correlation with x, that leaves it too narrow.
_MOST_TIE = 0.25


def has_many_rows(model: Model) -> bool:
    """Say from its sizes whether a surrogate is worth trying. A bound that moves with sigma cannot be carried over."""
    design = model.design
    enough = max(_FEWEST_ROWS, _ROWS_A_COLUMN * design.p + _ROWS_AN_EFFECT * design.effect_count)
    if model.likelihood.is_gaussian or design.n < enough or design.p + design.effect_count > _MOST_COLUMNS:
        return False
    return model.region is None or not model.region.involves_sigma


def surrogate_of(rng: np.random.Generator, model: Model, budget: Budget) -> "Surrogate | None":
    """Return the surrogate, or None if the likelihood is far from its expansion, as with separation or rare events."""
    likelihood = LogLikelihood.of(model)
    if (maximum := find_maximum(rng, likelihood, budget)) is None or not is_quadratic(likelihood, maximum, budget):
        return None
    if model.design.groups and _tie(likelihood, maximum) > _MOST_TIE:
        return None
    law = ParameterLaw(likelihood, maximum.taylor, budget)
    return Surrogate(likelihood, maximum, law) if law.is_sound else None


def is_quadratic(likelihood: LogLikelihood, maximum: Maximum, budget: Budget) -> bool:
    """Probe the expansion far out in each direction of x that moves some row's eta by much.

    A few random draws would seldom reach the tail that a rare level or an extreme row makes.
    """
    size, taylor = likelihood.linear_size, maximum.taylor
    root = np.linalg.inv(np.linalg.cholesky(maximum.curvature[:size, :size])).T
    widths = np.broadcast_to(likelihood.width(taylor.point), len(likelihood.shares))
    rows = np.flatnonzero(likelihood.eta_sds(root) > _SAFE_SD * widths)
    for _ in range(_MOST_PROBES):
        sds = likelihood.eta_sds(root, rows) / widths[rows]
        if not len(rows := rows[sds > _SAFE_SD]):
            return True
        direction = likelihood.spreads(root, rows[[sds[sds > _SAFE_SD].argmax()]])[0]
        direction /= np.linalg.norm(direction)
        probes = taylor.point + np.outer(
            [-PROBE_SDS, PROBE_SDS], np.pad(root @ direction, (0, len(taylor.point) - size))
        )
        budget.spend(2 * likelihood.seconds)
        if not (np.abs(likelihood(probes) - taylor(probes)) < _MOST_NATS_AT_A_PROBE).all():
            return False
        root = root - np.outer(root @ direction, direction)
    return False


def _tie(likelihood: LogLikelihood, maximum: Maximum) -> float:
    """Return the largest squared canonical correlation of u with x."""
    size, curvature = likelihood.linear_size, maximum.curvature
    cross = curvature[:size, size:]
    explained = cross.T @ cho_solve(cho_factor(curvature[:size, :size]), cross)
    return float(eigh(explained, curvature[size:, size:], eigvals_only=True).max()) if cross.size else 0.0


def fitted_sigma(likelihood: LogLikelihood, point: Floats) -> float:
    return float(np.sqrt(likelihood.values(point[None]).get(NOISE, np.ones(1))[0]))


def without_parameters(taylor: Taylor, size: int) -> Taylor:
    """Integrate the expansion over u, to leave one in the first `size` coordinates."""
    own, cross, slope = taylor.curvature[size:, size:], taylor.curvature[size:, :size], taylor.gradient[size:]
    following = np.linalg.solve(own, cross)
    volume = slope @ np.linalg.solve(own, slope) - np.linalg.slogdet(own / (2 * np.pi))[1]
    gradient, curvature = (
        taylor.gradient[:size] - slope @ following,
        taylor.curvature[:size, :size] - cross.T @ following,
    )
    return Taylor(taylor.point[:size], taylor.value + volume / 2, gradient, curvature)


def as_squares(gaussian: Taylor, root: Floats) -> Floats:
    """Return rows [X y] with |y - X b|^2 = -2 `gaussian`(`root` b), up to a constant."""
    lower = np.linalg.cholesky(gaussian.curvature)
    return np.column_stack([lower.T @ root, gaussian.point @ lower + np.linalg.solve(lower, gaussian.gradient)])


class Surrogate:
    """The Gaussian `model` that stands in for the `likelihood`, and whose x is the true one over `sigma`.

    Adding `log_constant` to its log evidence gives that of g, which is the true one but for the remainder.
    """

    def __init__(self, likelihood: LogLikelihood, maximum: Maximum, law: ParameterLaw) -> None:
        self.likelihood, self.maximum, taylor, true = likelihood, maximum, maximum.taylor, likelihood.model
        self.sigma = sigma = fitted_sigma(likelihood, taylor.point)
        self._law = law
        self._gaussian = without_parameters(taylor, likelihood.linear_size)
        eta, scores, curvatures = likelihood.by_row(taylor.point)
        weights = positive_weights(curvatures, scores**2)
        # A heavy tail gives some rows a negative curvature, and the others make up for them.
        weights *= curvatures.sum() / weights.sum()
        design, scaled = true.design, true.in_units_of(sigma)
        self.model = replace(
            scaled,
            design=replace(scaled.design, weights=weights * sigma**2, second_formulas=()),
            likelihood=KnownErrors(),
            noise=None,
            observed=Observed.of((eta + scores / weights) / sigma),
            prior_weights=np.ones(design.n) if design.weights is None else design.weights,
        )
        if design.groups:
            gradient = taylor.gradient[: likelihood.linear_size]
            self._gaussian = self._gaussian._replace(gradient=gradient, curvature=likelihood.gram(weights))
        else:
            # Rows cannot express what u takes from the curvature, so the cross products are given directly.
            rows = as_squares(self._gaussian, sigma * likelihood.root)
            rows[:, -1] -= rows[:, -2] * mean_of(self.model.observed.y - self.model.design.offset, weights)
            residual = np.sqrt(design.n) * np.eye(design.p + 2)[-1] * np.eye(design.p + 2, 1)
            self.model = self.model.with_products(np.vstack([rows, residual]))

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.model)

    @property
    def log_flat_density(self) -> float:
        """The true log density of any flat coefficients, in the surrogate's units."""
        true = self.likelihood.model
        return true.log_flat_density + true.flat_columns * float(np.log(self.sigma))

    @cached_property
    def log_constant(self) -> float:
        # Any x gives the same constant, and one near the mode keeps most digits.
        problem = self.problem
        at = step_in_x(problem, problem.unweighted_squares, problem.blank_state(1))[0]
        own = problem.log_jacobian - (problem.n * np.log(2 * np.pi) + problem.unweighted_squares(at.linear)[0]) / 2
        return float(self._gaussian(self._linear(problem, at))[0] - own + self.log_flat_density)

    def _linear(self, problem: Problem, draws: State) -> Floats:
        coefficients = problem.in_design(draws.coefficients.copy())
        return self.sigma * self.likelihood.points(draws.effects, coefficients, coefficients[:, :0])

    def completed(
        self, rng: np.random.Generator, draws: State, problem: Problem | None = None, log_g: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Give each of the surrogate's `draws` a u. Return those points, and the remainders less the `likelihood`.

        A search passes its own `problem`, and `log_g`, the log of the Gaussian likelihood behind each of its draws.
        """
        problem = problem or self.problem
        linear = self._linear(problem, draws)
        free, log_density = self._law.draw(rng, linear)
        points, rest = np.hstack([linear, free]), -log_density - (self._gaussian(linear) if log_g is None else log_g)
        if (variance := self.likelihood.values(points).get(NOISE)) is not None:
            for sign, state in ((1, draws.replace(noise_variance=variance / self.sigma**2)), (-1, draws)):
                rest += sign * problem.log_conditional(Parameters(), state, in_region=False, of_x=True)
        return points, rest

    def trial_remainders(self, rng: np.random.Generator, count: int) -> Floats:
        """Return the remainders of draws from g itself, with no prior on x. There must be no group terms."""
        centre, _, gradient, curvature = self._gaussian
        root = np.linalg.inv(np.linalg.cholesky(curvature))
        linear = centre + (root @ gradient + rng.standard_normal((count, len(centre)))) @ root
        free, log_density = self._law.draw(rng, linear)
        return self.likelihood(np.hstack([linear, free])) - log_density - self._gaussian(linear)
