"""Moves that multiply coefficients, for posteriors with heavy tails, as under separation.

There the likelihood is level along a ray, and steps of a fixed size would need ever longer to cross it.
"""

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.cost import CALL_SECONDS, likelihood_seconds
from chibhs.sampling.moves.base import Move, accept
from chibhs.sampling.problem import Pins, Problem, State

_LOG_STEPS = (np.log(0.1), np.log(2.0))
_MOST_DIRECTIONS = 300


class Stretch(Move):
    """Multiply all the coefficients, and then one term's, together with the scales above them.

    The second move needs an `approximation`, to say how the other coefficients should follow. Given `terms`,
    it picks among those, and is the only move.
    """

    def __init__(
        self, problem: Problem, approximation: Quadratic | None, pins: Pins, terms: Ints | None = None
    ) -> None:
        self.problem = problem
        self.moves_global = problem.has_global and not pins.global_scale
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
            log_prior_ratio = self._log_prior(moved) - self._log_prior(state)
            accepted = accept(rng, proposed - log_likelihood + log_prior_ratio + dimensions * change)
            state, log_likelihood = moved.where(accepted, state), np.where(accepted, proposed, log_likelihood)
        return state, log_likelihood

    def _whole(self, rng: np.random.Generator, state: State, factor: Floats) -> tuple[State, Floats]:
        moved = state._replace(coefficients=state.coefficients * factor)
        if self.moves_global:
            moved = moved._replace(global_variance=state.global_variance * factor[:, 0] ** 2)
        else:
            moved = moved._replace(
                local_variance=state.local_variance * np.where(self.problem.local.exist, factor**2, 1)
            )
        return moved, np.array(self.problem.p + 1.0)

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
        return problem.log_prior_determinant(precision, state) - energy / 2 + problem.log_prior_of_log_scales(state)
