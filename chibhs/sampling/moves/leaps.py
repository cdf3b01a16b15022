"""Moves between separated modes of the posterior, which the search in `chibhs.sampling.modes` has found.

`ModeJump` proposes a whole new state. The others change the scales of a few terms and leave the rest alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.parameters import State, pool
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.cost import batch_size
from chibhs.sampling.moves.base import CollapsedMove, Move, OneFactorisation, Step, accept
from chibhs.sampling.problem import Problem
from chibhs.variates.split_logistic import SplitLogistic

# The proposal for log(prior sd / size), for a term whose slopes must have that size to carry a signal.
_AT_SIZE = SplitLogistic(median=-0.1, left_scale=0.35, right_scale=0.5)
# Without the signal a term may still have an effect of its own, with a scale anywhere below that size.
_BELOW_SIZE = SplitLogistic(median=-3.0, left_scale=1.5, right_scale=0.8)
# The chance of proposing such an effect when a signal is switched off. Otherwise the scale is drawn from its prior.
_OWN_EFFECT = 0.25


class Proposer(Protocol):
    """A source of independent draws. A draw's weight is the unnormalised posterior over the proposal's density."""

    @property
    def problem(self) -> Problem: ...

    @property
    def reuses_factor(self) -> bool:
        """This says whether `log_weight` can use a sweep's own conditional, and so needs no new factorisation."""

    def draw(self, rng: np.random.Generator, like: State, whole: bool = False) -> tuple[State, Floats]:
        """Draw a state for each chain of `like`, with the same pinned values, and return them with their log weights.

        With `whole`, what the weight has integrated out is drawn too, so that a chain can move to the state.
        """

    def log_weight(self, state: State, conditionals: Sequence[Conditional] | None = None) -> Floats:
        """Return the log weights, as (chains,). `conditionals` are those of x at the state, if already known."""

    def seconds(self, state: State) -> float:
        """Return the nominal cost of weighing these chains."""


