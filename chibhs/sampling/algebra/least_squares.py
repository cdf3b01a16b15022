"""Least-squares fits of many subsets of one design, none of whose work depends on the number of rows.

If [X y] = QR, then any subset of the columns of R has the same cross products as that subset of [X y]. A subset's 1 -
R^2 is the square of the last diagonal entry of its own triangular factor. That is taken from the Cholesky factor of the
normal equations, which is quick, or from a QR decomposition where they would lose too many digits.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from chibhs.arrays import Bools, Floats, Ints, centred, mean_of, upper_factor
from chibhs.model.dependence import DEPENDENCE_TOLERANCE, spanning, unit_columns
from chibhs.model.model import Model

# Subsets are factorised in batches of about this many values, to bound the memory.
_CHUNK_VALUES = 2_000_000
# One subset's normal equations are trusted while a bound on the rounding error of its log Bayes factor is below this.
_LARGEST_ERROR_OF_ONE = 1e-7
# The bound for all subsets at once is the more pessimistic, so it may be larger.
_LARGEST_ERROR_OF_ALL = 1e-6


class LeastSquares:
    """A model's design and response, reduced to one triangular factor.

    `root` is the factor of the centred columns and then the response less its offset, each weighted and scaled to
    length 1. `lengths` has the columns' lengths before that scaling, and `spread` has the response's.
    """

    def __init__(self, model: Model) -> None:
        design, weights = model.design, model.design.weights
        self.n, self.p = design.n, design.p
        response = model.linear_response - design.offset
        self.response_mean, self.column_means = float(mean_of(response, weights)), mean_of(design.matrix, weights)
        columns, self.lengths = unit_columns(design)
        response = design.weighted(centred(response, weights))
        self.spread = float(np.linalg.norm(response))
        self.root = upper_factor(np.column_stack([columns, response / self.spread]))

    @cached_property
    def is_well_conditioned(self) -> bool:
        """Whether the normal equations can be trusted for every subset."""
        if self.p >= self.n - 1:
            return False
        columns = np.linalg.svd(self.root[:-1, :-1], compute_uv=False)
        return bool((columns[-1] * self.root[-1, -1]) ** 2 * _LARGEST_ERROR_OF_ALL > self.n * np.finfo(float).eps)

    @cached_property
    def _padded_gram(self) -> Floats:
        """The cross products, followed by those of p unit columns that are orthogonal to everything.

        Those pad subsets of different sizes to one size, without changing their fits.
        """
        gram = np.eye(2 * self.p + 1)
        gram[: self.p + 1, : self.p + 1] = self.root.T @ self.root
        return gram

    def factors(self, columns: Bools) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield the factors of the subsets that `columns` marks, as (subsets, p), in batches of one width.

        A batch has its subsets' places in `columns`, their column indices as (batch, width), and the triangular factor
        of each one's columns and the response. Empty subsets are skipped.
        """
        widths = columns.sum(axis=1)
        for width in np.unique(widths[widths > 0]):
            alike = np.flatnonzero(widths == width)
            step = max(1, _CHUNK_VALUES // (len(self.root) * (width + 1)))
            for places in (alike[start : start + step] for start in range(0, len(alike), step)):
                chosen = np.nonzero(columns[places])[1].reshape(len(places), width)
                bordered = np.column_stack([chosen, np.full(len(places), self.p)])
                yield places, chosen, upper_factor(self.root.T[bordered].mT)

    def fits(self, columns: Bools) -> tuple[Floats, Ints]:
        """Return 1 - R^2 and the rank of each subset that `columns` marks, as (subsets, p)."""
        unexplained, ranks = self._if_independent(columns), columns.sum(axis=1)
        if len(dependent := np.flatnonzero(np.isnan(unexplained))):
            kept = np.zeros((len(dependent), self.p), dtype=bool)
            for places, chosen, root in self.factors(columns[dependent]):
                kept[places[:, None], chosen] = spanning(root[..., :-1])
            unexplained[dependent], ranks[dependent] = self._if_independent(kept), kept.sum(axis=1)
        return unexplained, ranks

    def _if_independent(self, columns: Bools) -> Floats:
        """Return each subset's 1 - R^2, or NaN where its columns are dependent."""
        step = max(1, _CHUNK_VALUES // (int(columns.sum(axis=1).max(initial=0)) + 1) ** 2)
        parts = [self._by_cholesky(columns[start : start + step]) for start in range(0, len(columns), step)]
        unexplained = np.concatenate(parts)
        doubtful = np.flatnonzero(np.isnan(unexplained))
        unexplained[doubtful] = 1.0
        for places, _, root in self.factors(columns[doubtful]) if len(doubtful) else ():
            pivots = np.abs(np.diagonal(root, axis1=1, axis2=2))
            independent = (pivots[:, :-1].min(axis=1) >= DEPENDENCE_TOLERANCE) & (root.shape[1] == root.shape[2])
            unexplained[doubtful[places]] = np.where(independent, pivots[:, -1] ** 2, np.nan)
        return unexplained

    def _by_cholesky(self, columns: Bools) -> Floats:
        """Return each subset's 1 - R^2 from the normal equations, or NaN where they may lose too many digits."""
        ranks = columns.sum(axis=1)
        width = int(ranks.max())
        chosen = np.tile(np.append(np.arange(width) + self.p + 1, self.p), (len(columns), 1))
        chosen[:, :-1][np.arange(width) < ranks[:, None]] = np.flatnonzero(columns) % max(self.p, 1)
        gram = self._padded_gram.take(chosen[:, :, None] * len(self._padded_gram) + chosen[:, None, :])
        try:
            pivots = np.diagonal(np.linalg.cholesky(gram), axis1=1, axis2=2) ** 2
        except np.linalg.LinAlgError:
            return np.full(len(columns), np.nan)
        headroom = pivots[:, :-1].min(axis=1, initial=1.0) * pivots[:, -1]
        return np.where(headroom * _LARGEST_ERROR_OF_ONE > self.n * np.finfo(float).eps, pivots[:, -1], np.nan)
