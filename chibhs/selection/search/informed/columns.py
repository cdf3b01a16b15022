"""The cross products of a regression's columns, a few rows at a time, so that no p x p matrix is formed."""

from functools import cached_property

import numpy as np

from chibhs.arrays import Floats, Ints, upper_factor
from chibhs.sampling.cost import arithmetic_seconds

# The stored rows of X'X take about this many numbers, which is 160 MB.
_STORED_VALUES = 20_000_000
# Up to this many columns one product gives all of X'X, which is quicker than many small ones.
_FEW_COLUMNS = 1500


class Columns:
    """The columns of X, as the rows of `matrix`, which is (columns, rows of the data).

    The cross products have one more column, of zeros, at the index `count`. It stands for no term at all.
    """

    def __init__(self, matrix: Floats) -> None:
        self.matrix, self.count = np.ascontiguousarray(matrix), len(matrix)
        self.squared_lengths = np.append(np.vecdot(self.matrix, self.matrix), 0.0)
        self._seconds = 0.0
        # Where each column's row of X'X is stored, or -1; and which column each place holds, and when it was last used.
        self._places = np.full(self.count + 1, -1)
        room = min(self.count, _STORED_VALUES // max(self.count, 1)) + 1
        self._owners, self._last_used, self._requests = np.full(room, -1), np.zeros(room, dtype=np.intp), 0

    def subset(self, chosen: Ints) -> "Columns":
        return Columns(self.matrix[chosen])

    def with_each(self, vectors: Floats) -> Floats:
        """Return X' times each of the `vectors`, as (vectors, columns)."""
        self._charge(len(vectors), self.count)
        product: Floats = vectors @ self.matrix.T
        return product

    def fitted(self, slopes: Floats) -> Floats:
        """Return X times each row of `slopes`. Columns whose slopes are all 0 are not read, if they are most."""
        used = np.flatnonzero(slopes.any(axis=0))
        is_sparse = 4 * len(used) < self.count
        self._charge(len(slopes), len(used) if is_sparse else self.count)
        product: Floats = slopes[:, used] @ self.matrix[used] if is_sparse else slopes @ self.matrix
        return product

    def take_seconds(self) -> float:
        """Return the nominal cost of the products since this was last asked."""
        seconds, self._seconds = self._seconds, 0.0
        return seconds

    def _charge(self, vectors: int, columns: int) -> None:
        cells = columns * self.matrix.shape[1]
        self._seconds += arithmetic_seconds(vectors * cells, cells / 2)

    @cached_property
    def _stored(self) -> Floats:
        stored = np.zeros((len(self._owners), self.count + 1))
        if self.count <= _FEW_COLUMNS:
            stored[:-1, :-1] = self.with_each(self.matrix)
            self._places = np.arange(self.count + 1)
        return stored

    def rows(self, terms: Ints) -> Floats:
        """Return these rows of X'X, as (*terms.shape, columns + 1). Those that were used longest ago are forgotten."""
        stored = self._stored
        if self.count > _FEW_COLUMNS:
            if len(wanted := np.unique(terms)) > len(stored):
                return self._computed(wanted).take(np.searchsorted(wanted, terms), axis=0)
            self._store(wanted)
        rows: Floats = stored[self._places[terms]]
        return rows

    def _store(self, wanted: Ints) -> None:
        self._requests += 1
        is_stored = self._places[wanted] >= 0
        self._last_used[self._places[wanted[is_stored]]] = self._requests
        if len(missing := wanted[~is_stored]):
            places = np.argsort(self._last_used, kind="stable")[: len(missing)]
            forgotten = self._owners[places]
            self._places[forgotten[forgotten >= 0]] = -1
            self._stored[places] = self._computed(missing)
            self._places[missing], self._owners[places], self._last_used[places] = places, missing, self._requests

    def _computed(self, terms: Ints) -> Floats:
        rows, is_real = np.zeros((len(terms), self.count + 1)), terms < self.count
        rows[is_real, :-1] = self.with_each(self.matrix[terms[is_real]])
        return rows


def in_few_rows(matrix: Floats, response: Floats) -> tuple[Columns, Floats]:
    """Return the columns of `matrix`, and the `response`, in at most one more row than there are columns.

    They are the triangular factor of [X y], which has the same cross products.
    """
    if len(matrix) > matrix.shape[1] + 1:
        root = upper_factor(np.column_stack([matrix, response]))
        matrix, response = root[:, :-1], root[:, -1]
    return Columns(matrix.T), response
