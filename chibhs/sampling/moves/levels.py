"""Several tries at each level's effects, under a likelihood that is only approximated.

A Gaussian approximation is a little wrong for every level, so over hundreds of them a joint draw is never accepted.
Given all else the levels of one grouping factor are independent, and each can choose among tries of its own. The mean
of a level's weights then takes the place of its one weight, as in Andrieu and Roberts's (2009) pseudo-marginal method.
"""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.quadrature import log_sum_exp
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.algebra.groups import GroupedConditional
from chibhs.sampling.problem import Problem, State


class Tries(NamedTuple):
    """`effects` is (try, chain, level, column), and `log_weights` lacks the last axis. The first try is the state's."""

    state: State
    places: np.ndarray
    effects: Floats
    log_weights: Floats

    @classmethod
    def of(cls, rng: np.random.Generator, problem: Problem, law: Conditional, state: State, count: int) -> "Tries":
        """`law` is the approximation's conditional at the state's scales."""
        assert isinstance(law, GroupedConditional)
        quadratic, variance = law.reduced.whole, problem.noise_variance(state)[:, None]
        groups, (mean, inverse) = quadratic.groups, law.of_levels(state.linear)
        places = groups.order[: mean[0].size].reshape(mean.shape[1:])
        noise = rng.standard_normal((count, *mean.shape)) * np.sqrt(variance)[..., None]
        effects = mean + np.vecdot(inverse.mT, noise[..., None, :])
        effects[0] = state.effects[:, places]
        eta, log_weights = problem.eta(state.linear), np.empty(effects.shape[:-1])
        for tried, out in zip(effects, log_weights, strict=True):
            moved = eta + (groups.in_blocks @ (tried - effects[0]).reshape(state.chains, -1).T).T
            rows = problem.likelihood.log_density(problem.observed, moved, state.dispersion[:, None])
            rows += quadratic.weights * (quadratic.response + problem.eta_at_origin - moved) ** 2 / (2 * variance)
            out[:] = (groups.membership @ rows.T).T
        return cls(state, places, effects, log_weights)

    @property
    def log_gain(self) -> Floats:
        """What the mean weights add to the state's own remainder."""
        gains: Floats = log_sum_exp(self.log_weights - self.log_weights[0], axis=0) - np.log(len(self.effects))
        total: Floats = gains.sum(axis=1)
        return total

    @property
    def divergence(self) -> float:
        """About the variance of a joint draw's log weight, if the state is from the posterior."""
        gaps = np.minimum(self.log_weights[0] - self.log_weights[1:], 3.0)
        return float(np.median(gaps.mean(axis=0).sum(axis=1)))

    def chosen(self, rng: np.random.Generator) -> State:
        best = (self.log_weights + rng.gumbel(size=self.log_weights.shape)).argmax(axis=0)
        effects = self.state.effects.copy()
        effects[:, self.places] = np.take_along_axis(self.effects, best[None, ..., None], axis=0)[0]
        return self.state._replace(effects=effects)
