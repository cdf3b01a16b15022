"""Move all the scales and correlations of one bracket at once, by Hamiltonian Monte Carlo (Neal, 2011).

Given the rest of x, the bracket's levels are independent, and their effects integrate out. Write each level's effects
as F v, with F = D L and v ~ N(0, sigma^2 I). Let G = Z'WZ and b = Z'W r in its rows, where r is what the rest of x
leaves of the response. With K = I + F'GF and m = K^-1 F'b, the level adds

    -log |K| / 2 + b'F m / (2 sigma^2)

to the log likelihood, and (b - GFm) m' / sigma^2 - GF K^-1 to its gradient in F. A bracket may have hundreds of
parameters, which a random walk would need as many factorisations to move.
"""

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

# Each chain's step is the tuned one times a factor from this range, so that one in a narrow place can still move.
_STEP_FACTORS = (0.4, 1.3)
# No parameter's unit is wider than the prior of a log scale.
_WIDEST_UNIT = 1.5
# The weight of the latest sweep in the running variances, which must soon forget the chains' start.
_LATEST_WEIGHT = 0.3
# A gradient is cut at this many units, so that a path that starts far out does not leave the range of floating point.
_STEEPEST = 10.0
# The half-width of the difference that gives the slope of a scale's log prior.
_DIFFERENCE = 1e-4
# The nominal seconds that NumPy spends on one small matrix, however small it is.
_SECONDS_A_MATRIX = 1e-6


class Leapfrog(RandomWalk):
    """The `size` of a leapfrog step, in `units` of each parameter, and the number of `steps` in a path.

    A unit is (variance of the parameter / variance of its gradient)^(1/4) over the chains, which for a normal law is
    its sd, and which is sensible long before the chains have settled.
    """

    # Near the best rate in many dimensions, which is 0.65 (Beskos and others, 2013), with some room for narrow places.
    target_acceptance = 0.75

    def __init__(self, bracket: Bracket, frozen: bool) -> None:
        count = bracket.scales.size + bracket.correlation.size
        # The best step falls as the fourth root of the dimension, and a path should span about a quarter of an orbit.
        super().__init__(count**-0.25, frozen)
        self.steps = int(1.5 + 1.5 * count**0.25)
        # No scale is known better than its effects would tell it.
        self._narrowest = 0.5 / np.sqrt(bracket.places.size)
        self.units, self._variances = np.full(count, len(bracket.places) ** -0.5), np.zeros((2, count))

    def measure(self, points: Floats, gradients: Floats) -> None:
        """Adapt the units to the chains' `points` and `gradients`, unless they are frozen."""
        if not self.frozen and len(points) > 1:
            self._variances += _LATEST_WEIGHT * (np.var([points, gradients], axis=1) - self._variances)
            spread, steepness = self._variances
            found = np.clip((spread / (steepness + 1e-12)) ** 0.25, self._narrowest, _WIDEST_UNIT)
            self.units = np.where(spread > 0, found, self.units)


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
        before, gradient = levels.log_density(point)
        tuning.measure(point, gradient)
        sizes, units = tuning.size * rng.uniform(*_STEP_FACTORS, (state.chains, 1)), tuning.units
        momentum = rng.standard_normal(point.shape)
        before -= np.vecdot(momentum, momentum) / 2
        for _ in range(tuning.steps):
            momentum = momentum + sizes / 2 * np.clip(units * gradient, -_STEEPEST, _STEEPEST)
            after, gradient = levels.log_density(point := point + sizes * units * momentum)
            momentum = momentum + sizes / 2 * np.clip(units * gradient, -_STEEPEST, _STEEPEST)
        accepted = accept(rng, tuning.learn(after - np.vecdot(momentum, momentum) / 2 - before))
        return Step(step.target, levels.parameters.at(state, point).where(accepted, state)), None

    def seconds(self, state: State) -> float:
        levels, width = self.problem.brackets[self.index].places.shape
        each = levels * (_SECONDS_A_MATRIX + arithmetic_seconds(12 * width**3, 8 * width**2))
        rows = arithmetic_seconds(self.problem.n * self.problem.p, 2 * self.problem.n * width)
        path = (1 + self.leapfrog.steps) * (CALL_SECONDS + state.chains * each)
        return path + state.chains * rows + self.problem.factor_seconds(state)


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

    def log_density(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the log density of each chain's free numbers, up to a constant, and its gradient."""
        bracket, products = self._bracket, self._products
        log_scales, values = np.hsplit(point, [bracket.scales.size])
        variances = self._problem.capped_group_variances(bracket.scales.at(self._state, log_scales))
        root, sds = bracket.correlation.root(values), np.sqrt(variances[:, self._columns.terms, None])
        factor = sds * root
        spread = self._grams @ factor[:, None]
        inner = factor.mT[:, None] @ spread + np.eye(root.shape[1])
        inverse, whitened = np.linalg.inv(inner), products @ factor
        means = np.vecdot(inverse, whitened[..., None, :])
        density = (np.vecdot(whitened, means) - np.linalg.slogdet(inner)[1]).sum(axis=1) / 2
        in_factor = (products - np.vecdot(spread, means[..., None, :])).mT @ means - (spread @ inverse).sum(axis=1)

        in_scales = np.vecdot(in_factor, factor) @ (bracket.owners[:, None] == np.arange(bracket.scales.size))
        above, below = bracket.groups[0].scale.law.log_density(np.add.outer([_DIFFERENCE, -_DIFFERENCE], log_scales))
        in_scales += (above - below) / (2 * _DIFFERENCE)
        gradient = np.hstack([in_scales, bracket.correlation.gradient(values, root, sds * in_factor)])
        return density + self.parameters.log_prior(point), gradient
