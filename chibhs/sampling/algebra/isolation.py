"""The regression that is left in a few columns once the other coefficients are integrated out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.sampling.algebra.gaussian import CholeskyConditional, Conditional, WideConditional, condition
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.algebra.triangular import solve_rows

# A prior precision that holds a coefficient at zero, and is still far from overflow.
_LEFT_OUT = 1e200


class Isolated(NamedTuple):
    """A regression on a few columns, whose [X y]' is `rows`, of shape (chains, columns + 1, observations).

    `rejoin` gives the whole conditional, for a precision that has changed in the isolated columns alone.
    """

    rows: Floats
    rejoin: Callable[[Floats], Conditional]


def isolate(quadratic: Quadratic, precision: Floats, columns: Ints) -> Isolated:
    """Integrate out all but the slopes `columns`, under a prior `precision` of shape (chains, width)."""
    without = precision.copy()
    without[:, columns] = _LEFT_OUT
    others, each = condition(quadratic, without), np.broadcast_to(columns, (len(precision), len(columns)))
    rows = unexplained_rows(quadratic, others, without, each)
    return Isolated(rows, lambda changed: others.changed_in(each, changed) or condition(quadratic, changed))


def unexplained_rows(quadratic: Quadratic, conditional: Conditional, precision: Floats, columns: Ints) -> Floats:
    """Return [X y]' in each chain's own `columns`, whitened by the covariance that `precision` gives y.

    `columns` is (chains, count), and `conditional` must be that of this `precision`, P. The cross products of the rows
    are [X y]' (W^-1 + F P^-1 F')^-1 [X y], where F has all the columns. The rows are residuals, not differences of
    cross products, so they keep their digits in a close fit.
    """
    transposed = quadratic.columns.transposed
    row_scale = 1.0 if quadratic.weights is None else np.sqrt(quadratic.weights)[:, None]
    rows = np.empty((len(precision), columns.shape[1] + 1, transposed.shape[1]))
    rows[:, :-1], rows[:, -1] = transposed[columns], quadratic.response
    rows *= row_scale
    if isinstance(conditional, WideConditional):
        rows = solve_rows(conditional.factor, rows)
        return _residuals(rows, conditional.whitened[:, :-1], 1.0, conditional.tail, conditional.tail_precision)
    assert isinstance(conditional, CholeskyConditional)
    return _residuals(rows, transposed, row_scale, conditional, precision)


def _residuals(
    rows: Floats, basis: Floats, row_scale: Floats | float, law: CholeskyConditional, precision: Floats
) -> Floats:
    """Return what a ridge regression on `basis` leaves of each row, followed by the roots of its penalties."""
    factors = np.ascontiguousarray(law.factor[:, :-1, :-1])
    slopes = solve_rows(factors, solve_rows(factors, (rows * row_scale) @ basis.mT), transposed=True)
    return np.concatenate([rows - slopes @ basis * row_scale, slopes * np.sqrt(precision)[:, None]], axis=2)
