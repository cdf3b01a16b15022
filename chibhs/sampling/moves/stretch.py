"""Moves that multiply coefficients, for posteriors with heavy tails, as under separation.

There the likelihood is level along a ray, and steps of a fixed size would need ever longer to cross it.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.likelihoods.binomial import Binomial
from chibhs.quadrature import log_sum_exp
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.cost import CALL_SECONDS, likelihood_seconds
from chibhs.sampling.moves.base import Move, accept
from chibhs.sampling.problem import Pins, Problem, State

_LOG_STEPS = (np.log(0.1), np.log(2.0))
_MOST_DIRECTIONS = 300
# Each level with both outcomes takes a power of s from its posterior's tail, so a few of them end the ridge.
_MIXED_SHARE, _MOST_MIXED = 0.25, 20
_LEVEL_STEPS, _LEVEL_LOG_STEP, _LEVEL_NODES, _FURTHEST_EFFECT = 2, 1.5, (8, 32), 6.0


class Stretch(Move):
    """Multiply all the coefficients and effects, and then one term's, together with the scales above them.

    The second move needs an `approximation`, to say how the other coefficients should follow. Given `terms`,
    it picks among those, and is the only move.
    """

    def __init__(
        self, problem: Problem, approximation: Quadratic | None, pins: Pins, terms: Ints | None = None
    ) -> None:
        self.problem = problem
        self.moves_global = problem.has_global and not pins.global_scale
        # The group scales that can rise with their effects. Where one is pinned its effects stay as they are.
        places = np.arange(len(problem.groups))
        self._moves_group = (places < problem.groups.terms) & ~np.isin(places, pins.group_scales)
        self._terms = np.arange(len(problem.widths)) if terms is None else terms
        # Under light tails a term cannot grow far unless tau does.
        self._lifts_global = problem.shares_global & ~problem.local.cauchy_tailed & self.moves_global
        self._followers = None
        if approximation and problem.p < _MOST_DIRECTIONS:
            self._followers = self._term_directions(problem.dense_form(approximation, problem.blank_state(1)))
        self._proposals = [self._whole] if terms is None else []
        if self._followers is not None and len(self._terms):
            self._proposals.append(self._one_term)

    def _term_directions(self, approximation: Quadratic) -> Floats:
        """Row i: how the coefficients outside its term follow a unit change of coefficient i."""
        gram = approximation.columns.gram
        scale = np.sqrt(np.diag(gram))
        # Any directions give a valid move; the ridge only keeps them defined when columns are dependent.
        covariance = np.linalg.inv(gram / np.outer(scale, scale) + 1e-6 * np.eye(len(gram))) / np.outer(scale, scale)
        directions = np.zeros((self.problem.p, self.problem.p + 1))
        for end, width in zip(np.cumsum(self.problem.widths), self.problem.widths, strict=True):
            own = slice(end - width, end)
            directions[own] = np.linalg.solve(covariance[own, own], covariance[own])
            directions[own, own] = np.eye(width)
        return directions

    def __call__(self, rng: np.random.Generator, state: State) -> State:
        return self.with_log_likelihood(rng, state)[0]

    def seconds(self, state: State) -> float:
        return len(self._proposals) * (CALL_SECONDS + state.chains * likelihood_seconds(self.problem.model))

    def with_log_likelihood(self, rng: np.random.Generator, state: State) -> tuple[State, Floats]:
        log_likelihood = self.problem.log_likelihood(state)
        for propose in self._proposals:
            chains = len(log_likelihood)
            change = np.exp(rng.uniform(*_LOG_STEPS, chains)) * rng.standard_normal(chains)
            moved, dimensions = propose(rng, state, np.exp(change)[:, None])
            proposed = self.problem.log_likelihood(moved)
            log_prior_ratio = self._log_prior_ratio(moved, state)
            accepted = accept(rng, proposed - log_likelihood + log_prior_ratio + dimensions * change)
            state, log_likelihood = moved.where(accepted, state), np.where(accepted, proposed, log_likelihood)
        return state, log_likelihood

    def _whole(self, rng: np.random.Generator, state: State, factor: Floats) -> tuple[State, Floats]:
        """The Jacobian of the effects cancels against their prior's density, whose exponent does not change."""
        problem, has_intercept = self.problem, self.problem.model.design.has_intercept
        moved = state._replace(coefficients=state.coefficients * factor ** np.append(np.ones(problem.p), has_intercept))
        if self.moves_global:
            moved = moved._replace(global_variance=state.global_variance * factor[:, 0] ** 2)
        else:
            gains = np.where(problem.local.exist & state.included, factor**2, 1)
            moved = moved._replace(local_variance=state.local_variance * gains)
        if (columns := problem.group_columns) is not None:
            gains = np.where(self._moves_group, factor, 1.0)
            moved = moved._replace(
                effects=state.effects * gains[:, columns.terms], group_variance=state.group_variance * gains**2
            )
        return moved, np.asarray(problem.count_columns(state) + has_intercept, dtype=float)

    def _one_term(self, rng: np.random.Generator, state: State, factor: Floats) -> tuple[State, Floats]:
        problem = self.problem
        term = rng.choice(self._terms, len(factor))
        chosen = ((np.arange(len(problem.widths)) == term[:, None]) & state.included).astype(float)
        change = (factor - 1) * problem.spread_to_columns(chosen) * state.coefficients[:, :-1]
        assert self._followers is not None
        shift = change @ self._followers
        if problem.has_indicators:
            shift[:, :-1] *= np.repeat(state.included, problem.widths, axis=1)
        moved = state._replace(
            coefficients=state.coefficients + shift,
            global_variance=state.global_variance * factor[:, 0] ** (2 * chosen @ self._lifts_global),
            local_variance=state.local_variance * factor ** (2 * chosen * (problem.local.exist & ~self._lifts_global)),
        )
        return moved, chosen @ problem.widths

    def _log_prior(self, state: State) -> Floats:
        """Of the coefficients and the logs of the scales."""
        problem = self.problem
        precision = problem.precision(state)
        energy: Floats = np.vecdot(precision, problem.from_prior_mean(state) ** 2)
        total = problem.log_prior_determinant(precision, state) - energy / 2 + problem.log_prior_of_log_scales(state)
        if problem.groups:
            total += problem.log_prior_of_log_group_scales(state).sum(axis=1)
        return total

    def _log_prior_ratio(self, moved: State, state: State) -> Floats:
        ratio, region = self._log_prior(moved) - self._log_prior(state), self.problem.region
        return (
            ratio if region is None else np.where(region.holds(moved.coefficients, np.ones(len(ratio))), ratio, -np.inf)
        )


