"""Weighted sums of squares: the form that every likelihood takes once its latent variables are given."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints, upper_factor
from chibhs.sampling.cores import share_out
from chibhs.sampling.cost import arithmetic_seconds

_LARGEST_PAIR_TABLE = 2_000_000


class UnitColumns(NamedTuple):
    """Columns of these `lengths`, scaled to 1, and the eigenvalues and vectors of their rows' cross products."""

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
        """All but the last column, which is the intercept's."""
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
        """X' W X for each chain's weights."""
        rows, width = self.matrix.shape
        if width <= 16 and rows * width**2 <= _LARGEST_PAIR_TABLE:
            return (weights @ self._pairs).reshape(len(weights), width, width)
        gram, transposed = np.empty((len(weights), width, width)), self.transposed

        def multiply(chains: slice) -> None:
            for root, product in zip(np.sqrt(weights[chains]), gram[chains], strict=True):
                np.matmul(scaled := transposed * root, scaled.T, out=product)

        share_out(len(weights), arithmetic_seconds(rows * width**2, rows * width), multiply)
        return gram


@dataclass(frozen=True, eq=False)
class Quadratic:
    """sum_i weights_i (response_i - x_i'b)^2 as a function of b.

    `response` is (chains, rows), or (1, rows) if the chains share it. `weights` is (chains, rows) or None.
    """

    columns: Columns
    response: Floats
    weights: Floats | None = None

    @classmethod
    def compressed(cls, matrix: Floats, response: Floats) -> "Quadratic":
        """The same sum of squares in at most width + 1 rows, so that no later work depends on n.

        The last column (the intercept) is rotated onto the first row alone. Centred columns are then null in
        that row, rather than along a diagonal direction that a Cholesky factor would lose to rounding.
        """
        root = upper_factor(np.column_stack([matrix[:, -1], matrix[:, :-1], response]))
        return cls(Columns(np.roll(root[:, :-1], -1, axis=1)), root[None, :, -1].copy())

    @property
    def centred(self) -> tuple[Floats, Floats]:
        """Of a compressed sum of squares: the slopes' columns and the response, with the intercept taken out."""
        return self.columns.matrix[1:, :-1], self.response[0, 1:]

    @cached_property
    def bordered_gram(self) -> Floats:
        """[X y]' W [X y], with a leading axis as long as the weights' or the response's."""
        weighted = self.response if self.weights is None else self.weights * self.response
        width = self.columns.matrix.shape[1]
        gram = np.empty((len(weighted), width + 1, width + 1))
        gram[:, :-1, :-1] = self.columns.gram if self.weights is None else self.columns.weighted_gram(self.weights)
        gram[:, -1, :-1] = gram[:, :-1, -1] = weighted @ self.columns.matrix
        gram[:, -1, -1] = np.vecdot(weighted, self.response)
        return gram

    def roots(self, chains: Ints) -> Floats:
        """W^(1/2) [X y] for each of these chains."""
        rows, width = self.columns.matrix.shape
        roots = np.empty((len(chains), rows, width + 1))
        roots[..., :-1], roots[..., -1] = self.columns.matrix, self.response[chains % len(self.response)]
        if self.weights is not None:
            roots *= np.sqrt(self.weights[chains % len(self.weights)])[..., None]
        return roots

    def residuals(self, linear: Floats) -> Floats:
        """The coefficients are the last of the linear parameters."""
        residuals: Floats = self.response - linear[:, -self.columns.matrix.shape[1] :] @ self.columns.matrix.T
        return residuals

    def __call__(self, linear: Floats) -> Floats:
        residual = self.residuals(linear)
        squares: Floats = np.vecdot(residual, residual if self.weights is None else self.weights * residual)
        return squares
