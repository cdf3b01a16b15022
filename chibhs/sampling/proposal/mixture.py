"""A proposal for everything that is free, with one component for each mode, and its importance weights.

Given the scales, a Gaussian model's evidence is one Cholesky factor, and the posterior of the scales is nearly
a product. For other likelihoods the coefficients join the proposal, drawn from a Gaussian approximation.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from chibhs.arrays import Floats
from chibhs.quadrature import log_sum_exp
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.approximation import fit_to_draws, remainder
from chibhs.sampling.cost import CALL_SECONDS, likelihood_seconds
from chibhs.sampling.integral import integrated_noise, log_gaussian_integral, log_prior_of_scales
from chibhs.sampling.moves.levels import Tries
from chibhs.sampling.problem import Pins, Problem, State
from chibhs.sampling.proposal.scales import ScaleProposal

# The share of the draws that is split evenly, so that a mode whose mass was put too low is still tried.
_EVEN_SHARE = 0.3
_FEWEST_FITTING_DRAWS = 48
_TRIAL_DRAWS, _FEWEST_TRIES, _MOST_TRIES = 16, 4, 64


class Component:
    """Fitted to `draws` from one mode, which must not then be used in an estimate."""

    def __init__(self, problem: Problem, draws: State) -> None:
        self.quadratic = problem.unweighted_squares if problem.is_gaussian else fit_to_draws(problem, draws)
        with_dispersion = problem.has_dispersion and integrated_noise(problem) is None
        self.scales = ScaleProposal(problem, self.quadratic, draws, with_dispersion)


class Proposal:
    """A `Proposer`. With no pins, the mean weight of its draws is the evidence; with some, it lacks a constant."""

    def __init__(self, problem: Problem, components: Sequence[Component], masses: Floats, pins: Pins | None = None):
        self.problem, self.components, self.masses, self.pins = problem, components, masses, pins or Pins()
        self._shares = (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(masses)
        self._noise = None if self.pins.dispersion else integrated_noise(problem)
        distinct = components[:1] if problem.is_gaussian else components
        self._quadratics = [component.quadratic for component in distinct]

    @classmethod
    def fit(cls, problem: Problem, draws: State) -> Self:
        return cls(problem, [Component(problem, draws)], np.ones(1))

    def given(self, pins: Pins) -> "Proposal":
        return Proposal(self.problem, self.components, self.masses, pins)

    def refitted(self, draws: State) -> "Proposal":
        """Each component fitted again to those draws of the whole posterior that it explains best."""
        owners = self.log_responsibilities(draws).argmax(axis=0)
        counts = np.bincount(owners, minlength=len(self.components))
        components = [
            Component(self.problem, draws.select(owners == k)) if counts[k] >= _FEWEST_FITTING_DRAWS else component
            for k, component in enumerate(self.components)
        ]
        return Proposal(self.problem, components, counts.astype(float))

    @property
    def reuses_factor(self) -> bool:
        return self._noise is not None

    def seconds(self, state: State) -> float:
        problem, count = self.problem, len(self.components)
        total = count * (2 * CALL_SECONDS + 2e-7 * problem.p * state.chains)
        total += len(self._quadratics) * problem.factor_seconds(state)
        return total if problem.is_gaussian else total + state.chains * likelihood_seconds(problem.model)

    def draw(self, rng: np.random.Generator, like: State, whole: bool = False) -> tuple[State, Floats]:
        problem, state = self.problem, self.components[0].scales.draw(rng, like, self.pins)
        owners = np.zeros(like.chains, dtype=np.intp)
        if len(self.components) > 1:
            owners = rng.choice(len(self._shares), like.chains, p=self._shares)
            for k, component in enumerate(self.components[1:], 1):
                state = component.scales.draw(rng, like, self.pins).where(owners == k, state)
        conditionals = self._conditionals(state)
        if whole and self._noise is not None:
            state = state._replace(dispersion=self._noise.posterior(problem.freedom, conditionals[0].squares).draw(rng))
        if whole or problem.has_remainder:
            noise_sd, linear = np.sqrt(problem.noise_variance(state)), state.linear.copy()
            for k, conditional in enumerate(conditionals):
                chains = (owners == k) | problem.is_gaussian
                linear[chains] = conditional.draw(rng, noise_sd, np.zeros(0))[chains]
            state = state.with_linear(linear)
        return self._weighed(state, conditionals)

    def log_weight(self, state: State, conditionals: Sequence[Conditional] | None = None) -> Floats:
        return self._weighed(state, conditionals or self._conditionals(state))[1]

    def _weighed(self, state: State, conditionals: Sequence[Conditional]) -> tuple[State, Floats]:
        parts = self._log_parts(state, conditionals)
        density = parts[0] if len(parts) == 1 else log_sum_exp(parts, 0)
        return state, self.problem.log_prior_of_subset(state.included) - density

    def log_responsibilities(self, state: State) -> Floats:
        """The chance that each component drew each chain's state."""
        parts = self._log_parts(state, self._conditionals(state))
        return parts - log_sum_exp(parts, 0)

    def _conditionals(self, state: State) -> list[Conditional]:
        precision = self.problem.precision(state)
        return [self.problem.condition(quadratic, precision, state) for quadratic in self._quadratics]

    def _log_parts(self, state: State, conditionals: Sequence[Conditional]) -> Floats:
        """Each component's share times its density, over the posterior's."""
        problem = self.problem
        shared, noise_sd = log_prior_of_scales(problem, state, self._noise), np.sqrt(problem.noise_variance(state))
        evidences = np.array([log_gaussian_integral(problem, state, law, self._noise) for law in conditionals])
        if problem.region is not None:
            evidences += np.array([law.log_inside(state.coefficients, noise_sd) for law in conditionals])
        if not problem.is_gaussian:
            log_likelihood = problem.log_likelihood(state)
            evidences += [remainder(problem, each.quadratic, state, log_likelihood) for each in self.components]
        densities = np.array([component.scales.log_density(state, self.pins) for component in self.components])
        parts: Floats = np.log(self._shares)[:, None] + densities - evidences - shared
        return parts


class LevelProposal(Proposal):
    """One that gives each level of the largest grouping factor several `tries`. Its weights are random, and right."""

    def __init__(self, rng: np.random.Generator, plain: Proposal, tries: int) -> None:
        super().__init__(plain.problem, plain.components, plain.masses, plain.pins)
        self._rng, self._tries = rng, tries

    def seconds(self, state: State) -> float:
        return super().seconds(state) + self._tries * state.chains * likelihood_seconds(self.problem.model)

    def _weighed(self, state: State, conditionals: Sequence[Conditional]) -> tuple[State, Floats]:
        tries = Tries.of(self._rng, self.problem, conditionals[0], state, self._tries)
        return tries.chosen(self._rng), super()._weighed(state, conditionals)[1] + tries.log_gain


def with_level_tries(rng: np.random.Generator, proposal: Proposal, draws: State) -> Proposal:
    """As many as bring the levels' part in the variance of a log weight down to about 1, judged by posterior draws."""
    problem = proposal.problem
    if problem.is_gaussian or problem.group_columns is None or len(proposal.components) > 1:
        return proposal
    some = draws.select(slice(None, None, -(-draws.chains // _TRIAL_DRAWS)))
    law = problem.condition(proposal.components[0].quadratic, problem.precision(some), some)
    tries = int(min(Tries.of(rng, problem, law, some, _FEWEST_TRIES).divergence, _MOST_TRIES))
    return proposal if tries < _FEWEST_TRIES else LevelProposal(rng, proposal, tries)
