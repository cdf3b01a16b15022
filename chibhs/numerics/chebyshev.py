"""The mean of a smooth function over thousands of draws, from a few of its values and the draws' moments.

On the draws' range, mapped to -1 <= t <= 1, the function is its Chebyshev series sum_k c_k T_k(t). Since |T_k| <= 1,
cutting the series after the degree K moves the mean by at most sum_{k > K} |c_k| (Trefethen, Approximation Theory and
Approximation Practice, 2013). What is left is a polynomial, whose mean needs only the moments of t. Each of those is a
product, which is many times cheaper than an exponential.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from chibhs.arrays import Bools, Floats

# The most that the cut, and again rounding, may move a mean, as a share of the error of as many independent draws.
TOLERANCE = 5e-4
# Past this degree the moments cost nearly as much as the function itself, and the powers of t lose too many digits.
_MOST_DEGREE = 24
# The coefficients between that degree and this number show whether the series has converged.
_POINTS = 32
# The coefficients of a function that is level are rounding error, which sums to less than this share of its size.
_DOUBLE_ROUNDING = 1e-14
# The moments are in single precision, which halves their time. Their error is then below this share of mean |t|^k.
_SINGLE_ROUNDING = 1e-6
# Draws that lie further than this from their mean could overflow in single precision, at the highest degree.
_MOST_RADIUS = 16.0

_NODES = chebyshev.chebpts1(_POINTS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _POINTS - 1)).T
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly(np.eye(k + 1)[k]), (0, _POINTS - 1 - k)) for k in range(_POINTS)])


def mean_over_draws(function: Callable[[Floats], Floats], draws: Floats, factors: Floats | None = None) -> Floats:
    """Return the mean of `factors` times `function` over each row of `draws`, which is (rows, draws).

    The function acts on each entry alone, and the `factors` are one for each draw, 0 or more. Each row has the least
    degree that meets `TOLERANCE`, whatever the other rows are. A row that has none is averaged draw by draw.
    """
    count = draws.shape[1]
    weights = np.full(count, 1 / count) if factors is None else factors / count
    # A row that overflows here fails the tests below, and is then averaged draw by draw.
    with np.errstate(all="ignore"):
        means, is_close = _by_moments(function, draws, weights, is_even=factors is None)
    if not is_close.all():
        means[~is_close] = function(draws[~is_close]) @ weights
    return means


def _by_moments(
    function: Callable[[Floats], Floats], draws: Floats, weights: Floats, is_even: bool
) -> tuple[Floats, Bools]:
    """Return each row's weighted sum of the function, and whether that is within the tolerance."""
    total, count = weights.sum(), len(weights)
    centre = np.vecdot(draws, weights) / total
    points = np.subtract(draws, centre[:, None], out=np.empty(draws.shape, np.float32))
    radius = np.maximum(points.max(axis=1), -points.min(axis=1)).astype(float) + np.finfo(np.float32).tiny
    power = points if is_even else points * np.sqrt(weights * count / total).astype(np.float32)
    variance = np.vecdot(power, power).astype(float) / count

    values = function(centre[:, None] + np.column_stack([radius[:, None] * _NODES, np.outer(variance**0.5, [-1, 1])]))
    series, (below, above) = values[:, :_POINTS] @ _TO_SERIES, values[:, _POINTS:].T
    # The function's sd over the draws is about half its change from one sd below their mean to one above.
    allowed = TOLERANCE * np.abs(above - below) / (2 * np.sqrt(count)) + _DOUBLE_ROUNDING * np.abs(above)
    is_needed = ~(np.abs(series[:, ::-1]).cumsum(axis=1)[:, ::-1] <= allowed[:, None])
    is_smooth = ~is_needed[:, _MOST_DEGREE + 1] & (radius <= _MOST_RADIUS)
    orders = max(int(is_needed[is_smooth].sum(axis=1).max(initial=0)), 3)

    raw = np.zeros((len(draws), orders))
    raw[:, 0], raw[:, 2] = count, variance * count
    _sum_powers(points, power, raw)
    moments = np.where(is_needed[:, :orders], raw / (count * np.vander(radius, orders, increasing=True)), 0.0)
    coefficients = np.where(is_needed, series, 0.0) @ _TO_POWERS[:, :orders]
    # An odd power of |t| is at most the even one below it. The first two moments are exact.
    rounding = _SINGLE_ROUNDING * np.vecdot(np.abs(coefficients[:, 2:]), moments[:, np.arange(2, orders) // 2 * 2])
    return total * np.vecdot(coefficients, moments), is_smooth & (rounding <= allowed)


def _sum_powers(points: NDArray[np.float32], power: NDArray[np.float32], sums: Floats) -> None:
    """Fill the columns k >= 3 of `sums` with each row's sum of w d^k, given the `points` d and the `power` sqrt(w) d.

    With a_j = sqrt(w) d^j they are a_j . a_j and a_j . a_(j+1), so one product of arrays serves two orders.
    """
    spares = np.empty((2, *points.shape), np.float32)
    for order in range(3, sums.shape[1]):
        lower, power = power, np.multiply(power, points, out=spares[order // 2 % 2]) if order % 2 else power
        sums[:, order] = np.vecdot(lower, power)
