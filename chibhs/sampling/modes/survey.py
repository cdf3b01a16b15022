"""The search for modes, and which of its findings the chains need help to reach.

It climbs from the corners of the scales, and again from the neighbours of any modes that it finds. Among many terms
the corners are too few, so forward selection also says which terms' scales must be freed together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.modes.climb import NEGLIGIBLE_NATS, Climber, Fits, Modes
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
from chibhs.sampling.modes.dependencies import Dependency
from chibhs.sampling.modes.signals import SHORT, Selection, Signal, select_signals
from chibhs.sampling.problem import Problem, State, pool

# Chains cross to a mode unaided if the posterior on the way there stays above this share of what it is here.
_EASY_BARRIER = 0.02
# The bound on a signal's mass is rough, and most so when there are more columns than rows.
_NEGLIGIBLE_SIGNAL_NATS = 15.0
_MOSTLY = 0.8
_MOST_CANDIDATES, _MOST_EXPLORED, _MOST_SINGLE_SIGNALS, _MOST_HIDDEN = 8, 4, 3, 64
# Near copies take long to trade places where one's scale is this many times tau.
_RIVAL_LENGTH, _STUCK_SCALE = 0.2, 30.0
# The chains that lie furthest apart stand for them all.
_WATCHED_CHAINS = 3
# Newton's steps for the coefficients at a signal's scales.
_FITTING_STEPS = 8


class Candidate(NamedTuple):
    """A place to start chains: a state of one chain, the size of each term's slopes over sigma there, and its eta."""

    state: State
    scales: Floats
    eta: Floats


class Loose(NamedTuple):
    """The likelihood without its extreme rows, and the terms whose slopes that leaves far freer."""

    quadratic: Quadratic
    terms: Ints


@dataclass(frozen=True, eq=False)
class Survey:
    """`modes` are those that the `climber` found, highest first, and `candidates` those that the chains may lack.

    `hidden` has a row for each signal that is hard to reach: the scale that each term needs, or 0. `rivals` are pairs
    of terms that can stand in for each other. `loose` is there if extreme rows are all that pin some slopes, under a
    discrete likelihood.
    """

    candidates: list[Candidate] = field(default_factory=list)
    hidden: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    rivals: Ints = field(default_factory=lambda: np.zeros((0, 2), dtype=np.intp))
    signals: list[Signal] = field(default_factory=list)
    loose: Loose | None = None
    climber: Climber | None = None
    modes: Fits | None = None


class _View(NamedTuple):
    """The likelihood near a `state` of one chain, as a compressed sum of squares in the coefficients alone.

    Each row is counted `shares` times. `lengths` are those of the columns where no row is left out or discounted.
    """

    state: State
    quadratic: Quadratic
    lengths: Floats
    shares: Floats | float = 1.0


def survey_modes(rng: np.random.Generator, problem: Problem, state: State) -> Survey:
    """The modes owe nothing to the chains, whose `state` only says which of them are already within reach."""
    chains = _Chains(problem, state)
    climber = Climber(whole := Problem(problem.model) if problem.has_indicators else problem)
    found, bases = None, whole.blank_state(1)
    if problem.r_squared_form is None:
        watched = chains.furthest_apart(climber)
        starts = pool([watched, *(starts_at(climber, corners) for corners in first_corners(rng, climber))])
        found = climber.modes(starts, (np.arange(starts.chains) < watched.chains).astype(np.intp))
        bases = found.fits.state.select(np.argsort(-found.watched, kind="stable")[:_MOST_EXPLORED])

    beyond, hidden, signals, near, loose = list[State](), [], [], [], None
    for view in _views(climber, bases) if problem.p else ():
        loose = loose or _loose(whole, view)
        if problem.has_global or problem.local.cauchy_tailed.any() or problem.has_indicators:
            selection = select_signals(problem, view.quadratic, view.lengths)
            hard = [signal for signal in selection.signals if chains.need_help_with(signal)]
            beyond += _for_signals(climber, chains, view, selection, hard)
            unseen = (each for each in selection.signals if chains.seldom_hold(each) or chains.need_help_with(each))
            hidden += [chains.scales_for(signal) for signal in unseen]
            signals += [signal for signal in selection.signals if signal.length < _EASY_BARRIER or hard]
            near += selection.dependencies
    if found is not None and climber.moves_terms:
        found, beyond = _explored(climber, found, beyond), []
    places = [*beyond, *([] if found is None else _lacking(climber, found, watched))][:_MOST_CANDIDATES]
    candidates = [
        Candidate(at, np.exp(climber.log_scales(at)[0, : len(whole.widths)]), whole.eta(at.linear)[0]) for at in places
    ]
    needs = np.array(hidden[:_MOST_HIDDEN]).reshape(min(len(hidden), _MOST_HIDDEN), len(problem.widths))
    return Survey(candidates, needs, chains.rivals(near, needs), signals, loose, climber, found and found.fits)


