"""Weighted sums of squares: the form that every likelihood takes once its latent variables are given."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints, upper_factor
from chibhs.sampling.cores import share_out
from chibhs.sampling.cost import arithmetic_seconds

# A table of the products of all pairs of columns gives every chain's X'WX in one matrix product. It grows as the square
# of the width and ignores the symmetry, so it is kept for narrow designs, and to 16 MB.
_WIDEST_PAIR_TABLE, _LARGEST_PAIR_TABLE = 16, 2_000_000


class UnitColumns(NamedTuple):
    """`matrix` is U, the columns divided by their `lengths`. `eigenvalues`, ascending, and `vectors` are of UU'."""

    lengths: Floats
    matrix: Floats
    eigenvalues: Floats
    vectors: Floats


@dataclass(frozen=True, eq=False)
class Columns:
    """A fixed (rows, width) matrix, with the products that each sweep would otherwise form again."""

    matrix: Floats

    @cached_property
    def unit_slopes(self) -> UnitColumns:
        """These are all the columns but the last, which is the intercept's, at unit length."""
        lengths = np.linalg.norm(self.matrix[:, :-1], axis=0)
        unit = self.matrix[:, :-1] / lengths
        return UnitColumns(lengths, unit, *np.linalg.eigh(unit @ unit.T))

    @cached_property
    def transposed(self) -> Floats:
        return np.ascontiguousarray(self.matrix.T)

    @cached_property
    def gram(self) -> Floats:
        return self.matrix.T @ self.matrix

    @cached_property
    def _pairs(self) -> Floats:
        return (self.matrix[:, :, None] * self.matrix[:, None, :]).reshape(len(self.matrix), -1)

    def weighted_gram(self, weights: Floats) -> Floats:
        """Return X'WX, as (chains, width, width), for `weights` of shape (chains, rows)."""
        rows, width = self.matrix.shape
        if width <= _WIDEST_PAIR_TABLE and rows * width**2 <= _LARGEST_PAIR_TABLE:
            return (weights @ self._pairs).reshape(len(weights), width, width)
        gram, transposed = np.empty((len(weights), width, width)), self.transposed

        def multiply(chains: slice) -> None:
            for root, product in zip(np.sqrt(weights[chains]), gram[chains], strict=True):
                np.matmul(scaled := transposed * root, scaled.T, out=product)

        share_out(len(weights), arithmetic_seconds(rows * width**2, rows * width), multiply)
        return gram


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The sum of squares sum_i weights_i (response_i - x_i'b)^2, as a function of b.

    `response` is (chains, rows), or (1, rows) if the chains share it. `weights` is (chains, rows) or None.
    """

    columns: Columns
    response: Floats
    weights: Floats | None = None

    @classmethod
    def compressed(cls, matrix: Floats, response: Floats) -> "Quadratic":
        """Return |response - matrix b|^2 in at most width + 1 rows, by QR, so that no later work depends on n.

        The last column (the intercept) is rotated onto the first row alone. Centred columns are then null in that row,
        rather than along a diagonal direction that a Cholesky factor would lose to rounding.
        """
        return cls.compressed_beside(matrix, response[:, None])[0]

    @classmethod
    def compressed_beside(cls, matrix: Floats, responses: Floats) -> tuple["Quadratic", Floats]:
        """Compress with the first column of `responses`. The others are returned in the new rows, to be added to it."""
        root, width = upper_factor(np.column_stack([matrix[:, -1], matrix[:, :-1], responses])), matrix.shape[1]
        return cls(Columns(np.roll(root[:, :width], -1, axis=1)), root[None, :, width].copy()), root[:, width + 1 :]

    @property
    def centred(self) -> tuple[Floats, Floats]:
        """These are the slopes' columns and the response with the intercept taken out, if the sum is `compressed`."""
        return self.columns.matrix[1:, :-1], self.response[0, 1:]

    @cached_property
    def bordered_gram(self) -> Floats:
        """This is [X y]'W[X y], as (chains, width + 1, width + 1). The first axis is 1 if the chains share W and y."""
        weighted = self.response if self.weights is None else self.weights * self.response
        width = self.columns.matrix.shape[1]
        gram = np.empty((len(weighted), width + 1, width + 1))
        gram[:, :-1, :-1] = self.columns.gram if self.weights is None else self.columns.weighted_gram(self.weights)
        gram[:, -1, :-1] = gram[:, :-1, -1] = weighted @ self.columns.matrix
        gram[:, -1, -1] = np.vecdot(weighted, self.response)
        return gram

    def roots(self, chains: Ints) -> Floats:
        """Return W^(1/2) [X y] for the chains with these indices, as (chains, rows, width + 1)."""
        rows, width = self.columns.matrix.shape
        roots = np.empty((len(chains), rows, width + 1))
        roots[..., :-1], roots[..., -1] = self.columns.matrix, self.response[chains % len(self.response)]
        if self.weights is not None:
            roots *= np.sqrt(self.weights[chains % len(self.weights)])[..., None]
        return roots

    def residuals(self, linear: Floats) -> Floats:
        """Return y - Xb, as (chains, rows), where b is the last `width` columns of `linear`."""
        residuals: Floats = self.response - linear[:, -self.columns.matrix.shape[1] :] @ self.columns.matrix.T
        return residuals

    def __call__(self, linear: Floats) -> Floats:
        residual = self.residuals(linear)
        squares: Floats = np.vecdot(residual, residual if self.weights is None else self.weights * residual)
        return squares
