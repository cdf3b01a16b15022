"""The rungs of the ladder that pin blurred copies. A Gaussian ordinate is the ratio of two marginal densities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.estimators.anchors import Anchor
from chibhs.estimators.blurring import PinnedRegression
from chibhs.model.priors.noise import Conjugate
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.approximation import remainder
from chibhs.sampling.cost import CALL_SECONDS, likelihood_seconds
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.step import Step
from chibhs.sampling.sweep import Sweep


@dataclass(frozen=True, eq=False)
class CopiesBlock:
    """The copies that the level `upper` pins and `lower` does not. `upper` is None where they are the last.

    Where it `is_first`, the lower run has the true likelihood, the region and any free group scales,
    and the upper run has none of them. Chen's weight corrects for that.
    Given the prior `noise`, sigma^2 is free in the lower run and is pinned with these copies.
    The last block is also a `Proposer`, of its upper run's independent draws.
    """

    anchor: Anchor
    lower: PinnedRegression
    upper: PinnedRegression | None
    is_first: bool = False
    noise: Conjugate | None = None

    @property
    def problem(self) -> Problem:
        return self.lower.problem

    @property
    def has_remainder(self) -> bool:
        return self.is_first and self.problem.has_remainder

    @property
    def reuses_factor(self) -> bool:
        return not self.has_remainder

    def seconds(self, state: State) -> float:
        problem = self.problem
        own = 2 * CALL_SECONDS + 2e-7 * problem.p * state.chains + problem.factor_seconds(state)
        return own + state.chains * likelihood_seconds(problem.model) if self.has_remainder else own

    def weight_while_free(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        return -self.log_weight(step.state, [step.conditional] if self.reuses_factor else None)

    def weight_while_pinned(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        state = self._with_group_scales(rng, step.state)
        lower = step.conditional if self.upper is self.lower else self.lower.condition(state)
        state = self._with_coefficients(rng, state, lower) if self.has_remainder else state
        return self._log_ordinate(state, lower, step.conditional)

    def log_weight(self, state: State, conditionals: Sequence[Conditional] | None = None) -> Floats:
        return -self._log_ordinate(state, conditionals[0] if conditionals else self.lower.condition(state), None)

    def draw(self, rng: np.random.Generator, like: State, whole: bool = False) -> tuple[State, Floats]:
        state = self._with_group_scales(rng, self.anchor.scales.draw(rng, like.chains))
        lower = self.lower.condition(state)
        if whole and self.noise is not None:
            state = state._replace(dispersion=self.noise.posterior(self.problem.freedom, lower.squares).draw(rng))
        if whole or self.has_remainder:
            state = self._with_coefficients(rng, state, lower)
        return state, self.log_weight(state, [lower])

    def _with_coefficients(self, rng: np.random.Generator, state: State, law: Conditional) -> State:
        return state.with_linear(law.draw(rng, np.sqrt(self.problem.noise_variance(state)), np.zeros(0)))

    def _with_group_scales(self, rng: np.random.Generator, state: State) -> State:
        law = self.anchor.free_scales if self.is_first else None
        return state if law is None else law.draw(rng, state, self.anchor.pins.group_scales)

    def _log_ordinate(self, state: State, lower: Conditional, upper: Conditional | None) -> Floats:
        """The density of the block at its anchor, given the scales."""
        anchor, state = self.anchor, self.anchor.pinned(state)
        if self.upper is None:
            total = anchor.log_likelihood + anchor.scales.log_likelihood(state)
        else:
            upper = lower if self.upper is self.lower else upper or self.upper.condition(state)
            total = self.upper.log_marginal(state, upper)
        total -= self.lower.log_marginal(state, lower)
        if self.has_remainder:
            total -= lower.log_inside(state.coefficients, np.sqrt(self.problem.noise_variance(state)))
        if self.has_remainder and not self.problem.is_gaussian:
            total -= remainder(self.problem, self.lower.quadratic, state) - anchor.offset
        if self.is_first and anchor.free_scales is not None:
            priors, pinned = self.problem.log_prior_of_log_group_scales(state), anchor.pins.group_scales
            total += anchor.free_scales.log_density(state, pinned) - np.delete(priors, pinned, axis=1).sum(axis=1)
        if self.noise is not None:
            total += self.noise.posterior(self.problem.freedom, lower.squares).log_density(anchor.dispersion)
        return total
