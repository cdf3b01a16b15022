"""A Gaussian stand-in for a likelihood: exp(-Q(b) / (2 sigma^2)), fitted where the posterior lies.

It only ever proposes. What it leaves out, the remainder, enters every acceptance ratio and every weight, so a
poor stand-in costs time and never changes an answer.
"""

from collections.abc import Sequence

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Problem, State

_DIFFERENCE = 1e-3
_REACH_IN_MEDIANS = 4.0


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
    mean: Floats = information(problem, problem.eta(state.coefficients), state.dispersion[:, None]).mean(axis=0)
    return np.maximum(mean, 0)


def expand_at(problem: Problem, eta: Floats, dispersion: float) -> Quadratic:
    """The second-order expansion of a discrete likelihood at one eta."""
    at = (eta[None], np.array([[dispersion]]))
    return _from_rows(problem, eta, problem.likelihood.score(problem.observed, *at)[0], information(problem, *at)[0])


def fit_to_draws(problem: Problem, states: Sequence[State]) -> Quadratic:
    """Regress each row's score on its eta over posterior draws. This needs no second derivative.

    Only the central draws are used: under separation the others are so far out that they would decide the fit.
    """
    reference = problem.eta(np.median([state.coefficients for state in states], axis=(0, 1)))
    distances = [np.linalg.norm(problem.eta(state.coefficients) - reference, axis=1) for state in states]
    reach, sums, count = _REACH_IN_MEDIANS * np.median(distances), np.zeros((4, problem.n)), 0
    for whole, distance in zip(states, distances, strict=True):
        state = whole.select(distance <= reach)
        eta = problem.eta(state.coefficients)
        score = problem.likelihood.score(problem.observed, eta, state.dispersion[:, None])
        score *= problem.noise_variance(state)[:, None]
        eta -= reference
        sums += [eta.sum(axis=0), score.sum(axis=0), (eta * eta).sum(axis=0), (eta * score).sum(axis=0)]
        count += len(eta)
    mean_eta, mean_score, mean_square, mean_product = sums / count
    variance = np.maximum(mean_square - mean_eta**2, np.finfo(float).tiny)
    return _from_rows(problem, reference + mean_eta, mean_score, (mean_eta * mean_score - mean_product) / variance)


def _from_rows(problem: Problem, eta: Floats, score: Floats, weights: Floats) -> Quadratic:
    # A row with no curvature, or the wrong sign of it, still has a slope, which needs a weight to carry it.
    root = np.sqrt(np.maximum(weights, 1e-5 * np.abs(weights).mean() + 1e-12))
    response = root * (eta - problem.eta_at_origin) + score / root
    return Quadratic.compressed(root[:, None] * problem.columns.matrix, response)


def remainder(problem: Problem, stand_in: Quadratic, state: State) -> Floats:
    """The log likelihood less the log of the stand-in."""
    return problem.log_likelihood(state) + stand_in(state.coefficients) / (2 * problem.noise_variance(state))
