"""What all the moves share: their two interfaces, the Metropolis decision, and a random walk that tunes itself.

A `Move` takes one state to another. A `CollapsedMove` changes scales or inclusion indicators with x, the group effects
and the coefficients, integrated out (Liu, 1994). It works on a `Step`, which keeps the Gaussian conditional of x beside
the state, so that a factorisation serves every move and ordinate that needs it.

Every array has the chains along its first axis, and each chain accepts or rejects on its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.errors import NumericalError
from chibhs.model.parameters import State
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Problem

# Maps the least penalised sum of squares S, and the number of columns, to their part of the log marginal likelihood.
# With sigma given that is -S / (2 sigma^2). It has another form where sigma, or a g-prior's g, is integrated out.
LogFit = Callable[[Floats, Ints | int], Floats]

# This is near the best rate for a random walk in one dimension, which is 0.44 (Gelman, Roberts and Gilks, 1996).
_TARGET_ACCEPTANCE = 0.4
# The sd of the occasional long step, which can cross between modes. No tuned step is longer.
_LONG_JUMP = 2.5
# Most long steps are rejected, so only this share of the steps are long.
_LONG_JUMP_SHARE = 0.125
# The adaptation's gain stays at 1 for one update per this many chains, since more chains measure the rate better.
_CHAINS_A_FULL_GAIN = 4


class Target(NamedTuple):
    """The posterior under a likelihood that is Gaussian in x, with the sum of squares `quadratic`.

    That may be the model's own likelihood, its form given latent variables, or an approximation to it.
    """

    problem: Problem
    quadratic: Quadratic
    log_fit: LogFit


class Step:
    """A state together with the Gaussian conditional of x under a `target`, given the state's scales and indicators.

    The conditional does not depend on the state's own x. It is factorised when first needed, unless it is passed in.
    """

    def __init__(self, target: Target, state: State, conditional: Conditional | None = None) -> None:
        self.target, self.state, self._conditional = target, state, conditional
        self._precision: Floats | None = None
        self._log_density: Floats | None = None

    @property
    def precision(self) -> Floats:
        """This is the coefficients' prior precision times sigma^2, as (chains, columns + 1)."""
        if self._precision is None:
            self._precision = self.target.problem.precision(self.state)
        return self._precision

    @property
    def conditional(self) -> Conditional:
        if self._conditional is None:
            self._conditional = self.target.problem.condition(self.target.quadratic, self.state, self.precision)
        return self._conditional

    @property
    def log_density(self) -> Floats:
        """This is the log likelihood of the scales and indicators with x integrated out, as (chains,).

        With the prior precision Q, the conditional precision A and the least penalised sum of squares S, it is

            log_fit(S) + log |Q| / 2 - log |A| / 2,

        up to a constant. Under a g-prior, `log_fit` is the whole of it.
        """
        if self._log_density is None:
            problem, _, log_fit = self.target
            squares, half_log_determinant = self.conditional.squares, self.conditional.half_log_determinant
            density = log_fit(squares, problem.terms.count_columns(self.state))
            if problem.r_squared_form is None:
                density = density + problem.log_prior_determinant(self.precision, self.state) - half_log_determinant
            self._log_density = density
        return self._log_density

    def propose(self, state: State, log_ratio: Floats) -> tuple["Step", Floats]:
        """Return the step at a proposed `state`, and its log Metropolis ratio.

        The `log_ratio` passed in has the prior and proposal terms, as (chains,). This adds the likelihood's.
        """
        possible = log_ratio > -np.inf
        # A proposal that is sure to be rejected is not evaluated, since its model may have no factorisation.
        moved = Step(self.target, state if possible.all() else state.where(possible, self.state))
        return moved, log_ratio + moved.log_density - self.log_density

    def where(self, chains: Bools, other: "Step") -> "Step":
        """Return this step in the given chains, and `other` in the rest. This one's conditional is overwritten."""
        merged = Step(self.target, self.state.where(chains, other.state))
        if self._conditional is not None and other._conditional is not None:
            merged._conditional = self._conditional.adopt(other._conditional, ~chains)
        if self._log_density is not None and other._log_density is not None:
            merged._log_density = np.where(chains, self._log_density, other._log_density)
        return merged

    def with_state(self, state: State) -> "Step":
        """Keep the conditional for a `state` that differs only in what was integrated out, such as x."""
        step = Step(self.target, state, self.conditional)
        step._precision, step._log_density = self.precision, self._log_density
        return step

    def draw(self, noise: np.random.Generator | Floats | None, last: Floats | None = None) -> "Step":
        """Draw a new x. `noise` and `last` are as in `Conditional.draw`, so no noise gives the conditional mean."""
        linear = self.conditional.draw(noise, self.state.noise_sd, np.zeros(0) if last is None else last)
        return self.with_state(self.state.with_linear(linear))


