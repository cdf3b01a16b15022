"""Independent draws from the posterior under a g-prior, for one model or for many subsets of it."""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.dependence import spanning
from chibhs.model.priors.base import RSquaredForm
from chibhs.sampling.algebra.least_squares import LeastSquares


class GDraws(NamedTuple):
    """Draws under a g-prior. The coefficients are `mean` + `deviation`, where `mean` is their mean given g.

    Both are (draws, p + 1), with the standardised slopes and then the intercept. `noise_variance` and `g` are (draws,).
    """

    mean: Floats
    deviation: Floats
    noise_variance: Floats
    g: Floats


def _solutions(root: Floats, ranks: Ints) -> tuple[Floats, Floats, Floats]:
    """Return a square root of (X'X)^-1, the least-squares slopes and 1 - R^2, for a batch of models.

    `root` stacks their triangular factors of [X y]. If any is short of full rank, the pseudo-inverse is used.
    """
    width = root.shape[2] - 1
    if (ranks == width).all():
        inverse = np.linalg.inv(root[:, :-1, :-1]).astype(np.float64, copy=False)
        return inverse, (inverse @ root[:, :-1, -1:])[..., 0], root[:, -1, -1] ** 2
    left, singular, right = np.linalg.svd(root[..., :-1], full_matrices=False)
    kept = np.arange(singular.shape[1]) < ranks[:, None]
    along = (root[..., -1:].mT @ left).mT * kept[..., None]
    inverse = right.mT / np.where(kept, singular, np.inf)[:, None]
    return inverse @ right, (inverse @ along)[..., 0], np.sum((root[..., -1:] - left @ along) ** 2, axis=(1, 2))


def draw_g_subsets(rng: np.random.Generator, prior: RSquaredForm, squares: LeastSquares, columns: Bools) -> GDraws:
    """Make one draw for each row of `columns`, which is (draws, p) and marks the columns of that draw's model.

    g comes from its marginal posterior. Then, with s = g / (1 + g) and the least-squares slopes b (Zellner, 1986),

        sigma^2 ~ IG((n - 1) / 2, TSS (1 - s R^2) / 2),    beta ~ N(s b, s sigma^2 (X'X)^-1),

    and the intercept of the centred columns is N(mean y, sigma^2 / n). Where the columns are dependent, a draw is the
    shortest solution for columns of unit length. Equal rows should be neighbours, so that they share one factorisation.
    """
    count, n = len(columns), squares.n
    starts = np.flatnonzero(np.append(True, (columns[1:] != columns[:-1]).any(axis=1)))
    bounds = np.append(starts, count)
    unexplained, fitted, rank = np.ones(count), np.zeros(columns.shape), columns.sum(axis=1)
    noise = rng.standard_normal(columns.shape) * columns
    for models, chosen, root in squares.factors(columns[starts]):
        ranks = spanning(root[..., :-1]).sum(axis=1)
        inverse, slopes, residual = _solutions(root, ranks)
        for index, model in enumerate(models):
            rows, held = slice(bounds[model], bounds[model + 1]), chosen[index]
            unexplained[rows], fitted[rows, held] = residual[index], slopes[index]
            rank[rows] = ranks[index]
            noise[rows, held] = noise[rows, held] @ inverse[index].T

    g = np.ones(count)
    g[rank > 0] = prior.draw_g(rng, unexplained[rank > 0], rank[rank > 0], n)
    share = (g / (1 + g))[:, None]
    variance = squares.spread**2 * (1 + g * unexplained) / (1 + g) / rng.chisquare(n - 1, count)
    mean = share * fitted * squares.spread / squares.lengths
    deviation = np.sqrt(share * variance[:, None]) * noise / squares.lengths
    level = np.sqrt(variance / n) * rng.standard_normal(count)
    return GDraws(
        np.column_stack([mean, squares.response_mean - mean @ squares.column_means]),
        np.column_stack([deviation, level - deviation @ squares.column_means]),
        variance,
        g,
    )
