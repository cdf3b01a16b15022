"""The blocks of Chib's identity. Each is pinned in turn, and has a weight whose mean is its ordinate.

The weight is the block's conditional density at its anchor. It is evaluated in the run where the block is
free, and again in the next run, where it is pinned.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.moves.dispersion import log_posterior_of_log_size, noise_prior_form
from chibhs.sampling.moves.scales import global_conditional
from chibhs.sampling.problem import Pins, Problem, State
from chibhs.sampling.step import Step
from chibhs.sampling.sweep import Sweep
from chibhs.variates.split_logistic import SplitLogistic


@dataclass(frozen=True, eq=False)
class Block(ABC):
    name: str

    @abstractmethod
    def pin(self, state: State, pins: Pins) -> tuple[State, Pins]:
        """Put the block at its anchor, and hold it there."""

    @abstractmethod
    def weight_while_free(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats: ...

    def weight_while_pinned(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        return self.weight_while_free(rng, sweep, step)


@dataclass(frozen=True, eq=False)
class GlobalBlock(Block):
    anchor: float

    def pin(self, state: State, pins: Pins) -> tuple[State, Pins]:
        pinned = state._replace(global_variance=np.full_like(state.global_variance, self.anchor))
        return pinned, replace(pins, global_scale=True)

    def weight_while_free(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        return global_conditional(rng, sweep.problem, step.state).log_density(self.anchor)


@dataclass(frozen=True, eq=False)
class DispersionBlock(Block, ABC):
    anchor: float

    def pin(self, state: State, pins: Pins) -> tuple[State, Pins]:
        return state._replace(dispersion=np.full_like(state.dispersion, self.anchor)), replace(pins, dispersion=True)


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
class CoefficientBlock(Block):
    """The last free coefficients, with those before them integrated out.

    Under a Gaussian approximation that density is not exact. Chen's weight then corrects it by the change in
    the remainder when the block moves to its anchor, and the free coefficients follow their conditional mean.
    """

    anchor: Floats

    def pin(self, state: State, pins: Pins) -> tuple[State, Pins]:
        values = np.concatenate([self.anchor, pins.coefficients])
        coefficients = state.coefficients.copy()
        coefficients[:, -len(values) :] = values
        upcoming = min(1, coefficients.shape[1] - len(values))
        pinned = replace(pins, coefficients=values, latest=len(self.anchor), upcoming=upcoming)
        return state._replace(coefficients=coefficients), pinned

    def weight_while_free(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        values = np.concatenate([self.anchor, sweep.pins.in_factor])
        weight = self._gaussian_density(sweep.problem, step, values)
        return weight if sweep.metropolis is None else weight + sweep.metropolis.remainder_change(step, values)

    def weight_while_pinned(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        weight = self._gaussian_density(sweep.problem, step, self.anchor)
        if sweep.metropolis is None:
            return weight
        fresh = step.conditional.marginal(len(self.anchor)).draw(rng, np.ones(len(weight)))
        return weight - sweep.metropolis.remainder_change(step, fresh)

    def _gaussian_density(self, problem: Problem, step: Step, values: Floats) -> Floats:
        noise_sd = np.sqrt(problem.noise_variance(step.state))
        densities = step.conditional.marginal(len(values)).log_densities(values, noise_sd)
        total: Floats = densities[:, : len(self.anchor)].sum(axis=1)
        return total


def scalar_block(problem: Problem, pins: Pins, draws: State) -> Block | None:
    """The next scalar that is still free, anchored at its median."""
    if problem.has_global and not pins.global_scale:
        return GlobalBlock("tau^2", float(np.median(draws.global_variance)))
    if not problem.has_dispersion or pins.dispersion:
        return None
    anchor = float(np.median(draws.dispersion))
    if problem.model.noise is not None:
        return NoiseBlock(dispersion_name(problem), anchor)
    return SizeBlock(dispersion_name(problem), anchor, SplitLogistic.fit(np.log(draws.dispersion)))


def dispersion_name(problem: Problem) -> str:
    return "size" if problem.model.noise is None else "sigma^2"
