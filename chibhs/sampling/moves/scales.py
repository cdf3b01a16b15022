"""Updates of the local and global scales, given the coefficients."""

import numpy as np

from chibhs.model.priors import half_cauchy
from chibhs.sampling.moves.base import RandomWalk
from chibhs.sampling.problem import Problem, State
from chibhs.variates.inverse_gamma import InverseGamma


def update_local(rng: np.random.Generator, problem: Problem, state: State) -> State:
    if problem.local_prior is None:
        return state
    energy = problem.energy(state) / state.global_variance[:, None]
    variance = problem.local_prior.update(rng, state.local_variance, energy, problem.widths)
    return state._replace(local_variance=variance)


def global_conditional(rng: np.random.Generator, problem: Problem, state: State) -> InverseGamma:
    """The paper's conditional of tau^2, after its auxiliary variable is drawn."""
    assert problem.shrinkage is not None
    energy = (problem.energy(state) / state.local_variance).sum(axis=1)
    return half_cauchy.conditional(rng, state.global_variance, problem.shrinkage.scale**2, problem.p, energy)


def update_global(rng: np.random.Generator, problem: Problem, state: State) -> State:
    return state._replace(global_variance=global_conditional(rng, problem, state).draw(rng))


def trade_global_for_local(rng: np.random.Generator, problem: Problem, state: State, walk: RandomWalk) -> State:
    """Move tau with every product tau lambda_j fixed, so that only the scales' priors judge the move."""
    factor = np.exp(2 * walk.propose(rng, len(state.global_variance)))
    moved = state._replace(
        global_variance=state.global_variance * factor, local_variance=state.local_variance / factor[:, None]
    )
    log_ratio = problem.log_prior_of_log_scales(moved) - problem.log_prior_of_log_scales(state)
    return moved.where(walk.accept(rng, log_ratio), state)
