"""The regression that is left in a few columns once the other coefficients are integrated out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.sampling.algebra.gaussian import CholeskyConditional, Conditional, WideConditional, condition
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.algebra.triangular import solve_rows

# A prior precision that holds a coefficient at zero.
_LEFT_OUT = 1e200


class Isolated(NamedTuple):
    """`rows` is each chain's [X y]' of that regression.

    `rejoin` gives the whole conditional, for a precision that has changed in the isolated columns alone.
    """

    rows: Floats
    rejoin: Callable[[Floats], Conditional]


def isolate(quadratic: Quadratic, precision: Floats, columns: Ints) -> Isolated:
    without = precision.copy()
    without[:, columns] = _LEFT_OUT
    others, each = condition(quadratic, without), np.broadcast_to(columns, (len(precision), len(columns)))
    rows = unexplained_rows(quadratic, others, without, each)
    return Isolated(rows, lambda changed: others.changed_in(each, changed) or condition(quadratic, changed))


def unexplained_rows(quadratic: Quadratic, conditional: Conditional, precision: Floats, columns: Ints) -> Floats:
    """[X y]' in each chain's own `columns`, whitened by the covariance that `precision` gives y.

    The rows are residuals, not differences of cross products, so they keep their digits in a close fit.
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
    """What a ridge regression on `basis` leaves of each row, followed by the roots of its penalties."""
    factors = np.ascontiguousarray(law.factor[:, :-1, :-1])
    slopes = solve_rows(factors, solve_rows(factors, (rows * row_scale) @ basis.mT), transposed=True)
    return np.concatenate([rows - slopes @ basis * row_scale, slopes * np.sqrt(precision)[:, None]], axis=2)
