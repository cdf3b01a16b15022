"""Separation (Albert and Anderson, 1984): directions of the coefficients in which a discrete likelihood never falls.

A row's sign s_i is 1 if its linear predictor can rise for ever at no cost, -1 if it can so fall, and otherwise 0. A
direction b separates if s_i x_i'b >= 0 in every row, x_i'b = 0 wherever s_i = 0, and some row moves.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.levels import sparse

# The first linear programme is small enough to be quick, and they grow so fast that the last costs more than the rest.
_FIRST_ROWS, _GROWTH = 250, 4
# The columns have entries up to 1, so a singular value above this is far beyond a linear programme's tolerance.
_FULL_RANK = 1e-4


def can_escape(columns: Floats, signs: Floats, order: Ints) -> bool:
    """Say whether some direction separates, for `columns` of shape (rows, width) and `signs` of shape (rows,).

    The first rows in `order` usually settle it. If no direction separates those, then one that separates the whole
    moves none of them, and so is 0 if their columns have full rank.
    """
    for rows in growing(order):
        is_enough = len(rows) == len(order) or np.linalg.matrix_rank(columns[rows], _FULL_RANK) == columns.shape[1]
        if is_enough and not _separates(columns[rows], signs[rows]):
            return False
    return True


def _separates(columns: Floats, signs: Floats) -> bool:
    """Maximise sum_i s_i x_i'b with each term between 0 and 1. The maximum is either 0 or at least 1."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    rows = np.unique(np.column_stack([columns, signs]), axis=0)
    signed = rows[:, :-1] * np.where(rows[:, -1:] < 0, -1.0, 1.0)
    constraint = LinearConstraint(signed, 0.0, np.abs(rows[:, -1]))
    return bool((milp(-signed.sum(axis=0), constraints=constraint, bounds=Bounds()).fun or 0.0) < -0.5)


def pinned_rows(matrix: Any, signs: Floats, order: Ints) -> Iterator[Ints]:
    """Yield ever more of the rows in `order` that no separating direction moves, and at last all of them.

    `matrix` is the design, and may be sparse. Overlap among a few rows usually settles the caller's question, and the
    linear programme is then small.
    """
    yield order[signs[order] == 0]
    for rows in growing(order):
        yield rows[_are_pinned(matrix[rows], signs[rows])]


def growing(order: Ints) -> Iterator[Ints]:
    """Yield ever more of the first rows in `order`, and at last all of them."""
    count = _FIRST_ROWS
    while count * 2 < len(order):
        yield order[:count]
        count *= _GROWTH
    yield order


def _are_pinned(matrix: Any, signs: Floats) -> Bools:
    """By Farkas's lemma, a row is pinned if it has a positive weight in some sum of the signed rows that gives 0."""
    from scipy.optimize import linprog

    signed = (sparse().diags_array(np.where(signs < 0, -1.0, 1.0)) @ sparse().csr_array(matrix)).T
    count, lowest = len(signs), np.where(signs == 0, -np.inf, 0.0)
    # A weight is a part up to 1, which is counted, plus any more.
    bounds: Any = np.column_stack([np.append(np.zeros(count), lowest), np.repeat([1.0, np.inf], count)])
    gains = np.repeat([-1.0, 0.0], count)
    found = linprog(gains, A_eq=sparse().hstack([signed, signed]), b_eq=np.zeros(signed.shape[0]), bounds=bounds)
    return np.ones(count, dtype=bool) if found.x is None else found.x[:count] > 0.5
