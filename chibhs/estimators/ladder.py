"""Chib's identity as a ladder of reduced runs, at a blurred anchor.

    log m(y) = log f(y | theta*) + log prior(theta*) - log posterior(theta* | y)

theta is the dispersion, blurred copies of the slopes, and the global scale; everything else stays latent. Each run
pins one more block than the run before, and the ordinate of that block is the ratio of their normalising constants.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise, zip_longest

import numpy as np

from chibhs.estimators import ratio
from chibhs.estimators.anchors import Anchor, in_largest_mode
from chibhs.estimators.blocks import DispersionBlock, GlobalBlock, dispersion_block
from chibhs.estimators.blurring import GaussianProblem
from chibhs.estimators.budget import Budget
from chibhs.estimators.copies import CopiesBlock
from chibhs.estimators.options import RunOptions
from chibhs.estimators.pilot import pilot_sweeps
from chibhs.estimators.refine import Assessment, Estimator, conclude, refine
from chibhs.estimators.result import Estimate, Ordinate
from chibhs.estimators.runs import IndependentRun, JumpingRun, MarkovRun, Run
from chibhs.model.priors.noise import Conjugate
from chibhs.sampling.cost import CALL_SECONDS, require_memory
from chibhs.sampling.problem import Pins, Problem, State, pool
from chibhs.sampling.proposal.mixture import integrated_noise
from chibhs.sampling.sweep import Sweep

_ADVICE = "Use method='bridge', or a smaller block_size."
# A divergence is the variance of a rung's log weights. Past the first, several rungs of the second cost less than one.
_MOST_FOR_ONE_RUNG, _DIVERGENCE_A_RUNG = 26.0, 12.0
# Past this, an anchor from more draws repays its cost, as does a run that need not touch the rows.
_SMALL_DIVERGENCE = 4.0
_SLIGHT_DIVERGENCE = 0.3
_TRIAL_DRAWS = 48
# Choosing an anchor costs about as much as weighing the trial draws this many times.
_ANCHOR_COST = 4
_TYPICAL_AUTOCORRELATION = 2.5


class Ladder(Estimator):
    """It chooses an anchor from the pilot at once, so that it can forecast its work before it begins any run."""

    def __init__(self, rng: np.random.Generator, pilot: MarkovRun, options: RunOptions, budget: Budget) -> None:
        super().__init__(rng, pilot, options, budget)
        problem = self.problem
        require_memory(problem.model, pilot.chains, kept_bytes=8.0 * (8 + 4 * pilot.chains) * problem.p**2)
        draws = in_largest_mode(problem, self.tuning, pool(pilot.snapshots))
        self._dispersion = dispersion_block(problem, draws)
        self._choose_anchor(draws)
        self._noise = integrated_noise(problem)
        if self._noise is not None and self._noise_divergence(self._noise, draws) > _SLIGHT_DIVERGENCE:
            self._noise = None
        self._first_forecast = budget.spent + self._forecast()

    def _choose_anchor(self, draws: State) -> None:
        """Also the divergences of one rung for all the copies: without the remainder, and with it."""
        problem = self.problem
        dispersion = draws.dispersion[0] if self._dispersion is None else self._dispersion.anchor
        anchor = self._anchor = Anchor(self.rng, problem, draws, dispersion)
        trial, divergences = _thinned(anchor.draws), []
        for has_remainder in {False, not problem.is_gaussian}:
            block = CopiesBlock(anchor, anchor.blurring.free, None, has_remainder)
            gap = np.median(block.log_weight(trial)) - np.median(block.draw(self.rng, trial)[1])
            divergences.append(max(float(gap), 0.0))
        self._blur_divergence, self._divergence = min(divergences), max(divergences)
        self.budget.spend(_ANCHOR_COST * block.seconds(trial))

    def _noise_divergence(self, noise: Conjugate, draws: State) -> float:
        """Where the scales say little of sigma^2, it needs no run of its own."""
        squares = self._anchor.blurring.free.condition(_thinned(draws)).squares
        return float(noise.posterior(self.problem.n - 1, squares).log_density(self._anchor.dispersion).var())

    def _stops(self) -> list[int]:
        """How many copies are pinned after each rung. A first rung that pins none is the remainder's alone."""
        p, rungs = self.problem.p, 1
        if self._blur_divergence > _MOST_FOR_ONE_RUNG and self.budget.fraction_used < 1:
            rungs = int(np.ceil(self._blur_divergence / _DIVERGENCE_A_RUNG))
        size = self.options.block_size or -(-p // rungs)
        stops = [*range(size, p, size), p] if p else [0]
        return (
            [0, *stops] if p and not self.problem.is_gaussian and self._blur_divergence > _SMALL_DIVERGENCE else stops
        )

    def fits_within(self, work: float) -> bool:
        return self._first_forecast <= work and super().fits_within(work)

    def _forecast(self) -> float:
        """The nominal seconds that the runs would take, were their log weights normal."""
        rungs, pilot = len(self._stops()), self.pilot
        divergence = min(self._divergence / rungs, 100.0)
        odds = np.exp(divergence / 8) * np.sqrt(1 + 0.3 * divergence) - 1
        draws = _TYPICAL_AUTOCORRELATION * 2 * rungs**2 * odds / self.options.target_se**2
        least = (rungs + (self.problem.has_dispersion and self._noise is None)) * 2.5 * pilot_sweeps(pilot.chains)
        return float((least + draws / pilot.chains) * pilot.seconds_per_sweep)

    @cached_property
    def runs(self) -> list[Run]:
        """After their first sweeps."""
        problem, pilot = self.problem, self.pilot
        runs: list[Run] = []
        state, sweep = pilot.state, Sweep(problem, self.tuning)
        # The first run has no rung below it. If sigma^2 is pinned with the copies, that trace is of its own ordinate.
        previous: DispersionBlock | CopiesBlock | None = self._dispersion
        if self._dispersion is not None and self._noise is None:
            runs.append(first := self._begin(sweep, state, self._dispersion, None))
            if self._divergence > _SMALL_DIVERGENCE:
                self._choose_anchor(in_largest_mode(problem, self.tuning, pool([*pilot.snapshots, *first.snapshots])))
            state, pins = self._dispersion.pin(first.state, Pins())
            sweep = Sweep(problem, self.tuning, pins)

        anchor, stops = self._anchor, self._stops()
        self._names = [
            name_columns(problem, start, stop) if stop else "remainder" for start, stop in pairwise([0, *stops])
        ]
        levels = [anchor.blurring.level(anchor.copies, stop) for stop in (0, *stops[:-1])]
        for place, (lower, upper) in enumerate(zip_longest(levels, levels[1:])):
            block = CopiesBlock(
                anchor, lower, upper, not (place or problem.is_gaussian), None if place else self._noise
            )
            runs.append(run := self._begin(sweep, state, block, previous))
            state, previous = anchor.with_dispersion(run.state), block
            if upper is not None:
                sweep = Sweep(
                    GaussianProblem(problem, upper.quadratic), self.tuning.for_gaussian(), Pins(dispersion=True)
                )

        runs.append(last := IndependentRun(self.rng, block, state))
        last.advance(-(-run.draws // last.chains), self.budget)
        return runs

    def _begin(
        self,
        sweep: Sweep,
        state: State,
        block: DispersionBlock | CopiesBlock,
        previous: DispersionBlock | CopiesBlock | None,
    ) -> MarkovRun:
        seconds = previous.seconds(state) if isinstance(previous, CopiesBlock) else CALL_SECONDS
        backward = None if previous is None else partial(previous.weight_while_pinned, self.rng)
        if isinstance(block, CopiesBlock) and block.upper is None:
            jumping = JumpingRun(self.rng, sweep, state, block, backward, seconds)
            jumping.advance(3 * pilot_sweeps(state.chains) // 2, self.budget)
            jumping.space_futile_jumps()
            return jumping
        seconds += block.seconds(state) if isinstance(block, CopiesBlock) else 0.0
        run = MarkovRun(self.rng, sweep, state, partial(block.weight_while_free, self.rng), backward, seconds)
        run.advance(3 * pilot_sweeps(state.chains) // 2, self.budget)
        return run

    def finish(self) -> Estimate:
        found, problem = refine(self.first_assessment, self.options, self.budget), self.problem
        priors, posteriors, scales = [], self._posterior_ordinates(found), self._anchor.scales
        if problem.has_global:
            of_tau = GlobalBlock("tau^2", scales.global_anchor).log_prior(problem)
            priors.append(Ordinate("prior", "tau^2", of_tau))
            posteriors.append(
                Ordinate("posterior", "tau^2", of_tau + scales.log_marginal_at_anchor - scales.log_marginal)
            )
        if self._dispersion is not None:
            priors.append(Ordinate("prior", self._dispersion.name, self._dispersion.log_prior(problem)))
        priors.append(Ordinate("prior", "coefficients", scales.log_marginal_at_anchor))
        ordinates = (Ordinate("likelihood", "y", self._anchor.log_likelihood), *priors, *posteriors)
        estimate = Estimate(sum(term.contribution for term in ordinates), found.se, "chib", ordinates=ordinates)
        posterior = self.runs[0]
        assert isinstance(posterior, MarkovRun)
        return conclude(found, posterior, estimate, self.options, self.budget, _ADVICE)

    def _posterior_ordinates(self, found: Assessment) -> list[Ordinate]:
        if self._dispersion is None:
            return posterior_ordinates(found, self._names)
        if self._noise is None:
            return posterior_ordinates(found, [self._dispersion.name, *self._names])
        # The first rung's is a joint density. Divided by that of sigma^2, it is that of the copies given sigma^2.
        (joint, *others), run = posterior_ordinates(found, self._names), self.runs[0]
        link = ratio.one_sided(run.backward)
        se = float(np.sqrt(run.variance_of_mean(link.lower)[0]))
        noise = Ordinate("posterior", self._dispersion.name, link.log_value, se, run.draws, link.overlap)
        return [noise, replace(joint, log_density=joint.log_density - link.log_value), *others]


def _thinned(draws: State) -> State:
    return draws.select(slice(None, None, -(-draws.chains // _TRIAL_DRAWS)))


def posterior_ordinates(found: Assessment, names: Sequence[str]) -> list[Ordinate]:
    ordinates = []
    for index, (name, link) in enumerate(zip(names, found.ratios, strict=True)):
        draws = found.runs[index].draws + (0 if link.upper is None else found.runs[index + 1].draws)
        ordinates.append(Ordinate("posterior", name, link.log_value, found.ratio_se(index), draws, link.overlap))
    return ordinates


def name_columns(problem: Problem, start: int, stop: int) -> str:
    owners = [term.name for term in problem.model.design.terms for _ in range(term.width)] + ["intercept"]
    names = list(dict.fromkeys(owners[start:stop]))
    return ", ".join(names) if len(names) <= 6 else f"{names[0]} ... {names[-1]} ({stop - start} coefficients)"
