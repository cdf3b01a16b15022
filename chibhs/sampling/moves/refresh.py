"""Offer each of many local scales a fresh draw from its prior, in turn, with every coefficient integrated out.

The move in `blur` does this for all of them at once, but it barely moves a scale if the columns are nearly collinear.
Changing one prior variance changes the response's covariance by rank one, so a pass needs no new factorisation until
its end.

Each scale is paired with its fresh draw, as an auxiliary variable, and a Metropolis step exchanges the two. A chain
visits the terms whose pair has the largest member, which no exchange alters, so the choice needs no correction. It
visits them in a random order, which makes the whole pass reversible.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.parameters import State
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.algebra.isolation import unexplained_rows
from chibhs.sampling.cost import arithmetic_seconds, rescaling_seconds
from chibhs.sampling.moves.base import CollapsedMove, LogFit, Step
from chibhs.sampling.problem import Problem

# An exchange that changes the determinant by more than this, either way, would leave too few digits for the next.
_LARGEST_LOG_CHANGE = np.log(1e6)
# Columns are crowded if nearly all of their variance lies in this many times fewer directions than they could span.
_CROWDED = 8
# That share of the variance stops short of 1, since noise gives even collinear columns full rank.
_NEARLY_ALL = 0.99
# A model with fewer terms is left to the other moves, since the refresh adds much to the cost of a sweep.
_FEWEST_TERMS = 40
# A pass visits one term for this many of min(rows, columns), which bounds how many scales the data can hold large.
_ROWS_A_VISIT = 3
# Every pass ends in a factorisation, which fewer visits would make little use of.
_FEWEST_VISITS = 30
# The cost of a pass grows with the cube of its visits.
_MOST_VISITS = 100


@dataclass(frozen=True, eq=False)
class Refresh(CollapsedMove):
    """One pass, which visits `size` of the `terms`. Each of those must have one column and a local scale."""

    problem: Problem
    terms: Ints
    size: int

    @cached_property
    def _squared_lengths(self) -> Floats:
        matrix = self.problem.model.design.matrix
        lengths: Floats = self.problem.terms.by_term(np.einsum("ij,ij->j", matrix, matrix)[None])[0, self.terms]
        return lengths

    def _largest(self, state: State, fresh: Floats) -> Ints:
        """Choose the terms whose larger variance, present or fresh, adds most to that of y, as (chains, `size`)."""
        variance = self.problem.terms.global_factor(state) * np.maximum(state.local_variance, fresh)
        places = np.argpartition(-variance[:, self.terms] * self._squared_lengths, self.size - 1)
        return np.sort(self.terms[places[:, : self.size]])

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, None]:
        problem, state, chains = self.problem, step.state, np.arange(step.state.chains)[:, None]
        fresh = problem.terms.local.draw(rng, state.chains)
        terms = rng.permuted(self._largest(state, fresh), axis=1)
        columns = (np.cumsum(problem.widths) - 1)[terms]
        before, after = state.local_variance[chains, terms], fresh[chains, terms]

        rows = unexplained_rows(step.target.quadratic, step.conditional, step.precision, columns)
        proposed = problem.terms.precision(state.replace(local_variance=fresh))
        rises = 1 / proposed[chains, columns] - 1 / step.precision[chains, columns]
        accepted = _exchange(rng, rows @ rows.mT, rises, step.target.log_fit, problem.p)

        variance = state.local_variance.copy()
        variance[chains, terms] = np.where(accepted, after, before)
        state = state.replace(local_variance=variance)
        return Step(step.target, state, step.conditional.changed_in(columns, problem.precision(state))), None

    def seconds(self, state: State) -> float:
        rows, width = min(self.problem.n, self.problem.p + 2), self.problem.p + 1
        products = arithmetic_seconds(6 * rows**2 * self.size + self.size**3)
        return (3 + self.size / 5) * CALL_SECONDS + state.chains * (products + rescaling_seconds(rows, width))


def refresh_if_crowded(problem: Problem) -> Refresh | None:
    """Return the move for a Gaussian model with many nearly collinear columns, such as spectra, and otherwise None.

    Elsewhere it does not repay its cost, even where the columns far outnumber the rows.
    """
    terms = np.flatnonzero(problem.terms.local.cauchy_tailed & (problem.widths == 1))
    if len(terms) < _FEWEST_TERMS or not (problem.is_gaussian and problem.is_dense):
        return None
    held = np.cumsum(problem.unweighted_squares.columns.unit_slopes.eigenvalues[::-1])
    if min(len(terms), problem.n) < _CROWDED * (1 + np.searchsorted(held, _NEARLY_ALL * held[-1])):
        return None
    visits = np.clip(min(problem.n, problem.p) // _ROWS_A_VISIT, _FEWEST_VISITS, _MOST_VISITS)
    return Refresh(problem, terms, min(int(visits), len(terms)))


def _exchange(rng: np.random.Generator, gram: Floats, rises: Floats, log_fit: LogFit, width: int) -> Bools:
    """Accept or reject each change of a prior variance in turn, and return the decisions as (chains, size).

    Let y have the covariance sigma^2 C, and let S = y'C^-1 y. If column x's prior variance rises by r sigma^2, then by
    Sherman and Morrison's formula

        |C| is multiplied by c = 1 + r x'C^-1 x,    and S falls by (r / c) (x'C^-1 y)^2.

    The prior cancels, so the log Metropolis ratio is the change in log_fit(S), less log(c) / 2.

    Args:
        gram: [X y]' C^-1 [X y] in the visited columns, as (chains, size + 1, size + 1). It is overwritten, since each
            row is brought up to date when its turn comes.
        rises: each r, as (chains, size). A fall is negative.
        log_fit: the target's function of S.
        width: the number of columns in the model, for `log_fit`.
    """
    chains, size = rises.shape
    thresholds, weights = -rng.standard_exponential((size, chains)), np.zeros((chains, size))
    squares = gram[:, -1, -1].copy()
    fit = log_fit(squares, width)
    # Rounding can make c zero or negative, and the limit on log c then rejects the exchange.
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
