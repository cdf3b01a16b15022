"""Survival curves of censored responses that assume no likelihood, for the data and all the replicates at once.

SciPy's `ecdf` takes one sample at a time, and only right censoring.
"""

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.data.design import Bounds
from chibhs.sampling.posterior.checking.bins import bins_of, round_width, tallies
from chibhs.sampling.posterior.checking.records import Bin

# A curve is read at no more than about this many round values, which hold no row's own.
_MOST_PLACES = 60
# The curve stops at this quantile of the recorded values, and where it starts from the data, at the opposite one. Few
# rows are at risk beyond.
_LAST_QUANTILE = 0.99
# Positive values whose last place is this many times their median would crowd the start of an even axis.
_SKEWED = 20.0
# Turnbull's iteration is slow, so it takes this many replicates, which leave five beyond each end of the band,
_TURNBULL_REPLICATES = 200
# and leaves each once no share moves by this much in a step, when all the steps to come add less than a figure shows,
_SETTLED = 5e-6
# or after this many steps.
_MOST_STEPS = 3000
# A share that stands for none.
_NO_MASS = 1e-30


def survival_curves(data: Bounds, replicates: Bounds, is_positive: bool) -> tuple[Bin, ...]:
    """Estimate P(y > place): by Kaplan and Meier's method if all censoring is on one side, or else by Turnbull's."""
    places = _places(data.recorded, is_positive)
    lower, upper = (np.vstack(ends) for ends in zip(data, replicates, strict=True))
    is_exact = lower == upper
    if (data.is_exact | np.isinf(data.upper)).all():
        curves = _kaplan_meier(lower, is_exact, places)
    elif (data.is_exact | np.isinf(data.lower)).all():
        curves = 1 - _kaplan_meier(-upper, is_exact, np.nextafter(-places, -np.inf))
    else:
        curves = _turnbull(Bounds(lower[: _TURNBULL_REPLICATES + 1], upper[: _TURNBULL_REPLICATES + 1]), places)
    return bins_of(places, curves[:1], curves[1:])


def product_limit(times: Floats, is_event: Bools) -> tuple[Floats, Floats]:
    """Sort the times along their last axis, and give Kaplan and Meier's (1958) chance of outlasting each."""
    order = np.lexsort((~is_event, times))
    hazards = np.take_along_axis(is_event, order, -1) / np.arange(times.shape[-1], 0, -1)
    return np.take_along_axis(times, order, -1), np.cumprod(1 - hazards, axis=-1, dtype=np.float64)


def _kaplan_meier(times: Floats, is_event: Bools, places: Floats) -> Floats:
    curves = zip(*product_limit(times, is_event), strict=True)
    return np.array([np.append(1.0, beyond)[np.searchsorted(own, places, "right")] for own, beyond in curves])


def _turnbull(bounds: Bounds, places: Floats) -> Floats:
    """Return Turnbull's (1976) self-consistent estimate for each set of rows, with their ends at the nearest places.

    Cell j runs from place j - 1 to place j, and the first and last cells are open.
    """
    cells = len(places) + 1
    first, last = _cells_within(bounds, places)
    spans, codes = np.unique(first * cells + last, return_inverse=True)
    shares = tallies(codes.reshape(first.shape), len(spans)) / first.shape[1]
    covers = 1.0 * ((spans[:, None] // cells <= np.arange(cells)) & (np.arange(cells) <= spans[:, None] % cells))
    mass, moving = np.full((len(shares), cells), 1 / cells), np.arange(len(shares))
    for _ in range(_MOST_STEPS):
        before = mass[moving]
        mass[moving] = after = before * ((shares[moving] / np.maximum(before @ covers.T, _NO_MASS)) @ covers)
        if not len(moving := moving[np.abs(after - before).max(axis=1) >= _SETTLED]):
            break
        # Empty cells decay for ever, and arithmetic on numbers near underflow is very slow.
        np.maximum(mass, _NO_MASS, out=mass)
    above: Floats = np.clip(1 - np.cumsum(mass, axis=1)[:, :-1], 0, 1)
    return above


def _cells_within(bounds: Bounds, places: Floats) -> tuple[Ints, Ints]:
    """Return each row's first and last cell. A row too narrow to span one takes the cell of its recorded value."""
    padded = np.concatenate([[2 * places[0] - places[1]], places, [2 * places[-1] - places[-2]]])
    lower, upper = (np.searchsorted((padded[:-1] + padded[1:]) / 2, end) for end in bounds)
    own, is_narrow = np.searchsorted(places, bounds.recorded), lower >= upper
    return np.where(is_narrow, own, lower), np.where(is_narrow, own, upper - 1)


def _places(recorded: Floats, is_positive: bool) -> Floats:
    """Return round values across the data, which are evenly spaced, or are so in their logs."""
    low, middle, high = np.quantile(recorded, [1 - _LAST_QUANTILE, 0.5, _LAST_QUANTILE]).tolist()
    if is_positive and low > 0 and high > _SKEWED * middle:
        return 10 ** _round_values(np.log10(low), np.log10(high))
    return _round_values(0.0 if is_positive else low, high)


def _round_values(low: float, high: float) -> Floats:
    width = round_width(max(high - low, 1e-9 * abs(high)) / _MOST_PLACES or 1.0)
    first = np.ceil(low / width)
    steps = np.arange(first, max(np.floor(high / width), first + 1) + 1)
    # A division gives the very number that a user would type, such as 0.3, where a product may not.
    return steps * width if width >= 1 else steps / np.rint(1 / width)
