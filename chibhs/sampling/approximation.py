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


def expand_at(problem: Problem, eta: Floats, dispersion: float, shares: Floats | float = 1.0) -> Quadratic:
    """The second-order expansion of a discrete likelihood at one eta, with each row counted `shares` times."""
    at = (eta[None], np.array([[dispersion]]))
    score, weights = problem.likelihood.score(problem.observed, *at)[0], information(problem, *at)[0]
    return _from_rows(problem, eta, shares * score, shares * weights, 1.0)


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
    return _from_rows(problem, reference + mean_eta, mean_score, weights, float(problem.noise_variance(draws).mean()))


def _from_rows(problem: Problem, eta: Floats, score: Floats, weights: Floats, noise_variance: float) -> Quadratic:
    # A row with no curvature, or the wrong sign of it, still has a slope, which needs a weight to carry it.
    # The weight falls with that slope, or a row that the fit has left far behind would still pin it.
    least = 1e-5 * np.minimum(np.abs(weights).mean(), score**2 / noise_variance) + 1e-20
    weights = np.maximum(weights, least)
    return problem.fixed_quadratic(eta - problem.eta_at_origin + score / weights, weights)


def remainder(problem: Problem, approximation: Quadratic, state: State, log_likelihood: Floats | None = None) -> Floats:
    """The log likelihood, which the caller may know already, less the log of the approximation."""
    if log_likelihood is None:
        log_likelihood = problem.log_likelihood(state)
    return log_likelihood + approximation(state.linear) / (2 * problem.noise_variance(state))
