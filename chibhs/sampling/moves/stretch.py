"""Moves that multiply coefficients, for posteriors with heavy tails, as when a binary response can be separated.

There the likelihood is flat along a ray, which additive steps of a fixed size would need ever longer to travel. These
are Metropolis steps along the group of rescalings, in the manner of Liu and Sabatti (2000).
"""

import numpy as np
from scipy.special import ndtr, ndtri

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.parameters import GLOBAL, SLAB, Parameters, Pins, State
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.numerics.quadrature import log_sum_exp
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.cost import likelihood_seconds
from chibhs.sampling.moves.base import Move, accept
from chibhs.sampling.problem import Problem

# The sd of the log factor is log-uniform over this range, so that light and heavy tails are both served without tuning.
_LOG_STEPS = (np.log(0.1), np.log(2.0))
# The move of one term inverts and stores a p x p matrix, so it is left out from this many columns up.
_MOST_DIRECTIONS = 300
# Any directions give a valid move. This ridge penalty only keeps them defined when columns are dependent.
_RIDGE = 1e-6
# A direction is free if it keeps this share of the variance that the penalty alone would leave it.
_FREE_SHARE = 0.01
# Each level with both outcomes takes a power of s from its posterior's tail, so a few of them end the ridge in s.
_MOST_MIXED = 20
# Among few levels, those with both outcomes must also be a small share for `LevelStretch` to be used.
_MIXED_SHARE = 0.25
# The steps in s share the quantiles and the likelihood at the start, so a further one costs less than the first.
_LEVEL_STEPS = 2
# The sd of a step in log s. It is long, since the data hardly limit s along the ridge.
_LEVEL_LOG_STEP = 1.5
# The range of the number of quantiles K. More give a more exact integral, and each costs a pass over the rows.
_LEVEL_NODES = (8, 32)
# Beyond this many prior sds, an effect's quantile has too few digits to be inverted.
_FURTHEST_EFFECT = 6.0


