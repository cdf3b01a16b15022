"""Ways to weight the rows, each of which makes the likelihood a sum of squares near one possible mode.

A heavy-tailed likelihood has a mode for each set of rows that a fit can disown. Under any likelihood but the
Gaussian, an extreme row can stop mattering once a slope is large, and so hide how little the other rows pin it.
"""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.sampling.algebra.gaussian import condition
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.approximation import expand_at
from chibhs.sampling.problem import Problem, State

_ITERATIONS = 12
_ELEMENTAL_ROWS, _FEWEST_ELEMENTAL, _MOST_ELEMENTAL = 12_000, 4, 40
_TRIMMED_SHARES = (0.1, 0.25, 0.45)
_MOST_SINGLE_ROWS, _MOST_FITS = 4, 4
# Two fits are separate modes if the likelihood between them falls this far below the lower one.
_DIP = 2.0
_BETWEEN = np.array([0.001, 0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9])
# A prior can outweigh some difference in likelihood, so a fit is kept until it is this far behind.
_NEGLIGIBLE_NATS = 30.0
# A row is extreme if it lies this many times as far from a column's median as three rows in four do.
_EXTREME = 6.0
_LEFT_OUT = 1e-30


class Weighting(NamedTuple):
    """`fit` holds the coefficients of a mode that the chains are not in, if this is the weighting of one."""

    quadratic: Quadratic
    dispersion: float
    fit: Floats | None = None


class Weightings(NamedTuple):
    """The first is that of the chains. `errors` has a row of residuals over sigma for each robust fit."""

    each: list[Weighting]
    errors: Floats


def weightings(rng: np.random.Generator, problem: Problem, state: State) -> Weightings:
    dispersion, no_errors = float(np.median(state.dispersion)), np.zeros((0, problem.n))
    if problem.is_gaussian:
        return Weightings([Weighting(problem.unweighted_squares, dispersion)], no_errors)
    eta = np.median(problem.eta(state.linear), axis=0)
    if np.isfinite(problem.likelihood.tail_index) and problem.p + 1 < problem.n / 2:
        return _robust_fits(rng, problem, problem.observed.y - eta, dispersion)

    def weighting(kept: Bools) -> Weighting:
        shares = np.where(kept, 1.0, _LEFT_OUT)
        if problem.model.noise is None:
            return Weighting(expand_at(problem, eta, dispersion, shares), dispersion)
        weights = _mean_weights(problem, (problem.observed.y - eta)[None], np.array([dispersion]))[0]
        return Weighting(_weighted_squares(problem, shares * weights), dispersion)

    each, is_extreme = [weighting(np.ones(problem.n, dtype=bool))], outlyingness(problem) > _EXTREME
    if is_extreme.any() and is_extreme.mean() < 0.5:
        each.append(weighting(~is_extreme))
    return Weightings(each, no_errors)


def outlyingness(problem: Problem) -> Floats:
    """How far out each row lies: in any one column, or in a direction that few other rows span."""
    matrix = problem.model.design.matrix
    distances = np.abs(matrix - np.median(matrix, axis=0))
    usual = np.quantile(distances, 0.75, axis=0)
    # A column that is mostly one value, such as a rare level's, has no extreme rows.
    varies = usual > 1e-9 * distances.max(axis=0, initial=0.0)
    furthest: Floats = (distances[:, varies] / usual[varies]).max(axis=1, initial=0.0)
    if problem.p + 1 < problem.n / 4:
        leverage = (np.linalg.qr(problem.columns.matrix)[0] ** 2).sum(axis=1)
        odds = leverage / np.maximum(1 - leverage, 1e-12)
        furthest = np.maximum(furthest, np.sqrt(odds / np.quantile(odds, 0.75)))
    return furthest


def _mean_weights(problem: Problem, residuals: Floats, variance: Floats) -> Floats:
    """Of the mixing precisions, but bounded, since the Laplace likelihood's is infinite at a residual of 0."""
    information = problem.likelihood.latent_information(
        problem.observed, problem.observed.y - residuals, variance[:, None]
    )
    return np.minimum(information * variance[:, None], 3.0)


