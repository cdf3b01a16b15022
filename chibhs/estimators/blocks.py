"""The blocks of Chib's identity. Each is pinned in turn, and has a weight whose mean is its ordinate.

The weight is the block's conditional density at its anchor. It is evaluated in the run where the block is
free, and again in the next run, where it is pinned.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.moves.dispersion import noise_prior_form
from chibhs.sampling.moves.scales import global_conditional, group_conditional
from chibhs.sampling.problem import Pins, Problem, State
from chibhs.sampling.step import Step
from chibhs.sampling.sweep import Sweep
from chibhs.variates.split_logistic import SplitLogistic

# The most, in nats, by which the group scales of one block may be better known given their effects than without.
_MOST_INFORMATION = 1.5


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
class GroupBlock(ScalarBlock):
    """The group scales at these `places`. Given their effects they are independent and inverse gamma."""

    places: tuple[int, ...]
    anchors: Floats

    def pin(self, state: State, pins: Pins) -> tuple[State, Pins]:
        variance = state.group_variance.copy()
        variance[:, self.places] = self.anchors[list(self.places)]
        return state._replace(group_variance=variance), replace(pins, group_scales=self.places)

    def log_prior(self, problem: Problem) -> float:
        densities = problem.groups.log_density(0.5 * np.log(self.anchors)) - np.log(2 * self.anchors)
        return float(densities[list(self.places)].sum())

    def weight_while_free(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        densities = group_conditional(rng, sweep.problem, step.state).log_density(self.anchors)
        weight: Floats = densities[:, self.places].sum(axis=1)
        return weight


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
        at_anchor, here = map(sweep.problem.log_posterior_of_log_dispersion, (anchored, state))
        weight: Floats = self.approximation.log_density(np.log(state.dispersion)) + at_anchor - here
        return weight - float(np.log(self.anchor))

    def weight_while_pinned(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        fresh = np.exp(self.approximation.draw(rng, step.state.chains))
        return self._weight(sweep, step.state._replace(dispersion=fresh))


def dispersion_block(problem: Problem, draws: State) -> DispersionBlock | None:
    """Anchored at its median."""
    if not problem.has_dispersion:
        return None
    anchor = float(np.median(draws.dispersion))
    if problem.model.noise is not None:
        return NoiseBlock("sigma^2", anchor)
    return SizeBlock("size", anchor, SplitLogistic.fit(np.log(draws.dispersion)))


def group_block(problem: Problem, draws: State) -> GroupBlock | None:
    """Those that the effects do not pin much tighter than the posterior does, anchored at their medians.

    The ordinate of a scale near 0 with many effects would be a mean of rare spikes.
    """
    conditional_sd = np.sqrt(2 / (1 + problem.groups.widths))
    information = np.maximum(np.log(np.log(draws.group_variance).std(axis=0) / conditional_sd + 1e-9), 0.0)
    order = np.argsort(information)
    if not (places := tuple(sorted(order[np.cumsum(information[order]) < _MOST_INFORMATION].tolist()))):
        return None
    name = ", ".join(f"s^2 ({problem.groups.names[place]})" for place in places)
    return GroupBlock(name, places, np.median(draws.group_variance, axis=0))
