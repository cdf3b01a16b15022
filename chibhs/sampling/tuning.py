"""What warm-up learns, and the sweep is then built from."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.modes.survey import Survey
from chibhs.sampling.moves.base import CollapsedMove, RandomWalk
from chibhs.sampling.moves.refresh import Refresh
from chibhs.sampling.moves.shortlist import Shortlist
from chibhs.sampling.problem import Problem
from chibhs.sampling.proposal.mixture import Proposal

_ROWS_A_COLUMN = 10

# Gives a search's moves, for an update that is exact (True) or that must judge them by a remainder.
IndicatorMoves = Callable[["Tuning", bool], Sequence[CollapsedMove]]


class Tuning:
    """The moves in use and their step sizes. Only warm-up changes them."""

    def __init__(
        self,
        problem: Problem,
        extra_moves: bool = True,
        indicator_moves: IndicatorMoves | None = None,
        refresh: Refresh | None = None,
    ) -> None:
        self._problem, self.extra_moves, self.indicator_moves = problem, extra_moves, indicator_moves
        self.refresh = refresh
        # The coefficients are drawn exactly given latent variables, proposed from an approximation, or both.
        self.augments = True
        self.approximation: Quadratic | None = None
        # With few rows for each column the classes can be separated, and the posterior reaches far out.
        self.may_separate = problem.likelihood.kind == "binomial" and problem.n < _ROWS_A_COLUMN * problem.p
        terms = max(len(problem.widths), 1)
        self.global_walk = RandomWalk(2 / terms**0.4)
        self.trade_walk = RandomWalk(2 / terms**0.5)
        self.size_walk = RandomWalk(4 / problem.n**0.5)
        self.group_walks = [RandomWalk(3 / width**0.4) for width in problem.groups.widths.tolist()]
        law = problem.model.prior.local_scale if problem.global_scale is not None and problem.is_dense else None
        self.shortlist = Shortlist(problem, law) if extra_moves and law is not None and law.cauchy_tailed else None
        self.survey = Survey()
        # With a component for each mode that matters, where there are several.
        self.proposal: Proposal | None = None
        # On the log evidence, from the modes that were weighed.
        self.lower_bound = -math.inf

    def anew(self) -> "Tuning":
        """The same choice of moves, with nothing learnt."""
        return Tuning(self._problem, self.extra_moves, self.indicator_moves, self.refresh)

    def for_gaussian(self) -> "Tuning":
        """For the same priors under a sum of squares: without what was learnt of the likelihood and the groups."""
        tuning = copy.copy(self)
        tuning.augments, tuning.approximation, tuning.may_separate = True, None, False
        tuning.survey, tuning.proposal, tuning.group_walks = replace(self.survey, loose=None), None, []
        return tuning

    def freeze(self) -> None:
        if self.shortlist is not None:
            self.shortlist.frozen = True
        for walk in (self.global_walk, self.trade_walk, self.size_walk, *self.group_walks):
            walk.frozen = True