class Stretch(Move):
    """Multiply all the coefficients and effects by a random c, and then one term's, together with their prior sds.

    log c is symmetric about 0, so the acceptance ratio is the posterior's times the Jacobian c^k, where k coefficients
    are multiplied. Where the likelihood has a sigma, only the move of one term is of use.

    Args:
        problem: the model.
        approximation: a Gaussian approximation to the likelihood, which says how the other coefficients should follow
            one term's. Without it there is no move of one term.
        pins: the scales that must stay as they are.
        terms: if given, the move of one term picks among these, and is the only move.
    """

    def __init__(
        self, problem: Problem, approximation: Quadratic | None, pins: Pins, terms: Ints | None = None
    ) -> None:
        self.problem = problem
        self._moves_global = problem.has_global and GLOBAL not in pins
        self._moves_slab, self._scales = (
            bool(problem.slab.without(pins)),
            Parameters([*problem.group_scales, *problem.slab]),
        )
        # The group scales that can rise with their effects. Where one is pinned its effects stay as they are.
        self._moves_group = np.array([group.scale.name not in pins for group in problem.groups], dtype=bool)
        self._terms = np.arange(len(problem.widths)) if terms is None else terms
        # Under light tails a term cannot grow far unless tau does.
        self._needs_global = problem.terms.shares_global & ~problem.terms.local.cauchy_tailed & self._moves_global
        self._directions, self._stretched = None, problem.widths.copy()
        if approximation and problem.p < _MOST_DIRECTIONS:
            self._directions = self._term_directions(problem.dense_form(approximation, problem.blank_state(1)))
        self._proposals = [self._all_terms] if terms is None else []
        if self._directions is not None and len(self._terms):
            self._proposals.append(self._one_term)

    def _term_directions(self, approximation: Quadratic) -> Floats:
        """Return a (p, p + 1) matrix whose row i is the change in all the coefficients for a unit change in slope i.

        The rest of its term stays fixed, and the others follow their regression on that term under the approximation.
        Where that leaves only part of a term free, as with one level of a factor, the row has only that part. The
        number of such directions is kept in `_stretched`.
        """
        gram = approximation.columns.gram
        scale = np.sqrt(np.diag(gram))
        covariance = np.linalg.inv(gram / np.outer(scale, scale) + _RIDGE * np.eye(len(gram))) / np.outer(scale, scale)
        directions = np.zeros((self.problem.p, self.problem.p + 1))
        for term, (end, width) in enumerate(zip(np.cumsum(self.problem.widths), self.problem.widths, strict=True)):
            own = slice(end - width, end)
            directions[own] = np.linalg.solve(covariance[own, own], covariance[own])
            directions[own, own] = np.eye(width)
            variances, vectors = np.linalg.eigh(covariance[own, own] * np.outer(scale[own], scale[own]))
            if 0 < (free := vectors[:, variances > _FREE_SHARE / _RIDGE]).shape[1] < width:
                directions[own] = (scale[own, None] * free @ free.T / scale[own]) @ directions[own]
                self._stretched[term] = free.shape[1]
        return directions

    def __call__(self, rng: np.random.Generator, state: State) -> State:
        return self.with_log_likelihood(rng, state)[0]

    def seconds(self, state: State) -> float:
        return len(self._proposals) * (CALL_SECONDS + state.chains * likelihood_seconds(self.problem.model))

    def with_log_likelihood(self, rng: np.random.Generator, state: State) -> tuple[State, Floats]:
        """Return the new state and its log likelihood, as (chains,), so that the caller need not compute it again."""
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

    def _all_terms(self, rng: np.random.Generator, state: State, factor: Floats) -> tuple[State, Floats]:
        """Multiply x and its scales by `factor`, which is (chains, 1). Return the state and the Jacobian's power k.

        k leaves out the effects, whose Jacobian cancels against the change in their prior density.
        """
        problem, has_intercept = self.problem, self.problem.model.has_intercept
        moved = state.replace(coefficients=state.coefficients * factor ** np.append(np.ones(problem.p), has_intercept))
        if self._moves_global:
            moved = moved.replace(global_variance=state.global_variance * factor[:, 0] ** 2)
        else:
            gains = np.where(problem.terms.local.exist & state.included, factor**2, 1)
            moved = moved.replace(local_variance=state.local_variance * gains)
        if self._moves_slab:
            moved = moved.replace(**{SLAB: state[SLAB] * factor[:, 0] ** 2})
        if (columns := problem.group_columns) is not None:
            gains = np.where(self._moves_group, factor, 1.0)
            scales = problem.group_scales.unpacked(problem.group_variances(state) * gains**2)
            moved = moved.replace(effects=state.effects * gains[:, columns.terms], **scales)
        return moved, np.asarray(problem.terms.count_columns(state) + has_intercept, dtype=float)

    def _one_term(self, rng: np.random.Generator, state: State, factor: Floats) -> tuple[State, Floats]:
        """Do the same for one random term in each chain. The other coefficients shift, which has a Jacobian of 1."""
        problem = self.problem
        term = rng.choice(self._terms, len(factor))
        chosen = ((np.arange(len(problem.widths)) == term[:, None]) & state.included).astype(float)
        change = (factor - 1) * problem.terms.by_column(chosen) * state.coefficients[:, :-1]
        assert self._directions is not None
        shift = change @ self._directions
        if problem.has_indicators:
            shift[:, :-1] *= np.repeat(state.included, problem.widths, axis=1)
        moved = state.replace(
            coefficients=state.coefficients + shift,
            global_variance=state.global_variance * factor[:, 0] ** (2 * chosen @ self._needs_global),
            local_variance=state.local_variance
            * factor ** (2 * chosen * (problem.terms.local.exist & ~self._needs_global)),
        )
        return moved, chosen @ self._stretched

    def _log_prior(self, state: State) -> Floats:
        """Return the log prior density of the coefficients and the logs of the scales, up to a constant."""
        problem = self.problem
        precision = problem.precision(state)
        energy: Floats = np.vecdot(precision, problem.from_prior_mean(state) ** 2) / state.noise_variance
        total = problem.log_prior_determinant(precision, state) - energy / 2 + problem.terms.log_prior_of_scales(state)
        return total + self._scales.log_prior(self._scales.free(state)) if self._scales else total

    def _log_prior_ratio(self, moved: State, state: State) -> Floats:
        return np.where(self.problem.is_in_region(moved), self._log_prior(moved) - self._log_prior(state), -np.inf)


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
        groups, link_sd = problem.group_columns, problem.likelihood.link_sd
        assert groups is not None
        assert link_sd is not None
        self._term = int(groups.block_terms[0])
        self._places = np.flatnonzero(groups.terms == self._term)
        self._columns, self._membership = groups.matrix[:, self._places], groups.membership
        self._noise, self._scale = link_sd**2, problem.groups[self._term].scale.name
        self._steps = _LEVEL_STEPS if self._moves_group[self._term] else 0
        # The error of the log likelihood is about sqrt(levels) / K.
        self._nodes = int(np.clip(np.sqrt(len(self._places)), *_LEVEL_NODES))

    @staticmethod
    def is_needed(problem: Problem) -> bool:
        """Say whether the response is binomial, and few levels of the largest factor have both of its outcomes."""
        if (groups := problem.group_columns) is None or problem.likelihood.link_sd is None:
            return False
        successes, trials = groups.membership @ problem.observed.y, groups.membership @ problem.observed.trials
        has_one_effect = groups.is_scalar[groups.block_terms[0]]
        mixed = np.sum((successes > 0) & (successes < trials))
        return bool(has_one_effect and mixed <= min(len(trials) * _MIXED_SHARE, _MOST_MIXED))

    def __call__(self, rng: np.random.Generator, state: State) -> State:
        standard = state.effects[:, self._places] / np.sqrt(state[self._scale][:, None])
        # An effect that is too far out for its quantile to have any digits is left to the other moves.
        is_held = np.abs(standard) > _FURTHEST_EFFECT
        quantiles = (ndtr(standard) + np.arange(self._nodes)[:, None, None] / self._nodes) % 1
        nodes = ndtri(np.clip(quantiles, 1e-300, 1 - 1e-16))
        is_barred = np.where(is_held, np.arange(self._nodes)[:, None, None] > 0, np.abs(nodes) > _FURTHEST_EFFECT)
        nodes[0] = standard
        here = self._log_likelihoods(state, nodes, is_barred)
        for _ in range(self._steps):
            before = state[self._scale]
            after = before * np.exp(2 * _LEVEL_LOG_STEP * rng.standard_normal(state.chains))
            factor = np.sqrt((after + self._noise) / (before + self._noise))
            moved, dimensions = self._all_terms(rng, state, factor[:, None])
            moved = moved.replace(**{self._scale: after})
            there = self._log_likelihoods(moved, nodes, is_barred)
            log_ratio = (log_sum_exp(there, 0) - log_sum_exp(here, 0)).sum(axis=1) + dimensions * np.log(factor)
            accepted = accept(rng, log_ratio + self._log_prior_ratio(moved, state))
            state, here = moved.where(accepted, state), np.where(accepted[:, None], there, here)
        chosen, effects = (here + rng.gumbel(size=here.shape)).argmax(axis=0), state.effects.copy()
        effects[:, self._places] = np.take_along_axis(nodes, chosen[None], 0)[0] * np.sqrt(state[self._scale][:, None])
        return state.replace(effects=effects)

    def _log_likelihoods(self, state: State, nodes: Floats, is_barred: Bools) -> Floats:
        """Return the log likelihood of each level's rows at the standardised effects `nodes`.

        All the arrays are (K, chains, levels). The result is minus infinity wherever `is_barred`.
        """
        problem, found = self.problem, np.empty(nodes.shape)
        others = problem.eta(state.linear) - (self._columns @ state.effects[:, self._places].T).T
        for effects, out in zip(nodes * np.sqrt(state[self._scale][:, None]), found, strict=True):
            eta = others + (self._columns @ effects.T).T
            out[:] = (self._membership @ problem.log_densities(eta, state).T).T
        return np.where(is_barred, -np.inf, found)

    def seconds(self, state: State) -> float:
        return (1 + self._steps) * (
            3 * CALL_SECONDS + self._nodes * state.chains * likelihood_seconds(self.problem.model)
        )
