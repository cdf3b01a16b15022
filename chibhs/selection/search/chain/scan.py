"""The update of some terms' indicators, one after another, with every coefficient integrated out.

Given the scales, a subset with the columns X and the prior precision P has the log posterior

    log p(subset) + log |P| / 2 - log |X'X + P| / 2 + log_fit(S),

up to a constant, where S is its penalised residual sum of squares. Under a g-prior the determinants drop out, and the
fit depends on S and the number of columns. Taking a term in or out changes the determinant and S by one pivot of the
sweep operator (Goodnight, 1979), so no subset is factorised afresh. Each indicator is drawn from its conditional, which
is a Gibbs step (George and McCulloch, 1997).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from chibhs.arrays import Bools, Floats, Ints
from chibhs.errors import NumericalError
from chibhs.model.build import check_terms
from chibhs.model.parameters import State
from chibhs.sampling.moves.base import CollapsedMove, Step
from chibhs.selection.search.chain.problem import Active, SearchProblem
from chibhs.selection.search.family import indices


class _Elimination:
    """Gaussian elimination on each chain's swept matrix `rows`, which is (chains, columns, columns + 1).

    Taking a term in and leaving it out are the same step. The steps are stored rather than applied, since each row is
    read only once.
    """

    def __init__(self, rows: Floats) -> None:
        self._rows = rows
        self._steps, self._multipliers = np.zeros_like(rows), np.zeros_like(rows)
        self._counts = np.zeros(len(rows), dtype=np.intp)
        self._most = 0

    def read(self, start: int, width: int) -> Floats:
        """Return the rows of one term after the steps so far, from its diagonal on."""
        own, done = slice(start, start + width), slice(self._most)
        return self._rows[:, own, start:] - self._multipliers[:, done, own].mT @ self._steps[:, done, start:]

    def step(self, chains: Ints, start: int, rows: Floats, multipliers: Floats) -> None:
        """Record that these `chains` have pivoted on the term whose columns begin at `start`."""
        width = rows.shape[1]
        slots = (chains[:, None], self._counts[chains, None] + np.arange(width), slice(start, None))
        self._steps[slots], self._multipliers[slots] = rows[chains], multipliers[chains]
        self._counts[chains] += width
        self._most = int(self._counts.max())


class Reading:
    """What one sweep's scans find out about each term, in `values` of shape (3, chains, terms).

    The first layer is the term's conditional probability of being included, whose mean is the Rao-Blackwellised
    inclusion probability. The others are its parts in the numerator and denominator of its matched Bayes factor.
    """

    def __init__(self) -> None:
        self.values = np.zeros((3, 0, 0))

    def start(self, included: Bools) -> None:
        self.values = np.zeros((3, *included.shape))
        self.values[0] = included


@dataclass(frozen=True, eq=False)
class Scan(CollapsedMove):
    """Updates `terms` in a random order, which makes it reversible. It fills in `reading`, once that is started."""

    problem: SearchProblem
    terms: Ints
    reading: Reading | None

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, None]:
        order = rng.permutation(self.terms)
        included, found = _scan(rng, self.problem, step, order)
        if self.reading is not None and self.reading.values.size:
            self.reading.values[..., order] = found
        return Step(step.target, step.state.replace(included=included)), None

    def seconds(self, state: State) -> float:
        columns, held = int(self.problem.widths[self.terms].sum()), self.problem.largest_width(state)
        sweeping = state.chains * columns * (1e-8 * (held + columns) + 1e-10 * held**2)
        return 5e-5 * len(self.terms) + sweeping + self.problem.factor_seconds(state)


def _scan(rng: np.random.Generator, problem: SearchProblem, step: Step, order: Ints) -> tuple[Bools, Floats]:
    """Return the new indicators as (chains, terms), and the `Reading` values of the terms in `order`."""
    active, terms, log_fit = step.conditional.of_coefficients, step.state.included.copy(), step.target.log_fit
    assert isinstance(active, Active)
    space, widths, has_precision = problem.space, problem.widths, problem.r_squared_form is None
    columns = np.array(problem.model.design.columns_of(order))
    starts = np.cumsum(widths[order]) - widths[order]
    matrix = _Elimination(active.swept(columns))

    signs = np.where(terms[:, order], -1, 1).T
    precision = active.precision[:, columns]
    prior_squares = signs * np.add.reduceat(precision * active.mean[columns] ** 2, starts, axis=1).T
    gains = signs * problem.tilt[order, None]
    if has_precision:
        gains += signs * 0.5 * np.add.reduceat(np.log(precision), starts, axis=1).T
    thresholds, log_ratios = rng.logistic(size=signs.shape), np.empty(signs.shape)
    others, is_paired = np.empty_like(signs), np.empty(signs.shape, dtype=bool)

    squares, sizes, ranks = active.squares, terms.sum(axis=1), terms @ widths
    current = log_fit(squares, ranks) + space.log_prior_by_size[sizes]
    for place, (term, start, width) in enumerate(zip(order, starts, widths[order], strict=True)):
        sign, rows = signs[place], matrix.read(start, width)
        log_prior = space.log_prior_by_size[sizes + sign]
        if space.is_related[term]:
            is_bound = terms[:, space.needs[:, term]].any(axis=1) | ~terms[:, space.needs[term]].all(axis=1)
            log_prior[is_bound] = -np.inf
        can_move = log_prior > -np.inf
        others[place], is_paired[place] = sizes - (sign < 0), can_move
        multipliers, log_pivot = _pivot(rows, sign, can_move)
        after = np.where(
            can_move, squares + prior_squares[place] - np.vecdot(rows[..., -1], multipliers[..., -1]), squares
        )
        if not (after.min() >= 0 and log_pivot.min() > -np.inf):
            raise _breakdown(problem, terms[np.where(after >= 0, log_pivot, -np.inf).argmin()], term)
        proposed = log_fit(after, ranks + sign * width * can_move) + log_prior
        log_ratios[place] = proposed - current + gains[place] - 0.5 * has_precision * log_pivot

        if len(moved := np.flatnonzero(log_ratios[place] > thresholds[place])):
            matrix.step(moved, start, rows, multipliers)
            terms[moved, term] ^= True
            squares[moved], current[moved] = after[moved], proposed[moved]
            sizes[moved] += sign[moved]
            ranks[moved] += sign[moved] * width
    sides: Floats = expit(np.array([signs * log_ratios, -signs * log_ratios]))
    pair_weights: Floats = is_paired * np.array([space.pair_weights[0, others + 1], space.pair_weights[1, others]])
    reading: Floats = np.concatenate([sides[:1], sides * pair_weights]).mT
    return terms, reading


def _pivot(rows: Floats, sign: Ints, can_move: Bools) -> tuple[Floats, Floats]:
    """Return the rows over their pivot block, and its log determinant, which is -inf if rounding has spoilt it."""
    width = rows.shape[1]
    if width == 1:
        size = np.where(can_move, sign * rows[:, 0, 0], 1.0)
        if size.min() > 0:
            return rows / (sign * size)[:, None, None], np.log(size)
        return rows, np.where(size > 0, 0.0, -np.inf)
    block = np.where(can_move[:, None, None], sign[:, None, None] * rows[..., :width], np.eye(width))
    direction, log_size = np.linalg.slogdet(block)
    if direction.min() > 0:
        return sign[:, None, None] * np.linalg.solve(block, rows), log_size
    return rows, np.where(direction > 0, 0.0, -np.inf)


def _breakdown(problem: SearchProblem, terms: Bools, term: int) -> NumericalError:
    """Return the error for a spoilt pivot. If the subset's evidence is infinite, raise the error that says so."""
    subset = problem.model.subset(indices(terms | (np.arange(len(terms)) == term)))
    check_terms(subset)
    return NumericalError(
        "The chain lost its digits to a nearly exact fit, or to nearly identical columns, at the term "
        f"{problem.model.design.terms[term].name!r}. Leave that out, or use strategy='enumeration'."
    )
