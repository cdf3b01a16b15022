"""The Metropolis update of the coefficients, for discrete likelihoods whose augmentation is absent or slow."""

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.approximation import remainder
from chibhs.sampling.moves.base import accept
from chibhs.sampling.moves.coefficients import CoefficientUpdate, merge
from chibhs.sampling.moves.stretch import Stretch
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.tuning import Pins, Step, Tuning

# Angles of the Crank-Nicolson step, whose cosine is its correlation with the current coefficients.
_LOG_ANGLES = (np.log(0.1), np.log(np.pi / 2))


def _log_fit(squares: Floats) -> Floats:
    return -squares / 2


class MetropolisUpdate(CoefficientUpdate):
    """Proposals that leave the stand-in's conditional unchanged, so that only its remainder judges them."""

    def __init__(self, problem: Problem, tuning: Tuning, pins: Pins) -> None:
        super().__init__(problem, tuning, pins)
        assert tuning.stand_in is not None
        self._stand_in = tuning.stand_in
        self._reduced = tuning.stand_in.given_last(pins.in_response)
        self._stretch = Stretch(problem, tuning.stand_in, pins)

    def remainder(self, state: State) -> Floats:
        return remainder(self.problem, self._stand_in, state)

    def remainder_change(self, step: Step, last: Floats) -> Floats:
        """The rise in the remainder when the factor's last coefficients move to `last`, and the rest follow."""
        coefficients = step.state.coefficients
        now = coefficients[:, self.width - last.shape[-1] : self.width]
        before, after = (self.draw(None, step, values).state.coefficients for values in (now, last))
        moved = step.state._replace(coefficients=coefficients + after - before)
        return self.remainder(moved) - self.remainder(step.state)

    def __call__(self, rng: np.random.Generator, state: State) -> Step:
        last = self.pins.in_factor
        if len(self.pins.coefficients) > self.problem.p:
            return self.factorise(self._reduced, state)
        state, log_likelihood = self._stretch(rng, state)
        current = log_likelihood + self._stand_in(state.coefficients) / 2
        if self.tuning.focuses:
            switched = self.draw(rng, self.focus(rng, self._reduced, state, _log_fit), last).state
            proposed = self.remainder(switched)
            accepted = accept(rng, proposed - current)
            state, current = switched.where(accepted, state), np.where(accepted, proposed, current)
        step = self.factorise(self._reduced, state)

        # An independent draw, with a step in tau if that is free.
        moved, log_ratio = step, np.zeros_like(current)
        if self.moves_global:
            moved, log_ratio = self.propose_global(rng, step, _log_fit)
        moved = self.draw(rng, moved, last)
        proposed = self.remainder(moved.state)
        accepted = accept(rng, log_ratio + proposed - current)
        if self.moves_global:
            self.tuning.global_walk.accept(rng, log_ratio)
        step, current = merge(step, moved, accepted), np.where(accepted, proposed, current)

        # A correlated draw, which still moves where the stand-in is too poor for an independent one.
        mean, fresh = (self.draw(source, step, last).state.coefficients for source in (None, rng))
        angle = np.exp(rng.uniform(*_LOG_ANGLES, (len(current), 1)))
        nearby = mean + np.cos(angle) * (step.state.coefficients - mean) + np.sin(angle) * (fresh - mean)
        state = step.state._replace(coefficients=nearby)
        return step._replace(state=state.where(accept(rng, self.remainder(state) - current), step.state))
