"""The bins of a check's figure, and the bins of rows with a like linear predictor."""

import math
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.sampling.posterior.checking.records import Bin

# The centres of the bins of standardised residuals.
_RESIDUAL_PLACES = np.arange(-4, 4.5, 0.5)


def round_width(least: float) -> float:
    """Return the first of 1, 2 and 5 times a power of ten that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= least)


def tallies(codes: Ints, count: int, weights: Floats | None = None) -> Floats:
    """Count, or sum the `weights` of, each code from 0 to `count` - 1 along the last axis."""
    sets = math.prod(codes.shape[:-1])
    apart = codes + count * np.arange(sets).reshape(*codes.shape[:-1], 1)
    totals = np.bincount(apart.ravel(), None if weights is None else weights.ravel(), sets * count)
    return totals.reshape(*codes.shape[:-1], count).astype(float)


def residual_histogram(residuals: Floats, weights: Floats | None = None) -> tuple[Bin, ...]:
    """Bin `residuals` of shape (2, draws, rows), each at the nearest place. A row of weight 0 is left out."""
    places = _RESIDUAL_PLACES
    nearest = np.clip(np.rint((residuals - places[0]) / (places[1] - places[0])), 0, len(places) - 1).astype(np.intp)
    counts = tallies(nearest, len(places), weights)
    return bins_of(places, *counts / np.maximum(counts.sum(axis=2, keepdims=True), 1))


def bins_of(places: Floats, observed: Floats, replicated: Floats) -> tuple[Bin, ...]:
    """Summarise the shares at each place, which are (draws, places) for the data and for the replicates."""
    ends = np.quantile(replicated, [0.025, 0.975], axis=0)
    return tuple(
        Bin(*row) for row in np.column_stack([places, observed.mean(axis=0), *ends, replicated.mean(axis=0)]).tolist()
    )


class ByFit(NamedTuple):
    """Bins of about equal numbers of rows, in each draw's `order` of the linear predictor."""

    order: Ints
    starts: Ints

    @classmethod
    def of(cls, eta: Floats, count: int) -> "ByFit":
        order = np.argsort(eta, axis=1, kind="stable")
        # Rows of one value keep their order, so bins that parted them would follow how the file was sorted.
        changes = np.flatnonzero((np.diff(np.take_along_axis(eta, order, 1)) > 0).any(axis=0)) + 1
        wanted = np.arange(1, count) * eta.shape[1] / count
        starts = changes[np.abs(changes[:, None] - wanted).argmin(axis=0)] if len(changes) else [0]
        return cls(order, np.union1d([0], starts))

    def totals(self, values: Floats) -> Floats:
        """Sum each row's value within the bins, as (draws, bins)."""
        ordered = np.take_along_axis(np.broadcast_to(values, self.order.shape), self.order, 1)
        return np.add.reduceat(ordered, self.starts, axis=1)
