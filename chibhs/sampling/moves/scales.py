"""Moves of the scales: their Gibbs steps, and further steps that help them to mix.

Given many small values, their scale is known almost exactly, and it keeps them small in turn. Gibbs steps therefore
move it slowly, and the further steps either integrate those values out or hold something else fixed.
"""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.model.parameters import Pins, Scale, State
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.algebra.triangular import diagonals
from chibhs.sampling.cost import rescaling_seconds
from chibhs.sampling.moves.base import Move, OneFactorisation, RandomWalk, Step, accept
from chibhs.sampling.problem import Problem

# The sd of a step in log lambda_j. It is long, since a shrunk scale and an unshrunk one differ by orders of magnitude.
_LOCAL_LOG_STEP = 2.0


@dataclass(frozen=True)
class ScaleUpdate(Move):
    """Makalic and Schmidt's (2016) Gibbs steps given x: each local scale, and then each scale that is not pinned."""

    problem: Problem
    pins: Pins

    def __call__(self, rng: np.random.Generator, state: State) -> State:
        if self.problem.terms.local:
            state = self.problem.terms.with_local_scales_updated(rng, state)
        for scale in (*self.problem.scales, *filter(None, [self.problem.terms.slab])):
            state = state if scale.name in self.pins else scale.updated(rng, state)
        return state

    def seconds(self, state: State) -> float:
        return CALL_SECONDS + 1e-7 * self.problem.p * state.chains


@dataclass(frozen=True)
class CentredGlobalStep(Move):
    """A random-walk step in log tau with every product tau lambda_j held fixed.

    The slopes' prior does not change, so only the priors of the scales enter the ratio. Alternating this with steps
    given the lambda_j interweaves two parameterisations, as in Yu and Meng (2011).
    """

    problem: Problem
    walk: RandomWalk

    def __call__(self, rng: np.random.Generator, state: State) -> State:
        problem, factor = self.problem, np.exp(2 * self.walk.propose(rng, state.chains))
        follows = state.included & problem.terms.shares_global
        moved = state.replace(
            global_variance=state.global_variance * factor,
            local_variance=np.where(follows, state.local_variance / factor[:, None], state.local_variance),
        )
        log_ratio = problem.terms.log_prior_ratio(moved, state)
        return moved.where(accept(rng, self.walk.learn(log_ratio)), state)

    def seconds(self, state: State) -> float:
        return 2e-8 * self.problem.p * state.chains


@dataclass(frozen=True)
class ScaleStep(OneFactorisation):
    """A random-walk step in the log of one `scale`, and of any `followers` alike, with x integrated out."""

    problem: Problem
    scale: Scale
    walk: RandomWalk
    followers: tuple[Scale, ...] = ()

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats]:
        scales, state = (self.scale, *self.followers), step.state
        gain = np.exp(2 * self.walk.propose(rng, state.chains))
        after = {each.name: state[each.name] * gain for each in scales}
        moved = Step(step.target, state.replace(**after), self._rescaled(step, gain))
        there, here = np.sum(
            [each.law.log_density(0.5 * np.log([after[each.name], state[each.name]])) for each in scales], 0
        )
        return moved, self.walk.learn(there - here + moved.log_density - step.log_density)

    def _rescaled(self, step: Step, gain: Floats) -> Conditional | None:
        """Return the conditional with the scale's variance times `gain`, or None if it must be factorised anew."""
        return None


class GlobalStep(ScaleStep):
    """The collapsed step in log tau, as in Johndrow, Orenstein and Bhattacharya (2020).

    Where tau multiplies every slope's prior sd, the proposal can reuse most of the present conditional's algebra.
    """

    def _rescaled(self, step: Step, gain: Floats) -> Conditional | None:
        problem = self.problem
        is_uniform = problem.terms.all_share_global and problem.is_dense and not problem.has_indicators
        return step.conditional.rescaled(gain) if is_uniform and not problem.slab else None

    def seconds(self, state: State) -> float:
        rescaling = state.chains * rescaling_seconds(self.problem.n, self.problem.p + 1)
        return CALL_SECONDS + min(rescaling, self.problem.factor_seconds(state))


class NullsFollow(GlobalStep):
    """A step in log tau that the terms lost in the noise follow, while each clear signal keeps its tau lambda_j.

    A `GlobalStep` is held back by the signals, and a `CentredGlobalStep` by the null terms. Let r_j be a term's prior
    sd over its standard error. When log tau gains d, this move sets lambda_j so that

        log(exp(r_j') - 1) = log(exp(r_j) - 1) + d,

    which multiplies a small r_j by exp(d) and hardly changes a large one. The ratio includes the Jacobian of that map
    in the log r_j. Only the local scales with Cauchy tails are moved.
    """

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats]:
        problem, state = self.problem, step.state
        change = self.walk.propose(rng, state.chains)
        follows = problem.terms.local.cauchy_tailed & problem.terms.shares_global
        information = problem.terms.by_term(diagonals(step.target.quadratic.bordered_gram)[:, :-2]) / problem.widths
        before = np.sqrt(state.global_variance[:, None] * state.local_variance * information)
        slopes = -np.expm1(-before)
        after = np.logaddexp(0, before + np.log(slopes) + change[:, None])
        log_jacobian = np.log(-np.expm1(-after) / after * before / slopes) @ follows
        gain = np.exp(2 * change)
        moved = state.replace(
            global_variance=state.global_variance * gain,
            local_variance=state.local_variance * np.where(follows, (after / before) ** 2 / gain[:, None], 1.0),
        )
        prior_ratio = problem.terms.log_prior_ratio(moved, state)
        proposed, log_ratio = step.propose(moved, log_jacobian + prior_ratio)
        return proposed, self.walk.learn(log_ratio)

    def seconds(self, state: State) -> float:
        return super().seconds(state) + 5e-8 * self.problem.p * state.chains


@dataclass(frozen=True, eq=False)
class GroupSwap(OneFactorisation):
    """Exchange the scales of two group terms that have nearly the same columns, and so may each have a mode.

    Each chain picks a row of `pairs`, which is (pairs, 2).
    """

    problem: Problem
    pairs: Ints

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats]:
        state, variance = step.state, self.problem.group_variances(step.state)
        chains, chosen = np.arange(state.chains)[:, None], rng.choice(self.pairs, state.chains)
        variance[chains, chosen] = variance[chains, chosen[:, ::-1]]
        # All group terms have one prior, so its ratio is 1.
        return step.propose(state.replace(**self.problem.group_scales.unpacked(variance)), np.zeros(state.chains))


@dataclass(frozen=True, eq=False)
class LocalStep(OneFactorisation):
    """A long random-walk step in the log of one local scale, which each chain picks among `terms`.

    It replaces the move in `blur` where a region ties the coefficients together.
    """

    problem: Problem
    terms: Ints

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats]:
        state, variance = step.state, step.state.local_variance.copy()
        chosen = (np.arange(state.chains), rng.choice(self.terms, state.chains))
        variance[chosen] *= np.exp(2 * _LOCAL_LOG_STEP * rng.standard_normal(state.chains))
        moved = state.replace(local_variance=variance)
        return step.propose(moved, self.problem.terms.log_prior_ratio(moved, state))
