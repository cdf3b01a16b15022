"""Whether any terms need a move of their own, and which.

Warm-up learns how strongly the data pull on each term. After that the choice depends on no chain's state, so the
moves that follow it need no correction.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from chibhs.arrays import Floats, Ints
from chibhs.model.priors.base import LocalScale
from chibhs.sampling.approximation import row_information
from chibhs.sampling.problem import Problem, State

# Gibbs steps switch a term on about once in (standard error / tau) sweeps, which is too seldom below this ratio.
_SMALLEST_EASY_TAU = 0.02
_FEWEST_PICKS, _MOST_PICKS, _TERMS_A_PICK = 4, 16, 100
_WIDEST_TERM = 16
_LEAST_RIVAL_CORRELATION = 0.7
_MEDIAN_SQUARED_NORMAL = 0.455


class Picks(NamedTuple):
    """Sorted `terms` and their `columns`. A row of `rivals` holds the places among them of two that are alike."""

    terms: Ints
    columns: Ints
    rivals: Ints


class Shortlist:
    """Of the terms that share tau, whose local scales have the given `law`."""

    def __init__(self, problem: Problem, law: LocalScale) -> None:
        self.problem, self.law, self.is_needed, self.frozen = problem, law, False, False
        self.size = int(np.clip(len(problem.widths) // _TERMS_A_PICK, _FEWEST_PICKS, _MOST_PICKS))
        self._interest, self._lessons = np.ones(len(problem.widths)), 0
        self._ends = np.cumsum(problem.widths)
        matrix = problem.model.design.matrix
        self._squared_lengths = np.einsum("ij,ij->j", matrix, matrix)
        self._typical_squared_length, self._row_information = np.median(self._squared_lengths), 1.0

    @property
    def information(self) -> Floats:
        """Roughly, on each term's slopes over sigma, as of the last review."""
        lengths: Floats = self.problem.sum_by_term(self._squared_lengths[None])[0] / self.problem.widths
        return self._row_information * lengths

    def review(self, state: State) -> None:
        """Decide whether tau is so small, in a quarter of the chains, that the move is needed."""
        self._row_information = max(float(row_information(self.problem, state).mean()), 1e-100)
        information = self._row_information * self._typical_squared_length
        self.is_needed = bool(np.mean(state.global_variance * information < _SMALLEST_EASY_TAU**2) >= 0.25)

    def learn(self, mean: Floats, precision: Floats) -> None:
        """From each chain's conditional mean of the slopes over sigma, and their prior precisions."""
        # Were its own scale 0, a null column's score would be normal, with its information for a variance.
        # That falls as the other terms take up the data, by a factor that the many null columns reveal.
        squared_score = (mean * precision) ** 2
        factor = np.median(squared_score / self._squared_lengths, axis=1, keepdims=True) / _MEDIAN_SQUARED_NORMAL
        information = np.maximum(factor, 1e-100) * self._squared_lengths
        squared_z = squared_score / information * (1 + information / precision) ** 2
        log_odds = self.problem.sum_by_term(squared_z - 1) / 2 - np.log(len(self._interest))
        self._lessons += 1
        self._interest += (expit(log_odds).mean(axis=0) - self._interest) / self._lessons

    def pick(self, rng: np.random.Generator) -> Picks:
        """Terms in proportion to their interest, without replacement, and a rival for each that has one."""
        widths = self.problem.widths
        eligible = np.flatnonzero((widths <= _WIDEST_TERM) & self.problem.shares_global)
        chosen = eligible[np.argsort(rng.standard_exponential(len(eligible)) / self._interest[eligible])[: self.size]]
        correlations = self._correlations(chosen, eligible) * (chosen[:, None] != eligible)
        contested, rivals = np.nonzero(correlations > _LEAST_RIVAL_CORRELATION)
        # The chance of being a term's rival is in proportion to 1 / (1 - r^2), up to a limit.
        soonest = np.argsort(rng.standard_exponential(len(rivals)) * (1.001 - correlations[contested, rivals] ** 2))
        firsts = soonest[np.unique(contested[soonest], return_index=True)[1]]
        pairs = np.column_stack([chosen[contested[firsts]], eligible[rivals[firsts]]])
        terms = np.union1d(chosen, pairs)
        is_picked = np.zeros(len(widths), dtype=bool)
        is_picked[terms] = True
        return Picks(terms, np.flatnonzero(np.repeat(is_picked, widths)), np.searchsorted(terms, pairs))

    def _correlations(self, terms: Ints, others: Ints) -> Floats:
        """The sizes of the correlations between the terms' last columns."""
        matrix, lengths = self.problem.model.design.matrix, np.sqrt(self._squared_lengths)
        rows, columns = self._ends[terms] - 1, self._ends[others] - 1
        sizes: Floats = np.abs(matrix[:, rows].T @ matrix)[:, columns] / (lengths[rows, None] * lengths[columns])
        return sizes
