"""One sweep of every chain: a list of moves, and then the coefficients. This is the only sampler.

A reduced run is the same sweep with some blocks pinned, and a search is the same with further moves of the
indicators.
"""

import copy

import numpy as np

from chibhs.sampling.moves.base import CollapsedMove, Move
from chibhs.sampling.moves.coefficients import (
    CoefficientUpdate,
    ExactUpdate,
    MetropolisUpdate,
    RestrictedUpdate,
    RSquaredUpdate,
)
from chibhs.sampling.moves.dispersion import SizeStep
from chibhs.sampling.moves.focus import Focus
from chibhs.sampling.moves.leaps import LargeRivalSwap, ModeJump, RivalSwap, SignalLeap
from chibhs.sampling.moves.scales import GlobalStep, GroupStep, GroupSwap, LocalStep, NullsFollow, ScaleUpdate, Trade
from chibhs.sampling.moves.stretch import LevelStretch, Stretch
from chibhs.sampling.problem import Pins, Problem, State
from chibhs.sampling.step import Step
from chibhs.sampling.tuning import Tuning

_LOOSE_STRETCHES = 2
# With this many terms, one step that the null terms follow moves tau further than a plain step and a trade.
_MANY_TERMS = 20
_TURNS, _GLOBAL_STEPS_A_TURN, _MANY_PAIRS = 4, 2, 32
_MOST_GLOBAL_STEPS, _MOST_LEAPS, _CHOICES_A_LEAP = 4, 4, 4


