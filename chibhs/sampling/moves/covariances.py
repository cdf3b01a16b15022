"""Move all the scales and correlations of one bracket at once, by Hamiltonian Monte Carlo (Neal, 2011).

Given the rest of x, the bracket's levels are independent, and their effects integrate out. Write each level's effects
as F v, with F = D L and v ~ N(0, sigma^2 I). Let G = Z'WZ and b = Z'W r in its rows, where r is what the rest of x
leaves of the response. With K = I + F'GF and m = K^-1 F'b, the level adds

    -log |K| / 2 + b'F m / (2 sigma^2)

to the log likelihood, and (b - GFm) m' / sigma^2 - GF K^-1 to its gradient in F. A bracket may have hundreds of
parameters, which a random walk would need as many factorisations to move.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.components import Bracket
from chibhs.model.parameters import Parameters, State
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.algebra.groups import GroupedQuadratic
from chibhs.sampling.cost import arithmetic_seconds
from chibhs.sampling.moves.base import CollapsedMove, RandomWalk, Step, accept
from chibhs.sampling.problem import Problem

# Each chain's step is the tuned one times one of these, so that a chain in a narrow place can still move.
_STEP_FACTORS = np.array([0.15, 0.5, 0.7, 0.85, 1.0, 1.0, 1.15, 1.3])
# No unit is wider than the prior of a log scale, or so narrow that the gradient across it is rounding error.
_UNITS = (1e-5, 1.5)
# The units are fitted to at least this many sweeps, and draws for each parameter. More would recall the chains' start.
_FEWEST_SWEEPS, _DRAWS_A_PARAMETER = 3, 4
# A direction gets a unit of its own if its variance is off by more than this factor, which noise seldom reaches.
_STANDS_OUT = 3.0
# The chains are still on their way if their mean has moved by this many of their sds within those sweeps.
_DRIFT = 0.75
# A gradient is cut at this many units, so that a path that starts far out does not leave the range of floating point.
_STEEPEST = 10.0
# The half-width of the difference that gives the slope of a scale's log prior.
_DIFFERENCE = 1e-4
# The nominal seconds that NumPy spends on one small matrix, however small it is.
_SECONDS_A_MATRIX = 1e-6


class Leapfrog(RandomWalk):
    """The `size` of a leapfrog step, the number of `steps` in a path, and the matrix of `units` that shapes them.

    Let the points of the last few sweeps have the covariance A, and their gradients B. The units are a root of the
    matrix M with M B M = A. For a normal law that is its covariance, even if the points are not yet spread by it. It
    matters most at a correlation near 1, where the data fix the ratio of two scales far better than either.
    """

    # Near the best rate in many dimensions, which is 0.65 (Beskos and others, 2013), with some room for narrow places.
    target_acceptance = 0.75

    def __init__(self, bracket: Bracket, frozen: bool) -> None:
        count = bracket.scales.size + bracket.correlation.size
        # The best step falls as the fourth root of the dimension, and a path should span about a quarter of an orbit.
        super().__init__(count**-0.25, frozen)
        self.steps, self.units = int(1.5 + 1.5 * count**0.25), np.eye(count) / np.sqrt(len(bracket.places))
        self._latest: list[Floats] = []

    @property
    def is_drifting(self) -> bool:
        if len(self._latest) < _FEWEST_SWEEPS:
            return False
        first, last = self._latest[0][0], self._latest[-1][0]
        # The means of a few chains also differ by chance.
        allowed = (_DRIFT + np.sqrt(2 / len(last))) * np.concatenate([first - first.mean(0), last - last.mean(0)]).std(
            0
        )
        return bool(len(last) > 1 and (np.abs(last.mean(axis=0) - first.mean(axis=0)) > allowed).any())

    def measure(self, points: Floats, gradients: Floats) -> None:
        """Adapt the units to the chains' `points` and `gradients`, unless they are frozen."""
        if self.frozen:
            return
        chains, count = points.shape
        sweeps = max(_FEWEST_SWEEPS, -(-_DRAWS_A_PARAMETER * count // chains))
        self._latest = [*(each for each in self._latest if each.shape[1] == chains), np.array([points, gradients])][
            -sweeps:
        ]
        points, gradients = (each - each.mean(axis=0) for each in np.hstack(self._latest))
        if not (points.any(axis=0) & gradients.any(axis=0)).all():
            return
        each = np.sqrt(points.std(axis=0) / gradients.std(axis=0)).clip(*_UNITS)
        self.units = np.diag(each)
        if len(self._latest) == sweeps:
            left, singular, _ = np.linalg.svd(each[:, None] * _shape(points / each, gradients * each))
            self.units = left * singular.clip(*_UNITS)


def _shape(points: Floats, gradients: Floats) -> Floats:
    """Return a root of M = B^-1/2 (B^1/2 A B^1/2)^1/2 B^-1/2, with only the directions that stand out from 1."""

    def power(matrix: Floats, exponent: float) -> Floats:
        values, vectors = np.linalg.eigh(matrix)
        powered: Floats = vectors * values.clip(np.finfo(float).eps * values[-1]) ** exponent @ vectors.T
        return powered

    root, inverse = (power(gradients.T @ gradients, exponent) for exponent in (0.5, -0.5))
    values, vectors = np.linalg.eigh(inverse @ power(root @ points.T @ points @ root, 0.5) @ inverse)
    stands_out = (values > _STANDS_OUT) | (values < 1 / _STANDS_OUT)
    shape: Floats = vectors * np.sqrt(np.where(stands_out, np.abs(values), 1.0))
    return shape


@dataclass(frozen=True)
class CovarianceStep(CollapsedMove):
    """Draws x, and follows one path in the parameters of the bracket number `index`, given the rest of that x.

    Dropping x again leaves a move that is reversible with x integrated out.
    """

    problem: Problem
    index: int
    leapfrog: Leapfrog

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, None]:
        state, tuning = step.state, self.leapfrog
        levels = _Levels(self.problem, self.index, rng, step)
        point = levels.parameters.free(state)
        gradient, log_density = levels.at(point)
        tuning.measure(point, gradient)
        sizes, units = tuning.size * rng.choice(_STEP_FACTORS, (state.chains, 1)), tuning.units
        momentum = rng.standard_normal(point.shape)
        before = log_density() - np.vecdot(momentum, momentum) / 2
        for _ in range(tuning.steps):
            momentum = momentum + sizes / 2 * np.clip(gradient @ units, -_STEEPEST, _STEEPEST)
            gradient, log_density = levels.at(point := point + sizes * momentum @ units.T)
            momentum = momentum + sizes / 2 * np.clip(gradient @ units, -_STEEPEST, _STEEPEST)
        accepted = accept(rng, tuning.learn(log_density() - np.vecdot(momentum, momentum) / 2 - before))
        return Step(step.target, levels.parameters.at(state, point).where(accepted, state)), None

    def seconds(self, state: State) -> float:
        levels, width = self.problem.brackets[self.index].places.shape
        each = levels * (_SECONDS_A_MATRIX + arithmetic_seconds(12 * width**3, 8 * width**2))
        rows = arithmetic_seconds(self.problem.n * self.problem.p, 2 * self.problem.n * width)
        path = (1 + self.leapfrog.steps) * (CALL_SECONDS + state.chains * each)
        return float(path + state.chains * rows + self.problem.factor_seconds(state))


class _Levels:
    """The density of a bracket's `parameters`, given a fresh draw of the rest of x from the `step`'s conditional."""

    def __init__(self, problem: Problem, index: int, rng: np.random.Generator, step: Step) -> None:
        quadratic, bracket = step.target.quadratic, problem.brackets[index]
        assert isinstance(quadratic, GroupedQuadratic)
        self._problem, self._bracket, self._state = problem, bracket, step.state
        self._columns, self._grams = quadratic.groups.brackets[index], quadratic.bracket_grams[index]
        self.parameters, noise_sd = Parameters([*bracket.scales, bracket.correlation]), step.state.noise_sd
        linear = step.conditional.unrestricted.draw(rng, noise_sd, np.zeros(0))
        linear[:, bracket.places] = 0.0
        residuals = quadratic.residuals(linear) * (1.0 if quadratic.weights is None else quadratic.weights)
        self._products = self._columns.times(residuals / noise_sd[:, None])

    def at(self, point: Floats) -> tuple[Floats, Callable[[], Floats]]:
        """Return the gradient at each chain's free numbers, and a function for the log density, up to a constant."""
        bracket, products = self._bracket, self._products
        log_scales, values = np.hsplit(point, [bracket.scales.size])
        variances = self._problem.capped_group_variances(bracket.scales.at(self._state, log_scales))
        root, sds = bracket.correlation.root(values), np.sqrt(variances[:, self._columns.terms, None])
        factor = sds * root
        spread = self._grams @ factor[:, None]
        inner = factor.mT[:, None] @ spread + np.eye(root.shape[1])
        inverse, whitened = np.linalg.inv(inner), products @ factor
        means = np.vecdot(inverse, whitened[..., None, :])
        in_factor = (products - np.vecdot(spread, means[..., None, :])).mT @ means - (spread @ inverse).sum(axis=1)

        in_scales = np.vecdot(in_factor, factor) @ (bracket.owners[:, None] == np.arange(bracket.scales.size))
        above, below = bracket.groups[0].scale.law.log_density(np.add.outer([_DIFFERENCE, -_DIFFERENCE], log_scales))
        in_scales += (above - below) / (2 * _DIFFERENCE)
        gradient = np.hstack([in_scales, bracket.correlation.gradient(values, root, sds * in_factor)])

        def log_density() -> Floats:
            fit: Floats = (np.vecdot(whitened, means) - np.linalg.slogdet(inner)[1]).sum(axis=1) / 2
            return fit + self.parameters.log_prior(point)

        return gradient, log_density
