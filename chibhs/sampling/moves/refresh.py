"""Offer each of many local scales a fresh draw from its prior, in turn, with every coefficient integrated out.

The blur does this for all of them at once, but it barely moves a scale if the columns are nearly collinear.
Changing one prior variance changes the response's covariance by rank one, so a pass needs no new factorisation
until its end.

Each scale is paired with its fresh draw, and a step exchanges the two. A chain visits the terms whose pair has the
largest member, which no exchange alters, so the choice needs no correction.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.sampling.algebra.isolation import unexplained_rows
from chibhs.sampling.cost import CALL_SECONDS, arithmetic_seconds, rescaling_seconds
from chibhs.sampling.moves.base import CollapsedMove
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.step import LogFit, Step

# An exchange that changes the determinant by more than this, either way, would leave too few digits for the next.
_LARGEST_LOG_CHANGE = np.log(1e6)
# Columns are crowded if nearly all of their variance lies in this many times fewer directions than they could span.
_CROWDED, _NEARLY_ALL, _FEWEST_TERMS = 8, 0.99, 40
_FEWEST_VISITS, _MOST_VISITS, _ROWS_A_VISIT = 30, 100, 3


@dataclass(frozen=True, eq=False)
class Refresh(CollapsedMove):
    """Visits `size` of the `terms`, each of which has one column and a local scale."""

    problem: Problem
    terms: Ints
    size: int

    @cached_property
    def _squared_lengths(self) -> Floats:
        matrix = self.problem.model.design.matrix
        lengths: Floats = self.problem.sum_by_term(np.einsum("ij,ij->j", matrix, matrix)[None])[0, self.terms]
        return lengths

    def _largest(self, state: State, fresh: Floats) -> Ints:
        variance = self.problem.global_factor(state) * np.maximum(state.local_variance, fresh)
        places = np.argpartition(-variance[:, self.terms] * self._squared_lengths, self.size - 1)
        return np.sort(self.terms[places[:, : self.size]])

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, None]:
        problem, state, chains = self.problem, step.state, np.arange(step.state.chains)[:, None]
        fresh = problem.local.draw(rng, state.chains)
        terms = rng.permuted(self._largest(state, fresh), axis=1)
        columns = (np.cumsum(problem.widths) - 1)[terms]
        before, after = state.local_variance[chains, terms], fresh[chains, terms]

        rows = unexplained_rows(step.target.quadratic, step.conditional, step.precision, columns)
        rises = (after / before - 1) / step.precision[chains, columns]
        accepted = _exchange(rng, rows @ rows.mT, rises, step.target.log_fit, problem.p)

        variance = state.local_variance.copy()
        variance[chains, terms] = np.where(accepted, after, before)
        state = state._replace(local_variance=variance)
        return Step(step.target, state, step.conditional.changed_in(columns, problem.precision(state))), None

    def seconds(self, state: State) -> float:
        rows, width = min(self.problem.n, self.problem.p + 2), self.problem.p + 1
        products = arithmetic_seconds(6 * rows**2 * self.size + self.size**3)
        return (3 + self.size / 5) * CALL_SECONDS + state.chains * (products + rescaling_seconds(rows, width))


def refresh_if_crowded(problem: Problem) -> Refresh | None:
    """Elsewhere it does not repay its cost, even where the columns far outnumber the rows."""
    terms = np.flatnonzero(problem.local.cauchy_tailed & (problem.widths == 1))
    if len(terms) < _FEWEST_TERMS or not (problem.is_gaussian and problem.is_dense):
        return None
    held = np.cumsum(problem.unweighted_squares.columns.unit_slopes.eigenvalues[::-1])
    if min(len(terms), problem.n) < _CROWDED * (1 + np.searchsorted(held, _NEARLY_ALL * held[-1])):
        return None
    visits = np.clip(min(problem.n, problem.p) // _ROWS_A_VISIT, _FEWEST_VISITS, _MOST_VISITS)
    return Refresh(problem, terms, min(int(visits), len(terms)))


def _exchange(rng: np.random.Generator, gram: Floats, rises: Floats, log_fit: LogFit, width: int) -> Bools:
    """Which of these rises in prior variance are accepted. `gram` is [X y]' C^-1 [X y], for the covariance C of y.

    By Sherman and Morrison's formula each accepted one takes `weight` times its row's square from `gram`. A row is
    brought up to date only when its turn comes.
    """
    chains, size = rises.shape
    thresholds, weights = -rng.standard_exponential((size, chains)), np.zeros((chains, size))
    squares = gram[:, -1, -1].copy()
    fit = log_fit(squares, width)
    # The values that rounding spoils are those that the limits refuse.
    with np.errstate(divide="ignore", invalid="ignore"):
        for turn, rise in enumerate(rises.T):
            row = gram[:, turn, turn:]
            row -= ((weights[:, :turn] * gram[:, :turn, turn])[:, None] @ gram[:, :turn, turn:])[:, 0]
            change = 1 + rise * row[:, 0]
            weight = rise / change
            left, log_change = squares - weight * row[:, -1] ** 2, np.log(change)
            proposed = log_fit(left, width)
            accepted = (proposed - fit - log_change / 2 > thresholds[turn]) & (np.abs(log_change) < _LARGEST_LOG_CHANGE)
            for kept, new in ((weights[:, turn], weight), (squares, left), (fit, proposed)):
                np.copyto(kept, new, where=accepted)
    return np.asarray(weights != 0)