class Sweep:
    """State in, `Step` out. It leaves the posterior given the pinned blocks unchanged."""

    def __init__(self, problem: Problem, tuning: Tuning, pins: Pins | None = None) -> None:
        self.problem, self.tuning, self.pins = problem, tuning, pins or Pins()
        self._moves_global = problem.has_global and not self.pins.global_scale
        self._nulls_follow = (
            problem.local.cauchy_tailed.sum() >= _MANY_TERMS
            and problem.p < problem.n
            and not problem.has_indicators
            and tuning.refresh is None
        )
        self.exact: ExactUpdate | None = None
        self.metropolis: MetropolisUpdate | None = None
        if problem.r_squared_form is not None:
            self.moves: list[Move] = []
            self.updates: list[CoefficientUpdate] = [RSquaredUpdate(problem, self.pins, self._collapsed_moves(True))]
            return
        if tuning.augments and problem.region is not None:
            self.exact = RestrictedUpdate(problem, self.pins, self._collapsed_moves(False))
        elif tuning.augments:
            self.exact = ExactUpdate(problem, self.pins, self._collapsed_moves(True), tuning.extra_moves)
        if tuning.approximation is not None:
            self.metropolis = MetropolisUpdate(problem, self.pins, self._collapsed_moves(False), tuning.approximation)
        self.moves = self._moves()
        self.updates = [update for update in (self.exact, self.metropolis) if update is not None]

    def __call__(self, rng: np.random.Generator, state: State) -> Step:
        for move in self.moves:
            state = move(rng, state)
        for update in self.updates:
            step = update(rng, state)
            state = step.state
        return step

    def seconds(self, state: State) -> float:
        """The nominal cost of one call."""
        return sum(move.seconds(state) for move in self.moves) + sum(update.seconds(state) for update in self.updates)

    def without_jumps(self) -> "Sweep":
        """For a caller that makes the jumps between modes itself."""
        sweep = copy.copy(self)
        sweep.moves = [move for move in self.moves if not isinstance(move, ModeJump)]
        return sweep

    def _moves(self) -> list[Move]:
        """Those that are given the coefficients, or that move them too."""
        problem, tuning, pins = self.problem, self.tuning, self.pins
        moves: list[Move] = []
        if tuning.proposal is not None and tuning.extra_moves:
            moves.append(ModeJump(tuning.proposal.given(pins)))
        if problem.has_dispersion and problem.model.noise is None and not pins.dispersion:
            moves.append(SizeStep(problem, tuning.size_walk))
        moves.append(ScaleUpdate(problem, pins))
        if not tuning.extra_moves:
            return moves
        if self._moves_global and problem.model.prior.local_scale is not None and not self._nulls_follow:
            moves.append(Trade(problem, tuning.trade_walk))
        if LevelStretch.is_needed(problem):
            moves.append(LevelStretch(problem, pins))
        if (loose := tuning.survey.loose) is not None:
            moves += [Stretch(problem, loose.quadratic, pins, loose.terms)] * _LOOSE_STRETCHES
        elif tuning.may_separate and self.metropolis is None and not problem.has_indicators:
            moves.append(Stretch(problem, None, pins))
        return moves

    def _collapsed_moves(self, is_exact: bool) -> list[CollapsedMove]:
        """Those with the coefficients integrated out."""
        problem, tuning = self.problem, self.tuning
        moves: list[CollapsedMove] = []
        if not tuning.extra_moves:
            return moves
        can_leap = problem.local.cauchy_tailed | problem.has_indicators
        if tuning.indicator_moves is not None:
            moves += tuning.indicator_moves(tuning, is_exact)
        else:
            if tuning.shortlist is not None and (tuning.shortlist.is_needed or not tuning.shortlist.frozen):
                moves.append(Focus(tuning.shortlist))
            if len(pairs := tuning.survey.rivals[can_leap[tuning.survey.rivals].all(axis=1)]):
                swap = LargeRivalSwap if len(pairs) > _MANY_PAIRS else RivalSwap
                moves += _repeated(swap(problem, pairs), len(pairs))
        if len(needs := np.array([row for row in tuning.survey.hidden if can_leap[row > 0].all()])):
            moves += _repeated(SignalLeap(problem, needs), len(needs))
        if tuning.refresh is not None and is_exact:
            return self._in_turns(moves, tuning.refresh)
        return moves + self._local_steps() + self._global_steps(is_exact) + self._group_steps()

    def _local_steps(self) -> list[CollapsedMove]:
        problem = self.problem
        if problem.region is None:
            return []
        is_bounded = problem.sum_by_term(np.abs(problem.region.contrasts[:, :-1])).any(axis=0)
        choices = (np.flatnonzero(problem.local.exist & side) for side in (is_bounded, ~is_bounded))
        return [
            move for terms in choices if len(terms) for move in _repeated(LocalStep(problem, terms), 2 * len(terms))
        ]

    def _group_steps(self) -> list[CollapsedMove]:
        """They come last, so that the other moves share one elimination of the effects."""
        problem, walks = self.problem, self.tuning.group_walks
        free = [index for index in range(len(walks)) if index not in self.pins.group_scales]
        steps: list[CollapsedMove] = [GroupStep(problem, index, walks[index]) for index in free]
        pairs = np.array([pair for pair in problem.groups.rivals if set(pair) <= set(free)])
        return steps + _repeated(GroupSwap(problem, pairs), len(pairs)) if len(pairs) else steps

    def _in_turns(self, moves: list[CollapsedMove], refresh: CollapsedMove) -> list[CollapsedMove]:
        """The local scales and tau hold each other back, so short turns take both further than one long turn."""
        one = self.problem.blank_state(1)
        swaps = [move for move in moves if isinstance(move, RivalSwap) and move.seconds(one) < refresh.seconds(one)]
        turn = [*swaps, refresh, *self._global_steps(True)[:_GLOBAL_STEPS_A_TURN]]
        return [move for move in moves if move not in swaps] + turn * _TURNS

    def _global_steps(self, is_exact: bool) -> list[CollapsedMove]:
        problem, walk = self.problem, self.tuning.global_walk
        if not self._moves_global:
            return []
        if self._nulls_follow:
            return [NullsFollow(problem, walk)]
        # With far more columns than rows, tau's posterior is long and a further step in it costs little.
        is_cheap = is_exact and not problem.has_indicators
        steps = min(1 + problem.p // (4 * problem.n), _MOST_GLOBAL_STEPS) if is_cheap else 1
        return [GlobalStep(problem, walk)] * steps


def _repeated(move: CollapsedMove, choices: int) -> list[CollapsedMove]:
    """A move that picks one of many choices at random is tried more often."""
    return [move] * min(1 + choices // _CHOICES_A_LEAP, _MOST_LEAPS)
