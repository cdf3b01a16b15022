"""All that the search for modes finds, and which of it the chains need help to reach."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.modes.dependencies import Dependency
from chibhs.sampling.modes.profiles import Peak, Profile, profiles
from chibhs.sampling.modes.signals import SHORT, Selection, Signal, select_signals
from chibhs.sampling.modes.weightings import Weighting, weightings
from chibhs.sampling.problem import Problem, State

# Chains cross to a mode unaided if the posterior on the way there stays above this share of what it is here.
_EASY_BARRIER = 0.02
# The bound on a mode's mass is rough, and most so when there are more columns than rows.
_NEGLIGIBLE_NATS = 15.0
_MOSTLY = 0.8
_MOST_CANDIDATES, _MOST_SINGLE_SIGNALS, _MOST_HIDDEN = 6, 3, 64
# Near copies take long to trade places where one's scale is this many times tau.
_RIVAL_LENGTH, _STUCK_SCALE = 0.2, 30.0
# Residuals, over sigma, of a row that a fit disowns and of one that it follows.
_DISOWNED, _FOLLOWED = 5.0, 3.0


class Candidate(NamedTuple):
    """A place to start chains: the size of each term's slopes over sigma, and the likelihood near there."""

    scales: Floats
    dispersion: float
    quadratic: Quadratic


class Loose(NamedTuple):
    """The likelihood without its extreme rows, and the terms whose slopes that leaves far freer."""

    quadratic: Quadratic
    terms: Ints


@dataclass(frozen=True, eq=False)
class Survey:
    """`hidden` has a row for each signal that is hard to reach: the scale that each term needs, or 0.

    `rivals` are pairs of terms that can stand in for each other. `errors` are those of the robust fits.
    `loose` is there if extreme rows are all that pin some slopes, under a discrete likelihood.
    """

    candidates: list[Candidate] = field(default_factory=list)
    hidden: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    rivals: Ints = field(default_factory=lambda: np.zeros((0, 2), dtype=np.intp))
    signals: list[Signal] = field(default_factory=list)
    profiles: list[Profile] = field(default_factory=list)
    errors: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    loose: Loose | None = None

    @property
    def disowned_rows(self) -> Bools:
        """For each robust fit, the rows that it disowns and that another follows."""
        disowned: Bools = (np.abs(self.errors) > _DISOWNED) & (np.abs(self.errors) < _FOLLOWED).any(axis=0)
        return disowned


def disowns(problem: Problem, rows: Ints, draws: State) -> Bools:
    """Whether each draw lies far from most of these rows."""
    eta = problem.eta_at_origin[rows] + draws.coefficients @ problem.columns.matrix[rows].T
    if problem.group_columns is not None:
        eta += draws.effects @ problem.group_columns.matrix[rows].T
    errors = np.abs(problem.observed.y[rows] - eta) / np.sqrt(draws.dispersion)[:, None]
    far: Bools = (errors > _FOLLOWED).mean(axis=1) > 0.5
    return far


def survey_modes(rng: np.random.Generator, problem: Problem, state: State) -> Survey:
    """The fits owe nothing to the chains, whose `state` only says which of them are already within reach."""
    problem = problem.simplified(state)
    each, errors = weightings(rng, problem, state)
    chains = _Chains(problem, state)
    plain = problem.unweighted_squares if problem.model.noise is not None else each[0].quadratic
    lengths = np.maximum(np.linalg.norm(plain.centred[0], axis=0), 1e-100)
    candidates, hidden, signals, near, found = [], [], [], [], []
    for weighting in each:
        quadratic, dispersion, fit = weighting
        if fit is not None:
            sizes = np.maximum(np.abs(fit[:-1]) / np.sqrt(dispersion), 1 / lengths)
            candidates.append(Candidate(chains.by_term(sizes), dispersion, quadratic))
        if problem.has_global or problem.local.cauchy_tailed.any() or problem.has_indicators:
            selection = select_signals(problem, quadratic, lengths)
            hard = [signal for signal in selection.signals if chains.need_help_with(signal)]
            candidates += _for_signals(chains, weighting, selection, hard)
            unseen = [
                signal for signal in selection.signals if chains.seldom_hold(signal) or chains.need_help_with(signal)
            ]
            hidden += [chains.scales_for(signal) for signal in unseen]
            signals += [signal for signal in selection.signals if signal.length < _EASY_BARRIER or hard]
            near += selection.dependencies
        for profile in profiles(rng, problem, quadratic, Peak(chains.tau, np.sqrt(dispersion))):
            found.append(profile)
            candidates += [chains.at_peak(peak, weighting) for peak in profile.peaks]
    loose = None
    if problem.model.noise is None and len(each) > 1:
        is_short = np.linalg.norm(each[1].quadratic.centred[0], axis=0) < SHORT * lengths
        if len(terms := np.flatnonzero(chains.by_term(is_short.astype(float)))):
            loose = Loose(each[1].quadratic, terms)
    needs = np.array(hidden[:_MOST_HIDDEN]).reshape(min(len(hidden), _MOST_HIDDEN), len(problem.widths))
    return Survey(candidates[:_MOST_CANDIDATES], needs, chains.rivals(near, needs), signals, found, errors, loose)


def _for_signals(chains: "_Chains", weighting: Weighting, selection: Selection, hard: list[Signal]) -> list[Candidate]:
    """All that forward selection took; and, where there is a choice, each of the strongest signals alone."""
    if not hard:
        return []
    dispersion = weighting.dispersion if chains.problem.model.noise is None else selection.noise_sd**2
    choices = [chains.by_term(selection.sizes)]
    if len(hard) > 1:
        choices += [chains.scales_for(signal) for signal in hard[:_MOST_SINGLE_SIGNALS]]
    return [Candidate(np.maximum(scales, chains.scales), dispersion, weighting.quadratic) for scales in choices]


class _Chains:
    """Where the ordinary chains are. `tau` and `scales` are low quantiles, so that the last to move counts."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self._state = problem, state
        factor = problem.global_factor(state)
        variances = np.column_stack([state.global_variance, factor * np.maximum(state.local_variance, 1.0)])
        low = np.sqrt(np.sort(variances, axis=0)[state.chains // 5])
        self.tau, self.scales = float(low[0]), low[1:]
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
        return bool(is_far and signal.z**2 / 2 - cost > -_NEGLIGIBLE_NATS)

    def seldom_hold(self, signal: Signal) -> bool:
        """In a search, terms that are useless apart are slow to come in together."""
        terms = np.unique(self._term_of[signal.columns])
        return len(terms) > 1 and self._state.included[:, terms].all(axis=1).mean() < _MOSTLY

    def at_peak(self, peak: Peak, weighting: Weighting) -> Candidate:
        dispersion = weighting.dispersion if self.problem.model.noise is None else peak.noise_sd**2
        return Candidate(np.full(len(self.scales), peak.tau), dispersion, weighting.quadratic)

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
