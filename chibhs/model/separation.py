"""Directions in which a discrete likelihood never falls. A row's sign is the way that it can go freely, or 0."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.levels import sparse

_FIRST_ROWS, _GROWTH = 250, 4


def can_escape(columns: Floats, signs: Floats) -> bool:
    """Whether some direction moves a row in the way of its sign, and moves none in any other way."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    rows = np.unique(np.column_stack([columns, signs]), axis=0)
    signed = rows[:, :-1] * np.where(rows[:, -1:] < 0, -1.0, 1.0)
    constraint = LinearConstraint(signed, 0.0, np.abs(rows[:, -1]))
    return bool((milp(-signed.sum(axis=0), constraints=constraint, bounds=Bounds()).fun or 0.0) < -0.5)


def pinned_rows(matrix: Any, signs: Floats, order: Ints) -> Iterator[Ints]:
    """Ever more of the rows in `order` that no such direction moves, and at last all of them.

    Overlap among a few rows usually settles the caller's question, and the linear programme is then small.
    """
    yield order[signs[order] == 0]
    count = _FIRST_ROWS
    while count * 2 < len(order):
        yield order[:count][_are_pinned(matrix[order[:count]], signs[order[:count]])]
        count *= _GROWTH
    yield order[_are_pinned(matrix[order], signs[order])]


def _are_pinned(matrix: Any, signs: Floats) -> Bools:
    """By Farkas's lemma, those with a positive weight in some combination of the signed rows that gives 0."""
    from scipy.optimize import linprog

    signed = (sparse().diags_array(np.where(signs < 0, -1.0, 1.0)) @ matrix).T
    count, lowest = len(signs), np.where(signs == 0, -np.inf, 0.0)
    # A weight is a part up to 1, which is counted, plus any more.
    bounds: Any = np.column_stack([np.append(np.zeros(count), lowest), np.repeat([1.0, np.inf], count)])
    gains = np.repeat([-1.0, 0.0], count)
    found = linprog(gains, A_eq=sparse().hstack([signed, signed]), b_eq=np.zeros(signed.shape[0]), bounds=bounds)
    return np.ones(count, dtype=bool) if found.x is None else found.x[:count] > 0.5
