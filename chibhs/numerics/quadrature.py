"""Integrals of smooth positive functions of one or two variables, many at once, on the log scale.

The trapezoid rule converges geometrically for a smooth function that vanishes at the ends of its range (Trefethen
and Weideman, 2014), so its error is about the square of its difference from the rule with twice the step.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from chibhs.arrays import Floats, Ints
from chibhs.errors import NumericalError

# From points, and the places of the integrals that they belong to, to the logs of the integrand there.
LogIntegrand = Callable[[Floats, Ints], Floats]
# A part of the range where the integrand is this far below its peak holds under 1e-10 of the integral.
NEGLIGIBLE_NATS = 25.0
# An integrand that is nearer than this to its peak at an end of its range has not vanished there.
_OPEN_END_NATS = 20.0
# Two rules can agree by chance, so the two before them must have been this close as well.
_ROUGH_AGREEMENT = 0.015


def log_sum_exp(values: Floats, axis: int | None = -1) -> Floats:
    """Return log(sum(exp(values))), without the overhead that SciPy's has on small arrays."""
    top = np.max(values, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        total: Floats = np.log(np.sum(np.exp(values - top), axis=axis)) + np.squeeze(top, axis=axis)
    return total


def trapezoid(
    log_integrand: LogIntegrand,
    lower: Floats,
    upper: Floats,
    intervals: Ints,
    agreement: float = 5e-6,
    halvings: int = 20,
    is_resolved: bool = False,
) -> Floats:
    """Return the log of each integral, with the step halved until it converges, or NaN for one that does not.

    After each pass the range is narrowed to where some integrand still matters, so a sharp peak costs little. An
    integrand that has not vanished at the edges of its box also gives NaN.

    Args:
        log_integrand: takes points of (integrals, nodes, dimensions), and gives (integrals, nodes).
        lower, upper: the corners of each integral's box, as (integrals, dimensions).
        intervals: the first rule's number of steps along each dimension.
        agreement: the difference between two rules, in logs, at which the finer one is taken.
        halvings: the most times that the step is halved.
        is_resolved: whether the first step is known to be shorter than the peaks, so that no agreement is by chance.
    """
    active, results = np.arange(len(lower)), np.full(len(lower), np.nan)
    log_sums = np.full(len(lower), -np.inf)
    was_close, first, last = np.full(len(lower), is_resolved), np.zeros_like(intervals), intervals
    for halving in range(halvings + 1):
        axes = [np.arange(start, stop + 1) for start, stop in zip(first, last, strict=True)]
        nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        nodes, steps = nodes[(nodes % 2).any(axis=1)] if halving else nodes, (upper - lower)[active] / intervals
        values = log_integrand(lower[active, None] + steps[:, None] * nodes, active)
        earlier, log_sums = log_sums, np.logaddexp(log_sums, log_sum_exp(values))
        peaks = values.max(axis=1)
        if halving:
            gaps = np.abs(log_sums - earlier - len(axes) * np.log(2))
            is_done, was_close = was_close & (gaps < agreement), gaps < _ROUGH_AGREEMENT
            results[active[is_done]] = (log_sums + np.log(steps).sum(axis=1))[is_done]
        else:
            ends = values[:, ((nodes == 0) | (nodes == intervals)).any(axis=1)]
            is_done = ~(ends.max(axis=1) < peaks - _OPEN_END_NATS)
        # An earlier node may be higher than all the new ones beside it, so each pass is judged by its own highest.
        matters = nodes[(values > peaks[:, None] - NEGLIGIBLE_NATS)[~is_done].any(axis=0)]
        active, log_sums, was_close = active[~is_done], log_sums[~is_done], was_close[~is_done]
        if not len(matters):
            break
        margin = 2 if halving else 1
        first, last = np.maximum(matters.min(axis=0) - margin, first), np.minimum(matters.max(axis=0) + margin, last)
        first, last, intervals = 2 * first, 2 * last, 2 * intervals
    return results


def log_integral(log_integrand: LogIntegrand, lower: ArrayLike, upper: ArrayLike, nodes: int = 129) -> Floats:
    """Return the logs of one-dimensional integrals by `trapezoid`, and raise an error if one does not converge.

    `lower` and `upper` have an entry for each integral, and `log_integrand` takes points of (integrals, nodes). The
    first rule has this many `nodes`, which must be enough to meet every peak.
    """
    low, high = (np.asarray(end, dtype=float).reshape(-1, 1) for end in (lower, upper))
    totals = trapezoid(lambda points, which: log_integrand(points[..., 0], which), low, high, np.array([nodes - 1]))
    if np.isnan(totals).any():
        raise NumericalError("An integral did not converge. Check the data and priors for extreme values.")
    return totals
