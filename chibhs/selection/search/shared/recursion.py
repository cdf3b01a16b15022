"""A Gaussian subset's evidence given the scales, with the coefficients and sigma integrated out.

Let X be the subset's centred columns, P their prior precision, and S = y'y - y'X (X'X + P)^-1 X'y for centred y. Then

    p(y | subset, P) = n^(-1/2) |I + P^-1 X'X|^(-1/2) E[(2 pi sigma^2)^(-(n - 1) / 2) exp(-S / (2 sigma^2))],

where the mean is over the prior of sigma. Gaussian elimination on the cross products gives S and the determinant. Each
term doubles a stack of Schur complements, into those that leave it out and those that take it in, so the subsets share
most of their work. This is the g-prior's recursion with P added to the pivots, for many draws at once.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.parameters import State
from chibhs.model.priors.laws import Conjugate
from chibhs.sampling.moves.parameters import Crest
from chibhs.selection.search.chain.problem import SearchProblem
from chibhs.selection.search.family import distinct_models
from chibhs.selection.search.g_chunks import eliminate
from chibhs.selection.search.shared.given_scales import GivenScales, Piece

# At most this many terms are doubled in one stack, which bounds the subsets that a base gives.
_MOST_BITS = 9
# Past this many subsets each gets fewer first draws, since any one of them matters less.
_MANY_SUBSETS = 2048
# Bases are grouped until a stack has about this many values for each draw, so that it fits in the cache.
_STACK_VALUES = 2048
# Fewer terms are doubled if one base would need more values than this for each draw, to bound the memory.
_MOST_VALUES = 32_768
# For planning: the nominal cost, for one draw, of a value of the stack.
_SECONDS_A_VALUE = 4e-9
# For planning: the nominal cost, for one draw, of turning a subset's S and determinant into a weight.
_SECONDS_A_SUBSET = 6e-8
# A sum of squares below this share of the total has lost too many digits to subtraction.
_LEAST_UNEXPLAINED = 1e-9


class _Plan(NamedTuple):
    """Writes each subset as one of the `bases`, with the index `base_of`, plus some of the `inner` terms.

    A base is eliminated directly, and the inner terms by doubling. `values` counts the numbers computed for one draw.
    """

    bases: Bools
    base_of: Ints
    inner: Ints
    values: float


class Recursion(GivenScales):
    """Exact values of p(y | subset, scales) under the Gaussian likelihood, for a conjugate prior `noise` of sigma^2."""

    draws_a_step, spans_modes = 128, True

    def __init__(self, problem: SearchProblem, models: Bools, noise: Conjugate, most_bits: int = _MOST_BITS) -> None:
        super().__init__(problem, models)
        self._most_bits = most_bits
        root = np.column_stack(problem.unweighted_squares.centred)
        self._gram, self._noise = root.T @ root, noise
        self.first_draws, self.pilot_draws = (2048, 256) if len(models) <= _MANY_SUBSETS else (512, 128)

    def seconds(self, rows: Ints) -> float:
        return _SECONDS_A_VALUE * self._plan(rows).values + _SECONDS_A_SUBSET * len(rows)

    def prepare(self, rng: np.random.Generator, rows: Ints, near: State, crest: Crest | None) -> None:
        """Do nothing, since one matrix of cross products serves every subset."""

    def _doubling(self, inner: Ints) -> tuple[float, int]:
        """Return how many values doubling the `inner` terms computes for one base, and the most held at once."""
        widths = self.problem.widths[inner]
        stacks = 2 ** np.arange(len(inner)) * (np.cumsum(widths[::-1])[::-1] + 1) ** 2
        return float(stacks @ widths), int(stacks.max(initial=1))

    def _plan(self, rows: Ints) -> _Plan:
        """Choose whether to double the narrowest terms, which pays unless few of their subsets are wanted."""
        models, widths, plans = self.models[rows], self.problem.widths, []
        varying = np.flatnonzero(models.any(axis=0) & ~models.all(axis=0))
        inner = varying[np.argsort(-widths[varying], kind="stable")][max(len(varying) - self._most_bits, 0) :]
        while self._doubling(inner)[1] > _MOST_VALUES:
            inner = inner[1:]
        for doubled in (inner, inner[:0]):
            bases, base_of = distinct_models(models & ~np.isin(np.arange(len(widths)), doubled))
            last = widths[doubled].sum() + 1.0
            values = np.sum((bases @ widths + last) ** 3 - last**3) / 3 + len(bases) * self._doubling(doubled)[0]
            plans.append(_Plan(bases, base_of, doubled, float(values)))
        return min(plans, key=lambda plan: plan.values)

    def pieces(self, rng: np.random.Generator, rows: Ints) -> list[Piece]:
        bases, base_of, inner, _ = self._plan(rows)
        widths, pieces = self.problem.widths, list[Piece]()
        ranks, choices = bases @ widths, self.models[rows][:, inner] @ 2 ** np.arange(len(inner))
        for rank in np.unique(ranks):
            alike = np.flatnonzero(ranks == rank)
            largest = max((rank + widths[inner].sum() + 1) ** 2, self._doubling(inner)[1])
            for some in np.array_split(alike, min(len(alike), -(-len(alike) * largest // _STACK_VALUES))):
                mine = np.flatnonzero(np.isin(base_of, some))
                columns = np.nonzero(np.repeat(bases[some], widths, axis=1))[1].reshape(len(some), rank)
                leaves = choices[mine] * len(some) + np.searchsorted(some, base_of[mine])
                pieces.append((rows[mine], partial(self._double, columns, inner, leaves)))
        return pieces

    def _double(self, bases: Ints, inner: Ints, leaves: Ints, scales: State) -> Floats:
        """Return the log evidences of the subsets at the places `leaves` of the final stack, as (subsets, draws).

        `bases` has a row of column indices for each base. The stack is (column, column, subset, draw).
        """
        design, precision = self.problem.model.design, self.problem.precision(scales).T
        later = [column for term in inner for column in design.columns_of([term])]
        order = np.column_stack([bases, np.tile([*later, design.p], (len(bases), 1))]).T
        stack, logs = self._gram[order[:, None], order][..., None], np.zeros((len(bases), scales.chains))
        stack, logs = _take_in(np.broadcast_to(stack, (*stack.shape[:2], *logs.shape)), logs, precision[bases.T])
        for term in inner:
            width, (held, held_logs) = design.widths[term], _take_in(stack, logs, precision[design.columns_of([term])])
            stack, logs = np.concatenate([stack[width:, width:], held], axis=2), np.concatenate([logs, held_logs])
        return self._log_evidence(stack[0, 0, leaves], logs[leaves] / 2)

    def _log_evidence(self, squares: Floats, half_log_determinant: Floats) -> Floats:
        """Return the log evidence from S and log |I + P^-1 X'X| / 2, or NaN where S has lost its digits."""
        n, squares = self.problem.n, np.where(squares > _LEAST_UNEXPLAINED * self._gram[-1, -1], squares, np.nan)
        constant: float = -(n - 1) / 2 * np.log(2 * np.pi) - 0.5 * np.log(n) + self.problem.log_jacobian
        return self._noise.log_marginal(n - 1, squares) - half_log_determinant + constant

    def complete(self, rng: np.random.Generator, rows: Ints, scales: State) -> tuple[State, Floats]:
        problem, state = self.problem, scales.replace(included=self.models[rows])
        precision = problem.precision(state)
        law = problem.condition(problem.unweighted_squares, state, precision)
        variance = self._noise.posterior(problem.n - 1, law.squares).draw(rng)
        state = state.replace(noise_variance=variance, coefficients=law.draw(rng, np.sqrt(variance), np.zeros(0)))
        of_slopes = law.half_log_determinant - 0.5 * np.log(problem.n) - problem.log_prior_determinant(precision, state)
        return state, self._log_evidence(law.squares, of_slopes)


def _take_in(stack: Floats, log_determinant: Floats, precisions: Floats) -> tuple[Floats, Floats]:
    """Eliminate one leading column for each of `precisions`."""
    for precision in precisions:
        # Rounding can leave a dependent column with a length below 0.
        pivot = np.maximum(stack[0, 0], 0.0) + precision
        stack, log_determinant = eliminate(stack, pivot), log_determinant + np.log(pivot / precision)
    return stack, log_determinant
