"""The updates of the coefficients. Each first runs the collapsed moves, which it alone can judge."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.approximation import remainder
from chibhs.sampling.cost import CALL_SECONDS, latent_seconds, likelihood_seconds
from chibhs.sampling.moves import dispersion
from chibhs.sampling.moves.base import CollapsedMove, accept
from chibhs.sampling.moves.blur import Blur, FixedBlur, WeightedBlur
from chibhs.sampling.moves.levels import Tries
from chibhs.sampling.moves.stretch import Stretch
from chibhs.sampling.problem import Pins, Problem, State
from chibhs.sampling.step import LogFit, Step, Target

# Angles of the Crank-Nicolson step, whose cosine is its correlation with the current coefficients.
_LOG_ANGLES = (np.log(0.1), np.log(np.pi / 2))
_TRIES = 4
# Over the root of the degrees of freedom, this is about twice the posterior sd of log sigma^2.
_NOISE_STEP = 3.0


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
        if problem.is_gaussian and problem.is_dense:
            return FixedBlur(problem, problem.unweighted_squares)
        return WeightedBlur(problem) if problem.p < problem.n else None

    def _log_fit(self, state: State, noise_prior: dispersion.PriorForm) -> LogFit:
        problem, (shape, scale) = self.problem, noise_prior
        if self._draws_noise and self._integrates_slopes and not problem.has_normal_intercept:
            return lambda squares, ranks: -(shape + problem.freedom / 2) * np.log(scale + squares / 2)
        return _given_noise(problem, state)

    def __call__(self, rng: np.random.Generator, state: State) -> Step:
        problem, quadratic = self.problem, _given_latents(rng, self.problem, state)
        if self._blur is not None:
            state = self._blur(rng, problem.given_group_scales(quadratic, state), state)
        prior = dispersion.noise_prior_form(rng, problem, state) if self._draws_noise else (0.0, 0.0)
        step = self.run_moves(rng, Step(Target(problem, quadratic, self._log_fit(state, prior)), state))
        if not self._draws_noise:
            return step.draw(rng)
        if not self._integrates_slopes:
            return self._with_noise(rng, step.draw(rng), prior)
        if not problem.has_normal_intercept:
            return self._with_noise(rng, step, prior).draw(rng)
        step = self._with_noise(rng, step.draw(rng), prior)
        return step.draw(rng, last=step.state.coefficients[:, -1:])

    def _with_noise(self, rng: np.random.Generator, step: Step, prior: dispersion.PriorForm) -> Step:
        return step.with_state(step.state._replace(dispersion=self.noise_conditional(step, prior).draw(rng)))

    def noise_conditional(self, step: Step, prior: dispersion.PriorForm) -> dispersion.NoiseLaw:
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

    def _excess(self, step: Step) -> Floats:
        return self.remainder(step.state) + _log_inside(step)

    def __call__(self, rng: np.random.Generator, state: State) -> Step:
        log_likelihood, region = None, self.problem.region
        if self._stretch is not None:
            state, log_likelihood = self._stretch.with_log_likelihood(rng, state)
        step = Step(self.target, state)
        current = remainder(self.problem, self._approximation, state, log_likelihood) + _log_inside(step)
        step, current = _judge_moves(rng, self.moves, step, current, self._excess)

        # A correlated draw, which still moves where the approximation is too poor for an independent one.
        law, ones = step.conditional.unrestricted, np.ones(state.chains)
        mean, drawn = (law.draw(source, ones, np.zeros(0)) for source in (None, rng))
        angle = np.exp(rng.uniform(*_LOG_ANGLES, (len(current), 1)))
        moved = step.state.with_linear(
            mean + np.cos(angle) * (step.state.linear - mean) + np.sin(angle) * (drawn - mean)
        )
        log_ratio = self.remainder(moved) - current + _log_inside(step)
        if region is not None:
            log_ratio[~region.holds(moved.coefficients, ones)] = -np.inf
        state = moved.where(accept(rng, log_ratio), step.state)
        if self.problem.group_columns is not None:
            state = Tries.of(rng, self.problem, step.conditional, state, _TRIES).chosen(rng)
        return step.with_state(state)

    def seconds(self, state: State) -> float:
        judgements = 5 + len(self.moves) + _TRIES * (self.problem.group_columns is not None)
        return super().seconds(state) + judgements * (
            CALL_SECONDS + state.chains * likelihood_seconds(self.problem.model)
        )


class RestrictedUpdate(ExactUpdate):
    """Given its latent variables a likelihood is Gaussian, but the chance of the region now judges each proposal."""

    def __init__(self, problem: Problem, pins: Pins, moves: Sequence[CollapsedMove]) -> None:
        super().__init__(problem, pins, moves, extra_moves=False)
        self._involves_sigma = problem.region is not None and problem.region.involves_sigma
        self._walks_noise = self._involves_sigma and self._draws_noise

    def __call__(self, rng: np.random.Generator, state: State) -> Step:
        problem, quadratic = self.problem, _given_latents(rng, self.problem, state)
        if self._walks_noise:
            state = self._walk_noise(rng, quadratic, state)
        step = Step(Target(problem, quadratic, _given_noise(problem, state)), state)
        if self._involves_sigma and not self._draws_noise:
            step = _brought_inside(rng, step)
        step = _judge_moves(rng, self.moves, step, _log_inside(step), _log_inside)[0]
        if not self._draws_noise:
            return step
        return self._with_noise(rng, step, dispersion.noise_prior_form(rng, problem, step.state))

    def _walk_noise(self, rng: np.random.Generator, quadratic: Quadratic, state: State) -> State:
        """A step in log sigma^2 with new coefficients. Given them, a bound in sigma can leave it no room to move."""
        problem = self.problem
        change = _NOISE_STEP / np.sqrt(problem.freedom) * rng.standard_normal(state.chains)
        here, there = (
            Step(Target(problem, quadratic, _given_noise(problem, each)), each)
            for each in (state, state._replace(dispersion=state.dispersion * np.exp(change)))
        )
        there = there.draw(rng)
        before, after = (
            step.log_density + _log_inside(step) + problem.log_prior_of_dispersion(step.state.dispersion)
            for step in (here, there)
        )
        return there.state.where(accept(rng, after - before + (1 - problem.freedom / 2) * change), state)

    def seconds(self, state: State) -> float:
        walking = 2 * (self.problem.factor_seconds(state) + 3 * CALL_SECONDS) if self._walks_noise else 0.0
        return super().seconds(state) + (1 + len(self.moves)) * 3 * CALL_SECONDS + walking


def _judge_moves(
    rng: np.random.Generator,
    moves: Sequence[CollapsedMove],
    step: Step,
    current: Floats,
    excess: Callable[[Step], Floats],
) -> tuple[Step, Floats]:
    """Each move with coefficients to go with it, and at least one fresh draw of those.

    `excess` is the log of the posterior over what a step's draws follow, and `current` is its value at `step`.
    """
    # Where the coefficients can follow a proposal with their noise unchanged, so does most of the excess.
    is_kept, redrawn = moves or step.state.effects.size, False
    noise = step.conditional.noise_of(rng, step.state.linear) if is_kept else rng
    for move in moves:
        moved, log_ratio = move(rng, step)
        if moved is not step:
            proposed = excess(moved := moved.draw(noise))
            accepted = accept(rng, proposed - current + (0.0 if log_ratio is None else log_ratio))
            step, current, redrawn = moved.where(accepted, step), np.where(accepted, proposed, current), noise is rng
    if redrawn:
        return step, current
    proposed = excess(fresh := step.draw(step.conditional.renewed(rng, noise)))
    accepted = accept(rng, proposed - current)
    return step.with_state(fresh.state.where(accepted, step.state)), np.where(accepted, proposed, current)


def _brought_inside(rng: np.random.Generator, step: Step) -> Step:
    """Pinning sigma moves the bounds, and a chain that is left outside them could refuse every proposal."""
    region, state = step.target.problem.region, step.state
    assert region is not None
    is_inside = region.holds(state.coefficients, np.sqrt(state.dispersion))
    return step if is_inside.all() else step.with_state(state.where(is_inside, step.draw(rng).state))


def _log_inside(step: Step) -> Floats:
    problem, state = step.target.problem, step.state
    if problem.region is None:
        return np.zeros(state.chains)
    return np.asarray(step.conditional.log_inside(state.coefficients, np.sqrt(problem.noise_variance(state))))


def _given_latents(rng: np.random.Generator, problem: Problem, state: State) -> Quadratic:
    """The likelihood given freshly drawn latent variables."""
    if problem.is_gaussian:
        return problem.unweighted_squares
    eta = problem.eta(state.linear)
    response, weights = problem.likelihood.augment(rng, problem.observed, eta, state.dispersion[:, None])
    return problem.quadratic(np.atleast_2d(response - problem.eta_at_origin), weights)


def _given_noise(problem: Problem, state: State) -> LogFit:
    halves = -0.5 / problem.noise_variance(state)
    return lambda squares, ranks: squares * halves


def _half_of_squares(squares: Floats, ranks: Ints | int) -> Floats:
    return -squares / 2
