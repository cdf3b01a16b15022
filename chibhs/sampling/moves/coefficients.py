"""The updates of the coefficients. Each first runs the collapsed moves, which it alone can judge."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.approximation import remainder
from chibhs.sampling.cost import CALL_SECONDS, latent_seconds, likelihood_seconds
from chibhs.sampling.moves import dispersion
from chibhs.sampling.moves.base import CollapsedMove, accept
from chibhs.sampling.moves.blur import Blur, FixedBlur, WeightedBlur
from chibhs.sampling.moves.stretch import Stretch
from chibhs.sampling.problem import Pins, Problem, State
from chibhs.sampling.step import LogFit, Step, Target
from chibhs.variates.inverse_gamma import InverseGammaLaw

# Angles of the Crank-Nicolson step, whose cosine is its correlation with the current coefficients.
_LOG_ANGLES = (np.log(0.1), np.log(np.pi / 2))


class CoefficientUpdate(ABC):
    def __init__(self, problem: Problem, pins: Pins, moves: Sequence[CollapsedMove]) -> None:
        self.problem, self.pins, self.moves = problem, pins, moves

    @abstractmethod
    def __call__(self, rng: np.random.Generator, state: State) -> Step: ...

    def seconds(self, state: State) -> float:
        own = CALL_SECONDS + self.problem.factor_seconds(state)
        return own + sum(move.seconds(state) for move in self.moves)

    def run_moves(self, rng: np.random.Generator, step: Step) -> Step:
        """As if the step's target were the posterior. The coefficients are left stale."""
        for move in self.moves:
            moved, log_ratio = move(rng, step)
            step = moved if log_ratio is None else moved.where(accept(rng, log_ratio), step)
        return step


class RSquaredUpdate(CoefficientUpdate):
    """Under a g-prior everything but the indicators is integrated out, so nothing is left to draw."""

    @cached_property
    def _target(self) -> Target:
        problem = self.problem
        assert problem.r_squared_form is not None
        score, total = problem.r_squared_form.scorer(problem.n), problem.n * problem.response_variance
        return Target(
            problem,
            problem.unweighted_squares,
            lambda squares, ranks: score(squares / total, np.asarray(ranks)),
        )

    def __call__(self, rng: np.random.Generator, state: State) -> Step:
        return self.run_moves(rng, Step(self._target, state))


class ExactUpdate(CoefficientUpdate):
    """Given its latent variables a likelihood is Gaussian in the coefficients, and every draw here is exact.

    With `extra_moves` sigma is drawn with the slopes integrated out, where it scales them all, and not given them.
    """

    def __init__(self, problem: Problem, pins: Pins, moves: Sequence[CollapsedMove], extra_moves: bool) -> None:
        super().__init__(problem, pins, moves)
        self._extra_moves = extra_moves
        self._draws_noise = problem.model.noise is not None and not pins.dispersion
        self._integrates_slopes = problem.slopes_scale_with_noise and extra_moves

    @cached_property
    def _blur(self) -> Blur | None:
        problem = self.problem
        if not (problem.local and self._extra_moves) or problem.has_indicators:
            return None
        if problem.is_gaussian:
            return FixedBlur(problem, problem.unweighted_squares)
        return WeightedBlur(problem) if problem.p < problem.n else None

    def _quadratic(self, rng: np.random.Generator, state: State) -> Quadratic:
        """The likelihood given freshly drawn latent variables."""
        problem = self.problem
        if problem.is_gaussian:
            return problem.unweighted_squares
        eta = problem.eta(state.coefficients)
        response, weights = problem.likelihood.augment(rng, problem.observed, eta, state.dispersion[:, None])
        return Quadratic(problem.columns, np.atleast_2d(response - problem.eta_at_origin), weights)

    def _log_fit(self, state: State, noise_prior: dispersion.PriorForm) -> LogFit:
        problem, (shape, scale) = self.problem, noise_prior
        if self._draws_noise and self._integrates_slopes and problem.has_flat_intercept:
            return lambda squares, ranks: -(shape + (problem.n - 1) / 2) * np.log(scale + squares / 2)
        halves = -0.5 / problem.noise_variance(state)
        return lambda squares, ranks: squares * halves

    def __call__(self, rng: np.random.Generator, state: State) -> Step:
        problem, quadratic = self.problem, self._quadratic(rng, state)
        if self._blur is not None:
            state = self._blur(rng, quadratic, state)
        prior = dispersion.noise_prior_form(rng, problem, state) if self._draws_noise else (0.0, 0.0)
        step = self.run_moves(rng, Step(Target(problem, quadratic, self._log_fit(state, prior)), state))
        if not self._draws_noise:
            return step.draw(rng)
        if not self._integrates_slopes:
            return self._with_noise(rng, step.draw(rng), prior)
        if problem.has_flat_intercept:
            return self._with_noise(rng, step, prior).draw(rng)
        step = self._with_noise(rng, step.draw(rng), prior)
        return step.draw(rng, last=step.state.coefficients[:, -1:])

    def _with_noise(self, rng: np.random.Generator, step: Step, prior: dispersion.PriorForm) -> Step:
        return step.with_state(step.state._replace(dispersion=self.noise_conditional(step, prior).draw(rng)))

    def noise_conditional(self, step: Step, prior: dispersion.PriorForm) -> InverseGammaLaw:
        """The law from which this update draws sigma^2."""
        form = dispersion.noise_without_slopes if self._integrates_slopes else dispersion.noise_given_coefficients
        return form(self.problem, step, prior)

    def seconds(self, state: State) -> float:
        latents = 0.0 if self.problem.is_gaussian else latent_seconds(self.problem.model, self.problem.p + 1)
        return super().seconds(state) + state.chains * latents


