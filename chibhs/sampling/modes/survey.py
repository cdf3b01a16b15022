"""The search for a posterior's modes, and the choice of those that the chains need help to reach.

1. Climb Laplace's approximation from the corners of the scales (`corners`, `climb`).
2. At the best modes, look for terms whose scales must be freed together, which no corner does (`signals`).
3. If either step has shown more than one place, climb again from those places and from their neighbours.
4. Keep as candidates the modes that matter, but for one that already holds all the chains.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.model.parameters import State, pool
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.approximation import expand_once
from chibhs.sampling.modes.climb import NEGLIGIBLE_NATS, Fits, ModeFinder, Modes
from chibhs.sampling.modes.corners import (
    LEFT_OUT,
    at_sizes,
    ends,
    first_corners,
    neighbours,
    outlyingness,
    refitted,
    starts_at,
    usual_rows,
)
from chibhs.sampling.modes.signals import SHORT, Dependency, Selection, Signal, select_signals
from chibhs.sampling.problem import Problem

# Chains cross to a mode unaided if the posterior on the way there stays above this share of what it is here.
_EASY_BARRIER = 0.02
# The bound on a signal's mass is rough, and most so when there are more columns than rows.
_NEGLIGIBLE_SIGNAL_NATS = 15.0
# In a search, a signal needs no help if this share of the chains already include all of its terms.
_MOSTLY = 0.8
# Each candidate costs a group of chains and a proposal of its own.
_MOST_CANDIDATES = 8
# Each mode that is explored costs a forward selection, and an ascent from each of its neighbours.
_MOST_EXPLORED = 4
# This many of the strongest signals get a start of their own, beside the one that has them all.
_MOST_SINGLE_SIGNALS = 3
# A cap on the signals that the sweep is given to switch on and off.
_MOST_HIDDEN = 64
# Columns are near copies, which can stand in for each other, if their dependence is no longer than this.
_RIVAL_LENGTH = 0.2
# Near copies take long to change places where one's scale is this many times tau,
_STUCK_SCALE = 30.0
# in at least this share of the chains.
_STUCK_SHARE = 0.25
# Each chain that is followed uphill is one more start, so the few that lie furthest apart stand for them all.
_WATCHED_CHAINS = 3
# Newton's steps for the coefficients at a signal's scales, which may be far from where they begin.
_FITTING_STEPS = 8
# The lambda^2 that stands for a term which a search has left out, so that it is shrunk away.
_ABSENT_VARIANCE = 1e-2
# The information that stands in for none, as a share of a column's own. It is well above rounding error.
_NULL = 1e-10


class Candidate(NamedTuple):
    """A place to start chains: the `state` of one chain, each term's tau lambda_j there, and its linear predictor."""

    state: State
    scales: Floats
    eta: Floats


class Loose(NamedTuple):
    """The likelihood without some rows, and the terms whose slopes are far less well determined without them."""

    quadratic: Quadratic
    terms: Ints


@dataclass(frozen=True, eq=False)
class Survey:
    """What the search for modes has found. The default is that of an ordinary posterior, which needs no help.

    Attributes:
        candidates: the modes that the chains may lack.
        hidden: (signals, terms). For each signal that is hard to reach, the scale that each term needs, or 0.
        rivals: (pairs, 2). Terms that can stand in for each other.
        signals: those that may deserve a note to the user.
        loose: present if some slopes are pinned only by censored rows, or by extreme ones where there is no sigma.
        finder: the `ModeFinder` that did the search.
        modes: all that it found, the highest first. A g-prior in closed form has none.
    """

    candidates: list[Candidate] = field(default_factory=list)
    hidden: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    rivals: Ints = field(default_factory=lambda: np.zeros((0, 2), dtype=np.intp))
    signals: list[Signal] = field(default_factory=list)
    loose: Loose | None = None
    finder: ModeFinder | None = None
    modes: Fits | None = None


class _Expansion(NamedTuple):
    """The likelihood near a `state` of one chain, as a compressed sum of squares in the coefficients alone.

    Each row is counted `shares` times. `lengths` are those of the columns where no row is left out or downweighted.
    """

    state: State
    quadratic: Quadratic
    lengths: Floats
    shares: Floats | float = 1.0


