"""Importance sampling of every subset's evidence from one set of draws of the scales s.

Each subset uses only the scales of its own terms, and the marginal density q that the proposal gives them:

    p(y | subset) = E_q[p(y | subset, s) p(s) / q(s)].

The proposal is a mixture. It has a wide, defensive component (Hesterberg, 1995), one for the posterior over all
subsets, one for the subsets without each term that is seldom left out, and one for each distant mode.
"""

from collections.abc import Callable

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.model import Model
from chibhs.model.parameters import State, pool
from chibhs.numerics.budget import Budget
from chibhs.numerics.importance import WeightSums, one_sided, resample
from chibhs.sampling.modes.notes import describe_modes
from chibhs.sampling.moves.stretch import LevelStretch
from chibhs.sampling.posterior.draws import Draws
from chibhs.sampling.start import start_apart
from chibhs.sampling.sweep import Tuning
from chibhs.sampling.ties import fit_to_draws
from chibhs.selection.search.chain.chains import Chains, far_apart
from chibhs.selection.search.chain.problem import SearchProblem
from chibhs.selection.search.family import DRAWS
from chibhs.selection.search.shared.expansions import Expansions
from chibhs.selection.search.shared.given_scales import GivenScales
from chibhs.selection.search.shared.levels import GroupedExpansions
from chibhs.selection.search.shared.proposal import Grid, MixturePart, ScaleDraws, draws_at, far_modes
from chibhs.selection.search.shared.recursion import Recursion
from chibhs.selection.search.space import Space
from chibhs.variates.systematic import systematic_sample

# Short chains over the subsets give the first proposal its draws. There are many, so that their starts can differ.
_CHAINS = 32
# Their warm-up is short, since the proposal is then adapted by its own weights.
_WARM_UP = 6
# The sweeps that are kept give as many draws as a later fit has.
_SWEEPS = 4
# Their warm-up may use this share of the budget, which leaves most of it for the draws that count.
_WARM_UP_SHARE = 0.2
# A component is fitted again by weighing this many draws from the proposal.
_CANDIDATES = 384
# This many are resampled from those, and the component is fitted to them.
_FITTING_DRAWS = 128
# Scales are drawn in batches of this many, to bound the memory.
_DRAWS_AT_ONCE = 1024
# The subsets without a term get a component if they have less of the posterior than this, since the main one then says
# little of them, and the term's Bayes factor needs them.
_SELDOM = 0.1
# The relative shares of the components follow. The wide one only guards the tails, so its share is small.
_WIDE_SHARE = 0.05
# The posterior's component serves the inclusion probabilities.
_POSTERIOR_SHARE = 0.5
# The components for the subsets without a term divide this share between them.
_SIDES_SHARE = 0.45
# The distant modes divide this share. It is large, since such a mode may hold nearly all of a subset's evidence.
_MODES_SHARE = 0.5
# Each mode thins the others' draws, so past this many the subsets that may have more are estimated alone.
_MOST_MODES = 12
# With fewer effective draws than this, the averages over models are drawn by chains instead.
_LEAST_ESS_FOR_AVERAGES = 1000


def _given_scales(problem: SearchProblem, models: Bools) -> GivenScales:
    if problem.groups:
        return GroupedExpansions(problem, models)
    return Recursion(problem, models, noise) if (noise := problem.integrated_noise) else Expansions(problem, models)


