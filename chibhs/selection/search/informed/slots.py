"""An informed move that scores every term at once: each of a model's slots in turn is refilled from its conditional.

A chain's k terms lie in a random order among k + m slots, where m ~ Poisson(mu) slots are empty. Given their number, a
filling has the probability p(subset | y) mu^-k, up to a constant. So one slot, given the subset O in the others, is

    empty with the weight mu,    or holds the term j with the weight p(O + j | y) / p(O | y).

One draw from that law adds a term, drops one, or swaps one for its best replacement, however alike the two are. It is
the single effect of SuSiE (Wang, Sarkar, Carbonetto and Stephens, 2020) as a Gibbs step, with the other slots' slopes
integrated out, and the Poisson slots are those of Stephens's (2000) births and deaths. The sum over the slots of a
term's conditional probabilities has its inclusion probability for a mean, which is Rao-Blackwellisation.

Every weight follows from two numbers for each column x, with the columns Z of O and their prior precision P:

    score = x'y - x'Z (Z'Z + P)^-1 Z'y,    left = x'x - x'Z (Z'Z + P)^-1 Z'x.

Emptying or filling a slot changes both by one row of X'X with the other slots projected out, which is O(kp) work.
"""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.errors import NumericalError
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.algebra.triangular import diagonals
from chibhs.selection.search.informed.columns import Columns

# A unit column with less than this of its square left lies in the span of the others, as far as X'X can tell.
LEAST_LEFT = 1e-9
# Chains are taken in groups whose rows of X'X hold about this many numbers, to bound the memory.
_MOST_VALUES = 8_000_000
# Measured: the nominal cost of weighing one term for one slot, and of each further slot's part in that.
_SECONDS_A_TERM, _SECONDS_A_PRODUCT = 1.5e-8, 5e-10


class Layout(NamedTuple):
    """The `terms` in the slots of some `chains`, as (chains, slots). An empty slot has the index after the last term's.

    A chain refills its first `lengths` slots, and keeps the others. The chains are in falling order of that length.
    """

    chains: Ints
    terms: Ints
    lengths: Ints

    def seconds(self, columns: int) -> float:
        slots = self.terms.shape[1]
        a_refill = columns * (_SECONDS_A_TERM + slots * _SECONDS_A_PRODUCT) + 4 * slots**2 * _SECONDS_A_PRODUCT
        setting_up = 6 * self.terms.size * columns * _SECONDS_A_PRODUCT
        return float(CALL_SECONDS * (3 + self.lengths[0]) + self.lengths.sum() * a_refill + setting_up)


