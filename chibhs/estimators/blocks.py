"""The blocks of Chib's identity. Each is pinned in turn, and has a weight whose mean is its ordinate.

The weight is the block's conditional density at its anchor. It is evaluated in the run where the block is
free, and again in the next run, where it is pinned.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from chibhs.arrays import Floats
from chibhs.estimators.anchors import Anchor
from chibhs.estimators.blurring import Level
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.approximation import remainder
from chibhs.sampling.moves.dispersion import log_posterior_of_log_size, noise_prior_form
from chibhs.sampling.moves.scales import global_conditional
from chibhs.sampling.problem import Pins, Problem, State
from chibhs.sampling.step import Step
from chibhs.sampling.sweep import Sweep
from chibhs.variates.split_logistic import SplitLogistic


@dataclass(frozen=True, eq=False)
class ScalarBlock(ABC):
    name: str

    @abstractmethod
    def pin(self, state: State, pins: Pins) -> tuple[State, Pins]:
        """Put the block at its anchor, and hold it there."""

    @abstractmethod
    def log_prior(self, problem: Problem) -> float:
        """At the anchor."""

    @abstractmethod
    def weight_while_free(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats: ...

    def weight_while_pinned(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        return self.weight_while_free(rng, sweep, step)


@dataclass(frozen=True, eq=False)
class GlobalBlock(ScalarBlock):
    anchor: float

    def pin(self, state: State, pins: Pins) -> tuple[State, Pins]:
        pinned = state._replace(global_variance=np.full_like(state.global_variance, self.anchor))
        return pinned, replace(pins, global_scale=True)

    def log_prior(self, problem: Problem) -> float:
        return float(problem.log_prior_of_log_tau(np.array([self.anchor]))[0] - np.log(2 * self.anchor))

    def weight_while_free(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        return global_conditional(rng, sweep.problem, step.state).log_density(self.anchor)


@dataclass(frozen=True, eq=False)
class DispersionBlock(ScalarBlock, ABC):
    anchor: float

    def pin(self, state: State, pins: Pins) -> tuple[State, Pins]:
        return state._replace(dispersion=np.full_like(state.dispersion, self.anchor)), replace(pins, dispersion=True)

    def log_prior(self, problem: Problem) -> float:
        return float(problem.log_prior_of_dispersion(np.array([self.anchor]))[0])


@dataclass(frozen=True, eq=False)
class NoiseBlock(DispersionBlock):
    def weight_while_free(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        assert sweep.exact is not None
        return sweep.exact.noise_conditional(step, noise_prior_form(rng, sweep.problem, step.state)).log_density(
            self.anchor
        )


@dataclass(frozen=True, eq=False)
class SizeBlock(DispersionBlock):
    """A dispersion with no closed conditional, by Chen's (1994) weight q(h) p(h*, rest) / p(h, rest)."""

    approximation: SplitLogistic

    def weight_while_free(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        return self._weight(sweep, step.state)

    def _weight(self, sweep: Sweep, state: State) -> Floats:
        anchored, _ = self.pin(state, sweep.pins)
        at_anchor, here = (log_posterior_of_log_size(sweep.problem, each) for each in (anchored, state))
        weight: Floats = self.approximation.log_density(np.log(state.dispersion)) + at_anchor - here
        return weight - float(np.log(self.anchor))

    def weight_while_pinned(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        fresh = np.exp(self.approximation.draw(rng, step.state.chains))
        return self._weight(sweep, step.state._replace(dispersion=fresh))


@dataclass(frozen=True, eq=False)
class CopiesBlock:
    """The blurred copies from `start` to `stop`. Their Gaussian ordinate is the ratio of two marginal densities.

    `upper` is None where they are the last. With `has_remainder` the lower run has the true likelihood and the
    upper its approximation, and Chen's weight corrects for that.
    """

    name: str
    anchor: Anchor
    lower: Level
    upper: Level | None
    has_remainder: bool

    def weight_while_free(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        conditional = _conditional_of(self.lower, step)
        weight = self._log_upper(step.state, None) - self.lower.log_marginal(step.state, conditional)
        return weight - self._remainder(step.state)

    def weight_while_pinned(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        return self.weight_of_scales(rng, step.state, step.conditional)

    def weight_of_scales(self, rng: np.random.Generator, state: State, upper: Conditional | None = None) -> Floats:
        """For scales from the upper run."""
        conditional = upper if upper is not None and self.upper is self.lower else self.lower.condition(state)
        if self.has_remainder:
            noise_sd = np.sqrt(self.lower.problem.noise_variance(state))
            state = state._replace(coefficients=conditional.draw(rng, noise_sd, np.zeros(0)))
        return self._log_upper(state, upper) - self.lower.log_marginal(state, conditional) - self._remainder(state)

    def _log_upper(self, state: State, conditional: Conditional | None) -> Floats:
        if self.upper is None:
            return self.anchor.log_likelihood + self.anchor.scales.log_likelihood(state)
        return self.upper.log_marginal(state, conditional or self.upper.condition(state))

    def _remainder(self, state: State) -> Floats | float:
        if not self.has_remainder:
            return 0.0
        return remainder(self.lower.problem, self.lower.quadratic, state) - self.anchor.offset


def _conditional_of(level: Level, step: Step) -> Conditional:
    return step.conditional if step.target.quadratic is level.quadratic else level.condition(step.state)


def dispersion_block(problem: Problem, draws: State) -> DispersionBlock | None:
    """Anchored at its median."""
    if not problem.has_dispersion:
        return None
    anchor = float(np.median(draws.dispersion))
    if problem.model.noise is not None:
        return NoiseBlock("sigma^2", anchor)
    return SizeBlock("size", anchor, SplitLogistic.fit(np.log(draws.dispersion)))
