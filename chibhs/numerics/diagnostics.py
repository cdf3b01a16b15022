"""Convergence diagnostics, for arrays of shape (draws, chains, ...).

Each series along the trailing axes is treated alone. The definitions follow Vehtari, Gelman, Simpson,
Carpenter and Buerkner (2021).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, softmax

from chibhs.arrays import Floats
from chibhs.errors import NumericalError

# The Pareto shape of a uniform law.
NO_TAIL = -1.0
# Series are taken about 4 MB at a time, since the FFT and the sorts need several copies of them.
_BLOCK_VALUES = 1 << 19
# Each half of a split chain needs two draws to have a variance.
_MIN_DRAWS = 4
# Weights that exceed the threshold by no more than this differ by rounding, and have no tail to fit.
_ROUNDING = 1e-12
# Pareto smoothed importance sampling takes min(N / 5, 3 sqrt(N)) of N weights as the tail, and fits none under five.
_TAIL_SHARE, _TAIL_PER_ROOT, _SHORTEST_TAIL = 0.2, 3, 5
# It steadies a short tail's shape by a prior that is worth this many weights, at this shape.
_PRIOR_WEIGHTS, _PRIOR_SHAPE = 10, 0.5
# The quadrature over the rate has this many nodes, and more for a long tail. Its integrand is smooth.
_FEWEST_RATES = 30


def effective_sample_size(x: ArrayLike) -> Floats:
    """Return the number of independent draws whose mean would be as precise as that of all N = draws * chains.

    That is N / (1 + 2 sum_t rho_t), with the shape of the trailing axes. The autocorrelations rho_t include the
    variance between chains, and are summed by Geyer's (1992) initial monotone sequence. The result is at most N max(1,
    log10 N). A constant series gives N; any other with under four draws a chain gives the number of chains.
    """
    return _for_each_series(_effective_sample_size, x)


def split_rhat(x: ArrayLike) -> Floats:
    """Return Gelman and Rubin's (1992) sqrt(pooled variance / variance within chains), with each chain cut in half.

    The result has the shape of the trailing axes. A constant series gives 1. Chains stuck at different values give
    infinity, and so do chains of under four draws, which cannot show that they have converged.
    """
    return _for_each_series(_split_rhat, x)


def rank_normalize(x: ArrayLike) -> Floats:
    """Replace each draw by Phi^-1((rank - 3/8) / (N + 1/4)), ranked among all N = draws * chains. Ties are averaged."""
    return _for_each_series(_normal_scores, x, keeps_draws=True)


def pareto_k(weights: ArrayLike) -> float:
    """Return the shape of a generalised Pareto law fitted to the largest weights, by Zhang and Stephens's (2009) rule.

    The tail's length and the pull towards 1/2 are those of Pareto smoothed importance sampling (Vehtari, Simpson,
    Gelman, Yao and Gabry, 2024). The weights have a finite variance below 1/2. A tail too short or too flat to fit
    gives NO_TAIL.
    """
    ordered = np.sort(np.ravel(weights))
    size = int(np.ceil(min(_TAIL_SHARE * len(ordered), _TAIL_PER_ROOT * np.sqrt(len(ordered)))))
    excess = ordered[-size:] - ordered[-size - 1]
    if size < _SHORTEST_TAIL or (quartile := excess[int(size / 4 + 0.5) - 1]) <= _ROUNDING:
        return NO_TAIL
    count = _FEWEST_RATES + int(np.sqrt(size))
    rates = 1 / excess[-1] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = softmax(size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((np.log1p(-rate * excess).sum() + _PRIOR_WEIGHTS * _PRIOR_SHAPE) / (size + _PRIOR_WEIGHTS))


def unseen_variance(x: Floats, length: int = 1) -> float:
    """Return what to add to the observed variance of the mean of `x`, which is (draws, chains).

    Much of that variance comes from rare excursions, and a run that has had too few is both off and sure of itself. So,
    as Agresti and Coull (1998) add two successes to a count, this is the variance of two more like the largest: 2 (S /
    N)^2, where S is the largest sum of deviations over `length` draws in a row of one chain.
    """
    sums, length = np.cumsum(np.pad(x - x.mean(), ((1, 0), (0, 0))), axis=0), min(length, len(x))
    return 2 * (float(np.abs(sums[length:] - sums[:-length]).max()) / x.size) ** 2


def _for_each_series(statistic: Callable[[Floats], Floats], x: ArrayLike, keeps_draws: bool = False) -> Floats:
    """Apply `statistic` to blocks of shape (series, chains, draws), so that work space stays bounded."""
    array = np.asarray(x)
    draws, chains = array.shape[:2]
    if not draws * chains:
        raise NumericalError("There are no draws to diagnose.")
    columns = array.reshape(draws, chains, -1)
    leading = (draws, chains) if keeps_draws else ()
    # Each series lies together in memory, as it does in a block, so that one statistic of another moves nothing.
    result = np.empty((*leading, columns.shape[2]), order="F")
    width = max(1, _BLOCK_VALUES // (draws * chains))
    for start in range(0, columns.shape[2], width):
        block = np.ascontiguousarray(columns[:, :, start : start + width].T, dtype=np.float64)
        if not np.isfinite(block).all():
            raise NumericalError("The draws to diagnose are not all finite.")
        result[..., start : start + width] = statistic(block).T
    return result.reshape(leading + array.shape[2:])


def _rescaled(block: Floats) -> Floats:
    """Move each series into [-1, 1], so that squares stay in range and a constant is exactly zero."""
    shifted = block / 2 - block[:, :1, :1] / 2
    spread = np.abs(shifted).max(axis=(1, 2), keepdims=True)
    return shifted / np.where(spread > 0, spread, 1.0)


def _effective_sample_size(block: Floats) -> Floats:
    _, chains, draws = block.shape
    total = chains * draws
    block = _rescaled(block)
    varies = block.any(axis=(1, 2))
    if draws < _MIN_DRAWS:
        return np.where(varies, float(chains), float(total))
    means = block.mean(axis=2)
    length = min(m << (-(-2 * draws // m) - 1).bit_length() for m in (1, 3, 5))  # Quick for the FFT.
    spectrum = np.fft.rfft(block - means[:, :, None], length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = np.fft.irfft(power, length)[:, : draws - draws % 2] / draws
    variance = autocovariance[:, :1]
    pooled = variance + (means.var(axis=1, ddof=1, keepdims=True) if chains > 1 else 0.0)
    correlation = 1 - (variance * draws / (draws - 1) - autocovariance) / np.where(pooled > 0, pooled, 1.0)
    correlation[:, 0] = 1
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    time = 2 * np.maximum(pairs, 0).sum(axis=1) - 1
    return np.where(varies, total / np.maximum(time, 1 / max(1.0, np.log10(total))), float(total))


def _split_rhat(block: Floats) -> Floats:
    block = _rescaled(block)
    undefined = np.where(block.any(axis=(1, 2)), np.inf, 1.0)
    if block.shape[2] < _MIN_DRAWS:
        return undefined
    half = block.shape[2] // 2
    halves = np.concatenate([block[:, :, :half], block[:, :, -half:]], axis=1)
    within = (halves - halves[:, :, :1]).var(axis=2, ddof=1).mean(axis=1)
    between = halves.mean(axis=2).var(axis=1, ddof=1)
    moves = within > 0
    return np.where(moves, np.sqrt((half - 1) / half + between / np.where(moves, within, 1.0)), undefined)


def _normal_scores(block: Floats) -> Floats:
    values = block.reshape(len(block), -1)
    total = values.shape[1]
    # Places in the flattened block, which are quicker to scatter to than pairs of indices.
    order = values.argsort(axis=1) + total * np.arange(len(values))[:, None]
    ordered = np.sort(values, axis=1)
    starts_tie = np.ones(values.shape, dtype=bool)
    starts_tie[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    # Mean ranks are multiples of one half, so one table of scores serves every series.
    table = ndtri((np.arange(2, 2 * total + 1) / 2 - 0.375) / (total + 0.25))
    scores = np.empty(values.size)
    if starts_tie.all():
        scores[order] = table[::2]
    else:
        starts = np.flatnonzero(starts_tie)
        lengths = np.diff(starts, append=values.size)
        scores[order.ravel()] = np.repeat(table[2 * (starts % total) + lengths - 1], lengths)
    return scores.reshape(block.shape)
