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
    """The rows are residuals, not differences of cross products, so they keep their digits in a close fit."""
    matrix, without = quadratic.columns.matrix, precision.copy()
    without[:, columns] = _LEFT_OUT
    others = condition(quadratic, without)

    row_scale = 1.0 if quadratic.weights is None else np.sqrt(quadratic.weights)[:, None]
    rows = np.empty((len(precision), len(columns) + 1, len(matrix)))
    rows[:, :-1], rows[:, -1] = matrix[:, columns].T, quadratic.response
    rows *= row_scale
    if isinstance(others, WideConditional):
        # The costly product need not be formed again.
        rows = solve_rows(others.factor, rows)
        rows = _residuals(rows, others.whitened[:, :-1], 1.0, others.tail, without[:, -1:])
        return Isolated(rows, lambda changed: others.joined_by(columns, changed))
    rows = _residuals(rows, matrix.T, row_scale, others, without)
    return Isolated(rows, lambda changed: CholeskyConditional.build(quadratic, changed))


def _residuals(
    rows: Floats, basis: Floats, row_scale: Floats | float, law: CholeskyConditional, precision: Floats
) -> Floats:
    """What a ridge regression on `basis` leaves of each row, followed by the roots of its penalties."""
    factors = np.ascontiguousarray(law.factor[:, :-1, :-1])
    slopes = solve_rows(factors, solve_rows(factors, (rows * row_scale) @ basis.mT), transposed=True)
    return np.concatenate([rows - slopes @ basis * row_scale, slopes * np.sqrt(precision)[:, None]], axis=2)
