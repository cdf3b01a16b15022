"""Moves that multiply coefficients, for posteriors with heavy tails, as under separation.

There the likelihood is level along a ray, and steps of a fixed size would need ever longer to cross it.
"""

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.moves.base import accept
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.tuning import Pins

_LOG_STEPS = (np.log(0.1), np.log(2.0))
_MOST_DIRECTIONS = 300


class Stretch:
    """Multiply all the free coefficients, and then one term's, together with the scales above them.

    The second move needs a `stand_in`, to say how the other coefficients should follow.
    """

    def __init__(self, problem: Problem, stand_in: Quadratic | None, pins: Pins) -> None:
        self.problem = problem
        self.free = problem.p + 1 - len(pins.coefficients)
        self.moves_global = problem.has_global and not pins.global_scale
        self.free_terms = np.cumsum(problem.widths) <= self.free
        self._followers = self._term_directions(stand_in) if stand_in and self.free <= _MOST_DIRECTIONS else None

    def _term_directions(self, stand_in: Quadratic) -> Floats:
        """Row i: how the coefficients outside its term follow a unit change of coefficient i."""
        gram = stand_in.columns.gram[: self.free, : self.free]
        scale = np.sqrt(np.diag(gram))
        # Any directions give a valid move; the ridge only keeps them defined when columns are dependent.
        covariance = np.linalg.inv(gram / np.outer(scale, scale) + 1e-6 * np.eye(self.free)) / np.outer(scale, scale)
        directions = np.zeros((self.problem.p, self.problem.p + 1))
        for end, width in zip(np.cumsum(self.problem.widths), self.problem.widths, strict=True):
            if end <= self.free:
                own = slice(end - width, end)
                directions[own, : self.free] = np.linalg.solve(covariance[own, own], covariance[own])
                directions[own, own] = np.eye(width)
        return directions

    def __call__(self, rng: np.random.Generator, state: State) -> tuple[State, Floats]:
        """The new state and its log likelihood."""
        log_likelihood = self.problem.log_likelihood(state)
        proposals = [self._whole] + ([self._one_term] if self._followers is not None and self.free_terms.any() else [])
        for propose in proposals:
            chains = len(log_likelihood)
            change = np.exp(rng.uniform(*_LOG_STEPS, chains)) * rng.standard_normal(chains)
            moved, dimensions = propose(rng, state, np.exp(change)[:, None])
            proposed = self.problem.log_likelihood(moved)
            log_prior_ratio = self._log_prior(moved) - self._log_prior(state)
            accepted = accept(rng, proposed - log_likelihood + log_prior_ratio + dimensions * change)
            state, log_likelihood = moved.where(accepted, state), np.where(accepted, proposed, log_likelihood)
        return state, log_likelihood

    def _whole(self, rng: np.random.Generator, state: State, factor: Floats) -> tuple[State, Floats]:
        coefficients = state.coefficients.copy()
        coefficients[:, : self.free] *= factor
        moved = state._replace(coefficients=coefficients)
        if self.moves_global:
            moved = moved._replace(global_variance=state.global_variance * factor[:, 0] ** 2)
        elif self.problem.local_prior is not None:
            moved = moved._replace(local_variance=state.local_variance * np.where(self.free_terms, factor**2, 1))
        return moved, np.array(float(self.free))

    def _one_term(self, rng: np.random.Generator, state: State, factor: Floats) -> tuple[State, Floats]:
        problem = self.problem
        term = rng.integers(self.free_terms.sum(), size=len(factor))
        chosen = (np.arange(len(problem.widths)) == term[:, None]).astype(float)
        change = (factor - 1) * problem.spread_to_columns(chosen) * state.coefficients[:, :-1]
        assert self._followers is not None
        moved = state._replace(coefficients=state.coefficients + change @ self._followers)
        if problem.local_prior is not None:
            moved = moved._replace(local_variance=state.local_variance * factor ** (2 * chosen))
        return moved, chosen @ problem.widths

    def _log_prior(self, state: State) -> Floats:
        """Of the coefficients and the logs of the scales."""
        problem = self.problem
        precision = problem.precision(state)
        energy: Floats = np.vecdot(precision, state.coefficients**2)
        return problem.log_prior_determinant(precision) - energy / 2 + problem.log_prior_of_log_scales(state)
