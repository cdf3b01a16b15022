"""Coefficients drawn over all subsets, in the columns of the full model."""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.model.model import Model
from chibhs.sampling.environment import random_stream
from chibhs.sampling.modes.notes import describe_modes
from chibhs.sampling.posterior.draws import Draws
from chibhs.sampling.problem import State, pool
from chibhs.selection.search.chain.chains import Chains, chain_count
from chibhs.selection.search.chain.problem import SearchProblem
from chibhs.selection.search.family import draws_to_keep
from chibhs.selection.search.space import Space
from chibhs.variates.systematic import systematic_sample


def as_draws(chains: Chains, states: list[State]) -> Draws:
    problem, count = chains.problem, chains.count
    by_chain = pool(states).select(np.arange(len(states) * count).reshape(-1, count).T.ravel())
    notes = describe_modes(problem, chains.sweep.tuning.survey, by_chain)
    return Draws.of(problem, count, by_chain, notes)


def draw_from_subsets(model: Model, space: Space, subsets: Bools, probabilities: Floats, seed: int) -> Draws:
    """From chains that begin in the enumerated posterior. One sampler serves all the subsets at once."""
    rng = random_stream(seed, model.identity, "search")
    starts = subsets[systematic_sample(rng, probabilities, chain_count(model))]
    chains, states = Chains(rng, SearchProblem(model, space), starts, lambda seconds: True), []
    for _ in range(draws_to_keep(model) // chains.count):
        chains()
        chains()
        states.append(chains.state)
    return as_draws(chains, states)