def survey_modes(rng: np.random.Generator, problem: Problem, state: State) -> Survey:
    """Search for the modes, and say which of them the chains need help to reach.

    The search does not rely on the chains. Their `state` only says which modes are already within reach.
    """
    chains = _Chains(problem, state)
    finder = ModeFinder(whole := Problem(problem.model) if problem.has_indicators else problem)
    found, bases = None, whole.blank_state(1)
    if problem.r_squared_form is None:
        watched = chains.furthest_apart(finder)
        starts = pool([watched, *(starts_at(finder, corners) for corners in first_corners(rng, finder))])
        found = finder.modes(starts, (np.arange(starts.chains) < watched.chains).astype(np.intp))
        bases = found.fits.state.select(np.argsort(-found.watched, kind="stable")[:_MOST_EXPLORED])

    beyond, hidden, signals, near = list[State](), [], [], []
    loose = _left_open(whole) if finder.has_rows_to_spare else None
    for expansion in _expansions(finder, bases) if problem.p else ():
        loose = loose or _loose(whole, expansion)
        if problem.has_global or problem.terms.local.cauchy_tailed.any() or problem.has_indicators:
            selection = select_signals(problem, expansion.quadratic, expansion.lengths)
            hard = [signal for signal in selection.signals if chains.need_help_with(signal)]
            beyond += _for_signals(finder, chains, expansion, selection, hard)
            unseen = (each for each in selection.signals if chains.seldom_hold(each) or chains.need_help_with(each))
            hidden += [chains.scales_for(signal) for signal in unseen]
            signals += [signal for signal in selection.signals if signal.length < _EASY_BARRIER or hard]
            near += selection.dependencies
    if found is not None and finder.moves_terms:
        found, beyond = _explored(finder, found, beyond), []
    places = [*beyond, *([] if found is None else _lacking(finder, found, watched))][:_MOST_CANDIDATES]
    candidates = [
        Candidate(at, np.exp(finder.coordinates.of(at)[0, : len(whole.widths)]), whole.eta(at.linear)[0])
        for at in places
    ]
    needs = np.array(hidden[:_MOST_HIDDEN]).reshape(min(len(hidden), _MOST_HIDDEN), len(problem.widths))
    return Survey(candidates, needs, chains.rivals(near, needs), signals, loose, finder, found and found.fits)


def _explored(finder: ModeFinder, found: Modes, further: list[State]) -> Modes:
    """Climb again from the modes `found`, their neighbours and any `further` starts, unless there is only one place.

    Where two parts of a model each have two modes, some combination of them may lie beyond all the first corners.
    """
    if not further and len(found.watched) == 1:
        return found
    starts = pool([found.fits.state, *further, neighbours(finder, found.fits.select(slice(_MOST_EXPLORED)))])
    return finder.modes(starts, np.pad(found.watched, (0, starts.chains - len(found.watched))))


def _lacking(finder: ModeFinder, found: Modes, chains: State) -> list[State]:
    """Return the modes that matter, but for one to which all the `chains` climb and which they are already near."""
    heights = found.fits.heights
    matter = np.flatnonzero(heights > heights[0] - NEGLIGIBLE_NATS)
    modes = [found.fits.state.select(slice(index, index + 1)) for index in matter]
    return [
        mode
        for mode, drawn in zip(modes, found.watched[matter], strict=True)
        if drawn < chains.chains or not finder.are_alike(mode, chains).all()
    ]


def _expansions(finder: ModeFinder, modes: State) -> Iterator[_Expansion]:
    """Yield the expansions of the likelihood in which to look for signals.

    There is one at each of the `modes`. The first mode is also taken with its group effects off, since they may have
    absorbed a signal, and without any extreme rows, since they may hide one.
    """
    problem, bases = finder.problem, [modes.select(slice(index, index + 1)) for index in range(modes.chains)]
    if problem.groups:
        errors = finder.standard_errors(expand_once(problem, None, bases[0]), 1)[0]
        bases.append(
            problem.group_scales.at(
                bases[0], ends(finder, errors)[0][:, len(problem.widths) :][:, : len(problem.groups)]
            )
        )
    first = expand_once(problem, None, bases[0])
    plain = first if not problem.has_sigma else problem.unweighted_squares

    def expansion(state: State, quadratic: Quadratic, shares: Floats | float = 1.0) -> _Expansion:
        lengths = np.linalg.norm(problem.dense_form(plain, state).centred[0], axis=0)
        return _Expansion(state, problem.dense_form(quadratic, state), np.maximum(lengths, 1e-100), shares)

    yield expansion(bases[0], first)
    yield from (expansion(state, expand_once(problem, None, state)) for state in bases[1:])
    if not problem.is_gaussian and (usual := usual_rows(outlyingness(problem))) is not None:
        shares = np.where(usual, 1.0, LEFT_OUT)
        yield expansion(bases[0], expand_once(problem, None, bases[0], shares), shares)


