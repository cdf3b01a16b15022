"""Inverse Gaussian and generalised inverse Gaussian variates."""

import numpy as np
from numpy.typing import ArrayLike

from chibhs.arrays import Bools, Floats
from chibhs.errors import NumericalError
from chibhs.variates.checks import MAX_ROUNDS, finite, positive

# On a short array a round of rejection costs the same however many tries it holds, so it is filled to about this many.
_PROPOSALS_PER_ROUND = 512
# Over half of the proposals are accepted, so more tries than this for one draw would seldom be used.
_MAX_TRIES_PER_ROUND = 8


def inverse_gaussian(rng: np.random.Generator, mean: ArrayLike, shape: ArrayLike) -> Floats:
    """Draw exactly from the density proportional to x^(-3/2) exp(-shape (x - mean)^2 / (2 mean^2 x))."""
    mean = positive(mean, "mean of an inverse Gaussian")
    shape = positive(shape, "shape of an inverse Gaussian")
    return mean * unit_inverse_gaussian(rng, mean / shape)


def unit_inverse_gaussian(rng: np.random.Generator, variance: Floats) -> Floats:
    """Draw inverse Gaussian variates with mean 1 and the given variance, which is not checked.

    Michael, Schucany and Haas's (1976) two roots are r and 1 / r. Only the larger is free of cancellation, so the
    smaller is found from it.
    """
    size = np.shape(variance)
    half_gap = 0.5 * variance * rng.standard_normal(size) ** 2
    root: Floats = 1 + half_gap + np.sqrt(half_gap) * np.sqrt(half_gap + 2)
    draws: Floats = np.where(rng.random(size) * (1 + root) < 1, root, 1 / root)
    return draws


def generalized_inverse_gaussian(rng: np.random.Generator, index: ArrayLike, a: ArrayLike, b: ArrayLike) -> Floats:
    """Draw exactly from the density proportional to x^(index - 1) exp(-(a x + b / x) / 2), for a, b > 0.

    The arguments broadcast. An index of 1/2 or -1/2 gives an inverse Gaussian or its reciprocal, with no rejection.
    """
    index = finite(index, "index of a generalised inverse Gaussian")
    root_a = np.sqrt(positive(a, "parameter a of a generalised inverse Gaussian"))
    root_b = np.sqrt(positive(b, "parameter b of a generalised inverse Gaussian"))
    order, concentration = np.broadcast_arrays(np.abs(index), root_a * root_b)
    # x = sqrt(b / a) y, where 1 / y has the law of y with the index negated.
    if (order == 0.5).all():
        standard = 1 / unit_inverse_gaussian(rng, 1 / concentration)
    else:
        standard = _standard_draws(rng, order.ravel(), concentration.ravel()).reshape(order.shape)
    return root_b / root_a * np.where(index < 0, 1 / standard, standard)


def _standard_draws(rng: np.random.Generator, order: Floats, concentration: Floats) -> Floats:
    """Draw from y^(order - 1) exp(-concentration (y + 1 / y) / 2), by rejection on log y (Devroye, 2014)."""
    peak = order + np.hypot(order, concentration)
    envelope = _envelope(order, concentration * (concentration / peak))
    offsets = np.empty(order.size)
    pending = np.arange(order.size)
    for _ in range(MAX_ROUNDS):
        tries = min(_MAX_TRIES_PER_ROUND, 1 + _PROPOSALS_PER_ROUND // pending.size)
        proposals, accepted = _propose(rng, envelope[:, pending], tries)
        offsets[pending] = proposals[accepted.argmax(axis=0), np.arange(pending.size)]
        pending = pending[~accepted.any(axis=0)]
        if not pending.size:
            return peak / concentration * np.exp(offsets)
    raise NumericalError(f"No generalised inverse Gaussian draw was accepted in {MAX_ROUNDS} rounds.")


def _drop(offset: Floats, order: Floats, curvature: Floats) -> Floats:
    """How far the log density of log y lies below its maximum, at `offset` from the mode."""
    drop: Floats = 2 * curvature * np.sinh(offset / 2) ** 2 + order * (np.expm1(offset) - offset)
    return drop


def _envelope(order: Floats, curvature: Floats) -> Floats:
    """Build a flat top with exponential sides, which touch the density about one nat below its maximum.

    The rows of the result are the two arguments, the two ends of the top, and the scales of the two sides.
    """
    with np.errstate(divide="ignore", over="ignore"):  # Either bound on the left may be infinite.
        left = np.minimum(2 * np.arcsinh(np.sqrt(0.5 / curvature)), 1 / order + np.sqrt(2 / order))
    right = 2 * np.arcsinh(np.sqrt(0.5 / (curvature + order)))
    touch = np.array([-left, right])
    run = 1 / (curvature * np.sinh(touch) + order * np.expm1(touch))
    edge = touch - run * _drop(touch, order, curvature)
    return np.array([order, curvature, edge[0], edge[1], -run[0], run[1]])


def _propose(rng: np.random.Generator, envelope: Floats, tries: int) -> tuple[Floats, Bools]:
    """Propose offsets of log y from its mode, as (tries, draws), and say which of them are accepted."""
    order, curvature, low, high, left_scale, right_scale = envelope
    size = (tries, order.size)
    position = low - left_scale + rng.random(size) * (high - low + left_scale + right_scale)
    below, above = position < low, position > high
    depth, slack = rng.standard_exponential((2, *size))
    offset = np.where(below, low - left_scale * depth, np.where(above, high + right_scale * depth, position))
    with np.errstate(over="ignore", invalid="ignore"):  # A proposal that overflows is rejected.
        return offset, _drop(offset, order, curvature) <= slack + depth * (below | above)