def _explored(climber: Climber, found: Modes, further: list[State]) -> Modes:
    """Where two parts of a model each have two modes, some combination of them may lie beyond all the first corners."""
    if not further and len(found.watched) == 1:
        return found
    starts = pool([found.fits.state, *further, neighbours(climber, found.fits.select(slice(_MOST_EXPLORED)))])
    return climber.modes(starts, np.pad(found.watched, (0, starts.chains - len(found.watched))))


def _lacking(climber: Climber, found: Modes, chains: State) -> list[State]:
    """The modes that matter, but for one to which all the `chains` climb, and which they have already reached."""
    heights = found.fits.heights
    matter = np.flatnonzero(heights > heights[0] - NEGLIGIBLE_NATS)
    modes = [found.fits.state.select(slice(index, index + 1)) for index in matter]
    return [
        mode
        for mode, drawn in zip(modes, found.watched[matter], strict=True)
        if drawn < chains.chains or not climber.are_alike(mode, chains).all()
    ]


def _views(climber: Climber, modes: State) -> Iterator[_View]:
    """From each mode, also with its group effects off, which may have taken a signal; and without the extreme rows."""
    problem, bases = climber.problem, [modes.select(slice(index, index + 1)) for index in range(modes.chains)]
    if problem.groups.terms:
        errors = climber.standard_errors(climber.likelihood_near(bases[0]), 1)[0]
        variance, terms = bases[0].group_variance.copy(), problem.groups.terms
        variance[:, :terms] = np.exp(2 * ends(climber, errors)[0][:, len(problem.widths) :][:, :terms])
        bases.append(bases[0]._replace(group_variance=variance))
    first = climber.likelihood_near(bases[0])
    plain = first if problem.model.noise is None else problem.unweighted_squares

    def view(state: State, quadratic: Quadratic, shares: Floats | float = 1.0) -> _View:
        lengths = np.linalg.norm(problem.dense_form(plain, state).centred[0], axis=0)
        return _View(state, problem.dense_form(quadratic, state), np.maximum(lengths, 1e-100), shares)

    yield view(bases[0], first)
    yield from (view(state, climber.likelihood_near(state)) for state in bases[1:])
    if not problem.is_gaussian and (usual := usual_rows(outlyingness(problem))) is not None:
        shares = np.where(usual, 1.0, LEFT_OUT)
        yield view(bases[0], climber.likelihood_near(bases[0], shares), shares)


def _loose(problem: Problem, view: _View) -> Loose | None:
    if problem.model.noise is not None or isinstance(view.shares, float):
        return None
    is_short = np.linalg.norm(view.quadratic.centred[0], axis=0) < SHORT * view.lengths
    terms = np.flatnonzero(problem.sum_by_term(is_short[None].astype(float))[0])
    return Loose(view.quadratic, terms) if len(terms) else None


