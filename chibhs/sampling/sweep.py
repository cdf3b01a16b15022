"""One Gibbs sweep of every chain. A reduced run is the same sweep with some blocks pinned."""

from collections.abc import Callable

import numpy as np

from chibhs.sampling.moves import dispersion, scales
from chibhs.sampling.moves.coefficients import ExactUpdate
from chibhs.sampling.moves.metropolis import MetropolisUpdate
from chibhs.sampling.moves.stretch import Stretch
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.tuning import Pins, Step, Tuning
from chibhs.variates.inverse_gamma import InverseGamma

Update = Callable[[np.random.Generator, State], Step]

_ROWS_A_COLUMN = 10


class Sweep:
    """State in, `Step` out. It leaves the posterior given the pinned blocks unchanged."""

    def __init__(self, problem: Problem, tuning: Tuning, pins: Pins | None = None) -> None:
        self.problem, self.tuning, self.pins = problem, tuning, pins or Pins()
        self.exact = ExactUpdate(problem, tuning, self.pins) if tuning.augments else None
        self.metropolis = None if tuning.stand_in is None else MetropolisUpdate(problem, tuning, self.pins)
        self._updates: list[Update] = [update for update in (self.exact, self.metropolis) if update is not None]
        # With few rows for each column the classes can be separated, and the posterior reaches far out.
        may_separate = problem.likelihood.kind == "binomial" and problem.n < _ROWS_A_COLUMN * problem.p
        stretches = may_separate and tuning.extra_moves and self.metropolis is None
        self.stretch = Stretch(problem, None, self.pins) if stretches else None
        self._integrates_slopes = problem.slopes_scale_with_noise and tuning.extra_moves

    def __call__(self, rng: np.random.Generator, state: State) -> Step:
        problem, tuning = self.problem, self.tuning
        moves_dispersion = problem.has_dispersion and not self.pins.dispersion
        if moves_dispersion and problem.model.noise is None:
            state = dispersion.update_size(rng, problem, state, tuning.size_walk)
        state = scales.update_local(rng, problem, state)
        if problem.has_global and not self.pins.global_scale:
            state = scales.update_global(rng, problem, state)
            if tuning.extra_moves and problem.local_prior is not None:
                state = scales.trade_global_for_local(rng, problem, state, tuning.trade_walk)
        if self.stretch is not None:
            state = self.stretch(rng, state)[0]
        for update in self._updates:
            step = update(rng, state)
            state = step.state
        if moves_dispersion and problem.model.noise is not None and not self._integrates_slopes:
            step = step._replace(state=state._replace(dispersion=self.noise_conditional(rng, step).draw(rng)))
        return step

    def noise_conditional(self, rng: np.random.Generator, step: Step) -> InverseGamma:
        """The law from which this sweep draws sigma^2, while no coefficient is pinned."""
        form = dispersion.noise_without_slopes if self._integrates_slopes else dispersion.noise_given_coefficients
        return form(self.problem, step, dispersion.noise_prior_form(rng, self.problem, step.state))