class SharedSampler:
    """Estimates the evidences of the subsets `models`, which is (models, terms).

    Call `adapt` once, and then `extend` for the subsets that need draws. `sums` accumulates their weights. `is_covered`
    is False for a subset that may have a mode which the proposal lacks.
    """

    def __init__(self, rng: np.random.Generator, model: Model, space: Space, models: Bools) -> None:
        self.rng, self.problem, self.models = rng, SearchProblem(model, space), models
        self.given = _given_scales(self.problem, models)
        self.sums, self.is_covered = WeightSums(len(models)), np.ones(len(models), dtype=bool)
        self._parts: list[tuple[MixturePart, float]] = []

    @property
    def first_seconds(self) -> float:
        """The nominal cost of adapting, and of every subset's first draws."""
        draws = self.given.first_draws + 2 * self.given.pilot_draws
        return draws * self.given.seconds(np.arange(len(self.models)))

    def adapt(self, budget: Budget, progress: Callable[[float], None]) -> None:
        """Fit the proposal to short chains over the subsets, and then again to its own weighted draws.

        None of these draws is used in an estimate, so adapting biases nothing.
        """
        rng, problem, every = self.rng, self.problem, np.arange(len(self.models))
        if LevelStretch.is_needed(problem):
            # The coefficients then grow with a group scale that the data barely limit, which no expansion follows.
            self.is_covered[:] = False
            return
        starts, states = far_apart(rng, problem, _CHAINS), []
        chains = Chains(rng, problem, starts, lambda seconds: budget.spend(seconds) < _WARM_UP_SHARE, _WARM_UP)
        for _ in range(_SWEEPS):
            chains()
            states.append(chains.state)
        near, self._survey = pool(states), chains.sweep.tuning.survey
        wide = self._part(start_apart(rng, problem, Tuning(problem), starts))
        self._parts = [(wide, 4 * _WIDE_SHARE), (self._part(near), _POSTERIOR_SHARE)]
        modes = self._cover_modes(np.ones(len(problem.widths), dtype=bool), near)
        if not self.is_covered.any():
            return
        self._parts += [(part, _MODES_SHARE / len(modes)) for part in modes]
        self.given.prepare(rng, every, near, chains.sweep.tuning.crest)

        surveyed: set[int] = set()
        # The first round may have found modes, which the second then weighs.
        for _ in range(2):
            pilot = WeightSums(len(every))
            self._weigh(pilot, every, self.given.pilot_draws, budget, progress)
            log_means = pilot.log_means
            if not np.isfinite(log_means).any():
                self.is_covered[:] = False
                return
            sides = {term: self._draws_of(rows, log_means) for term, rows in self._sides(log_means).items()}
            for term in sorted(sides.keys() - surveyed):
                lost = problem.space.needs[:, term] | (np.arange(len(problem.widths)) == term)
                modes += self._cover_modes(~lost, sides[term], _MOST_MODES - len(modes))
            surveyed |= sides.keys()
            posterior = self._draws_of(np.flatnonzero(np.isfinite(log_means)), log_means)
            self._parts = [(wide, _WIDE_SHARE), (self._part(posterior), _POSTERIOR_SHARE)]
            self._parts += [(self._part(draws), _SIDES_SHARE / len(sides)) for draws in sides.values()]
            self._parts += [(part, _MODES_SHARE / len(modes)) for part in modes]
            if not modes:
                break

    def _part(self, draws: State) -> MixturePart:
        return MixturePart(
            self.problem, self.problem.dense_form(fit_to_draws(self.problem, draws).quadratic, draws), draws
        )

    def _cover_modes(self, terms: Bools, draws: State, room: int = _MOST_MODES) -> list[MixturePart]:
        """Return a component for each distant mode of the subsets of `terms`, or else mark those subsets uncovered."""
        needs, are_simple = far_modes(self.rng, self.problem, terms, draws)
        if are_simple and len(needs) <= room * self.given.spans_modes:
            return [self._part(draws_at(self.rng, self.problem, row, draws)) for row in needs]
        self.is_covered &= self.models[:, ~terms].any(axis=1)
        return []

    def _sides(self, log_means: Floats) -> dict[int, Ints]:
        """Return, for each term that is seldom left out, the subsets in the denominator of its matched Bayes factor."""
        space, models, is_known = self.problem.space, self.models, np.isfinite(log_means)
        log_weights = log_means + space.log_prior(models)
        weights = np.exp(log_weights - log_weights.max())
        is_side = ~models & space.available(models) & is_known[:, None]
        is_seldom = weights @ ~models < _SELDOM * weights.sum()
        return {
            term: np.flatnonzero(is_side[:, term]) for term in np.flatnonzero(is_seldom & is_side.any(axis=0)).tolist()
        }

    def _candidates(self, rows: Ints, log_means: Floats) -> tuple[State, Floats]:
        """Draw a state in each of these subsets, and return it with the log of its weight over that subset's mean."""
        scales = ScaleDraws(self.rng, self.problem, self._parts, len(rows))
        state, log_evidence = self.given.complete(self.rng, rows, scales.state)
        log_weights = log_evidence + scales.for_each(state.included) - log_means[rows]
        # Draws that have lost their digits guide nothing. Where they are common, the subset has no mean.
        return state, np.where(np.isnan(log_weights), -np.inf, log_weights)

    def _draws_of(self, rows: Ints, log_means: Floats) -> State:
        """Return draws from nearly the posterior over these subsets, by importance resampling."""
        log_weights = log_means[rows] + self.problem.space.log_prior(self.models[rows])
        chosen = rows[systematic_sample(self.rng, np.exp(log_weights - log_weights.max()), _CANDIDATES)]
        state, log_weights = self._candidates(chosen, log_means)
        return state.select(resample(self.rng, log_weights, _FITTING_DRAWS))

    def extend(self, rows: Ints, draws: int, budget: Budget, progress: Callable[[float], None]) -> None:
        """Give these subsets `draws` further draws, or at least one step of them if the budget runs out."""
        self._weigh(self.sums, rows, draws, budget, progress)

    def _weigh(
        self, sums: WeightSums, rows: Ints, draws: int, budget: Budget, progress: Callable[[float], None]
    ) -> None:
        step, pieces, seconds = self.given.draws_a_step, self.given.pieces(self.rng, rows), self.given.seconds(rows)
        steps, grids = -(-draws // step), [Grid(self.models[own]) for own, _ in pieces]
        for index in range(steps):
            if not (start := index * step % _DRAWS_AT_ONCE):
                scales = ScaleDraws(self.rng, self.problem, self._parts, min(_DRAWS_AT_ONCE, (steps - index) * step))
            some = slice(start, start + step)
            for place, (own, log_evidence) in enumerate(pieces):
                sums.add(own, log_evidence(scales.state.select(some)) + scales.for_every(grids[place], some))
                progress((index + (place + 1) / len(pieces)) / steps)
            if budget.spend(step * seconds) >= 1:
                break

    def posterior_draws(self, probabilities: Floats) -> Draws | None:
        """Return draws averaged over the subsets by importance resampling, or None if too few would be effective.

        `probabilities` holds each subset's posterior probability, as (models,).
        """
        rows = self.rng.permutation(systematic_sample(self.rng, probabilities, 2 * DRAWS))
        log_means = self.sums.log_means
        parts = [self._candidates(some, log_means) for some in np.split(rows, len(rows) // _DRAWS_AT_ONCE)]
        states, log_weights = zip(*parts, strict=True)
        return self._averaged(rows, pool(states), np.concatenate(log_weights))

    def _averaged(self, rows: Ints, state: State, log_weights: Floats) -> Draws | None:
        """Resample candidates, of which draw i is from the subset `rows[i]`."""
        return None if (chosen := self._resampled(log_weights)) is None else self._as_draws(state.select(chosen))

    def _resampled(self, log_weights: Floats) -> Ints | None:
        if one_sided(log_weights).support < _LEAST_ESS_FOR_AVERAGES:
            return None
        # Repeats lie side by side, so the draws' effective size is read as that of a chain would be.
        return systematic_sample(self.rng, np.exp(log_weights - log_weights.max()), DRAWS)

    def _as_draws(self, state: State) -> Draws:
        return Draws.of(self.problem, 4, state, describe_modes(self.problem, self._survey, state))