def _for_signals(
    climber: Climber, chains: "_Chains", view: _View, selection: Selection, hard: list[Signal]
) -> list[State]:
    """Starts with all that forward selection took, and with each of the strongest signals alone."""
    if not hard:
        return []
    problem, choices = climber.problem, [chains.by_term(selection.sizes)]
    if len(hard) > 1:
        choices += [chains.scales_for(signal) for signal in hard[:_MOST_SINGLE_SIGNALS]]
    state = view.state.select(np.zeros(len(choices), dtype=np.intp))
    logs = np.log(np.hstack([np.maximum(choices, chains.scales), np.sqrt(state.group_variance)]))
    dispersion = state.dispersion if problem.model.noise is None else np.full(state.chains, selection.noise_sd**2)
    linear = state.linear if problem.is_gaussian else refitted(climber, state, logs, view.shares).linear
    state = at_sizes(climber, logs, dispersion).with_linear(linear)
    for _ in range(0 if problem.is_gaussian else _FITTING_STEPS):
        state = climber.fit(state).state
    return [state.select(slice(index, index + 1)) for index in range(state.chains)]


class _Chains:
    """Where the ordinary chains are. `scales` are low quantiles, so that the last to move counts."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self._state = problem, state
        variances = problem.global_factor(state) * np.maximum(state.local_variance, 1.0)
        self.scales = np.sqrt(np.sort(variances, axis=0)[state.chains // 5])
        self._can_grow = problem.local.cauchy_tailed | (problem.shares_global & problem.has_global)
        self._term_of = np.repeat(np.arange(len(problem.widths)), problem.widths)

    def by_term(self, sizes: Floats) -> Floats:
        """The root mean square over each term's columns."""
        typical: Floats = np.sqrt(self.problem.sum_by_term(sizes[None] ** 2)[0] / self.problem.widths)
        return typical

    def scales_for(self, signal: Signal) -> Floats:
        sizes = np.zeros(self.problem.p)
        sizes[signal.columns] = signal.slopes
        return self.by_term(sizes)

    def need_help_with(self, signal: Signal) -> bool:
        """By rough bounds on the mode's mass and on the barrier before it, under tails like the Cauchy's."""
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
        """In a search, terms that are useless apart are slow to come in together."""
        terms = np.unique(self._term_of[signal.columns])
        return len(terms) > 1 and self._state.included[:, terms].all(axis=1).mean() < _MOSTLY

    def furthest_apart(self, climber: Climber) -> State:
        """A few chains, as states of the climber's problem, in which an absent term is one that is shrunk away."""
        problem, state = self.problem, self._state
        local_variance = np.where(state.included | ~problem.local.exist, state.local_variance, 1e-2)
        whole = state._replace(
            coefficients=state.coefficients + (problem.origin - climber.problem.origin),
            local_variance=local_variance,
            included=np.ones(state.included.shape, dtype=bool),
        )
        logs = climber.log_scales(whole)
        features = np.column_stack([logs[:, len(problem.widths) :], logs.max(axis=1)])
        if not problem.is_gaussian:
            features = np.column_stack([features, problem.log_likelihood(state) / np.sqrt(problem.n)])
        distances = np.abs(features - np.median(features, axis=0)).sum(axis=1)
        chosen, distances = [int(distances.argmin())], np.full(state.chains, np.inf)
        while len(chosen) < min(_WATCHED_CHAINS, state.chains):
            distances = np.minimum(distances, np.abs(features - features[chosen[-1]]).sum(axis=1))
            chosen.append(int(distances.argmax()))
        return whole.select(np.array(chosen))

    def rivals(self, near: list[Dependency], needs: Floats) -> Ints:
        """Pairs from the nearly dependent sets that hold a term whose scale is, or may become, very large."""
        can_swap = self.problem.local.cauchy_tailed & self.problem.shares_global
        is_large = ((self._state.local_variance > _STUCK_SCALE**2).mean(axis=0) >= 0.25) | needs.any(axis=0)
        pairs = set()
        for dependency in near if is_large.any() else ():
            terms = np.unique(self._term_of[dependency.columns])
            if dependency.length > _RIVAL_LENGTH or not (len(terms) == 2 or needs[:, terms].any()):
                continue
            terms = terms[can_swap[terms]]
            pairs |= {(min(a, b), max(a, b)) for a in terms[is_large[terms]] for b in terms if a != b}
        return np.array(sorted(pairs), dtype=np.intp).reshape(-1, 2)