class LevelStretch(Stretch):
    """A long step in the scale s of the largest factor's intercepts, with those effects integrated out.

    Where hardly any level has both successes and failures, the data fix only the coefficients over sqrt(s^2 + c), with
    c the variance of the link's own noise. The coefficients follow s along that ridge, which no move given the effects
    can travel. Each level's integral is the mean over K equally spaced quantiles of its prior, one of which is its
    present effect; a choice among them by likelihood then gives its new effect. That is exact for any K, as in
    Andrieu and Roberts's (2009) pseudo-marginal method.
    """

    def __init__(self, problem: Problem, pins: Pins) -> None:
        super().__init__(problem, None, pins)
        groups, likelihood = problem.group_columns, problem.likelihood
        assert groups is not None
        assert isinstance(likelihood, Binomial)
        self._term = int(groups.block_terms[0])
        self._places = np.flatnonzero(groups.terms == self._term)
        self._columns, self._membership = groups.matrix[:, self._places], groups.membership
        self._noise = float(likelihood.link(ndtr(np.ones(1)))[0]) ** 2
        self._steps = _LEVEL_STEPS if self._moves_group[self._term] else 0
        # The error of the log likelihood is about sqrt(levels) / K.
        self._nodes = int(np.clip(np.sqrt(len(self._places)), *_LEVEL_NODES))

    @staticmethod
    def is_needed(problem: Problem) -> bool:
        if (groups := problem.group_columns) is None or problem.likelihood.kind != "binomial":
            return False
        successes, trials = groups.membership @ problem.observed.y, groups.membership @ problem.observed.trials
        has_one_effect = np.sum(groups.terms == groups.block_terms[0]) == len(trials)
        mixed = np.sum((successes > 0) & (successes < trials))
        return bool(has_one_effect and mixed <= min(len(trials) * _MIXED_SHARE, _MOST_MIXED))

    def __call__(self, rng: np.random.Generator, state: State) -> State:
        standard = state.effects[:, self._places] / np.sqrt(state.group_variance[:, [self._term]])
        # An effect that is too far out for its quantile to have any digits is left to the other moves.
        is_held = np.abs(standard) > _FURTHEST_EFFECT
        quantiles = (ndtr(standard) + np.arange(self._nodes)[:, None, None] / self._nodes) % 1
        nodes = ndtri(np.clip(quantiles, 1e-300, 1 - 1e-16))
        is_barred = np.where(is_held, np.arange(self._nodes)[:, None, None] > 0, np.abs(nodes) > _FURTHEST_EFFECT)
        nodes[0] = standard
        here = self._log_likelihoods(state, nodes, is_barred)
        for _ in range(self._steps):
            before = state.group_variance[:, self._term]
            after = before * np.exp(2 * _LEVEL_LOG_STEP * rng.standard_normal(state.chains))
            factor = np.sqrt((after + self._noise) / (before + self._noise))
            moved, dimensions = self._whole(rng, state, factor[:, None])
            moved.group_variance[:, self._term] = after
            there = self._log_likelihoods(moved, nodes, is_barred)
            log_ratio = (log_sum_exp(there, 0) - log_sum_exp(here, 0)).sum(axis=1) + dimensions * np.log(factor)
            accepted = accept(rng, log_ratio + self._log_prior_ratio(moved, state))
            state, here = moved.where(accepted, state), np.where(accepted[:, None], there, here)
        chosen, effects = (here + rng.gumbel(size=here.shape)).argmax(axis=0), state.effects.copy()
        effects[:, self._places] = np.take_along_axis(nodes, chosen[None], 0)[0] * np.sqrt(
            state.group_variance[:, [self._term]]
        )
        return state._replace(effects=effects)

    def _log_likelihoods(self, state: State, nodes: Floats, is_barred: Bools) -> Floats:
        """Of each level's rows, as (node, chain, level)."""
        problem, found = self.problem, np.empty(nodes.shape)
        others = problem.eta(state.linear) - (self._columns @ state.effects[:, self._places].T).T
        for effects, out in zip(nodes * np.sqrt(state.group_variance[:, [self._term]]), found, strict=True):
            eta = others + (self._columns @ effects.T).T
            out[:] = (
                self._membership @ problem.likelihood.log_density(problem.observed, eta, state.dispersion[:, None]).T
            ).T
        return np.where(is_barred, -np.inf, found)

    def seconds(self, state: State) -> float:
        return (1 + self._steps) * (
            3 * CALL_SECONDS + self._nodes * state.chains * likelihood_seconds(self.problem.model)
        )