def _loose(problem: Problem, expansion: _Expansion) -> Loose | None:
    """Find the terms whose columns lose most of their length in an expansion that leaves out the extreme rows."""
    if problem.has_sigma or isinstance(expansion.shares, float):
        return None
    is_short = np.linalg.norm(expansion.quadratic.centred[0], axis=0) < SHORT * expansion.lengths
    terms = np.flatnonzero(problem.terms.by_term(is_short[None].astype(float))[0])
    return Loose(expansion.quadratic, terms) if len(terms) else None


def _left_open(problem: Problem) -> Loose | None:
    """Find the terms that only censored rows or zeros limit in some direction, as for a level with no event.

    A binary response has no other rows, so its separation is judged from a fit. Cutpoints have a prior that limits it.
    """
    is_open = problem.likelihood.open_sides(problem.observed) != 0
    if problem.likelihood.link_sd is not None or not (problem.model.has_intercept and problem.p and is_open.any()):
        return None
    closed = problem.fixed_quadratic(problem.residuals, np.where(is_open, LEFT_OUT, 1.0))
    blank = problem.blank_state(1)
    grams = [problem.dense_form(each, blank).columns.gram for each in (problem.unweighted_squares, closed)]
    lengths = np.sqrt(grams[0].diagonal()).clip(np.finfo(float).tiny)
    before, after = (np.linalg.inv(g / lengths / lengths[:, None] + _NULL * np.eye(len(g))).diagonal() for g in grams)
    terms = np.flatnonzero(problem.terms.by_term(1.0 * (after > before / np.sqrt(_NULL))[None, :-1])[0])
    return Loose(closed, terms) if len(terms) else None


def _for_signals(
    finder: ModeFinder, chains: "_Chains", expansion: _Expansion, selection: Selection, hard: list[Signal]
) -> list[State]:
    """Return a start that fits all that forward selection took, and one for each of the strongest `hard` signals."""
    if not hard:
        return []
    problem, choices = finder.problem, [chains.by_term(selection.sizes)]
    if len(hard) > 1:
        choices += [chains.scales_for(signal) for signal in hard[:_MOST_SINGLE_SIGNALS]]
    state = expansion.state.repeated(len(choices))
    logs = np.hstack([np.log(np.maximum(choices, chains.scales)), problem.block_scales.free(state)])
    linear = state.linear if problem.is_gaussian else refitted(finder, state, logs, expansion.shares).linear
    state = at_sizes(
        finder, logs, state.with_linear(linear).replace(noise_variance=np.full(state.chains, selection.noise_sd**2))
    )
    for _ in range(0 if problem.is_gaussian else _FITTING_STEPS):
        state = finder.fit(state).state
    return [state.select(slice(index, index + 1)) for index in range(state.chains)]


