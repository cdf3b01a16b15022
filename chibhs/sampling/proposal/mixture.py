"""A mixture proposal for all that is not pinned, with one component for each mode, and its importance weights.

Given the scales, a Gaussian model's evidence takes one Cholesky factor, and the posterior of the scales is nearly a
product. So only the scales and other parameters theta are proposed, and a draw has the weight

    w = p(y, theta) / sum_k a_k q_k(theta),

where component k has the density q_k and the share a_k. Under another likelihood, or in a region, x cannot be
integrated out. Each component then draws it too, from its Gaussian conditional under that mode's approximation, and the
weight is p(y, x, theta) / sum_k a_k q_k(theta) q_k(x | theta).
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.parameters import NO_PINS, NOISE, Pins, State
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.numerics.quadrature import log_sum_exp
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.approximation import remainder
from chibhs.sampling.cost import likelihood_seconds
from chibhs.sampling.moves.levels import MultipleTries
from chibhs.sampling.problem import Problem
from chibhs.sampling.proposal.scales import ScaleProposal
from chibhs.sampling.ties import fit_to_draws

# The share of the draws that is split evenly, so that a mode whose mass was put too low is still tried.
_EVEN_SHARE = 0.3
# A component that explains fewer draws keeps its old fit, since a new one would be mostly noise.
_FEWEST_FITTING_DRAWS = 48
# The number of tries need only be rough, so it is chosen from about this many draws.
_TRIAL_DRAWS = 16
# Where fewer tries are called for, the plain proposal is kept. The trial also uses this many.
_FEWEST_TRIES = 4
# Each try costs a pass over the rows.
_MOST_TRIES = 64


class ModeProposal:
    """One component: a Gaussian approximation to the likelihood, and a proposal for all but x.

    It is fitted to `draws` from one mode, which must not then be used in an estimate.
    """

    def __init__(self, problem: Problem, draws: State) -> None:
        self.approximation = fit_to_draws(problem, draws)
        self.scales = ScaleProposal(problem, self.approximation.quadratic, draws)


class Proposal:
    """The mixture of `components`, whose modes have posterior probabilities roughly in proportion to `masses`.

    It is a `Proposer`, where its methods are described. With no `pins`, the mean weight of its draws is the evidence.
    With some, it proposes the rest given those, and its weights are right up to a constant.
    """

    def __init__(self, problem: Problem, components: Sequence[ModeProposal], masses: Floats, pins: Pins = NO_PINS):
        self.problem, self.components, self.masses, self.pins = problem, components, masses, pins
        self._shares = (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(masses)
        self._noise = None if NOISE in pins else problem.integrated_noise
        distinct = components[:1] if problem.is_gaussian else components
        self._approximations = [component.approximation for component in distinct]

    @classmethod
    def fit(cls, problem: Problem, draws: State) -> Self:
        """Fit a proposal of one component to posterior `draws`."""
        return cls(problem, [ModeProposal(problem, draws)], np.ones(1))

    def given(self, pins: Pins) -> "Proposal":
        return Proposal(self.problem, self.components, self.masses, pins)

    def refitted(self, draws: State) -> "Proposal":
        """Fit each component again, to those `draws` of the whole posterior that it explains best."""
        owners = self.log_responsibilities(draws).argmax(axis=0)
        counts = np.bincount(owners, minlength=len(self.components))
        components = [
            ModeProposal(self.problem, draws.select(owners == k)) if counts[k] >= _FEWEST_FITTING_DRAWS else component
            for k, component in enumerate(self.components)
        ]
        return Proposal(self.problem, components, counts.astype(float))

    @property
    def reuses_factor(self) -> bool:
        return self._noise is not None

    def seconds(self, state: State) -> float:
        problem, count = self.problem, len(self.components)
        total = count * (2 * CALL_SECONDS + 2e-7 * problem.p * state.chains)
        total += sum(problem.factor_seconds(state) + each.seconds(state) for each in self._approximations)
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
            state = state.replace(
                noise_variance=self._noise.posterior(problem.freedom, conditionals[0].squares).draw(rng)
            )
        if whole or problem.has_remainder:
            noise_sd, linear = state.noise_sd, state.linear.copy()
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
        """Return the log probability that each component drew each chain's state, as (components, chains)."""
        parts = self._log_parts(state, self._conditionals(state))
        return parts - log_sum_exp(parts, 0)

    def _conditionals(self, state: State) -> list[Conditional]:
        precision = self.problem.precision(state)
        return [self.problem.condition(each.at(state), state, precision) for each in self._approximations]

    def _log_parts(self, state: State, conditionals: Sequence[Conditional]) -> Floats:
        """Return log(a_k q_k / the unnormalised posterior), as (components, chains), without the subset's prior."""
        problem = self.problem
        evidences = np.array([problem.log_marginal(state, law, self._noise) for law in conditionals])
        if problem.region is not None:
            evidences += np.array([law.log_inside(state.coefficients, state.noise_sd) for law in conditionals])
        if not problem.is_gaussian:
            log_likelihood = problem.log_likelihood(state)
            evidences += [remainder(problem, each.at(state), state, log_likelihood) for each in self._approximations]
        densities = np.array([component.scales.log_density(state, self.pins) for component in self.components])
        parts: Floats = np.log(self._shares)[:, None] + densities - evidences
        return parts


class LevelProposal(Proposal):
    """A proposal that gives each level of the largest grouping factor several `tries`, as in `MultipleTries`.

    Its weights are random, but still unbiased for the evidence. It must have only one component.
    """

    def __init__(self, rng: np.random.Generator, plain: Proposal, tries: int) -> None:
        super().__init__(plain.problem, plain.components, plain.masses, plain.pins)
        self._rng, self._tries = rng, tries

    def seconds(self, state: State) -> float:
        return super().seconds(state) + self._tries * state.chains * likelihood_seconds(self.problem.model)

    def _weighed(self, state: State, conditionals: Sequence[Conditional]) -> tuple[State, Floats]:
        tries = MultipleTries.of(self._rng, self.problem, conditionals[0], state, self._tries)
        return tries.chosen(self._rng), super()._weighed(state, conditionals)[1] + tries.log_gain


def with_level_tries(rng: np.random.Generator, proposal: Proposal, draws: State) -> Proposal:
    """Return a `LevelProposal` if the levels need one, judged by posterior `draws`, and otherwise `proposal` itself.

    It has as many tries as bring the levels' part in the variance of a log weight down to about 1.
    """
    problem = proposal.problem
    if problem.is_gaussian or problem.group_columns is None or len(proposal.components) > 1:
        return proposal
    some = draws.select(slice(None, None, -(-draws.chains // _TRIAL_DRAWS)))
    law = problem.condition(proposal.components[0].approximation.at(some), some)
    tries = int(min(MultipleTries.of(rng, problem, law, some, _FEWEST_TRIES).divergence, _MOST_TRIES))
    return proposal if tries < _FEWEST_TRIES else LevelProposal(rng, proposal, tries)
