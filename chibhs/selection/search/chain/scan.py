"""The Gibbs update of some terms' indicators, one after another, with every coefficient integrated out."""

import numpy as np
from scipy.special import expit

from chibhs.arrays import Bools, Floats, Ints
from chibhs.errors import NumericalError
from chibhs.model.build import check_terms
from chibhs.selection.search.chain.active import Active
from chibhs.selection.search.chain.target import Setting, Target
from chibhs.selection.search.family import indices


class _Elimination:
    """Taking a term in and leaving it out are the same step of Gaussian elimination on the swept matrix.

    The steps are stored rather than applied, since each row is read only once.
    """

    def __init__(self, rows: Floats) -> None:
        self._rows = rows
        self._steps, self._multipliers = np.zeros_like(rows), np.zeros_like(rows)
        self._counts = np.zeros(len(rows), dtype=np.intp)
        self._most = 0

    def read(self, start: int, width: int) -> Floats:
        """The rows of one term, from its diagonal on."""
        own, done = slice(start, start + width), slice(self._most)
        return self._rows[:, own, start:] - self._multipliers[:, done, own].mT @ self._steps[:, done, start:]

    def step(self, chains: Ints, start: int, rows: Floats, multipliers: Floats) -> None:
        width = rows.shape[1]
        slots = (chains[:, None], self._counts[chains, None] + np.arange(width), slice(start, None))
        self._steps[slots], self._multipliers[slots] = rows[chains], multipliers[chains]
        self._counts[chains] += width
        self._most = int(self._counts.max())


def scan(rng: np.random.Generator, target: Target, active: Active, terms: Bools, order: Ints) -> tuple[Bools, Floats]:
    """The new indicators, and a reading of the terms of `order` from their conditional probabilities."""
    setting, terms = target.setting, terms.copy()
    space, widths = setting.space, setting.problem.widths
    columns = np.array(setting.problem.model.design.columns_of(order))
    starts = np.cumsum(widths[order]) - widths[order]
    matrix = _Elimination(active.swept(columns))

    signs = np.where(terms[:, order], -1, 1).T
    precision = active.precision[:, columns]
    pulls = signs * np.add.reduceat(precision * setting.mean[columns] ** 2, starts, axis=1).T
    gains = signs * setting.tilt[order, None]
    if setting.has_slope_precision:
        gains += signs * 0.5 * np.add.reduceat(np.log(precision), starts, axis=1).T
    thresholds, log_ratios = rng.logistic(size=signs.shape), np.empty(signs.shape)
    others, is_paired = np.empty_like(signs), np.empty(signs.shape, dtype=bool)

    squares, sizes, ranks = active.squares.copy(), terms.sum(axis=1), terms @ widths
    current = target.log_fit(squares, ranks) + space.log_prior_by_size[sizes]
    for place, (term, start, width) in enumerate(zip(order, starts, widths[order], strict=True)):
        sign, rows = signs[place], matrix.read(start, width)
        log_prior = space.log_prior_by_size[sizes + sign]
        if setting.is_related[term]:
            is_bound = terms[:, space.needs[:, term]].any(axis=1) | ~terms[:, space.needs[term]].all(axis=1)
            log_prior[is_bound] = -np.inf
        can_move = log_prior > -np.inf
        others[place], is_paired[place] = sizes - (sign < 0), can_move
        multipliers, log_pivot = _pivot(rows, sign, can_move)
        after = np.where(can_move, squares + pulls[place] - np.vecdot(rows[..., -1], multipliers[..., -1]), squares)
        if not (after.min() >= 0 and log_pivot.min() > -np.inf):
            raise _breakdown(setting, terms[np.where(after >= 0, log_pivot, -np.inf).argmin()], term)
        proposed = target.log_fit(after, ranks + sign * width * can_move) + log_prior
        log_ratios[place] = proposed - current + gains[place] - 0.5 * setting.has_slope_precision * log_pivot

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
    """The rows over their pivot block, and its log determinant: minus infinity if rounding has spoilt it."""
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


def _breakdown(setting: Setting, terms: Bools, term: int) -> NumericalError:
    """An exact fit, or dependent columns under a g-prior, is refused by name. This is for what remains."""
    subset = setting.problem.model.subset(indices(terms | (np.arange(len(terms)) == term)))
    check_terms(subset)
    return NumericalError(
        "The chain lost its digits to a nearly exact fit, or to nearly identical columns, at the term "
        f"{setting.problem.model.design.terms[term].name!r}. Leave that out, or use strategy='enumeration'."
    )
