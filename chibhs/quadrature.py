"""One-dimensional integrals of smooth positive functions, many at once, on the log scale."""

from collections.abc import Callable

import numpy as np

from chibhs.arrays import Floats

_NEGLIGIBLE_NATS = 36.0


def log_sum_exp(values: Floats, axis: int | None = -1) -> Floats:
    """log(sum(exp(values))), without the overhead that SciPy's has on small arrays."""
    top = np.max(values, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        total: Floats = np.log(np.sum(np.exp(values - top), axis=axis)) + np.squeeze(top, axis=axis)
    return total


def log_integral(log_integrand: Callable[[Floats], Floats], lower: Floats, upper: Floats, nodes: int = 257) -> Floats:
    """Log of each integral from `lower` to `upper`, at which the integrand must be negligible.

    `log_integrand` maps points of shape (..., nodes) to values of that shape. The trapezoid rule converges
    geometrically for such integrands, so the range is only narrowed until the nodes resolve the peak.
    """
    fractions = np.linspace(0.0, 1.0, nodes)
    for _ in range(8):
        step = (upper - lower) / (nodes - 1)
        values = log_integrand(lower[..., None] + (upper - lower)[..., None] * fractions)
        matters = values >= values.max(axis=-1, keepdims=True) - _NEGLIGIBLE_NATS
        first = np.maximum(matters.argmax(axis=-1) - 1, 0)
        last = np.minimum(nodes - matters[..., ::-1].argmax(axis=-1), nodes - 1)
        if np.all(last - first >= nodes // 2):
            break
        lower, upper = lower + first * step, lower + last * step
    result: Floats = log_sum_exp(values) + np.log(step)
    return result
