"""Warm-up: tune the moves while the chains travel to the posterior."""

from collections.abc import Callable

import numpy as np

from chibhs.errors import ModelError
from chibhs.model.finiteness import NOISE_REMEDY
from chibhs.sampling import approximation
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.start import start
from chibhs.sampling.sweep import Sweep
from chibhs.sampling.tuning import Tuning

_STAND_IN_SWEEPS = 100


def warm_up(
    rng: np.random.Generator,
    problem: Problem,
    chains: int,
    sweeps: int,
    extra_moves: bool = True,
    proceed: Callable[[Sweep], bool] = lambda sweep: True,
) -> tuple[State, Tuning]:
    """States near the posterior, and frozen moves. `proceed` is told of each sweep, and may end it early."""
    state, tuning = start(rng, problem, chains, extra_moves)
    for length in (sweeps // 3, sweeps - sweeps // 3):
        sweep, kept = Sweep(problem, tuning), []
        for index in range(length):
            if tuning.shortlist is not None:
                tuning.shortlist.review(state)
            state = sweep(rng, state).state
            if tuning.stand_in is not None and index >= max(length // 3, length - _STAND_IN_SWEEPS):
                kept.append(state)
            if not proceed(sweep):
                break
        if len(kept) * chains >= 32:
            tuning.stand_in = approximation.fit_to_draws(problem, kept)
    tuning.freeze()
    return state, tuning


def require_noise_left(problem: Problem, state: State) -> None:
    """Refuse a chain whose sigma has fallen to rounding error: it has found a fit that makes the evidence infinite."""
    noise = problem.model.noise
    if noise is not None and noise.reaches_zero and state.dispersion.min() < 1e-26 * problem.response_variance:
        raise ModelError(
            "The evidence is infinite: the predictors fit the response, or most of its rows, exactly, and "
            f"{noise.name} noise lets sigma reach 0. {NOISE_REMEDY}"
        )
