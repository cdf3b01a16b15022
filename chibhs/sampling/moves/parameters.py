"""The general move, for the likelihood's own parameters, which have no conjugate step.

They are often tied to each other and to x, as a share of zeros is to the rate. So x follows them, as in `ties.py`, and
the steps are shaped by a normal approximation to their free numbers u.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.parameters import Parameters, State
from chibhs.numerics.ascent import crest_near
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.cost import likelihood_seconds
from chibhs.sampling.moves.base import Move, RandomWalk, accept
from chibhs.sampling.problem import Problem
from chibhs.sampling.ties import Tie, in_batches

# Beside the joint step, a sweep walks in this many entries. Each takes a pass over the rows.
_WALKS_A_SWEEP = 2
# The joint step's Student-t law has these degrees of freedom, and this many more for each entry. Its tails must cover
# those of a log gap between cutpoints, without putting its draws at quite another radius than the posterior's.
_LEAST_DF, _DF_AN_ENTRY = 4, 2
# The change in u that shows how x follows it. That is nearly linear, so any small change will do.
_NUDGE = 0.01


class Crest(NamedTuple):
    """A normal law of u, with this `centre` and `precision`, given what any `tie` leaves of x."""

    tie: Tie | None
    centre: Floats
    precision: Floats

    @classmethod
    def near(cls, problem: Problem, tie: Tie | None, one: State) -> Self:
        """Measure it near a state of `one` chain."""
        parameters = problem.likelihood_parameters
        start, copies = parameters.free(one), one.repeated(parameters.size)
        nudged = parameters.at(copies, start + _NUDGE * np.eye(parameters.size))
        following = ((nudged if tie is None else tie.carried(copies, nudged)).linear - one.linear) / _NUDGE

        def log_density(free: Floats) -> Floats:
            moved = parameters.at(one.repeated(len(free)), free).with_linear(one.linear + (free - start) @ following)
            parts = in_batches(moved, problem.n)
            return np.concatenate([problem.log_conditional(parameters, part, False, of_x=True) for part in parts])

        crest = crest_near(log_density, start[0])
        root = np.linalg.inv(crest.lower)
        return cls(tie, crest.point, root.T @ root)


class ParameterWalk(Move):
    """Metropolis steps in some of the likelihood's `parameters`. `walks` has a tuned step for each entry.

    With no `crest`, each entry takes a random walk in turn. With one, let LL' be the covariance of these entries under
    it, given the others. A walk then follows a column of L, scaled to have 1 on the diagonal. There is also a joint
    step, which is Crank and Nicolson's for a Student-t law with that covariance (Nishihara, Murray and Adams, 2014).
    Its `angle` is tuned, up to an independent draw.
    """

    def __init__(
        self, problem: Problem, parameters: Parameters, walks: list[RandomWalk], angle: RandomWalk, crest: Crest | None
    ) -> None:
        self.problem, self.parameters, self._crest, count = problem, parameters, crest, parameters.size
        self._walks, self._angle, self._directions = walks, angle, np.eye(count)
        self._walked = count if crest is None else min(count, _WALKS_A_SWEEP)
        self._tie = crest.tie if crest else None
        if crest is not None:
            whole = problem.likelihood_parameters
            is_own = np.repeat([each.name in parameters.names for each in whole], [each.size for each in whole])
            covariance = np.linalg.inv(crest.precision[is_own][:, is_own])
            self._lower, self._regression = np.linalg.cholesky(covariance), crest.precision[:, is_own] @ covariance
            self._directions = (self._lower / self._lower.diagonal()).T

    def __call__(self, rng: np.random.Generator, state: State) -> State:
        parameters, crest, tie, first = self.parameters, self._crest, self._tie, state
        log_density = partial(self.problem.log_conditional, parameters, of_x=tie is not None)
        here, pivot = log_density(state), None if tie is None else tie.pivot(first)
        entries = range(parameters.size) if crest is None else [*rng.permutation(parameters.size)[: self._walked], -1]
        for entry in entries:
            walk = self._walks[entry] if entry >= 0 else self._angle
            sizes = walk.propose(rng, state.chains)[:, None]
            step, log_ratio = (sizes * self._directions[entry], 0.0) if entry >= 0 else self._turn(rng, state, sizes)
            moved = parameters.at(state, parameters.free(state) + step)
            there = log_density(moved := moved if tie is None else tie.carried(first, moved, pivot))
            # Pinning sigma can leave a chain outside the region, where both densities are minus infinity.
            gain = np.subtract(there + log_ratio, here, out=there.copy(), where=there > -np.inf)
            accepted = accept(rng, walk.learn(gain))
            state, here = moved.where(accepted, state), np.where(accepted, there, here)
        return state

    def _turn(self, rng: np.random.Generator, state: State, sizes: Floats) -> tuple[Floats, Floats]:
        """Return the joint step in u, and the log ratio of the Student-t densities before and after it."""
        assert self._crest is not None
        gaps = (self.problem.likelihood_parameters.free(state) - self._crest.centre) @ self._regression
        before, count = np.linalg.solve(self._lower, gaps.T).T, self.parameters.size
        df, angle = _LEAST_DF + _DF_AN_ENTRY * count, np.minimum(np.abs(sizes), np.pi / 2)
        sd = np.sqrt((df + np.vecdot(before, before)) / rng.chisquare(df + count, state.chains))[:, None]
        after = np.cos(angle) * before + np.sin(angle) * sd * rng.standard_normal(before.shape)
        log_ratio = (df + count) / 2 * np.log((df + np.vecdot(after, after)) / (df + np.vecdot(before, before)))
        return (after - before) @ self._lower.T, log_ratio

    def seconds(self, state: State) -> float:
        each = state.chains * likelihood_seconds(self.problem.model)
        if self._crest is None:
            return (1 + self._walked) * each
        return (2 + self._walked) * (each + CALL_SECONDS + (self._tie.pivot_seconds(state) if self._tie else 0.0))
