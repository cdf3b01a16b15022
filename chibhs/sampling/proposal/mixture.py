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
from chibhs.sampling.moves.levels import Candidates
from chibhs.sampling.problem import Problem
from chibhs.sampling.proposal.scales import ScaleProposal
from chibhs.sampling.ties import fit_to_draws

# The share of the draws that is split evenly, so that a mode whose mass was put too low is still tried.
_EVEN_SHARE = 0.3
# A component that explains fewer draws keeps its old fit, since a new one would be mostly noise.
_FEWEST_FITTING_DRAWS = 48
# The number of a rule's nodes need only be rough, so it is chosen from about this many draws.
_TRIAL_DRAWS = 8
# The numbers that are tried. Each node costs a pass over the rows, and primes make good lattices.
_NODES = (3, 5, 7, 13, 29, 61)
# With one effect for each level, only this many of those are ever needed.
_SCALAR_RULES = 4
# A level's squared error counts for at most this, so that one very poor draw does not decide the rule.
_LARGEST_SQUARED_ERROR = 9.0
# The variance that a log weight usually has from the scales and the coefficients, which no rule removes.
_OTHER_VARIANCE = 0.3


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

    # The nodes at which each level's effects are weighed. One is just their own value.
    nodes = 1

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
        return self._weighed(state, conditionals, rng if whole else None)

    def log_weight(self, state: State, conditionals: Sequence[Conditional] | None = None) -> Floats:
        return self._weighed(state, conditionals or self._conditionals(state))[1]

    def _weighed(
        self, state: State, conditionals: Sequence[Conditional], rng: np.random.Generator | None = None
    ) -> tuple[State, Floats]:
        """Return the state and its log weights. With `rng`, anything that those integrate out is drawn afresh."""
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

    def _log_parts(self, state: State, conditionals: Sequence[Conditional], remainders: Floats | None = None) -> Floats:
        """Return log(a_k q_k / the unnormalised posterior), as (components, chains), without the subset's prior.

        Pass the `remainders` of the approximations if they are known.
        """
        problem = self.problem
        evidences = np.array([problem.log_marginal(state, law, self._noise) for law in conditionals])
        if problem.region is not None:
            evidences += np.array([law.log_inside(state.coefficients, state.noise_sd) for law in conditionals])
        if remainders is not None:
            evidences += remainders
        elif not problem.is_gaussian:
            log_likelihood = problem.log_likelihood(state)
            evidences += [remainder(problem, each.at(state), state, log_likelihood) for each in self._approximations]
        densities = np.array([component.scales.log_density(state, self.pins) for component in self.components])
        parts: Floats = np.log(self._shares)[:, None] + densities - evidences
        return parts


class LevelProposal(Proposal):
    """A proposal whose weights integrate out the largest grouping factor's levels, by a rule of so many `nodes`.

    It must have only one component.
    """

    def __init__(self, plain: Proposal, nodes: int) -> None:
        super().__init__(plain.problem, plain.components, plain.masses, plain.pins)
        self.nodes = nodes

    def seconds(self, state: State) -> float:
        return super().seconds(state) + (self.nodes - 1) * state.chains * likelihood_seconds(self.problem.model)

    def _weighed(
        self, state: State, conditionals: Sequence[Conditional], rng: np.random.Generator | None = None
    ) -> tuple[State, Floats]:
        nodes = Candidates.on_a_rule(self.problem, conditionals[0], state, self.nodes)
        remainders = nodes.remainders.sum(axis=1) + self.problem.log_flat_density
        log_weights = self.problem.log_prior_of_subset(state.included)
        log_weights -= self._log_parts(state, conditionals, remainders)[0]
        return state if rng is None else nodes.chosen(rng), log_weights


def with_levels_integrated(rng: np.random.Generator, proposal: Proposal, draws: State) -> Proposal:
    """Return a `LevelProposal` if the levels need one, judged at posterior `draws`, and otherwise `proposal` itself.

    A rule's error in each level is measured by shifting the rule. The nodes are those at which a weight's cost, times
    its variance from the rule and from all else, is least.
    """
    problem = proposal.problem
    if problem.is_gaussian or problem.group_columns is None or len(proposal.components) > 1:
        return proposal
    some = draws.select(slice(None, None, -(-draws.chains // _TRIAL_DRAWS)))
    law = problem.condition(proposal.components[0].approximation.at(some), some)
    other = Candidates.drawn(rng, problem, law, some, 2)
    shifted, gap = other.with_candidate(1), other.log_weights[1] - other.log_weights[0]

    def work(candidate: Proposal, errors: Floats) -> float:
        variance = np.minimum(errors**2, _LARGEST_SQUARED_ERROR).mean(axis=0).sum() / 2
        return float(candidate.seconds(some) * np.expm1(min(variance + _OTHER_VARIANCE, 100.0)))

    best, least = proposal, work(proposal, gap)
    for nodes in _NODES if len(problem.group_columns.block_terms) > 1 else _NODES[:_SCALAR_RULES]:
        candidate = LevelProposal(proposal, nodes)
        if work(candidate, 0 * gap) >= least:
            break
        first, second = (Candidates.on_a_rule(problem, law, each, nodes).remainders for each in (some, shifted))
        if (needed := work(candidate, second - first)) < least:
            best, least = candidate, needed
    return best
