"""Draws of the linear predictor of new rows, a block of rows at a time, so that the memory stays bounded."""

from collections.abc import Iterator, Sequence

import numpy as np

from chibhs.arrays import Bools, Floats, blocks_of
from chibhs.data.design import GroupTerm, brackets, by_group
from chibhs.data.new_rows import Rows

# A block of rows holds at most about this many numbers in one array, which is 32 MB.
BLOCK_VALUES = 2**22
# A few arrays of this many draws times rows stay in the cache, and hide the cost of some dozens of calls of NumPy.
CACHED_DRAWS = 2**17


class LinearPredictor:
    """eta = X beta + alpha + offset + Z u for the new `rows`, as (rows, draws). Its arguments have a row for each draw.

    A level that was fitted has its own `effects`. Those of a new level are normal, with the sds in `scales`, which has
    a column for each of the `groups`, and with a matrix of `correlations` for each bracket of several.
    """

    def __init__(
        self,
        rows: Rows,
        coefficients: Floats,
        groups: Sequence[GroupTerm],
        effects: Floats,
        scales: Floats,
        correlations: Sequence[Floats],
    ) -> None:
        self._rows, self._draws, self._scales = rows, len(coefficients), scales
        # Most terms of a wide search are in none of its draws.
        is_used = np.append(coefficients[:, :-1].any(axis=0), True)
        self._used = slice(None) if is_used.all() else is_used
        self._coefficients = coefficients[:, self._used].T
        groups = groups if rows.groups else ()
        # Each level's draws lie together. After the last level comes one of zeros, which a new level's code -1 takes.
        self._effects = [
            np.vstack([own.T, np.zeros((len(term.basis), self._draws))])
            .reshape(-1, len(term.basis), self._draws)
            .copy()
            for term, own in by_group(groups, effects)
        ]
        roots = map(np.linalg.cholesky, correlations)
        self._brackets = [(places, next(roots) if len(places) > 1 else None) for places in brackets(groups)]

    def simulated(self, rng: np.random.Generator, block: slice) -> Floats:
        """Return eta for a block, in which every row of a new level has draws of its own."""
        pieces = [self._of_fitted(*coded) for coded in self._coded(block)]
        eta = np.vstack(pieces) if len(pieces) > 1 else pieces[0]
        for is_new, sd in self._new_levels(block):
            eta[is_new] += (sd * rng.standard_normal(sd.shape)).T
        return eta

    def in_pieces(self, block: slice, normals: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield the rows of a block a few at a time, each with their eta. New levels share the standard `normals`."""
        for coded, matrix in self._coded(block):
            # Each piece reads all the coefficients, so it has at least as many numbers as they do.
            for own in blocks_of(
                len(matrix), self._draws, min(max(CACHED_DRAWS, self._coefficients.size), BLOCK_VALUES)
            ):
                piece = slice(coded.start + own.start, coded.start + own.stop)
                eta = self._of_fitted(piece, matrix[own])
                if new := list(self._new_levels(piece)):
                    variance = np.zeros(eta.shape)
                    for is_new, sd in new:
                        variance[is_new] += sd.T**2
                    eta += np.sqrt(variance) * normals
                yield piece, eta

    def _coded(self, block: slice) -> Iterator[tuple[slice, Floats]]:
        """Yield parts of a block, with their columns and a last one of ones."""
        for own in blocks_of(block.stop - block.start, self._rows.columns.width, BLOCK_VALUES):
            coded = slice(block.start + own.start, block.start + own.stop)
            yield coded, np.column_stack([self._rows.columns[coded], np.ones(own.stop - own.start)])[:, self._used]

    def _of_fitted(self, piece: slice, matrix: Floats) -> Floats:
        eta: Floats = matrix @ self._coefficients
        if (offset := self._rows.offset[piece]).any():
            eta += offset[:, None]
        for (codes, columns), effects in zip(self._rows.groups, self._effects, strict=True):
            for place, column in enumerate(columns[piece].T):
                own = effects[codes[piece], place]
                eta += own if (column == 1).all() else np.multiply(own, column[:, None], out=own)
        return eta

    def _new_levels(self, piece: slice) -> Iterator[tuple[Bools, Floats]]:
        """Yield for each bracket the rows whose level is new, if any, and the sd that it adds, as (draws, rows)."""
        for places, root in self._brackets:
            if not (is_new := self._rows.groups[places[0]].codes[piece] < 0).any():
                continue
            columns = [self._rows.groups[place].columns[piece][is_new] for place in places]
            if root is None:
                yield is_new, self._scales[:, places] * np.linalg.norm(columns[0], axis=1)
            else:
                scales = np.repeat(self._scales[:, places], [own.shape[1] for own in columns], axis=1)
                yield is_new, np.linalg.norm(np.hstack(columns) @ (scales[..., None] * root), axis=2)
