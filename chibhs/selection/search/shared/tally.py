"""Running sums of each subset's importance weights, from which its evidence and the errors are read."""

import numpy as np

from chibhs.arrays import Bools, Floats, Ints

BATCHES = 64
# A mean weight is believed if it rests on this many effective draws, and no one draw has more than this share of it.
_LEAST_ESS, _LARGEST_SHARE = 50.0, 0.08


class WeightSums:
    """Weights are kept over their largest. Draw i goes to batch i modulo `BATCHES`, whichever subsets it serves.

    So the batches are independent, and within one the subsets have the correlation that their draws give them.
    """

    def __init__(self, subsets: int) -> None:
        # One array, so that Ctrl-C cannot leave a subset half updated.
        self._table = np.zeros((subsets, 3 + BATCHES))
        self.counts, self._peaks, self._squares = self._table[:, :3].T
        self._sums = self._table[:, 3:]
        self._peaks[:] = -np.finfo(float).max

    def add(self, rows: Ints, log_weights: Floats) -> None:
        """`log_weights` is (rows, draws), for a whole number of draws in each batch. One NaN spoils its row."""
        peaks = np.maximum(self._peaks[rows], log_weights.max(axis=1))
        earlier, weights = np.exp(self._peaks[rows] - peaks), np.exp(log_weights - peaks[:, None])
        squares = earlier**2 * self._squares[rows] + np.vecdot(weights, weights)
        sums = earlier[:, None] * self._sums[rows] + weights.reshape(len(rows), -1, BATCHES).sum(axis=1)
        self._table[rows] = np.column_stack([self.counts[rows] + weights.shape[1], peaks, squares, sums])

    @property
    def _totals(self) -> Floats:
        totals = self._sums.sum(axis=1)
        return np.where(totals > 0, totals, np.nan)

    @property
    def log_means(self) -> Floats:
        """Minus infinity for a subset that has had no draws, or has been spoilt."""
        means = self._peaks + np.log(self._totals / np.maximum(self.counts, 1))
        return np.where(np.isfinite(means), means, -np.inf)

    @property
    def deviations(self) -> Floats:
        """As (subsets, batches). The product of two rows is the covariance of their log means."""
        excess = self._sums / self._totals[:, None] - 1 / BATCHES
        deviations: Floats = np.where(np.isnan(excess), 0.0, excess) * np.sqrt(BATCHES / (BATCHES - 1))
        return deviations

    @property
    def is_trusted(self) -> Bools:
        totals = self._totals
        is_trusted: Bools = (totals**2 >= _LEAST_ESS * self._squares) & (totals * _LARGEST_SHARE >= 1)
        return is_trusted
