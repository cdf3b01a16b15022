"""The exact update of the coefficients, given the scales and the likelihood's latent variables."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.sampling.algebra.gaussian import condition
from chibhs.sampling.algebra.isolation import isolate
from chibhs.sampling.algebra.quadratic import Columns, Quadratic
from chibhs.sampling.moves.blur import Blur, FixedBlur, WeightedBlur
from chibhs.sampling.moves.dispersion import noise_prior_form, noise_without_slopes
from chibhs.sampling.moves.focus import focus
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.tuning import Pins, Step, Tuning

_MOST_GLOBAL_STEPS = 4


class CoefficientUpdate:
    """What the exact and the Metropolis updates share: a factor over the coefficients that are not set aside."""

    def __init__(self, problem: Problem, tuning: Tuning, pins: Pins) -> None:
        self.problem, self.tuning, self.pins = problem, tuning, pins
        self.width = problem.p + 1 - len(pins.in_response)
        self.moves_global = problem.has_global and tuning.extra_moves and not pins.global_scale

    def factorise(self, quadratic: Quadratic, state: State) -> Step:
        precision = self.problem.precision(state)[:, : self.width]
        return Step(state, quadratic, precision, condition(quadratic, precision, self.pins.tail_size))

    def focus(
        self, rng: np.random.Generator, quadratic: Quadratic, state: State, log_fit: Callable[[Floats], Floats]
    ) -> Step:
        """`factorise`, after moving the scales of a few terms if the chains need that."""
        problem, shortlist = self.problem, self.tuning.shortlist
        if shortlist is None or not shortlist.is_needed:
            return self.factorise(quadratic, state)
        picks = shortlist.pick(rng, problem.p + 1 - len(self.pins.coefficients))
        if not len(picks.terms):
            return self.factorise(quadratic, state)
        isolated = isolate(quadratic, problem.precision(state)[:, : self.width], picks.columns, self.pins)
        state = focus(rng, problem, picks, isolated.rows, state, log_fit)
        precision = problem.precision(state)[:, : self.width]
        step = Step(state, quadratic, precision, isolated.rejoin(precision))
        if not shortlist.frozen:
            mean = self.draw(None, step, np.zeros(0)).state.coefficients
            shortlist.learn(mean[:, :-1] / np.sqrt(problem.noise_variance(state))[:, None], precision[:, :-1])
        return step

    def propose_global(
        self, rng: np.random.Generator, step: Step, log_fit: Callable[[Floats], Floats]
    ) -> tuple[Step, Floats]:
        """A step in log tau with the coefficients integrated out, and the log ratio of its marginal densities.

        `log_fit` gives the part of that density that depends on the least sum of squares.
        """
        change = self.tuning.global_walk.propose(rng, len(step.precision))
        gain = np.exp(2 * change)
        state = step.state._replace(global_variance=step.state.global_variance * gain)
        precision = self.problem.precision(state)
        moved = Step(state, step.quadratic, precision, step.conditional.rescaled(step.quadratic, precision, gain))
        before, after = (
            self.problem.log_prior_of_log_tau(s.state.global_variance)
            + log_fit(s.conditional.squares)
            - s.conditional.half_log_determinant
            for s in (step, moved)
        )
        return moved, after - before - self.problem.p * change

    def draw(self, rng: np.random.Generator | None, step: Step, last: Floats) -> Step:
        leading = step.conditional.draw(rng, np.sqrt(self.problem.noise_variance(step.state)), last)
        return step._replace(state=step.state._replace(coefficients=self.pins.complete(leading)))


def merge(step: Step, moved: Step, accepted: Bools) -> Step:
    """`moved` in the accepted chains. The conditional of `step` is overwritten."""
    step.conditional.adopt(moved.conditional, accepted)
    precision = np.where(accepted[:, None], moved.precision, step.precision)
    return step._replace(state=moved.state.where(accepted, step.state), precision=precision)


class ExactUpdate(CoefficientUpdate):
    """Latent variables, then tau and sigma with the coefficients integrated out, then the coefficients."""

    def __init__(self, problem: Problem, tuning: Tuning, pins: Pins) -> None:
        super().__init__(problem, tuning, pins)
        self.draws_noise = (
            problem.model.noise is not None
            and problem.slopes_scale_with_noise
            and tuning.extra_moves
            and not pins.dispersion
        )
        # With far more columns than rows, tau's posterior is long and a further step in it costs little.
        self.global_steps = min(1 + problem.p // (4 * problem.n), _MOST_GLOBAL_STEPS) if self.moves_global else 0
        self._constant = problem.unweighted_squares.given_last(pins.in_response) if problem.is_gaussian else None
        if self._constant is None:
            leading, set_aside = np.hsplit(problem.columns.matrix, [self.width])
            self._columns = Columns(leading) if set_aside.size else problem.columns
            self._eta_set_aside = problem.eta_at_origin + set_aside @ pins.in_response

    @cached_property
    def _blur(self) -> Blur | None:
        problem = self.problem
        free_terms = int(np.sum(np.cumsum(problem.widths) <= problem.p + 1 - len(self.pins.coefficients)))
        if problem.local_prior is None or not (self.tuning.extra_moves and free_terms):
            return None
        if self._constant is not None:
            return FixedBlur(problem, free_terms, self._constant)
        return WeightedBlur(problem, free_terms) if self.width <= problem.n else None

    def quadratic(self, rng: np.random.Generator, state: State) -> Quadratic:
        """The likelihood given freshly drawn latent variables."""
        if self._constant is not None:
            return self._constant
        problem = self.problem
        eta = problem.eta(state.coefficients)
        response, weights = problem.likelihood.augment(rng, problem.observed, eta, state.dispersion[:, None])
        return Quadratic(self._columns, np.atleast_2d(response - self._eta_set_aside), weights)

    def __call__(self, rng: np.random.Generator, state: State) -> Step:
        problem, last = self.problem, self.pins.in_factor
        quadratic = self.quadratic(rng, state)
        if self._blur is not None:
            state = self._blur(rng, quadratic, state)
        prior = noise_prior_form(rng, problem, state) if self.draws_noise else (0.0, 0.0)

        def log_fit(squares: Floats) -> Floats:
            if self.draws_noise and problem.noise_factors_out:
                return -(prior[0] + (problem.n - 1) / 2) * np.log(prior[1] + squares / 2)
            return -squares / (2 * problem.noise_variance(state))

        step = self.focus(rng, quadratic, state, log_fit)
        for _ in range(self.global_steps):
            moved, log_ratio = self.propose_global(rng, step, log_fit)
            step = merge(step, moved, self.tuning.global_walk.accept(rng, log_ratio))
        if self.draws_noise:
            if not problem.has_flat_intercept:
                step = self.draw(rng, step, last)
                last = step.state.coefficients[:, -1:]
            variance = noise_without_slopes(problem, step, prior).draw(rng)
            step = step._replace(state=step.state._replace(dispersion=variance))
        return self.draw(rng, step, last)