def lay_out(rng: np.random.Generator, held: Bools, is_open: Bools, empty_rate: float) -> list[Layout]:
    """Put each chain's `held` terms in slots. Those that are open come first, shuffled with the empty slots."""
    count, columns = held.shape
    chains, terms = np.nonzero(held)
    with_empties = np.repeat(np.arange(count), rng.poisson(empty_rate, count))
    is_kept = np.append(~np.broadcast_to(is_open, held.shape)[chains, terms], np.zeros(len(with_empties), dtype=bool))
    chains, terms = np.append(chains, with_empties), np.append(terms, np.full(len(with_empties), columns))
    sizes, lengths = np.bincount(chains, minlength=count), np.bincount(chains[~is_kept], minlength=count)
    table = np.full((count, max(sizes.max(), 1)), columns)
    table[np.arange(table.shape[1]) < sizes[:, None]] = terms[np.lexsort([rng.random(len(terms)), is_kept, chains])]
    groups = min(count, 1 + table.size * columns // _MOST_VALUES)
    parts = np.array_split(np.argsort(-lengths, kind="stable"), groups)
    return [Layout(own, table[own, : max(sizes[own].max(), 1)], lengths[own]) for own in parts]


def padded(values: np.ndarray) -> np.ndarray:
    """Return (chains, terms) values with a 0 for the empty slot after them."""
    wider = np.zeros((len(values), values.shape[1] + 1), dtype=values.dtype)
    wider[:, :-1] = values
    return wider


class Slots(ABC):
    """One pass through the slots of a `Layout`. Arrays by term are (chains, terms + 1), and end with the empty slot's.

    After `refill`, `terms` holds the new subsets, `chances` the sums of each term's conditional probabilities, and
    `numerators` those sums with each probability weighted for the term's matched Bayes factor.

    Args:
        precision: (chains, slots). The prior precision of each slot's slope.
        slopes: (chains, slots). A point at which the log likelihood has the `gradient` X'(y - X slopes), by term.
        log_odds: by term, any part of a slot's log weights that the other slots do not change. It is minus infinity for
            a term that is not open, and log mu for the empty slot.
    """

    def __init__(
        self, columns: Columns, layout: Layout, precision: Floats, slopes: Floats, gradient: Floats, log_odds: Floats
    ) -> None:
        self.columns, self.terms, self._lengths = columns, layout.terms.copy(), layout.lengths
        self.precision, self._log_odds, self._each = precision, log_odds, np.arange(len(layout.terms))
        self.chances, self.numerators = np.zeros((2, *log_odds.shape))
        self._rows = columns.rows(self.terms)
        gram = np.take_along_axis(self._rows, self.terms[:, None, :], axis=2)
        diagonals(gram)[:] += precision
        self._inverse = _inverse(gram, is_whole=bool(precision.all()))
        shift = _times(self._inverse, np.take_along_axis(gradient, self.terms, axis=1) - precision * slopes)
        self.mean, self.score = slopes + shift, gradient - (shift[:, None] @ self._rows)[:, 0]
        self.left = columns.squared_lengths - np.einsum("csj,csj->cj", self._rows, self._inverse @ self._rows)

    @property
    def is_spanning(self) -> Bools:
        """Mark the slots that add to the span of the others, or have a prior that makes up for it."""
        marks: Bools = self._inverse.diagonal(0, 1, 2) > 0
        return marks

    def refill(self, rng: np.random.Generator) -> None:
        for slot in range(self._lengths[0]):
            own = slice(int(np.count_nonzero(self._lengths > slot)))
            each, before = self._each[own], self.terms[own, slot].copy()
            self.terms[own, slot] = self.columns.count
            self._vacate(own, slot, before)
            log_weights, pair_weights = self._weigh(own, slot, before)
            log_weights += self._log_odds[own]
            of_empty = log_weights[:, -1].copy()
            log_weights[each[:, None], self.terms[own]] = -np.inf
            log_weights[:, -1] = of_empty
            log_weights -= log_weights.max(axis=1, keepdims=True)
            weights = np.exp(log_weights, out=log_weights)
            cumulative = np.cumsum(weights, axis=1)
            if not (total := cumulative[:, -1:]).min() > 0:
                raise NumericalError("A term's odds are not a number. Check the data and priors for extreme values.")
            chosen = (cumulative > rng.random(total.shape) * total).argmax(axis=1)
            weights *= 1 / total
            self.chances[own] += weights
            weights *= pair_weights
            self.numerators[own] += weights
            self.terms[own, slot] = chosen
            if len(changed := np.flatnonzero(chosen != before)):
                self._rows[changed, slot] = self.columns.rows(chosen[changed])
            self._occupy(rng, own, slot, before)

    @property
    def held(self) -> Bools:
        """Mark the terms that are in a slot, as (chains, terms)."""
        marks = np.zeros(self.score.shape, dtype=bool)
        marks[self._each[:, None], self.terms] = True
        return marks[:, :-1]

    @abstractmethod
    def _vacate(self, own: slice, slot: int, terms: Ints) -> None:
        """Take the `terms` out of this slot of the chains `own`, by `_sweep_out`."""

    @abstractmethod
    def _weigh(self, own: slice, slot: int, before: Ints) -> tuple[Floats, Floats]:
        """Return the rest of the vacant slot's log weights, and each term's `Space.pair_weights` if it were chosen."""

    @abstractmethod
    def _occupy(self, rng: np.random.Generator, own: slice, slot: int, before: Ints) -> None:
        """Take in the terms that have been put in the slot, by `_sweep_in`."""

    def _sweep_out(self, own: slice, slot: int, resting: Floats | float) -> Floats:
        """Fix a slot's slope at `resting`, and return how far each slot's mean moves for a unit of that slope."""
        column = self._inverse[own, slot].copy()
        variance = column[:, slot, None]
        direction = np.divide(column, variance, out=np.zeros(column.shape), where=variance > 0)
        self._inverse[own] -= column[:, :, None] * direction[:, None, :]
        self._inverse[own, slot] = self._inverse[own, :, slot] = 0.0
        self._move(own, direction, resting - self.mean[own, slot], variance)
        self.mean[own, slot] = 0.0
        return direction

    def _sweep_in(self, own: slice, slots: Ints | int, terms: Ints, variance: Floats, change: Floats) -> Floats:
        """Free the slopes of `terms` in these slots, with this conditional `variance` and `change` in their means."""
        each = self._each[own]
        direction: Floats = -_times(self._inverse[own], self._rows[each, :, terms])
        direction[each, slots] = 1.0
        self._inverse[own] += (direction * variance[:, None])[:, :, None] * direction[:, None, :]
        self._move(own, direction, change, -variance[:, None])
        return direction

    def _move(self, own: slice, direction: Floats, change: Floats, variance: Floats) -> None:
        if not variance.any():
            return
        row = (direction[:, None] @ self._rows[own])[:, 0]
        self.mean[own] += direction * change[:, None]
        self.score[own] -= row * change[:, None]
        row *= row
        row *= variance
        self.left[own] += row


def _inverse(gram: Floats, is_whole: bool) -> Floats:
    """Invert each matrix, with zeros in place of any column that those before it span, unless it `is_whole`."""
    if is_whole:
        return np.linalg.inv(gram).astype(np.float64, copy=False)
    is_used = gram.diagonal(0, 1, 2) > LEAST_LEFT
    filled = gram + np.eye(gram.shape[1]) * ~is_used[:, None]
    with suppress(np.linalg.LinAlgError):
        if np.linalg.cholesky(filled).diagonal(0, 1, 2).min() ** 2 > LEAST_LEFT:
            whole: Floats = np.linalg.inv(filled) * (is_used[:, None] & is_used[:, :, None])
            return whole
    inverse = np.zeros(gram.shape)
    for slot in range(gram.shape[1]):
        direction = -_times(inverse, gram[:, slot])
        direction[:, slot] = 1.0
        left = np.vecdot(direction, gram[:, slot])
        inverse += (direction / np.where(left > LEAST_LEFT, left, np.inf)[:, None])[:, :, None] * direction[:, None, :]
    return inverse


def _times(matrices: Floats, vectors: Floats) -> Floats:
    product: Floats = (matrices @ vectors[..., None])[..., 0]
    return product