class Move(ABC):
    """A Markov transition that leaves the posterior invariant, given the parameters that are pinned."""

    @abstractmethod
    def __call__(self, rng: np.random.Generator, state: State) -> State:
        """Return the next state of every chain."""

    @abstractmethod
    def seconds(self, state: State) -> float:
        """Return the nominal cost of one call, in the units of `chibhs.sampling.cost`."""


class CollapsedMove(ABC):
    """A proposal of scales or indicators with x integrated out.

    The `CoefficientUpdate` that runs it accepts or rejects it, since only that knows whether the step's target is the
    posterior or needs a correction. It also draws the x that goes with the new scales.
    """

    @abstractmethod
    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats | None]:
        """Return the proposed step and its log Metropolis ratio under the step's target, as (chains,).

        A move that is already reversible for that target, having made its own decisions, returns None for the ratio.
        """

    @abstractmethod
    def seconds(self, state: State) -> float:
        """Return the nominal cost of one call, with the factorisations that it asks for."""


class OneFactorisation(CollapsedMove):
    """A move whose cost is that of factorising its one proposal."""

    problem: Problem

    def seconds(self, state: State) -> float:
        return CALL_SECONDS + self.problem.factor_seconds(state)


def accept(rng: np.random.Generator, log_ratio: Floats) -> Bools:
    """Accept each entry with probability min(1, exp(`log_ratio`)), by the rule of Metropolis and Hastings."""
    if np.count_nonzero(np.isnan(log_ratio)):
        raise NumericalError("A Metropolis ratio is not a number. Check the data and priors for extreme values.")
    return -rng.standard_exponential(log_ratio.shape) < log_ratio


class RandomWalk:
    """Symmetric steps in an unconstrained number, such as the log of a scale.

    A step is normal with the sd `size`, or occasionally with a long one. All the chains share `size`. It adapts until
    it is `frozen`, at the end of warm-up, so that the draws that are kept come from one fixed kernel.
    """

    target_acceptance = _TARGET_ACCEPTANCE

    def __init__(self, size: float, frozen: bool = False) -> None:
        self.size = min(size, _LONG_JUMP)
        self.frozen = frozen
        self._updates = 0

    def propose(self, rng: np.random.Generator, chains: int) -> Floats:
        return np.where(rng.random(chains) < _LONG_JUMP_SHARE, _LONG_JUMP, self.size) * rng.standard_normal(chains)

    def learn(self, log_ratio: Floats) -> Floats:
        """Adapt the size to these log Metropolis ratios, unless it is frozen, and return them unchanged.

        This is Robbins and Monro's (1951) recursion: log size gains (acceptance rate - target) times a falling gain.
        """
        if not self.frozen:
            self._updates += 1
            gain = min(1.0, np.sqrt(len(log_ratio) / (_CHAINS_A_FULL_GAIN * self._updates)))
            acceptance = np.exp(np.minimum(log_ratio, 0)).mean()
            self.size = min(self.size * np.exp(gain * (acceptance - self.target_acceptance)), _LONG_JUMP)
        return log_ratio
