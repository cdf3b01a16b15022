"""A state beside its coefficients' Gaussian conditional, from which the collapsed moves and the ordinates read."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Problem, State

# From the least sum of squares and the number of columns, the part of the log density that depends on them.
LogFit = Callable[[Floats, Ints | int], Floats]


class Target(NamedTuple):
    """The posterior under a likelihood that is Gaussian in the coefficients: exact, augmented or approximated."""

    problem: Problem
    quadratic: Quadratic
    log_fit: LogFit


class Step:
    """The conditional is formed when it is first asked for, and the coefficients of `state` play no part in it."""

    def __init__(self, target: Target, state: State, conditional: Conditional | None = None) -> None:
        self.target, self.state, self._conditional = target, state, conditional
        self._precision: Floats | None = None
        self._log_density: Floats | None = None

    @property
    def precision(self) -> Floats:
        if self._precision is None:
            self._precision = self.target.problem.precision(self.state)
        return self._precision

    @property
    def conditional(self) -> Conditional:
        if self._conditional is None:
            self._conditional = self.target.problem.condition(self.target.quadratic, self.precision, self.state)
        return self._conditional

    @property
    def log_density(self) -> Floats:
        """The log likelihood of the scales and indicators, up to a constant, with the coefficients gone."""
        if self._log_density is None:
            problem, _, log_fit = self.target
            squares, half_log_determinant = self.conditional.squares, self.conditional.half_log_determinant
            density = log_fit(squares, problem.count_columns(self.state))
            if problem.r_squared_form is None:
                density = density + problem.log_prior_determinant(self.precision, self.state) - half_log_determinant
            self._log_density = density
        return self._log_density

    def propose(self, state: State, log_ratio: Floats) -> tuple["Step", Floats]:
        """The step at new scales or indicators, and `log_ratio` completed by their likelihood."""
        possible = log_ratio > -np.inf
        # A proposal that must be refused is not made, since its model may have no factorisation.
        moved = Step(self.target, state if possible.all() else state.where(possible, self.state))
        return moved, log_ratio + moved.log_density - self.log_density

    def where(self, chains: Bools, other: "Step") -> "Step":
        """This step in the given chains, and `other` in the rest. This one's conditional is overwritten."""
        merged = Step(self.target, self.state.where(chains, other.state))
        if self._conditional is not None and other._conditional is not None:
            merged._conditional = self._conditional.adopt(other._conditional, ~chains)
        if self._log_density is not None and other._log_density is not None:
            merged._log_density = np.where(chains, self._log_density, other._log_density)
        return merged

    def with_state(self, state: State) -> "Step":
        """The same conditional, beside a state in which what it describes has been drawn."""
        step = Step(self.target, state, self.conditional)
        step._precision, step._log_density = self.precision, self._log_density
        return step

    def draw(self, noise: np.random.Generator | Floats | None, last: Floats | None = None) -> "Step":
        """With new coefficients, or their mean if there is no `noise`. The last ones are `last`."""
        noise_sd = np.sqrt(self.target.problem.noise_variance(self.state))
        linear = self.conditional.draw(noise, noise_sd, np.zeros(0) if last is None else last)
        return self.with_state(self.state.with_linear(linear))
