"""Moves of the local, global and group scales."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.sampling.algebra.triangular import diagonals
from chibhs.sampling.cost import CALL_SECONDS, rescaling_seconds
from chibhs.sampling.moves.base import CollapsedMove, Move, OneFactorisation, RandomWalk, accept
from chibhs.sampling.problem import Pins, Problem, State
from chibhs.sampling.step import Step
from chibhs.variates.inverse_gamma import InverseGammaLaw

_LOCAL_LOG_STEP = 2.0


@dataclass(frozen=True)
class ScaleUpdate(Move):
    """Makalic and Schmidt's Gibbs steps, given the coefficients: each local scale, then tau and the group scales."""

    problem: Problem
    pins: Pins

    def __call__(self, rng: np.random.Generator, state: State) -> State:
        problem = self.problem
        if problem.local:
            state = state._replace(local_variance=self._local_variance(rng, state))
        if problem.has_global and not self.pins.global_scale:
            state = state._replace(global_variance=global_conditional(rng, problem, state).draw(rng))
        if problem.groups:
            variance, pinned = group_conditional(rng, problem, state).draw(rng), list(self.pins.group_scales)
            variance[:, pinned] = state.group_variance[:, pinned]
            state = state._replace(group_variance=variance)
        return state

    def _local_variance(self, rng: np.random.Generator, state: State) -> Floats:
        problem = self.problem
        energy = problem.energy(state) / problem.global_factor(state)
        if not problem.has_indicators:
            return problem.local.update(rng, state.local_variance, energy)
        given = problem.local.update(rng, state.local_variance, np.where(state.included, energy, 1.0))
        return np.where(state.included, given, problem.local.draw(rng, state.chains))

    def seconds(self, state: State) -> float:
        return CALL_SECONDS + 1e-7 * self.problem.p * state.chains


def global_conditional(rng: np.random.Generator, problem: Problem, state: State) -> InverseGammaLaw:
    """The paper's conditional of tau^2, after its auxiliary variable is drawn."""
    assert problem.global_scale is not None
    energy = (problem.energy(state) / state.local_variance) @ problem.shares_global
    count = problem.count_columns(state, problem.shares_global)
    return problem.global_scale.law.conditional(rng, state.global_variance, count, energy)


def group_conditional(rng: np.random.Generator, problem: Problem, state: State) -> InverseGammaLaw:
    """Of each s^2 given its effects, after any auxiliary variable is drawn."""
    return problem.groups.conditional(rng, state.group_variance, problem.group_energy(state))


@dataclass(frozen=True)
class Trade(Move):
    """Move tau with every product tau lambda_j fixed, so that only the scales' priors judge the move."""

    problem: Problem
    walk: RandomWalk

    def __call__(self, rng: np.random.Generator, state: State) -> State:
        problem, factor = self.problem, np.exp(2 * self.walk.propose(rng, state.chains))
        follows = state.included & problem.shares_global
        moved = state._replace(
            global_variance=state.global_variance * factor,
            local_variance=np.where(follows, state.local_variance / factor[:, None], state.local_variance),
        )
        log_ratio = problem.log_prior_ratio_of_scales(moved, state)
        return moved.where(accept(rng, self.walk.learn(log_ratio)), state)

    def seconds(self, state: State) -> float:
        return 2e-8 * self.problem.p * state.chains


@dataclass(frozen=True)
class GlobalStep(CollapsedMove):
    """A random-walk step in log tau."""

    problem: Problem
    walk: RandomWalk

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats]:
        problem, before = self.problem, step.state.global_variance
        gain = np.exp(2 * self.walk.propose(rng, len(before)))
        state, conditional = step.state._replace(global_variance=before * gain), None
        if problem.all_share_global and problem.is_dense and not problem.has_indicators:
            conditional = step.conditional.rescaled(gain)
        moved = Step(step.target, state, conditional)
        there, here = problem.log_prior_of_log_tau(np.array([state.global_variance, before]))
        return moved, self.walk.learn(there - here + moved.log_density - step.log_density)

    def seconds(self, state: State) -> float:
        problem = self.problem
        rescaling = state.chains * rescaling_seconds(problem.n, problem.p + 1)
        return CALL_SECONDS + min(rescaling, problem.factor_seconds(state))


class NullsFollow(GlobalStep):
    """A step in log tau that the terms lost in the noise follow, while each clear signal keeps its tau lambda_j.

    A plain step is held back by the signals, and a trade by the others. With x_j a term's prior sd over its standard
    error, this one adds the step to log(exp(x_j) - 1), which multiplies a small x_j and hardly changes a large one.
    """

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats]:
        problem, state = self.problem, step.state
        change, follows = self.walk.propose(rng, state.chains), problem.local.cauchy_tailed & problem.shares_global
        information = problem.sum_by_term(diagonals(step.target.quadratic.bordered_gram)[:, :-2]) / problem.widths
        before = np.sqrt(state.global_variance[:, None] * state.local_variance * information)
        slopes = -np.expm1(-before)
        after = np.logaddexp(0, before + np.log(slopes) + change[:, None])
        log_jacobian = np.log(-np.expm1(-after) / after * before / slopes) @ follows
        gain = np.exp(2 * change)
        moved = state._replace(
            global_variance=state.global_variance * gain,
            local_variance=state.local_variance * np.where(follows, (after / before) ** 2 / gain[:, None], 1.0),
        )
        prior_ratio = problem.log_prior_ratio_of_scales(moved, state)
        proposed, log_ratio = step.propose(moved, log_jacobian + prior_ratio)
        return proposed, self.walk.learn(log_ratio)

    def seconds(self, state: State) -> float:
        return super().seconds(state) + 5e-8 * self.problem.p * state.chains


@dataclass(frozen=True)
class GroupStep(OneFactorisation):
    """A random-walk step in the log of one group scale. Given many small effects, their scale could only creep."""

    problem: Problem
    index: int
    walk: RandomWalk

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats]:
        state, variance = step.state, step.state.group_variance.copy()
        variance[:, self.index] *= np.exp(2 * self.walk.propose(rng, state.chains))
        there, here = self.problem.groups.log_density(0.5 * np.log([variance, state.group_variance]))[..., self.index]
        proposed, log_ratio = step.propose(state._replace(group_variance=variance), there - here)
        return proposed, self.walk.learn(log_ratio)


@dataclass(frozen=True, eq=False)
class GroupSwap(OneFactorisation):
    """Exchanges the scales of one of the `pairs` of group terms, either of which could do the other's work."""

    problem: Problem
    pairs: Ints

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats]:
        state, variance = step.state, step.state.group_variance.copy()
        chains, chosen = np.arange(state.chains)[:, None], rng.choice(self.pairs, state.chains)
        variance[chains, chosen] = variance[chains, chosen[:, ::-1]]
        # All group terms have one prior, so its ratio is 1.
        return step.propose(state._replace(group_variance=variance), np.zeros(state.chains))


@dataclass(frozen=True, eq=False)
class LocalStep(OneFactorisation):
    """A long step in the log of one local scale among `terms`. It stands in for the blur, which a region rules out."""

    problem: Problem
    terms: Ints

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats]:
        state, variance = step.state, step.state.local_variance.copy()
        chosen = (np.arange(state.chains), rng.choice(self.terms, state.chains))
        variance[chosen] *= np.exp(2 * _LOCAL_LOG_STEP * rng.standard_normal(state.chains))
        moved = state._replace(local_variance=variance)
        return step.propose(moved, self.problem.log_prior_ratio_of_scales(moved, state))
