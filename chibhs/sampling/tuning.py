"""What a sweep is told: which blocks are pinned, and what warm-up has learnt."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.moves.base import RandomWalk
from chibhs.sampling.moves.shortlist import Shortlist
from chibhs.sampling.problem import Problem, State


@dataclass(frozen=True, eq=False)
class Pins:
    """The blocks that a reduced run leaves at their values in its state.

    `coefficients` holds the values of the last coefficients. The first `latest` of those stay in the Gaussian
    conditional, as do `upcoming` free ones before them, so that their ordinates can be read from its factor.
    """

    global_scale: bool = False
    dispersion: bool = False
    coefficients: Floats = field(default_factory=lambda: np.zeros(0))
    latest: int = 0
    upcoming: int = 1

    @property
    def in_factor(self) -> Floats:
        return self.coefficients[: self.latest]

    @property
    def in_response(self) -> Floats:
        return self.coefficients[self.latest :]

    @property
    def tail_size(self) -> int:
        return self.latest + self.upcoming

    def complete(self, leading: Floats) -> Floats:
        """All the coefficients, from those that are in the factor."""
        if not len(self.in_response):
            return leading
        return np.hstack([leading, np.broadcast_to(self.in_response, (len(leading), len(self.in_response)))])


class Tuning:
    """The moves in use and their step sizes. Only warm-up changes them."""

    def __init__(self, problem: Problem, extra_moves: bool = True) -> None:
        self.extra_moves = extra_moves
        # The coefficients are drawn exactly given latent variables, proposed from a stand-in, or both.
        self.augments = True
        self.stand_in: Quadratic | None = None
        terms = max(len(problem.widths), 1)
        self.global_walk = RandomWalk(2 / terms**0.4)
        self.trade_walk = RandomWalk(2 / terms**0.5)
        self.size_walk = RandomWalk(4 / problem.n**0.5)
        can_leap = extra_moves and problem.local_prior is not None and problem.local_prior.cauchy_tailed
        self.shortlist = Shortlist(problem) if can_leap else None

    @property
    def focuses(self) -> bool:
        return self.shortlist is not None and self.shortlist.is_needed

    def freeze(self) -> None:
        if self.shortlist is not None:
            self.shortlist.frozen = True
        for walk in (self.global_walk, self.trade_walk, self.size_walk):
            walk.frozen = True


class Step(NamedTuple):
    """The state after a sweep, and the Gaussian conditional from which its coefficients came."""

    state: State
    quadratic: Quadratic
    precision: Floats
    conditional: Conditional
