"""Many one-dimensional densities whose logs are piecewise linear, with exponential tails."""

import numpy as np
from scipy.special import exprel

from chibhs.arrays import Floats, Ints

# Each tail is cut off this far past the grid, where even the slowest has fallen by 20 nats.
_TAIL_LENGTH = 40.0
# A tail's log density falls at least this fast, even if the table is level or rising at its end.
_SLOWEST_TAIL = 0.5
# Values are raised to within this of their table's peak, so that every segment has a finite slope and some mass.
_DEEPEST_NATS = 30.0


class TabulatedDensities:
    """Densities that interpolate tables of their logs, and that are normalised and drawn from exactly.

    Each term is one variable with a grid of its own. It may have several variants of its density, such as one for each
    value of another variable that it is conditioned on.

    Args:
        grid: (terms, knots), with each row evenly spaced.
        log_values: (variants, terms, knots), each up to a constant.
    """

    def __init__(self, grid: Floats, log_values: Floats) -> None:
        self._lower, self._spacing = grid[:, 0], grid[:, 1] - grid[:, 0]
        self._terms, self._segments = len(grid), grid.shape[1] + 1
        values = np.maximum(log_values - log_values.max(axis=-1, keepdims=True), -_DEEPEST_NATS)
        slopes = np.diff(values) / self._spacing[:, None]
        tails = [np.minimum(slope, -_SLOWEST_TAIL) for slope in (-slopes[..., :1], slopes[..., -1:])]

        # Each segment runs from its origin, for a signed length; the left tail runs leftwards.
        self._origins = np.hstack([grid[:, :1], grid])
        self._lengths = np.repeat(self._spacing[:, None], self._segments, axis=1)
        self._lengths[:, 0], self._lengths[:, -1] = -_TAIL_LENGTH, _TAIL_LENGTH
        slopes = np.concatenate([-tails[0], slopes, tails[1]], axis=-1)
        heights = np.concatenate([values[..., :1], values], axis=-1)
        cumulative = np.cumsum(np.exp(heights) * np.abs(self._lengths) * exprel(slopes * self._lengths), axis=-1)
        total = cumulative[..., -1:]
        self._slopes, self._heights = slopes.ravel(), (heights - np.log(total)).ravel()
        # With its row number added, every table's distribution function is part of one sorted array.
        rows = np.arange(total.size).reshape(total.shape)
        self._cumulative = (cumulative / total + rows).ravel()

    def draw(self, rng: np.random.Generator, variants: Ints, terms: Ints) -> Floats:
        """Draw one value for each pair of a variant and a term. The two arrays of indices broadcast."""
        rows = variants * self._terms + terms
        found = np.searchsorted(self._cumulative, rows + rng.random(rows.shape), side="right")
        segments = np.minimum(found - rows * self._segments, self._segments - 1)
        return self._within(rows, terms, segments, rng.random(rows.shape))

    def quantiles(self, probabilities: Floats) -> Floats:
        """Return the quantiles of the first variant, for `probabilities` that have a column for every term."""
        terms = np.arange(self._terms)
        cumulative = np.pad(self._cumulative.reshape(-1, self._segments)[terms] - terms[:, None], [(0, 0), (1, 0)])
        segments = (probabilities[..., None] >= cumulative[:, 1:-1]).sum(axis=-1)
        below, above = cumulative[terms, segments], cumulative[terms, segments + 1]
        shares = np.clip((probabilities - below) / np.maximum(above - below, 1e-300), 1e-15, 1 - 1e-15)
        return self._within(terms, terms, segments, np.where(segments == 0, 1 - shares, shares))

    def _within(self, rows: Ints, terms: Ints, segments: Ints, shares: Floats) -> Floats:
        """Return the points that lie this share of each segment's mass from its origin."""
        lengths = self._lengths[terms, segments]
        rise = self._slopes[rows * self._segments + segments] * lengths
        rise[rise == 0] = 1e-100
        fraction = np.log1p(shares * np.expm1(rise)) / rise
        values: Floats = self._origins[terms, segments] + fraction * lengths
        return values

    def log_density(self, variants: Ints, values: Floats) -> Floats:
        """Return the log densities of `values`, which have a column for every term, under these `variants`."""
        terms = np.arange(self._terms)
        segments = np.clip((values - self._lower) / self._spacing + 1, 0, self._segments - 1).astype(np.intp)
        cells = (variants * self._terms + terms) * self._segments + segments
        density: Floats = self._heights[cells] + self._slopes[cells] * (values - self._origins[terms, segments])
        return density