class ModeJump(Move):
    """An independence sampler (Tierney, 1994) for all that is not pinned, whose proposal covers every mode.

    A draw with the weight w' replaces a state with the weight w with probability min(1, w' / w). The draws depend on no
    chain, so where they are cheap it makes those of several sweeps at once.
    """

    def __init__(self, proposal: Proposer) -> None:
        self.proposal = proposal
        self._pending: list[tuple[State, Floats]] = []

    def __call__(self, rng: np.random.Generator, state: State) -> State:
        return self.with_weight(rng, state, self.proposal.log_weight(state))[0]

    def with_weight(self, rng: np.random.Generator, state: State, log_weight: Floats) -> tuple[State, Floats, Bools]:
        """Move from a state whose `log_weight` is known. Return the state, its log weight, and which chains jumped."""
        if not self._pending:
            # A search can reweight its prior on subsets between sweeps, so its weights cannot be stored.
            count = (
                0 if self.proposal.problem.has_indicators else batch_size(self.proposal.seconds(state) / state.chains)
            )
            sweeps = max(1, count // state.chains)
            drawn, weights = self.proposal.draw(rng, pool([state] * sweeps), whole=True)
            parts = (slice(start, start + state.chains) for start in range(0, drawn.chains, state.chains))
            self._pending = [(drawn.select(part), weights[part]) for part in parts]
        proposed, there = self._pending.pop()
        jumps = accept(rng, there - log_weight)
        return proposed.where(jumps, state), np.where(jumps, there, log_weight), jumps

    def seconds(self, state: State) -> float:
        return 2 * self.proposal.seconds(state)


class SignalLeap(CollapsedMove):
    """Switch one hidden signal on or off, by moving the scales and indicators of all its terms at once.

    A hidden signal is one that shows only when several terms are large together, such as the difference of two nearly
    equal columns. `needs` is (signals, terms), and holds the size of slopes over sigma that each signal needs of each
    term, or 0. Each chain picks one signal at random. Unlike a `ModeJump`, this works among any number of other terms.

    There are two proposals for the signal's terms: "on", near the sizes needed, and "off", mostly from the prior. They
    split the space into the half where each has the greater density. A chain draws from that of the other half, and is
    rejected unless it lands there.
    """

    def __init__(self, problem: Problem, needs: Floats) -> None:
        self._problem, self._terms = problem, np.flatnonzero(needs.any(axis=0))
        self._local, self._members = problem.terms.local.of(self._terms), needs[:, self._terms] > 0
        self._log_sizes = np.log(np.where(self._members, needs[:, self._terms], 1.0))

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats]:
        problem, state, terms = self._problem, step.state, self._terms
        chosen = rng.integers(len(self._members), size=state.chains)
        members, leaps, shape = self._members[chosen], self._local.cauchy_tailed, (state.chains, len(terms))
        factor = np.broadcast_to(problem.terms.global_factor(state), state.included.shape)[:, terms]
        log_sizes = self._log_sizes[chosen] - 0.5 * np.log(factor)

        def log_ratios(log_scales: Floats, included: Bools) -> Floats:
            """Return the log densities of the proposals "on" and "off" over the scales' prior, as (2, chains)."""
            prior, distance = self._local.log_density(log_scales), log_scales - log_sizes
            on = np.where(included, np.where(leaps, _AT_SIZE.log_density(distance) - prior, 0.0), -np.inf)
            own_effect = np.log(_OWN_EFFECT) + _BELOW_SIZE.log_density(distance) - prior
            off = np.where(included & leaps, np.logaddexp(np.log1p(-_OWN_EFFECT), own_effect), 0.0)
            off -= np.log(2) * problem.has_indicators
            ratios: Floats = np.where(members, [on, off], 0.0).sum(axis=2)
            return ratios

        log_scales, included = 0.5 * np.log(state.local_variance[:, terms]), state.included[:, terms]
        before = log_ratios(log_scales, included)
        turns_on = before[0] < before[1]

        kept = turns_on[:, None] | (rng.random(shape) < (0.5 if problem.has_indicators else 1.0))
        at_size, below = (log_sizes + law.draw(rng, shape) for law in (_AT_SIZE, _BELOW_SIZE))
        from_prior = 0.5 * np.log(self._local.draw(rng, state.chains))
        fresh = np.where(leaps & kept & (rng.random(shape) < _OWN_EFFECT), below, from_prior)
        fresh = np.where(leaps & turns_on[:, None], at_size, fresh)
        after = log_ratios(fresh, kept)

        moved = state.replace(local_variance=state.local_variance.copy(), included=state.included.copy())
        moved.local_variance[:, terms] = np.exp(2 * np.where(members, fresh, log_scales))
        moved.included[:, terms] = np.where(members, kept, included)
        log_ratio = problem.log_prior_of_subset(moved.included) - problem.log_prior_of_subset(state.included)
        log_ratio += before.max(axis=0) - after.max(axis=0)
        # The reverse move exists only if the proposal has landed in the other half.
        return step.propose(moved, np.where((after[0] >= after[1]) == turns_on, log_ratio, -np.inf))

    def seconds(self, state: State) -> float:
        return 3 * CALL_SECONDS + self._problem.factor_seconds(state)


@dataclass(frozen=True, eq=False)
class RivalSwap(OneFactorisation):
    """Exchange the local scales of two terms, one of which can stand in for the other.

    Each chain picks a row of `pairs`, which is (pairs, 2). The two have the same prior, so its ratio is 1.
    """

    problem: Problem
    pairs: Ints

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats]:
        state = step.state
        chains, pairs = np.arange(state.chains)[:, None], self.pairs[self._choose(rng, state.local_variance)]
        variance = state.local_variance.copy()
        variance[chains, pairs] = variance[chains, pairs[:, ::-1]]
        return step.propose(state.replace(local_variance=variance), self._log_ratio(state.local_variance, variance))

    def _choose(self, rng: np.random.Generator, variance: Floats) -> Ints:
        return rng.integers(len(self.pairs), size=len(variance))

    def _log_ratio(self, before: Floats, after: Floats) -> Floats:
        """Return the log ratio of the chances of choosing the same pair after the exchange and before it."""
        return np.zeros(len(before))


class LargeRivalSwap(RivalSwap):
    """A swap that chooses a pair in proportion to its larger scale, since of many pairs most hold two small ones."""

    def _weights(self, variance: Floats) -> Floats:
        return np.sqrt(np.maximum(variance[:, self.pairs[:, 0]], variance[:, self.pairs[:, 1]]))

    def _choose(self, rng: np.random.Generator, variance: Floats) -> Ints:
        weights = self._weights(variance)
        chosen: Ints = np.argmin(rng.standard_exponential(weights.shape) / weights, axis=1)
        return chosen

    def _log_ratio(self, before: Floats, after: Floats) -> Floats:
        ratio: Floats = np.log(self._weights(before).sum(axis=1) / self._weights(after).sum(axis=1))
        return ratio
