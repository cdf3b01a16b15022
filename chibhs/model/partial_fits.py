"""Exact fits to a response of which some rows may be censored, or be a hurdle's zeros.

A linear predictor fits such a response if it passes through every exact value and within every interval. As sigma then
falls to 0, the likelihood gains one power of 1 / sigma for each exact row beyond the rank of the fit in those rows.
"""

from typing import Any

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.data.design import Bounds
from chibhs.model.levels import sparse
from chibhs.model.model import Model
from chibhs.model.separation import growing

# On the scale of the response's spread, a gap below this is rounding error, or the tolerance of a linear programme.
_TOLERANCE = 1e-9


class PartialResponse:
    """A model's response on the scale of eta, less its offset, and scaled to a spread of about 1.

    `rows` are those that bound eta, in the `order` given, and `is_exact` marks those of them that fix it.
    """

    def __init__(self, model: Model, order: Ints) -> None:
        data, law = model.observed, model.likelihood
        self.rows, self.is_exact = order[law.confines(data)[order]], data.is_exact & law.confines(data)
        lower, upper = (law.to_linear(end) - model.design.offset for end in data.bounds or Bounds(data.y, data.y))
        ends = np.concatenate([lower[self.rows], upper[self.rows]])
        ends = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
        centre = np.median(ends) if model.has_intercept else 0.0
        unit = max(np.abs(ends - centre).max(), np.abs(ends).max() * np.finfo(float).eps / _TOLERANCE) or 1.0
        self._lower, self._upper = (lower - centre) / unit, (upper - centre) / unit

    def gains(self, columns: Floats, effects: Any, powers: float) -> bool:
        """Say whether the `columns`, with any sparse `effects`, fit the response and gain at least so many `powers`."""
        exact, values = columns[self.is_exact], self._lower[self.is_exact]
        slopes, _, rank, _ = np.linalg.lstsq(exact, values, rcond=1e-11)
        if effects is None and np.abs(values - exact @ slopes).max(initial=0.0) > _TOLERANCE:
            return False
        matrix: Any = sparse().csr_array(columns)
        if effects is not None:
            from scipy.sparse.csgraph import structural_rank

            matrix = sparse().hstack([matrix, effects], format="csr")
            rank = structural_rank(matrix[np.flatnonzero(self.is_exact)]) if len(values) else 0
        if (spare := len(values) - rank - powers) < 0:
            return False
        # A fit that only touches the ends of intervals has no room, which costs a power unless exact rows fix it.
        least = _TOLERANCE if spare < 1 and rank < matrix.shape[1] else -_TOLERANCE
        return all(self._room(matrix[rows], rows, self.is_exact[rows]) > least for rows in growing(self.rows))

    def _room(self, matrix: Any, rows: Ints, is_exact: Bools) -> float:
        """Return the most, up to 1, by which a fit through the exact rows can clear the end of every interval."""
        from scipy.optimize import linprog

        lower, upper = self._lower[rows], self._upper[rows]
        above, below = (np.flatnonzero(np.isfinite(end) & ~is_exact) for end in (lower, upper))
        sides, exact = sparse().vstack([-matrix[above], matrix[below]]), np.flatnonzero(is_exact)
        found = linprog(
            -np.eye(1, matrix.shape[1] + 1)[0],
            A_ub=sparse().hstack([np.ones((sides.shape[0], 1)), sides]),
            b_ub=np.append(-lower[above], upper[below]),
            A_eq=sparse().hstack([np.zeros((len(exact), 1)), matrix[exact]]),
            b_eq=lower[exact],
            bounds=[(None, 1.0), *[(None, None)] * matrix.shape[1]],
            options={"primal_feasibility_tolerance": _TOLERANCE},
        )
        return -np.inf if found.fun is None else -found.fun
