"""Several tries at each level's effects, under a likelihood that is only approximated.

A Gaussian approximation is a little wrong for every level, so over hundreds of them a joint draw is never accepted.
Given all else the levels of one grouping factor are independent, and each can choose among tries of its own. The mean
of a level's weights then takes the place of its one weight, as in Andrieu and Roberts's (2009) pseudo-marginal method.
"""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.parameters import State
from chibhs.numerics.quadrature import log_sum_exp
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.algebra.groups import GroupedConditional
from chibhs.sampling.problem import Problem

# A level's log weight ratio counts for at most this, so that one very poor try does not decide the divergence.
_LARGEST_LOG_RATIO = 3.0


class MultipleTries(NamedTuple):
    """K candidates for the effects of each level of the largest grouping factor, of which the first is the state's own.

    The others are drawn from the approximation's conditional. A candidate's weight w_k is the likelihood of its level's
    rows over the approximation to it. Choosing one in proportion to w_k leaves the posterior invariant, for any K.

    Args:
        state: the state that the candidates would change.
        places: where each level's effects lie in `state.effects`, as (levels, columns).
        effects: the candidates, as (K, chains, levels, columns).
        log_weights: their log w_k, as (K, chains, levels).
    """

    state: State
    places: np.ndarray
    effects: Floats
    log_weights: Floats

    @classmethod
    def of(
        cls, rng: np.random.Generator, problem: Problem, law: Conditional, state: State, count: int
    ) -> "MultipleTries":
        """Draw and weigh K = `count` candidates. `law` is the approximation's conditional at the state's scales."""
        assert isinstance(law, GroupedConditional)
        quadratic, variance = law.reduced.whole, state.noise_variance[:, None]
        groups, (mean, inverse) = quadratic.groups, law.of_levels(state.linear)
        places = groups.order[: mean[0].size].reshape(mean.shape[1:])
        noise = rng.standard_normal((count, *mean.shape)) * np.sqrt(variance)[..., None]
        effects = mean + np.vecdot(inverse.mT, noise[..., None, :])
        effects[0] = state.effects[:, places]
        eta, log_weights = problem.eta(state.linear), np.empty(effects.shape[:-1])
        for tried, out in zip(effects, log_weights, strict=True):
            moved = eta + (groups.in_blocks @ (tried - effects[0]).reshape(state.chains, -1).T).T
            rows = problem.log_densities(moved, state)
            rows += quadratic.weights * (quadratic.response + problem.eta_at_origin - moved) ** 2 / (2 * variance)
            out[:] = (groups.membership @ rows.T).T
        return cls(state, places, effects, log_weights)

    @property
    def log_gain(self) -> Floats:
        """This is what the tries add to the state's log weight: the sum over levels of log(mean_k w_k / w_1)."""
        gains: Floats = log_sum_exp(self.log_weights - self.log_weights[0], axis=0) - np.log(len(self.effects))
        total: Floats = gains.sum(axis=1)
        return total

    @property
    def divergence(self) -> float:
        """This estimates the symmetrised Kullback-Leibler divergence of the approximation, summed over the levels.

        It needs a state from the posterior, and is about the variance of the log weight of a joint draw of all levels.
        """
        gaps = np.minimum(self.log_weights[0] - self.log_weights[1:], _LARGEST_LOG_RATIO)
        return float(np.median(gaps.mean(axis=0).sum(axis=1)))

    def chosen(self, rng: np.random.Generator) -> State:
        """Return the state in which each level has one candidate, chosen by weight with the Gumbel-max trick."""
        best = (self.log_weights + rng.gumbel(size=self.log_weights.shape)).argmax(axis=0)
        effects = self.state.effects.copy()
        effects[:, self.places] = np.take_along_axis(self.effects, best[None, ..., None], axis=0)[0]
        return self.state.replace(effects=effects)
