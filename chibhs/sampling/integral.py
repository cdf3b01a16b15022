"""The density of y and the log scales, with the coefficients and effects integrated out under a sum of squares."""

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.priors.noise import Conjugate
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.problem import Problem, State


def integrated_noise(problem: Problem) -> Conjugate | None:
    """The prior on sigma^2, if the weights integrate it out."""
    noise = problem.model.noise
    return noise.conjugate if noise is not None and not problem.has_remainder and problem.noise_factors_out else None


def log_prior_of_scales(problem: Problem, state: State, noise: Conjugate | None) -> Floats:
    """Of the logs of all the scales, but for an integrated `noise`; with the determinant of the coefficients' prior."""
    total = problem.log_prior_of_log_scales(state) + problem.log_prior_determinant(problem.precision(state), state)
    if problem.groups:
        total += problem.log_prior_of_log_group_scales(state).sum(axis=1)
    if problem.has_dispersion and noise is None:
        total += problem.log_prior_of_dispersion(state.dispersion) + np.log(state.dispersion)
    return total


def log_gaussian_integral(problem: Problem, state: State, conditional: Conditional, noise: Conjugate | None) -> Floats:
    """Of a sum of squares' exponential over the coefficients and effects, without the former's prior determinant."""
    total = log_volume(problem, state, conditional, noise)
    if noise is not None:
        return total + noise.log_marginal(_powers(problem), conditional.squares)
    return total - conditional.squares / (2 * problem.noise_variance(state))


def log_volume(problem: Problem, state: State, conditional: Conditional, noise: Conjugate | None) -> Floats:
    """The part of that which does not depend on the least sum of squares."""
    variance = 1.0 if noise is not None else problem.noise_variance(state)
    total: Floats = problem.is_gaussian * problem.log_jacobian - conditional.half_log_determinant
    return total - _powers(problem) / 2 * np.log(2 * np.pi * variance)


def _powers(problem: Problem) -> int:
    # The normal constants of the prior and the integral cancel, but for those of flat coefficients.
    return problem.n * problem.is_gaussian - problem.flat_columns
