"""Several candidates for each level's effects, under a likelihood that is only approximated.

A Gaussian approximation is a little wrong for every level, so over hundreds of them a joint draw is never accepted, and
its importance weight is useless. Given all else the levels of one grouping factor are independent, so each can have
candidates of its own, and the mean of their weights takes the place of its one weight.

For a move they are random, as in Andrieu and Roberts's (2009) pseudo-marginal method. For a weight they are the nodes
of a quadrature rule, which integrates the level out. The rule passes through the level's own effects, and those are
random, so it is a randomly shifted lattice (Cranley and Patterson, 1976). It has no bias, and its error is part of the
weights' variance.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from chibhs.arrays import Floats, Ints
from chibhs.model.parameters import State
from chibhs.numerics.quadrature import log_sum_exp
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.algebra.groups import GroupedConditional
from chibhs.sampling.problem import Problem

# The candidates are weighed in batches of about this many values of eta, which stay in the cache.
_CACHE_VALUES = 30_000
# A rule's law has a variance that exceeds the conditional's by this for each further node along an axis, over the axes.
# Measured on binary and count responses, that about minimises the rule's error.
_WIDENING = 1.55


class Candidates(NamedTuple):
    """K values for the effects of each level of the largest grouping factor, of which the first is the state's own.

    A candidate's weight w_k is the likelihood of its level's rows over the approximation to it. Its share a_k is 1 / K
    if it is random, and otherwise its weight in the rule. Choosing one in proportion to a_k w_k leaves the posterior
    invariant, for any K.

    Args:
        state: the state that the candidates would change.
        places: where each level's effects lie in `state.effects`, as (levels, columns).
        effects: the candidates, as (K, chains, levels, columns).
        log_weights: log(a_k w_k), as (K, chains, levels).
    """

    state: State
    places: Ints
    effects: Floats
    log_weights: Floats

    @classmethod
    def drawn(cls, rng: np.random.Generator, problem: Problem, law: Conditional, state: State, count: int) -> Self:
        """Draw K = `count` candidates from the approximation's conditional `law` at the state's scales."""
        levels = _Levels(problem, law, state)
        effects = levels.effects_at(rng.standard_normal((count, *levels.own.shape)))
        return cls(state, levels.places, effects, levels.log_weights(effects) - np.log(count))

    @classmethod
    def on_a_rule(cls, problem: Problem, law: Conditional, state: State, count: int) -> Self:
        """Place K = `count` nodes, evenly spaced in the quantiles of a law that is wider than the conditional `law`.

        With z a node's distance from the mean in sds, and c the ratio of the widths, a_k is proportional to the ratio
        of the two densities, exp(-(1 - 1 / c^2) z^2 / 2). So the rule is exact wherever the approximation is.
        """
        levels = _Levels(problem, law, state)
        width = levels.own.shape[-1]
        wider = np.sqrt(1 + _WIDENING * (count ** (1 / width) - 1) / width)
        quantiles = ndtr(levels.noise / wider) + _lattice(count, width)[:, None, None]
        noise = wider * ndtri((quantiles - np.floor(quantiles)).clip(np.finfo(float).tiny))
        noise[0] = levels.noise
        log_shares = -(1 - wider**-2) / 2 * (noise**2).sum(axis=-1)
        effects = levels.effects_at(noise)
        return cls(state, levels.places, effects, levels.log_weights(effects) + log_shares - log_sum_exp(log_shares, 0))

    @property
    def remainders(self) -> Floats:
        """This is each level's part of the approximation's remainder, log(sum_k a_k w_k), as (chains, levels)."""
        return log_sum_exp(self.log_weights, axis=0)

    def chosen(self, rng: np.random.Generator) -> State:
        """Return the state in which each level has one candidate, chosen by weight with the Gumbel-max trick."""
        best = (self.log_weights - np.log(rng.standard_exponential(self.log_weights.shape))).argmax(axis=0)
        return self._with(np.take_along_axis(self.effects, best[None, ..., None], axis=0)[0])

    def with_candidate(self, index: int) -> State:
        return self._with(self.effects[index])

    def _with(self, of_levels: Floats) -> State:
        effects = self.state.effects.copy()
        effects[:, self.places] = of_levels
        return self.state.replace(effects=effects)


@cache
def _lattice(count: int, dimensions: int) -> Floats:
    """Return the Korobov lattice of this many points whose nearest two are furthest apart, as (count, dimensions)."""
    lattices = [
        np.outer(np.arange(count), [pow(base, power, count) for power in range(dimensions)]) % count / count
        for base in range(1, count + 1)
    ]
    best: Floats = max(
        lattices, key=lambda points: (np.minimum(points, 1 - points)[1:] ** 2).sum(axis=1).min(initial=1.0)
    )
    return best


class _Levels:
    """The approximation's law of each level's effects given all else, and the state's `own`, as (chains, levels, q)."""

    def __init__(self, problem: Problem, law: Conditional, state: State) -> None:
        assert isinstance(law, GroupedConditional)
        self._problem, self._state, self._quadratic = problem, state, law.reduced.whole
        self._mean, inverse = law.of_levels(state.linear)
        self._root = inverse.mT * state.noise_sd[:, None, None, None]
        self.places = self._quadratic.groups.order[: self._mean[0].size].reshape(self._mean.shape[1:])
        self.own = state.effects[:, self.places]

    @property
    def noise(self) -> Floats:
        """The standard normal values that give the state's own effects."""
        if self.own.shape[-1] == 1:
            return (self.own - self._mean) / self._root[..., 0]
        return np.asarray(np.linalg.solve(self._root, (self.own - self._mean)[..., None])[..., 0], dtype=float)

    def effects_at(self, noise: Floats) -> Floats:
        """Return the effects for each row of `noise` but the first, which stands for the state's own."""
        effects: Floats = self._mean + _times(self._root, noise)
        effects[0] = self.own
        return effects

    def log_weights(self, effects: Floats) -> Floats:
        """Return log w_k, as (K, chains, levels). The sum of squares is a quadratic in each level's effects."""
        problem, quadratic, steps = self._problem, self._quadratic, effects - self.own
        assert quadratic.weights is not None
        groups, products, size = quadratic.groups, quadratic.products, max(1, _CACHE_VALUES // problem.n)
        chains, levels, _ = self.own.shape
        cells = (groups.level_of_row + levels * np.arange(min(size, chains))[:, None]).ravel()

        def by_level(rows: Floats) -> Floats:
            sums = np.bincount(cells[: rows.size], rows.ravel(), len(rows) * levels)
            return np.asarray(sums, dtype=float).reshape(len(rows), levels)

        logs = np.empty(effects.shape[:-1])
        squares = (steps * _times(products.blocks[:, products.patterns], steps)).sum(axis=-1)
        for some in (slice(start, start + size) for start in range(0, chains, size)):
            state = self._state.select(some)
            eta = problem.eta(state.linear)
            response, weights = (
                each if len(each) == 1 else each[some] for each in (quadratic.response, quadratic.weights)
            )
            weighted = weights * (residuals := response + problem.eta_at_origin - eta)
            squares[:, some] += by_level(weighted * residuals)
            moved = eta[None]
            for step, column in zip(np.moveaxis(steps[:, some], -1, 0), groups.block_columns.T, strict=True):
                squares[:, some] -= 2 * step * by_level(weighted * column)
                moved = moved + step.take(groups.level_of_row, axis=-1) * column
            logs[:, some] = [by_level(problem.log_densities(each, state)) for each in moved]
        logs += squares / (2 * self._state.noise_variance[:, None])
        return logs


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return matrices[..., 0] * vectors if vectors.shape[-1] == 1 else np.vecdot(matrices, vectors[..., None, :])
