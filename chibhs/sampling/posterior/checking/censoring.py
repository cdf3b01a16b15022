"""Replicates that are censored as the data are.

The model says nothing of censoring, so it is copied from the data. It never depends on a replicate's own value, so an
imperfect copy changes how much the replicates vary, but not where their statistics centre.
"""

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.design import Bounds
from chibhs.sampling.posterior.checking.curves import product_limit


def censored_alike(rng: np.random.Generator, data: Bounds, replicates: Floats, is_positive: bool) -> Bounds:
    """Return what would have been known of the `replicates`, which are (draws, rows).

    `is_positive` says that no response is below 0, so that no interval reaches across it.
    """
    left, right = np.isinf(data)
    if (left | right).all() and left.any() and right.any():
        # Each row was looked at once, as in current status data.
        floor = ceiling = data.recorded
        lower = upper = replicates
    else:
        floor = -_limits(rng, Bounds(-data.upper, -data.lower), len(replicates))
        ceiling = _limits(rng, data, len(replicates))
        lower, upper = _between_visits(rng, data, replicates)
    if is_positive:
        lower, upper = np.maximum(lower, 0), np.where(replicates > 0, upper, 0)
    is_below, is_above = replicates <= floor, replicates > ceiling
    return Bounds(
        np.where(is_below, -np.inf, np.clip(np.where(is_above, ceiling, lower), floor, ceiling)),
        np.where(is_above, np.inf, np.clip(np.where(is_below, floor, upper), floor, ceiling)),
    )


def _limits(rng: np.random.Generator, data: Bounds, draws: int) -> Floats:
    """Draw the value above which each row is censored, as in the conditional bootstrap (Davison and Hinkley, 1997).

    A censored row keeps its own. Any other draws one from the Kaplan-Meier estimate of the limits, given that it is
    no lower than the row's value. A limit that all the rows share, as in a Tobit model, is so copied exactly.
    """
    is_censored = np.isinf(data.upper)
    last_seen = np.where(is_censored, data.lower, data.upper)
    times, beyond = product_limit(last_seen, is_censored)
    at_risk = np.append(1.0, beyond)[np.searchsorted(times, last_seen)]
    drawn = np.searchsorted(-beyond, -at_risk * rng.random((draws, len(times))))
    return np.where(is_censored, last_seen, np.append(times, np.inf)[drawn])


def _between_visits(rng: np.random.Generator, data: Bounds, replicates: Floats) -> tuple[Floats, Floats]:
    """Round each replicate to an interval, as if its row were seen at even steps of the width of its own interval.

    A row with an open end borrows the width of another. An exact row has the width 0, and stays exact.
    """
    widths = data.upper - data.lower
    is_open = np.isinf(widths)
    if not widths[~is_open].any():
        return replicates, replicates
    widths = np.where(is_open, rng.choice(widths[~is_open], replicates.shape), widths)
    visit = np.where(np.isinf(data.upper), data.lower, data.upper)
    steps = np.ceil((replicates - visit) / np.where(widths > 0, widths, np.inf))
    lower, upper = (np.where(widths > 0, visit + widths * (steps - back), replicates) for back in (1, 0))
    return lower, upper
