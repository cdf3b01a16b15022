"""The Gaussian conditional of the coefficients, where each chain has its own subset of the columns."""

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.sampling.gaussian import CholeskyConditional
from chibhs.sampling.quadratic import Quadratic
from chibhs.sampling.triangular import cholesky_in_place, diagonals, solve_rows


class Active:
    """`held` and `precision` have an entry for every coefficient, and `mean` is their prior mean.

    Each chain's columns are gathered at the end of a matrix of one size, behind padding that is the identity.
    """

    def __init__(self, quadratic: Quadratic, held: Bools, precision: Floats, mean: Floats) -> None:
        self.gram, self.held, self.precision, self.mean = quadratic.bordered_gram, held, precision, mean
        chains, width = held.shape
        self.order = np.argsort(held, axis=1, kind="stable")[:, width - held.sum(axis=1).max() :]
        self.is_real = self._gather(held)
        own_precision = np.where(self.is_real, self._gather(precision), 1.0)
        own_mean = mean[self.order] * self.is_real

        bordered = np.column_stack([self.order, np.full(chains, width)])
        kept = np.column_stack([self.is_real, np.ones(chains, dtype=bool)])
        matrices = self._cross_products(bordered, bordered) * (kept[:, :, None] & kept[:, None, :])
        diagonals(matrices)[:, :-1] += own_precision
        if mean.any():
            matrices[:, -1, :-1] += own_precision * own_mean
            matrices[:, -1, -1] += np.vecdot(own_precision, own_mean**2)

        def root(chain: int) -> Floats:
            data = np.column_stack(quadratic.root(chain))[:, bordered[chain]] * kept[chain]
            prior = np.column_stack([np.eye(len(own_mean[chain])), own_mean[chain]])
            return np.vstack([data, prior * np.sqrt(own_precision[chain])[:, None]])

        self.conditional = CholeskyConditional(cholesky_in_place(matrices, root))

    def _gather(self, values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, self.order, axis=1)

    def _cross_products(self, rows: Ints, columns: Ints) -> Floats:
        size = self.gram.shape[1]
        starts = np.arange(len(self.held))[:, None] % len(self.gram) * size + rows
        return self.gram.take(starts[:, :, None] * size + columns[..., None, :])

    def coefficients(self, noise: Floats) -> Floats:
        """The conditional mean, plus `noise` coloured by the covariance. Absent coefficients are 0."""
        coefficients = np.zeros(self.held.shape)
        own = self.conditional.colour(self._gather(noise))
        np.put_along_axis(coefficients, self.order, own * self.is_real, axis=1)
        return coefficients

    def whiten(self, coefficients: Floats, spare: Floats) -> Floats:
        """The inverse of `coefficients`, with `spare` for the noise of those that are absent."""
        noise = np.empty(self.held.shape)
        own = self.conditional.marginal(self.order.shape[1]).residuals(self._gather(coefficients))
        np.put_along_axis(noise, self.order, own, axis=1)
        return np.where(self.held, noise, spare)

    def swept(self, columns: Ints) -> Floats:
        """These rows of the cross products plus the prior precision, once swept on every held column.

        Their entries are for the same columns and then the response. The diagonal holds a pivot: for an absent
        column its conditional precision if it were taken in, and for a held one minus its conditional variance.
        """
        factor, absent = self.conditional.factor, ~self.held[:, columns]
        sides = np.zeros((len(factor), len(columns), factor.shape[1]))
        sides[..., :-1] = np.where(
            absent[:, :, None],
            self._cross_products(columns[None], self.order) * self.is_real[:, None],
            -1.0 * (self.order[:, None] == columns[:, None]),
        )
        whitened = solve_rows(factor, sides)[..., :-1]

        rows = np.empty((len(factor), len(columns), len(columns) + 1))
        rows[..., :-1] = self.gram[:, columns[:, None], columns] * (absent[:, :, None] & absent[:, None])
        diagonals(rows[..., :-1])[:] += self.precision[:, columns] * absent
        rows[..., -1] = (self.gram[:, -1, columns] + (self.precision * self.mean)[:, columns]) * absent
        rows[..., :-1] -= whitened @ whitened.mT
        rows[..., -1] -= np.vecdot(whitened, factor[:, -1:, :-1])
        return rows
