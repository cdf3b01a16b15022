"""A Gaussian approximation to a likelihood, exp(-S(x) / (2 sigma^2)), and the ascent in x that is built on it.

S(x) = sum_i w_i (z_i - eta_i)^2 has the working response z and the weights w of iteratively reweighted least squares
(Nelder and Wedderburn, 1972). It only ever proposes. What it leaves out, the remainder, enters every acceptance ratio
and every weight, so a poor approximation costs time and never changes an answer.
"""

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.parameters import Parameters, State
from chibhs.numerics.ascent import coordinate_step
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Problem

# Half the width in eta of the difference of scores that gives a curvature. It is small, since the likelihood is smooth.
_DIFFERENCE = 1e-3
# The same in eta / sigma, where there is a sigma. An error's log density may have a kink or be convex in places, so the
# difference spans a whole sigma.
_SECANT = 0.5
# The cap on a row's weight in a scale mixture, since the Laplace likelihood's is infinite at a residual of 0.
_HEAVIEST_ROW = 3.0
# A curvature of this many times the row's count belongs to a fit that is hopelessly far from it.
_STEEPEST_ROW = 1e4
# The most that one step may change a row's eta / sigma. Further off, the curvature is quite another.
LONGEST_STEP = 3.0
# The finite difference in a parameter's unconstrained value. For a variance that is a log sd, which has no units.
_PARAMETER_SPACING = 0.25
# The longest Newton step in that value, since the curvature holds only nearby.
_LONGEST_PARAMETER_STEP = 1.0
# A row with no curvature, or the wrong sign of it, still has a slope. It gets this share of the mean weight to carry
# it.
_LEAST_WEIGHT = 1e-5


def information(problem: Problem, eta: Floats, state: State) -> Floats:
    """Return sigma^2 times minus the second derivative of each row's log likelihood at `eta`, as (chains, rows)."""
    step = _SECANT * problem.width(state) if problem.has_sigma else _DIFFERENCE
    return (problem.score(eta - step, state) - problem.score(eta + step, state)) / (2 * step)


def row_information(problem: Problem, state: State) -> Floats:
    """Return each row's information on eta / sigma, averaged over the chains. It is taken as 1 if there is a sigma."""
    if problem.has_sigma or problem.is_gaussian:
        return np.ones(problem.n)
    mean: Floats = np.maximum(information(problem, problem.eta(state.linear), state).mean(axis=0), 0)
    return mean


def expansion(problem: Problem, eta: Floats, state: State, shares: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """Return z and w about `eta`, which is (chains, rows), at the state's parameters. Each row counts `shares` times.

    A scale mixture of normals has the response itself and the mean weights of its EM step. Any other likelihood has
    Newton's: w is the `information`, and z = eta + score / w. z is measured from the problem's origin.
    """
    if problem.likelihood.is_scale_mixture:
        weights = problem.likelihood.mean_weights(*problem.at_rows(eta, state))
        return problem.residuals[None], shares * np.minimum(weights, _HEAVIEST_ROW)
    # Far from the data a row's curvature may be exp(300), which no factorisation survives.
    counts = 1.0 if problem.has_sigma else 1 + problem.observed.trials + np.abs(problem.observed.y)
    weights = information(problem, eta, state)
    if (is_far := weights > _STEEPEST_ROW * counts).any():
        weights = information(problem, eta := np.where(is_far, problem.response, eta), state)
    score = problem.score(eta, state)
    if problem.has_sigma:
        # A heavy tail has no curvature, so no working response may lie more than sigma beyond the row's own.
        weights = np.maximum(weights, np.abs(score) / (np.abs(problem.response - eta) + problem.width(state)))
    response, weights = working(problem, eta, score, weights, state.noise_variance[:, None])
    return response, shares * weights


def expand(problem: Problem, eta: Floats | None, state: State, shares: Floats | float = 1.0) -> Quadratic:
    """Return S for each chain, about its row of `eta` or else about its own x. A Gaussian likelihood is its own S."""
    if problem.is_gaussian:
        return problem.unweighted_squares
    return problem.quadratic(*expansion(problem, problem.eta(state.linear) if eta is None else eta, state, shares))


def expand_once(problem: Problem, eta: Floats | None, state: State, shares: Floats | float = 1.0) -> Quadratic:
    """Return S for the state's first chain alone, in the form that serves many chains and sweeps."""
    if problem.is_gaussian:
        return problem.unweighted_squares
    first = state.select(slice(1))
    response, weights = expansion(problem, problem.eta(first.linear) if eta is None else eta, first, shares)
    return problem.fixed_quadratic(response[0], weights[0])


def working(
    problem: Problem, eta: Floats, score: Floats, weights: Floats, variance: Floats, scatter: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """Return the working response z = eta + score / w, measured from the origin, and the weights w made positive.

    `scatter` is the variance of any further part of the score that is to be divided by w.
    """
    weights = positive_weights(weights, (score**2 + scatter) / variance)
    return eta - problem.eta_at_origin + score / weights, weights


def positive_weights(weights: Floats, steepness: Floats) -> Floats:
    """Raise each weight far enough to carry its row's slope, whose square is the `steepness`."""
    # The least weight falls with that, or a row that the fit has left far behind would still hold it back.
    least = _LEAST_WEIGHT * np.minimum(np.abs(weights).mean(axis=-1, keepdims=True), steepness) + 1e-20
    raised: Floats = np.maximum(weights, least)
    return raised


def remainder(problem: Problem, approximation: Quadratic, state: State, log_likelihood: Floats | None = None) -> Floats:
    """Return the log likelihood plus S(x) / (2 sigma^2), as (chains,). Pass `log_likelihood` if it is known."""
    if log_likelihood is None:
        log_likelihood = problem.log_likelihood(state)
    return log_likelihood + approximation(state.linear) / (2 * state.noise_variance)


def step_in_x(
    problem: Problem, quadratic: Quadratic, state: State, precision: Floats | None = None
) -> tuple[State, Conditional]:
    """Take one step of reweighted least squares. Return the state with x at its conditional's centre, and that law."""
    law = problem.condition(quadratic, state, precision)
    return state.with_linear(law.centre(state.noise_sd)), law


def next_eta(
    problem: Problem, eta: Floats, state: State, longest: tuple[float, float] = (-LONGEST_STEP, LONGEST_STEP)
) -> Floats:
    """Return where to expand after a step from `eta`: at the state's x, or as near to that as is safe.

    `longest` bounds each row's fall and rise in eta / sigma. An EM step is always safe, and is not bounded.
    """
    reached = problem.eta(state.linear)
    if problem.likelihood.is_scale_mixture:
        return reached
    return eta + np.clip(reached - eta, *np.multiply.outer(longest, problem.width(state)))


def step_in_parameters(problem: Problem, parameters: Parameters, state: State) -> State:
    """Take one Newton step in each unconstrained entry of these parameters, given x."""

    def log_density(free: Floats) -> Floats:
        # x is seldom at its mode, so a bound in sigma has no say here.
        return problem.log_conditional(parameters, parameters.at(state, free), in_region=False)

    free = parameters.free(state)
    spacing = np.full(free.shape, _PARAMETER_SPACING)
    return parameters.at(state, coordinate_step(log_density, free, spacing, _LONGEST_PARAMETER_STEP)[0])
