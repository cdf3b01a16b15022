"""The conditionals of the noise variance, and the Metropolis update of any other dispersion."""

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.moves.base import RandomWalk
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.tuning import Step
from chibhs.variates.inverse_gamma import InverseGamma

PriorForm = tuple[float, Floats | float]


def noise_prior_form(rng: np.random.Generator, problem: Problem, state: State) -> PriorForm:
    assert problem.model.noise is not None
    return problem.model.noise.conjugate_form(rng, state.dispersion)


def noise_given_coefficients(problem: Problem, step: Step, prior: PriorForm) -> InverseGamma:
    """The paper's conditional of sigma^2."""
    coefficients = step.state.coefficients
    count, squares = problem.n, step.quadratic(coefficients)
    if problem.slopes_scale_with_noise:
        count += problem.p
        squares = squares + (step.precision * coefficients**2)[:, :-1].sum(axis=1)
    return InverseGamma(prior[0] + count / 2, prior[1] + squares / 2)


def noise_without_slopes(problem: Problem, step: Step, prior: PriorForm) -> InverseGamma:
    """sigma^2 with the slopes that it scales integrated out, as is a flat intercept; a normal one is given."""
    count, squares = problem.n - 1, step.conditional.squares
    if not problem.has_flat_intercept:
        intercept = step.state.coefficients[:, -1:]
        excess = step.conditional.marginal(1).residuals(intercept) ** 2 - step.precision[:, -1:] * intercept**2
        count, squares = problem.n, squares + excess[:, 0]
    return InverseGamma(prior[0] + count / 2, prior[1] + squares / 2)


def log_posterior_of_log_size(problem: Problem, state: State) -> Floats:
    """Up to a constant, given the coefficients and with the latent variables integrated out."""
    prior = problem.log_prior_of_dispersion(state.dispersion) + np.log(state.dispersion)
    return problem.log_likelihood(state) + prior


def update_size(rng: np.random.Generator, problem: Problem, state: State, walk: RandomWalk) -> State:
    moved = state._replace(dispersion=state.dispersion * np.exp(walk.propose(rng, len(state.dispersion))))
    log_ratio = log_posterior_of_log_size(problem, moved) - log_posterior_of_log_size(problem, state)
    return moved.where(walk.accept(rng, log_ratio), state)