def _weighted_squares(problem: Problem, weights: Floats) -> Quadratic:
    return problem.fixed_quadratic(problem.observed.y - problem.eta_at_origin, weights)


def _robust_fits(rng: np.random.Generator, problem: Problem, residuals: Floats, variance: float) -> Weightings:
    """Reweighted least squares from many starts, the first of which is where the chains are."""
    response, count = problem.observed.y - problem.eta_at_origin, problem.n - problem.p - 1
    weights = np.vstack([_mean_weights(problem, residuals[None], np.array([variance])), _starts(rng, problem)])
    # Far too weak to move a fit, but enough to define one where the chosen rows leave a column constant.
    ridge = np.tile(1e-14 * problem.columns.gram.diagonal(), (len(weights), 1))
    least_variance = 1e-20 * (problem.response_variance or 1.0)
    for iteration in range(_ITERATIONS):
        law = condition(Quadratic(problem.columns, response[None], weights), ridge)
        fits = law.draw(None, np.ones(len(weights)), np.zeros(0))
        residuals = response - fits @ problem.columns.transposed
        variances = np.vecdot(weights, residuals**2) / count if iteration else np.median(residuals**2, axis=1)
        variances = np.maximum(variances, least_variance)
        weights = _mean_weights(problem, residuals, variances)

    heights = _log_likelihood(problem, residuals, variances)
    peaks = _peaks(problem, residuals, variances, heights)
    summits = sorted(set(peaks.tolist()), key=lambda summit: (summit != peaks[0], -heights[summit]))[:_MOST_FITS]
    each = [
        Weighting(_weighted_squares(problem, weights[k]), float(variances[k]), None if k == peaks[0] else fits[k])
        for k in summits
        if k == peaks[0] or heights[k] > heights.max() - _NEGLIGIBLE_NATS
    ]
    return Weightings(each, residuals[summits] / np.sqrt(variances[summits, None]))


def _starts(rng: np.random.Generator, problem: Problem) -> Floats:
    """Weights that keep every row; that leave out the furthest; and that keep only a few random ones."""
    n, y = problem.n, problem.observed.y
    by_predictors, by_response = (
        np.argsort(np.argsort(-far)) for far in (outlyingness(problem), abs(y - np.median(y)))
    )
    kept = [np.ones(n, dtype=bool)]
    kept += [by_predictors != rank for rank in range(_MOST_SINGLE_ROWS)]
    kept += [ranks >= share * n for share in _TRIMMED_SHARES for ranks in (by_predictors, by_response)]
    # With many columns, a random set of rows is seldom free of bad ones.
    count = int(np.clip(_ELEMENTAL_ROWS / n / (1 + problem.p / 10), _FEWEST_ELEMENTAL, _MOST_ELEMENTAL))
    kept += list(rng.permuted(np.tile(np.arange(n) < problem.p + 2, (count, 1)), axis=1))
    return np.where(kept, 1.0, _LEFT_OUT)


def _log_likelihood(problem: Problem, residuals: Floats, variances: Floats) -> Floats:
    eta = problem.observed.y - residuals
    total: Floats = problem.likelihood.log_density(problem.observed, eta, variances[..., None]).sum(axis=-1)
    # Integrating the coefficients out gains a power of sigma for each.
    return total + (problem.p + 1) / 2 * np.log(variances)


def _peaks(problem: Problem, residuals: Floats, variances: Floats, heights: Floats) -> np.ndarray:
    """For each fit, the highest one that a straight line reaches from it with no dip."""
    peaks = np.full(len(heights), -1)
    while len(left := np.flatnonzero(peaks < 0)):
        top = left[heights[left].argmax()]
        is_near = np.abs(residuals[left] - residuals[top]).max(axis=1) < np.sqrt(variances[top])
        peaks[left[is_near]] = top
        far = left[~is_near]
        lowest = heights[far]
        for share in _BETWEEN if len(far) else ():
            between = (1 - share) * residuals[far] + share * residuals[top]
            spread = variances[far] ** (1 - share) * variances[top] ** share
            lowest = np.minimum(lowest, _log_likelihood(problem, between, spread))
        peaks[far[lowest > heights[far] - _DIP]] = top
    return peaks
