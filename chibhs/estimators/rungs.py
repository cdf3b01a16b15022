"""The plan of a ladder: its anchor, how many rungs it needs, and what they should cost.

A rung's divergence is the gap between the typical log weights of its two runs. Were those normal, it would also be
their variance, and the work for a given error would grow about as exp(divergence / 8).
"""

import numpy as np

from chibhs.estimators.anchors import Anchor, in_largest_mode
from chibhs.estimators.blocks import DispersionBlock, GroupBlock, dispersion_block, group_block
from chibhs.estimators.budget import Budget
from chibhs.estimators.copies import CopiesBlock
from chibhs.estimators.pilot import pilot_sweeps
from chibhs.estimators.runs import MarkovRun
from chibhs.model.priors.noise import Conjugate
from chibhs.sampling.integral import integrated_noise
from chibhs.sampling.problem import State, pool

# Past the first divergence, several rungs of the second cost less than one rung.
_MOST_FOR_ONE_RUNG, _DIVERGENCE_A_RUNG = 26.0, 12.0
# Past this, an anchor from more draws repays its cost, as does a run that need not touch the rows.
_SMALL_DIVERGENCE = 4.0
# Below this, sigma^2 needs no run of its own.
_SLIGHT_DIVERGENCE = 0.3
_TRIAL_DRAWS = 48
# Choosing an anchor costs about as much as weighing the trial draws this many times.
_ANCHOR_COST = 4
_TYPICAL_AUTOCORRELATION, _LEAST_RUN_IN_PILOTS = 2.5, 2.5


class Rungs:
    """`dispersion` is the block of sigma^2 or h. `noise` is its prior, if it is pinned along with the first copies."""

    def __init__(self, rng: np.random.Generator, pilot: MarkovRun, block_size: int | None, budget: Budget) -> None:
        self._rng, self._pilot, self._block_size, self._budget = rng, pilot, block_size, budget
        self._problem = problem = pilot.sweep.problem
        draws = in_largest_mode(problem, pilot.sweep.tuning, pool(pilot.snapshots))
        self.dispersion, self.groups = dispersion_block(problem, draws), group_block(problem, draws)
        self._choose_anchor(draws)
        noise = None if problem.groups else integrated_noise(problem)
        self.noise = noise if noise and self._noise_divergence(noise, draws) <= _SLIGHT_DIVERGENCE else None

    @property
    def dispersion_has_own_run(self) -> bool:
        return self.dispersion is not None and self.noise is None

    @property
    def own_runs(self) -> list[DispersionBlock | GroupBlock]:
        """The blocks that are pinned before any copy, each by a run of its own."""
        return [block for block in (self.dispersion if self.noise is None else None, self.groups) if block is not None]

    def learn_from(self, posterior: MarkovRun) -> None:
        """Choose the anchor again with this run's draws too, where that repays its cost."""
        if self._divergence > _SMALL_DIVERGENCE:
            draws = pool([*self._pilot.snapshots, *posterior.snapshots])
            self._choose_anchor(in_largest_mode(self._problem, posterior.sweep.tuning, draws))

    def _choose_anchor(self, draws: State) -> None:
        """Also the divergences of one rung for all the copies: without the remainder, and with it."""
        dispersion = draws.dispersion[0] if self.dispersion is None else self.dispersion.anchor
        anchor = self.anchor = Anchor(self._rng, self._problem, draws, dispersion, self.groups)
        trial, divergences = _thinned(anchor.draws), []
        blocks = [CopiesBlock(anchor, anchor.blurring.free, None)]
        if self._problem.has_remainder or self._problem.groups:
            blocks.append(CopiesBlock(anchor, anchor.whole, None, is_first=True))
        for block in blocks:
            gap = np.median(block.log_weight(trial)) - np.median(block.draw(self._rng, trial)[1])
            divergences.append(max(float(gap), 0.0))
        self._blur_divergence, self._divergence = min(divergences), max(divergences)
        self._budget.spend(_ANCHOR_COST * block.seconds(trial))

    def _noise_divergence(self, noise: Conjugate, draws: State) -> float:
        squares = self.anchor.blurring.free.condition(_thinned(draws)).squares
        return float(noise.posterior(self._problem.freedom, squares).log_density(self.anchor.dispersion).var())

    def stops(self) -> list[int]:
        """How many copies are pinned after each rung. A first rung that pins none is the remainder's alone."""
        p, count = self._problem.p, 1
        if not p:
            return [0]
        if self._blur_divergence > _MOST_FOR_ONE_RUNG and self._budget.fraction_used < 1:
            count = int(np.ceil(self._blur_divergence / _DIVERGENCE_A_RUNG))
        size = self._block_size or -(-p // count)
        sets_remainder_apart = not self._problem.is_gaussian and self._blur_divergence > _SMALL_DIVERGENCE
        return [*range(0 if sets_remainder_apart else size, p, size), p]

    def forecast(self, target_se: float) -> float:
        """The nominal seconds that the runs would take, were their log weights normal."""
        count, pilot = len(self.stops()), self._pilot
        divergence = min(self._divergence / count, 100.0)
        odds = np.exp(divergence / 8) * np.sqrt(1 + 0.3 * divergence) - 1
        draws = _TYPICAL_AUTOCORRELATION * 2 * count**2 * odds / target_se**2
        least = (count + len(self.own_runs)) * _LEAST_RUN_IN_PILOTS * pilot_sweeps(pilot.chains)
        return float((least + draws / pilot.chains) * pilot.seconds_per_sweep)


def _thinned(draws: State) -> State:
    return draws.select(slice(None, None, -(-draws.chains // _TRIAL_DRAWS)))
