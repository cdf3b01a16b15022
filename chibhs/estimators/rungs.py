"""The plan of Chib's ladder: where its anchor lies, how many rungs pin the blurred copies, and what they weigh.

Given the scales, the ordinate of some copies is a ratio of two Gaussian marginal densities:

    p(z*_new | y, z*_old, scales) = p(y, z*_old, z*_new | scales) / p(y, z*_old | scales).

A rung's divergence is the gap between the typical log weights of its two runs, which estimates their symmetrised
Kullback-Leibler divergence. Were the log weights normal, it would also be their variance, and the work for a given
error would grow about as exp(divergence / 8).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.estimators.blocks import Block, each_alone, group_scale_block, likelihood_blocks
from chibhs.estimators.blurring import Blurring, PinnedRegression, PinnedScales, ScaleGrid
from chibhs.estimators.runs import MarkovRun, pilot_sweeps
from chibhs.model.parameters import NO_PINS, Parameters, State, pool
from chibhs.model.priors.laws import Conjugate
from chibhs.numerics.budget import CALL_SECONDS, Budget
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.approximation import remainder
from chibhs.sampling.cost import likelihood_seconds
from chibhs.sampling.moves.base import Step
from chibhs.sampling.problem import Problem
from chibhs.sampling.proposal.scales import ParameterProposal
from chibhs.sampling.sweep import Sweep, Tuning
from chibhs.sampling.ties import fit_to_draws

# Fewer draws than this are too few to choose an anchor from, so they are not narrowed to one mode.
_FEWEST_DRAWS = 32
# A signal that is hard to reach counts as present in a draw whose scales have this share of the size that it needs.
_REACHED = 0.1
# The copies are chosen from this share of the draws, nearest to where the likelihood's parameters will be pinned.
_NEAREST_SHARE = 0.75


# A divergence only guides the plan, so it is estimated from at most this many draws of each side.
_TRIAL_DRAWS = 48
# Choosing an anchor costs about as much as weighing the trial draws this many times.
_ANCHOR_COST = 4
# The autocorrelation time that a forecast assumes, since no reduced run has begun.
_TYPICAL_AUTOCORRELATION = 2.5
# The length, in pilots, that a forecast assumes of a run however easy its rung is.
_LEAST_RUN_IN_PILOTS = 2.5


def in_largest_mode(problem: Problem, tuning: Tuning, draws: State) -> State:
    """Keep the draws of the mode that has most of them, since an anchor between two modes would be near neither."""

    def majority(draws: State, sides: Bools | Ints) -> State:
        kept = sides == np.bincount(sides).argmax()
        return draws.select(kept) if kept.sum() >= _FEWEST_DRAWS else draws

    survey = tuning.survey
    if tuning.proposal is not None:
        draws = majority(draws, tuning.proposal.log_responsibilities(draws).argmax(axis=0))
    for needs in survey.hidden:
        draws = majority(draws, (problem.terms.variances(draws) >= (_REACHED * needs) ** 2).all(axis=1))
    for first, second in survey.rivals:
        draws = majority(draws, draws.local_variance[:, first] > draws.local_variance[:, second])
    return draws


class Anchor:
    """The point theta* of Chib's identity, chosen so that pinning the copies changes the scales' law little.

    It is chosen from posterior `draws` in one mode. The `blocks` of parameters are pinned before any copy.

    Attributes:
        at: a state of one chain, with the blocks at their anchors and every group scale at its median.
        unpinned: the group scales and correlations that are in no block. `proposal` is a density that is fitted to
            their draws.
        offset: a typical value of the log likelihood less that of its Gaussian approximation.
        whole: that approximation, with no copy pinned. `blurring.free` is the same with no region, and with the group
            effects integrated out at the scales of `at`.
        copies: z*, as (columns,).
        scales: the law of the scales given z*.
        log_likelihood: log p(y | z*, sigma*).
    """

    def __init__(self, rng: np.random.Generator, problem: Problem, draws: State, blocks: list[Block]) -> None:
        self.blocks, self.pins = blocks, NO_PINS.union(*(block.parameters.names for block in blocks))
        self.unpinned, own = problem.block_parameters.without(self.pins), problem.likelihood_parameters
        self.proposal = (
            ParameterProposal(Parameters([*own, *problem.block_parameters]), draws) if self.unpinned else None
        )
        if own:
            free = own.free(draws)
            distances = np.linalg.norm((free - own.free(self.pinned(draws))) / (free.std(axis=0) + 1e-100), axis=1)
            draws = draws.select(distances <= np.quantile(distances, _NEAREST_SHARE))
        self.draws = reduce(lambda state, block: block.reached_from(state), blocks, draws)
        self.at, quadratic = problem.block_parameters.medians(self.draws), fit_to_draws(problem, self.draws).quadratic
        if problem.is_gaussian:
            self.offset = problem.log_jacobian - problem.n / 2 * np.log(2 * np.pi * self.at.noise_variance[0])
        else:
            latest = self.draws.select(slice(-_FEWEST_DRAWS, None))
            self.offset = float(np.median(remainder(problem, quadratic, latest)))
        self.whole = PinnedRegression(problem, quadratic, self.offset)
        self.blurring = Blurring(rng, self.whole.simplified(self.at), self.at)
        grid = ScaleGrid(self.blurring.free.problem, self.draws, self.at, self.blurring.precisions)
        self.copies = self.blurring.anchor(self.draws.coefficients[:, :-1], grid.matching_energies())
        self.scales = PinnedScales(grid, problem.terms.by_term(self.copies[None] ** 2)[0] / self.blurring.noise_sd**2)
        self.log_likelihood = self.blurring.log_likelihood(self.copies)

    def pinned(self, state: State) -> State:
        for block in self.blocks:
            state = block.pin(state)
        return state


@dataclass(frozen=True, eq=False)
class CopiesBlock:
    """One rung: the copies that the regression `upper` pins and `lower` does not.

    Args:
        upper: None for the last rung, whose upper run draws the scales independently. This block is then also the
            `Proposer` of those draws.
        is_first: whether the lower run has the true likelihood, the region and any free group scales. The upper run has
            none of them, and Chen's (1994) weight corrects for that.
        noise: the prior of sigma^2, if that is free in the lower run and is pinned along with these copies.
    """

    anchor: Anchor
    lower: PinnedRegression
    upper: PinnedRegression | None
    is_first: bool = False
    noise: Conjugate | None = None

    @property
    def problem(self) -> Problem:
        return self.lower.problem

    @property
    def has_remainder(self) -> bool:
        """Whether the weight must correct for a likelihood or a region that the Gaussian regression leaves out."""
        return self.is_first and self.problem.has_remainder

    @property
    def reuses_factor(self) -> bool:
        return not self.has_remainder

    def seconds(self, state: State) -> float:
        problem = self.problem
        own = 2 * CALL_SECONDS + 2e-7 * problem.p * state.chains + problem.factor_seconds(state)
        return own + state.chains * likelihood_seconds(problem.model) if self.has_remainder else own

    def weight_while_free(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        """Return the log ordinate given each chain's state, as (chains,), after a step of the lower run."""
        return -self.log_weight(step.state, [step.conditional] if self.reuses_factor else None)

    def weight_while_pinned(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        """Return the same after a step of the upper run, first drawing whatever only the lower run has."""
        state = self._with_group_scales(rng, step.state)
        lower = step.conditional if self.upper is self.lower else self.lower.condition(state)
        state = self._with_coefficients(rng, state, lower) if self.has_remainder else state
        return self._log_ordinate(state, lower, step.conditional)

    def log_weight(self, state: State, conditionals: Sequence[Conditional] | None = None) -> Floats:
        """Return the log of the lower run's density over the upper's, which is minus the log ordinate."""
        return -self._log_ordinate(state, conditionals[0] if conditionals else self.lower.condition(state), None)

    def draw(self, rng: np.random.Generator, like: State, whole: bool = False) -> tuple[State, Floats]:
        """Draw from the last run, with log weights. With `whole`, a draw is a state that a chain can jump to."""
        state = self._with_group_scales(rng, self.anchor.scales.draw(rng, like.chains))
        lower = self.lower.condition(state)
        if whole and self.noise is not None:
            state = state.replace(noise_variance=self.noise.posterior(self.problem.freedom, lower.squares).draw(rng))
        if whole or self.has_remainder:
            state = self._with_coefficients(rng, state, lower)
        return state, self.log_weight(state, [lower])

    def _with_coefficients(self, rng: np.random.Generator, state: State, law: Conditional) -> State:
        return state.with_linear(law.draw(rng, state.noise_sd, np.zeros(0)))

    def _with_group_scales(self, rng: np.random.Generator, state: State) -> State:
        law = self.anchor.proposal if self.is_first else None
        return state if law is None else law.draw(rng, state, self.anchor.pins)

    def _log_ordinate(self, state: State, lower: Conditional, upper: Conditional | None) -> Floats:
        """Return the log density of the block at its anchor, given the scales, with the first rung's corrections."""
        anchor, state = self.anchor, self.anchor.pinned(state)
        if self.upper is None:
            total = anchor.log_likelihood + anchor.scales.log_likelihood(state)
        else:
            upper = lower if self.upper is self.lower else upper or self.upper.condition(state)
            total = self.upper.log_marginal(state, upper)
        total -= self.lower.log_marginal(state, lower)
        if self.has_remainder:
            total -= lower.log_inside(state.coefficients, state.noise_sd)
        if self.has_remainder and not self.problem.is_gaussian:
            total -= remainder(self.problem, self.lower.quadratic, state) - anchor.offset
        if self.is_first and anchor.proposal is not None:
            total += anchor.proposal.log_density(state, anchor.pins) - anchor.unpinned.log_prior(
                anchor.unpinned.free(state)
            )
        if self.noise is not None:
            total += self.noise.posterior(self.problem.freedom, lower.squares).log_density(anchor.at.noise_variance[0])
        return total


class Divergences(NamedTuple):
    """The divergences at which the plan of a ladder changes."""

    # Past this, several rungs cost less than one.
    most_for_one_rung: float = 26.0
    # The copies are then split so that each rung has about this much.
    of_each_rung: float = 12.0
    # Past this, an anchor from more draws repays its cost, as does a run that need not touch the rows.
    small: float = 4.0
    # Below this, sigma^2 adds little to the first rung of copies, and needs no run of its own.
    slight: float = 0.3


class Rungs:
    """The plan of a ladder, made from the `pilot` run.

    Its `blocks` are the likelihood's parameters, any slab, and then some group scales. `noise` is the prior of sigma^2,
    if that is the only block and is pinned along with the first copies.
    """

    def __init__(
        self, rng: np.random.Generator, pilot: MarkovRun, block_size: int | None, budget: Budget, limits: Divergences
    ) -> None:
        self._limits = limits
        self._rng, self._pilot, self._block_size, self._budget = rng, pilot, block_size, budget
        self._problem = problem = pilot.sweep.problem
        draws = in_largest_mode(problem, pilot.sweep.tuning, pool(pilot.snapshots))
        own = likelihood_blocks(problem, draws, pilot.sweep.tuning.crest)
        self.blocks = [*own, *each_alone(problem.slab, draws), *group_scale_block(problem, draws)]
        self._choose_anchor(draws)
        noise = None if problem.blocks or problem.slab else problem.integrated_noise
        self.noise = noise if noise and self._noise_divergence(noise, draws) <= self._limits.slight else None

    @property
    def own_runs(self) -> list[Block]:
        """The blocks that are pinned before any copy, each by a run of its own."""
        return [] if self.noise else self.blocks

    def learn_from(self, posterior: MarkovRun) -> None:
        """Choose the anchor again with this run's draws too, where that repays its cost."""
        if self._divergence > self._limits.small:
            draws = pool([*self._pilot.snapshots, *posterior.snapshots])
            self._choose_anchor(in_largest_mode(self._problem, posterior.sweep.tuning, draws))

    def _choose_anchor(self, draws: State) -> None:
        """Choose the anchor, and estimate the divergence of one rung for all copies, without and with the remainder."""
        anchor = self.anchor = Anchor(self._rng, self._problem, draws, self.blocks)
        trial, divergences = _thinned(anchor.draws), []
        blocks = [CopiesBlock(anchor, anchor.blurring.free, None)]
        if self._problem.has_remainder or self._problem.blocks:
            blocks.append(CopiesBlock(anchor, anchor.whole, None, is_first=True))
        for block in blocks:
            gap = np.median(block.log_weight(trial)) - np.median(block.draw(self._rng, trial)[1])
            divergences.append(max(float(gap), 0.0))
        self._blur_divergence, self._divergence = min(divergences), max(divergences)
        self._budget.spend(_ANCHOR_COST * block.seconds(trial))

    def _noise_divergence(self, noise: Conjugate, draws: State) -> float:
        squares = self.anchor.blurring.free.condition(_thinned(draws)).squares
        return float(
            noise.posterior(self._problem.freedom, squares).log_density(self.anchor.at.noise_variance[0]).var()
        )

    def stops(self) -> list[int]:
        """Return how many copies are pinned after each rung.

        A first rung that pins none only passes from the true likelihood to its Gaussian approximation.
        """
        p, count = self._problem.p, 1
        if not p:
            return [0]
        if self._blur_divergence > self._limits.most_for_one_rung and self._budget.fraction_used < 1:
            count = int(np.ceil(self._blur_divergence / self._limits.of_each_rung))
        size = self._block_size or -(-p // count)
        sets_remainder_apart = not self._problem.is_gaussian and self._blur_divergence > self._limits.small
        return [*range(0 if sets_remainder_apart else size, p, size), p]

    def forecast(self, target_se: float) -> float:
        """Return the nominal seconds that the runs would take, were their log weights normal."""
        count, pilot = len(self.stops()), self._pilot
        divergence = min(self._divergence / count, 100.0)
        odds = np.exp(divergence / 8) * np.sqrt(1 + 0.3 * divergence) - 1
        draws = _TYPICAL_AUTOCORRELATION * 2 * count**2 * odds / target_se**2
        least = (count + len(self.own_runs)) * _LEAST_RUN_IN_PILOTS * pilot_sweeps(pilot.chains)
        return float((least + draws / pilot.chains) * pilot.seconds_per_sweep)


def _thinned(draws: State) -> State:
    return draws.select(slice(None, None, -(-draws.chains // _TRIAL_DRAWS)))
