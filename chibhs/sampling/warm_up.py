"""Warm-up: tune the moves while the chains travel to the posterior, then give every mode its share of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.errors import ModelError
from chibhs.model.finiteness import NOISE_REMEDY
from chibhs.quadrature import log_sum_exp
from chibhs.sampling.approximation import fit_to_draws
from chibhs.sampling.cost import chain_count
from chibhs.sampling.modes.bound import lower_bound
from chibhs.sampling.modes.survey import Candidate, survey_modes
from chibhs.sampling.problem import Problem, State, pool
from chibhs.sampling.proposal.mixture import Proposal
from chibhs.sampling.start import start_apart, start_at
from chibhs.sampling.step import Step
from chibhs.sampling.sweep import Sweep
from chibhs.sampling.tuning import Tuning
from chibhs.variates.systematic import systematic_sample

# Is told the nominal seconds of each piece of work, and says whether to go on.
Proceed = Callable[[float], bool]

_APPROXIMATION_SWEEPS = 100
_SETTLING_SWEEPS, _LEAST_SWEEPS = 12, 4
_DRAWS_A_MODE = 192
# A rough proposal puts a mode's mass too low, so it is kept until it seems this far behind.
_NEGLIGIBLE_NATS = 15.0
# Two groups of chains are in one mode if each one's proposal explains this share of the other's draws.
_SAME_MODE = 0.2
# Past this, a proposal takes too much memory, and would never be accepted.
_MOST_TERMS_TO_WEIGH = 2500


def warm_up(
    rng: np.random.Generator, problem: Problem, tuning: Tuning, included: Bools, sweeps: int, proceed: Proceed
) -> tuple[State, Tuning]:
    """One chain near the posterior for each row of `included`, and frozen moves."""
    state = _settle(rng, problem, tuning, start_apart(rng, problem, tuning, included), sweeps, proceed)
    survey = survey_modes(rng, problem, state)
    proceed(survey.climber.seconds if survey.climber else 0.0)
    if survey.candidates:
        state, tuning = _share_out(rng, problem, tuning, state, survey.candidates, proceed)
    tuning.survey = survey
    if survey.candidates or len(survey.hidden) or len(survey.rivals) or survey.loose:
        state = _settle(rng, problem, tuning, state, max(sweeps // 2, _SETTLING_SWEEPS), proceed, is_near=True)
    tuning.freeze()
    return state, tuning


def _settle(
    rng: np.random.Generator,
    problem: Problem,
    tuning: Tuning,
    state: State,
    sweeps: int,
    proceed: Proceed,
    is_near: bool = False,
) -> State:
    if problem.has_indicators and not is_near and (update := Sweep(problem, tuning).metropolis) is not None:
        # Far from where it was fitted, an approximation is so poor that no change of terms would be accepted.
        for _ in range(3):
            state = update.run_moves(rng, Step(update.target, state)).draw(rng).state
    for length in (sweeps // 3, sweeps - sweeps // 3):
        sweep, kept = Sweep(problem, tuning), []
        for index in range(length):
            if tuning.shortlist is not None:
                tuning.shortlist.review(state)
            state = sweep(rng, state).state
            if tuning.approximation is not None and index >= max(length // 3, length - _APPROXIMATION_SWEEPS):
                kept.append(state)
            if not proceed(sweep.seconds(state)):
                break
        if len(kept) * state.chains >= 32:
            tuning.approximation = fit_to_draws(problem, pool(kept))
    return state


class _Group(NamedTuple):
    """The draws of chains that began in one place, a proposal fitted to them, and the log weights of its own draws."""

    tuning: Tuning
    draws: State
    proposal: Proposal
    log_weights: Floats

    @property
    def log_mass(self) -> float:
        return float(log_sum_exp(self.log_weights) - np.log(len(self.log_weights)))


def _share_out(
    rng: np.random.Generator,
    problem: Problem,
    tuning: Tuning,
    state: State,
    candidates: list[Candidate],
    proceed: Proceed,
) -> tuple[State, Tuning]:
    """Run a group of chains from each candidate, weigh the groups, and draw the chains from them by weight."""
    count = chain_count(problem.model)
    groups = [(tuning, state.select(np.arange(count) % state.chains))]
    for candidate in candidates:
        own = tuning.anew()
        start = start_at(rng, problem, own, candidate, count)
        groups.append((own, _settle(rng, problem, own, start, _SETTLING_SWEEPS, proceed, is_near=True)))
    if len(problem.widths) > _MOST_TERMS_TO_WEIGH:
        # Chains that are left in different modes will disagree, which marks the result.
        return pool([group.select(slice(k, k + 1)) for k in range(count) for _, group in groups]).select(
            np.arange(state.chains) % (count * len(groups))
        ), tuning

    modes = sorted((_weigh(rng, problem, *group, proceed) for group in groups), key=lambda mode: -mode.log_mass)
    kept = modes[:1]
    for mode in modes[1:]:
        if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE_NATS and not any(_meet(mode, other) for other in kept):
            kept.append(mode)
    masses, tuning = np.exp([mode.log_mass - modes[0].log_mass for mode in kept]), modes[0].tuning
    tuning.lower_bound = max(lower_bound(mode.log_weights) for mode in modes)
    if len(kept) > 1:
        tuning.proposal = Proposal(problem, [mode.proposal.components[0] for mode in kept], masses)
    chances = np.repeat(masses, [mode.draws.chains for mode in kept])
    return pool([mode.draws for mode in kept]).select(systematic_sample(rng, chances, state.chains)), tuning


def _weigh(rng: np.random.Generator, problem: Problem, tuning: Tuning, state: State, proceed: Proceed) -> _Group:
    sweep, states = Sweep(problem, tuning), list[State]()
    while len(states) * state.chains < _DRAWS_A_MODE:
        states.append(state := sweep(rng, state).state)
        if not proceed(sweep.seconds(state)) and len(states) >= _LEAST_SWEEPS:
            break
    draws = pool(states)
    proposal = Proposal.fit(problem, draws)
    log_weights = np.concatenate([proposal.draw(rng, each)[1] for each in states])
    proceed(4 * len(states) * proposal.seconds(state))
    return _Group(tuning, draws, proposal, log_weights)


def _meet(mode: _Group, other: _Group) -> bool:
    """It must hold both ways, since the ordinary chains may lie in several modes."""
    both = Proposal(mode.proposal.problem, [*mode.proposal.components, *other.proposal.components], np.ones(2))
    for draws, stranger in ((mode.draws, 1), (other.draws, 0)):
        explained = np.exp(both.log_responsibilities(draws)[stranger])
        if explained.mean() < _SAME_MODE or np.mean(explained < 0.01) > 0.02:
            return False
    return True


def require_noise_left(problem: Problem, state: State) -> None:
    """Refuse a chain whose sigma has fallen to rounding error: it has found a fit that makes the evidence infinite."""
    noise = problem.model.noise
    if (state.group_variance[:, : problem.groups.terms] > problem.largest_group_variance(state)).all(axis=0).any():
        raise ModelError(
            "The group effects fit the response exactly, or to within a millionth of their own size, so the evidence "
            f"is infinite or cannot be calculated. Leave out any copy of the response. Otherwise: {NOISE_REMEDY}"
        )
    if noise is None or not noise.reaches_zero or problem.r_squared_form is not None:
        return
    if state.dispersion.min() < 1e-26 * problem.response_variance:
        raise ModelError(
            "The evidence is infinite: the predictors fit the response, or most of its rows, exactly, and "
            f"{noise.name} noise lets sigma reach 0. {NOISE_REMEDY}"
        )
