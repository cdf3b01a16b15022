"""The conditionals of the noise variance, and the Metropolis update of any other dispersion."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.cost import likelihood_seconds
from chibhs.sampling.moves.base import Move, RandomWalk, accept
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.step import Step
from chibhs.variates.inverse_gamma import BoundedInverseGamma, InverseGammaLaw

PriorForm = tuple[float, Floats | float]
NoiseLaw = InverseGammaLaw | BoundedInverseGamma


def noise_prior_form(rng: np.random.Generator, problem: Problem, state: State) -> PriorForm:
    assert problem.model.noise is not None
    return problem.model.noise.conjugate_form(rng, state.dispersion)


def noise_given_coefficients(problem: Problem, step: Step, prior: PriorForm) -> NoiseLaw:
    """The paper's conditional of sigma^2."""
    state = step.state
    penalties = problem.sum_by_term((step.precision * state.coefficients**2)[:, :-1])
    squares = step.target.quadratic(state.linear) + penalties @ problem.is_scaled
    count = problem.n + problem.count_columns(state, problem.is_scaled)
    if problem.groups:
        squares += (problem.groups.squares(state.effects, state.coefficients) / state.group_variance).sum(axis=1)
        count += int(problem.groups.widths.sum())
    law = InverseGammaLaw(prior[0] + count / 2, prior[1] + squares / 2)
    if problem.region is None or not problem.region.involves_sigma:
        return law
    low, high = problem.region.sigma_limits(state.coefficients)
    return BoundedInverseGamma(law, low**2, high**2)


def noise_without_slopes(problem: Problem, step: Step, prior: PriorForm) -> InverseGammaLaw:
    """sigma^2 with all that it scales integrated out, as is all that is flat. A normal intercept is given."""
    squares = step.conditional.squares
    if problem.has_normal_intercept:
        intercept = step.state.coefficients[:, -1:]
        excess = step.conditional.marginal(1).residuals(intercept) ** 2 - step.precision[:, -1:] * intercept**2
        squares = squares + excess[:, 0]
    return InverseGammaLaw(prior[0] + problem.freedom / 2, prior[1] + squares / 2)


@dataclass(frozen=True)
class SizeStep(Move):
    """A random-walk step in the log of a dispersion that has no closed conditional."""

    problem: Problem
    walk: RandomWalk

    def __call__(self, rng: np.random.Generator, state: State) -> State:
        moved = state._replace(dispersion=state.dispersion * np.exp(self.walk.propose(rng, state.chains)))
        there, here = map(self.problem.log_posterior_of_log_dispersion, (moved, state))
        log_ratio = there - here
        return moved.where(accept(rng, self.walk.learn(log_ratio)), state)

    def seconds(self, state: State) -> float:
        return 2 * state.chains * likelihood_seconds(self.problem.model)