class MetropolisUpdate(CoefficientUpdate):
    """For discrete likelihoods whose augmentation is absent or slow.

    Everything is proposed under a Gaussian approximation, and the remainder of the likelihood then judges it.
    """

    def __init__(self, problem: Problem, pins: Pins, moves: Sequence[CollapsedMove], approximation: Quadratic) -> None:
        super().__init__(problem, pins, moves)
        self._approximation = approximation
        self.target = Target(problem, approximation, _half_of_squares)
        self._stretch = None if problem.has_indicators else Stretch(problem, approximation, pins)

    def remainder(self, state: State) -> Floats:
        return remainder(self.problem, self._approximation, state)

    def __call__(self, rng: np.random.Generator, state: State) -> Step:
        log_likelihood = None
        if self._stretch is not None:
            state, log_likelihood = self._stretch.with_log_likelihood(rng, state)
        step, current = Step(self.target, state), remainder(self.problem, self._approximation, state, log_likelihood)

        # Where the coefficients can follow a proposal with their noise unchanged, so does most of the remainder.
        noise = step.conditional.noise_of(rng, state.coefficients) if self.moves else rng
        redrawn = False
        for move in self.moves:
            moved, log_ratio = move(rng, step)
            if moved is not step:
                step, current = self._judge(rng, moved.draw(noise), log_ratio, step, current)
                redrawn = noise is rng
        if not redrawn:
            fresh = step.draw(rng).state
            step, current = self._judge_coefficients(rng, fresh, step, current)

        # A correlated draw, which still moves where the approximation is too poor for an independent one.
        mean, drawn = (step.draw(source).state.coefficients for source in (None, rng))
        angle = np.exp(rng.uniform(*_LOG_ANGLES, (len(current), 1)))
        nearby = mean + np.cos(angle) * (step.state.coefficients - mean) + np.sin(angle) * (drawn - mean)
        return self._judge_coefficients(rng, step.state._replace(coefficients=nearby), step, current)[0]

    def _judge(
        self, rng: np.random.Generator, moved: Step, log_ratio: Floats | None, step: Step, current: Floats
    ) -> tuple[Step, Floats]:
        proposed = self.remainder(moved.state)
        accepted = accept(rng, proposed - current + (0.0 if log_ratio is None else log_ratio))
        return moved.where(accepted, step), np.where(accepted, proposed, current)

    def _judge_coefficients(
        self, rng: np.random.Generator, moved: State, step: Step, current: Floats
    ) -> tuple[Step, Floats]:
        proposed = self.remainder(moved)
        accepted = accept(rng, proposed - current)
        return step.with_state(moved.where(accepted, step.state)), np.where(accepted, proposed, current)

    def seconds(self, state: State) -> float:
        judgements = 5 + len(self.moves)
        return super().seconds(state) + judgements * (
            CALL_SECONDS + state.chains * likelihood_seconds(self.problem.model)
        )


def _half_of_squares(squares: Floats, ranks: Ints | int) -> Floats:
    return -squares / 2