class _Chains:
    """Where the ordinary chains are, and so which signals they can reach unaided.

    `scales` has each term's tau max(lambda_j, 1) at a low quantile over the chains, so that the last to move counts.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self._state = problem, state
        variances = problem.terms.global_factor(state) * np.maximum(state.local_variance, 1.0)
        self.scales = np.sqrt(np.sort(variances, axis=0)[state.chains // 5])
        self._can_grow = problem.terms.local.cauchy_tailed | (problem.terms.shares_global & problem.has_global)
        self._term_of = np.repeat(np.arange(len(problem.widths)), problem.widths)

    def by_term(self, sizes: Floats) -> Floats:
        """Return the root mean square of `sizes` over each term's columns."""
        typical: Floats = np.sqrt(self.problem.terms.by_term(sizes[None] ** 2)[0] / self.problem.widths)
        return typical

    def scales_for(self, signal: Signal) -> Floats:
        """Return the prior scale that each term needs to fit the signal, which is 0 for a term that has no part."""
        sizes = np.zeros(self.problem.p)
        sizes[signal.columns] = signal.slopes
        return self.by_term(sizes)

    def need_help_with(self, signal: Signal) -> bool:
        """Say whether the signal's mode may matter, and lies behind a barrier that the chains would seldom cross.

        Both are judged by rough bounds for tails like the Cauchy's, under which raising a scale k times costs log k
        nats. The signal then gains z^2 / 2.
        """
        needs = self.scales_for(signal)
        gaps = np.log(np.maximum(needs / self.scales, 1.0))[(needs > 0) & self._can_grow]
        if not len(gaps):
            return False
        # Each scale that rises costs its rise; or tau rises instead, at a cost for itself and each other term.
        cost = gaps.sum()
        if self.problem.has_global:
            cost = min(cost, (len(needs) - len(gaps) + 1) * gaps.max())
        # The signal begins to pay when the scales reach sqrt(3) of its standard errors.
        climbs = np.maximum(gaps - np.log(signal.z / np.sqrt(3)), 0)
        is_far = climbs.sum() + climbs.max() > -np.log(_EASY_BARRIER)
        return bool(is_far and signal.z**2 / 2 - cost > -_NEGLIGIBLE_SIGNAL_NATS)

    def seldom_hold(self, signal: Signal) -> bool:
        """Say whether a search's chains often lack the signal's terms, which are useless apart and so slow to enter."""
        terms = np.unique(self._term_of[signal.columns])
        return len(terms) > 1 and self._state.included[:, terms].all(axis=1).mean() < _MOSTLY

    def furthest_apart(self, finder: ModeFinder) -> State:
        """Choose the most central chain, and then those that lie furthest from the ones already chosen.

        They are returned as states of the finder's problem, in which an absent term is one that is shrunk away.
        """
        problem, state = self.problem, self._state
        local_variance = np.where(state.included | ~problem.terms.local.exist, state.local_variance, _ABSENT_VARIANCE)
        whole = state.replace(
            coefficients=state.coefficients + (problem.origin - finder.problem.origin),
            local_variance=local_variance,
            included=np.ones(state.included.shape, dtype=bool),
        )
        logs = finder.coordinates.of(whole)
        features = np.column_stack([logs[:, len(problem.widths) :], logs.max(axis=1, initial=-1e3)])
        if not problem.is_gaussian:
            features = np.column_stack([features, problem.log_likelihood(state) / np.sqrt(problem.n)])
        distances = np.abs(features - np.median(features, axis=0)).sum(axis=1)
        chosen, distances = [int(distances.argmin())], np.full(state.chains, np.inf)
        while len(chosen) < min(_WATCHED_CHAINS, state.chains):
            distances = np.minimum(distances, np.abs(features - features[chosen[-1]]).sum(axis=1))
            chosen.append(int(distances.argmax()))
        return whole.select(np.array(chosen))

    def rivals(self, near: list[Dependency], needs: Floats) -> Ints:
        """Return pairs of terms, as (pairs, 2), that are nearly dependent and of which one may have a huge scale.

        `near` are the nearly dependent sets, and `needs` is `Survey.hidden`.
        """
        can_swap = self.problem.terms.local.cauchy_tailed & self.problem.terms.shares_global
        is_large = ((self._state.local_variance > _STUCK_SCALE**2).mean(axis=0) >= _STUCK_SHARE) | needs.any(axis=0)
        pairs = set()
        for dependency in near if is_large.any() else ():
            terms = np.unique(self._term_of[dependency.columns])
            if dependency.length > _RIVAL_LENGTH or not (len(terms) == 2 or needs[:, terms].any()):
                continue
            terms = terms[can_swap[terms]]
            pairs |= {(min(a, b), max(a, b)) for a in terms[is_large[terms]] for b in terms if a != b}
        return np.array(sorted(pairs), dtype=np.intp).reshape(-1, 2)
