"""A Gaussian approximation to a likelihood: exp(-Q(b) / (2 sigma^2)), fitted where the posterior lies.

It only ever proposes. What it leaves out, the remainder, enters every acceptance ratio and every weight, so a
poor approximation costs time and never changes an answer.
"""

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Problem, State

_DIFFERENCE = 1e-3
_REACH_IN_MEDIANS = 4.0
_CHUNK_VALUES = 50_000
# The Laplace likelihood's mean weight is infinite at a residual of 0.
_HEAVIEST_ROW = 3.0
# A curvature of this many times the row's count belongs to a fit that is hopelessly far from it.
_STEEPEST_ROW = 1e4


def information(problem: Problem, eta: Floats, dispersion: Floats) -> Floats:
    """Minus the second derivative of each row's log likelihood in eta."""
    below, above = (
        problem.likelihood.score(problem.observed, eta + shift, dispersion) for shift in (-_DIFFERENCE, _DIFFERENCE)
    )
    return (below - above) / (2 * _DIFFERENCE)


def row_information(problem: Problem, state: State) -> Floats:
    """Each row's information on eta / sigma, over the chains. Any continuous likelihood's is taken as 1."""
    if problem.model.noise is not None:
        return np.ones(problem.n)
    mean: Floats = information(problem, problem.eta(state.linear), state.dispersion[:, None]).mean(axis=0)
    return np.maximum(mean, 0)


def expansion(problem: Problem, eta: Floats, dispersion: Floats, shares: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """The response and weights of reweighted least squares at each row of `eta`, with each row counted `shares` times.

    A scale mixture of normals has the mean weights of its EM step, and any other likelihood those of Newton's.
    """
    at = (eta, dispersion[:, None])
    if problem.model.noise is not None:
        weights = np.minimum(problem.likelihood.latent_information(problem.observed, *at) * at[1], _HEAVIEST_ROW)
        return (problem.observed.y - problem.eta_at_origin)[None], shares * weights
    # Far from the data a row's curvature may be exp(300), which no factorisation survives.
    if (
        is_far := (weights := information(problem, *at))
        > _STEEPEST_ROW * (1 + problem.observed.trials + problem.observed.y)
    ).any():
        at = (np.where(is_far, problem.likelihood.initial_eta(problem.observed), eta), at[1])
        weights = information(problem, *at)
    response, weights = _working(problem, at[0], problem.likelihood.score(problem.observed, *at), weights, 1.0)
    return response, shares * weights


def expand_at(problem: Problem, eta: Floats, dispersion: float, shares: Floats | float = 1.0) -> Quadratic:
    """That sum of squares at one eta, for all chains."""
    response, weights = expansion(problem, eta[None], np.array([dispersion]), shares)
    return problem.fixed_quadratic(response[0], weights[0])


def fit_to_draws(problem: Problem, draws: State) -> Quadratic:
    """Regress each row's score on its eta over posterior draws. This needs no second derivative.

    Only the central draws are used: under separation the others are so far out that they would decide the fit.
    """
    centre = np.median(draws.linear, axis=0, keepdims=True)
    reference, step = problem.eta(centre)[0], max(1, _CHUNK_VALUES // problem.n)
    batches = [draws.select(slice(start, start + step)) for start in range(0, draws.chains, step)]
    distances = [np.linalg.norm(problem.eta(batch.linear) - reference, axis=1) for batch in batches]
    reach, sums, count = _REACH_IN_MEDIANS * np.median(np.concatenate(distances)), np.zeros((4, problem.n)), 0
    for batch, distance in zip(batches, distances, strict=True):
        state = batch.select(distance <= reach)
        eta = problem.eta(state.linear)
        score = problem.likelihood.score(problem.observed, eta, state.dispersion[:, None])
        score *= problem.noise_variance(state)[:, None]
        eta -= reference
        sums += [eta.sum(axis=0), score.sum(axis=0), (eta * eta).sum(axis=0), (eta * score).sum(axis=0)]
        count += len(eta)
    mean_eta, mean_score, mean_square, mean_product = sums / count
    weights = (mean_eta * mean_score - mean_product) / np.maximum(mean_square - mean_eta**2, np.finfo(float).tiny)
    variance = float(problem.noise_variance(draws).mean())
    return problem.fixed_quadratic(*_working(problem, reference + mean_eta, mean_score, weights, variance))


def _working(
    problem: Problem, eta: Floats, score: Floats, weights: Floats, noise_variance: float
) -> tuple[Floats, Floats]:
    # A row with no curvature, or the wrong sign of it, still has a slope, which needs a weight to carry it.
    # The weight falls with that slope, or a row that the fit has left far behind would still pin it.
    least = 1e-5 * np.minimum(np.abs(weights).mean(axis=-1, keepdims=True), score**2 / noise_variance) + 1e-20
    weights = np.maximum(weights, least)
    return eta - problem.eta_at_origin + score / weights, weights


def remainder(problem: Problem, approximation: Quadratic, state: State, log_likelihood: Floats | None = None) -> Floats:
    """The log likelihood, which the caller may know already, less the log of the approximation."""
    if log_likelihood is None:
        log_likelihood = problem.log_likelihood(state)
    return log_likelihood + approximation(state.linear) / (2 * problem.noise_variance(state))
