"""The first run of every estimator: chains that have forgotten their starts, and draws to plan with."""

import numpy as np

from chibhs.estimators.budget import Budget
from chibhs.estimators.runs import MarkovRun
from chibhs.sampling.cost import chain_count, require_memory
from chibhs.sampling.modes.bound import bound_from
from chibhs.sampling.problem import Problem
from chibhs.sampling.sweep import Sweep
from chibhs.sampling.tuning import Tuning
from chibhs.sampling.warm_up import warm_up

PILOT_DRAWS = 192
_PILOT_SHARE = 0.15
# The pilot only chooses an anchor or a proposal, so it need not mix as well as the runs that follow.
_TOLERATED_EXCESS, _MOST_GROWTH = 3.0, 16


def pilot_sweeps(chains: int) -> int:
    return max(PILOT_DRAWS // chains, 12)


def explore(rng: np.random.Generator, problem: Problem, budget: Budget, rough: bool = False) -> MarkovRun:
    chains = chain_count(problem.model)
    require_memory(problem.model, chains, kept_bytes=128.0 * PILOT_DRAWS * problem.p)

    def proceed(seconds: float) -> bool:
        return budget.spend(seconds) < _PILOT_SHARE

    sweeps = 4 if rough else pilot_sweeps(chains)
    state, tuning = warm_up(rng, problem, Tuning(problem), problem.blank_state(chains).included, sweeps, proceed)
    if not rough:
        tuning.lower_bound = max(tuning.lower_bound, bound_from(rng, tuning.survey))
    run = MarkovRun(rng, Sweep(problem, tuning), state, snapshots=2 * pilot_sweeps(chains))
    run.advance(sweeps, budget, until_used=2 * _PILOT_SHARE)
    longest = 0 if rough else _MOST_GROWTH * run.length
    while run.length < longest and budget.fraction_used < _PILOT_SHARE and run.mixing().excess > _TOLERATED_EXCESS:
        run.advance(run.length, budget, until_used=2 * _PILOT_SHARE)
    budget.ran_out_in_pilot = budget.is_used_up
    return run
