"""Chib's identity as a ladder of reduced runs, at a blurred anchor.

    log m(y) = log f(y | theta*) + log prior(theta*) - log posterior(theta* | y)

theta is the dispersion, blurred copies of the slopes, and the global scale; everything else stays latent. Each run
pins one more block than the run before, and the ordinate of that block is the ratio of their normalising constants.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from chibhs.estimators.anchors import Anchor, in_largest_mode
from chibhs.estimators.blocks import CopiesBlock, DispersionBlock, GlobalBlock, dispersion_block
from chibhs.estimators.blurring import GaussianProblem
from chibhs.estimators.budget import Budget
from chibhs.estimators.options import RunOptions
from chibhs.estimators.pilot import pilot_sweeps
from chibhs.estimators.refine import Assessment, Estimator, conclude, refine
from chibhs.estimators.result import Estimate, Ordinate
from chibhs.estimators.runs import IndependentRun, MarkovRun, Run
from chibhs.sampling.cost import CALL_SECONDS, batch_size, likelihood_seconds, require_memory
from chibhs.sampling.problem import Pins, Problem, State, pool
from chibhs.sampling.step import Step, Target
from chibhs.sampling.sweep import Sweep

_ADVICE = "Use method='bridge', or a smaller block_size."
# A divergence is the variance of a rung's log weights. Past the first, several rungs of the second cost less than one.
_MOST_FOR_ONE_RUNG, _DIVERGENCE_A_RUNG = 22.0, 7.0
# Past this, an anchor from more draws repays its cost, as does a run that need not touch the rows.
_SMALL_DIVERGENCE = 4.0
_TRIAL_DRAWS = 48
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
        self._first_forecast = budget.spent + self._forecast()

    def _choose_anchor(self, draws: State) -> None:
        """Also the divergences of one rung for all the copies: without the remainder, and with it."""
        problem = self.problem
        dispersion = draws.dispersion[0] if self._dispersion is None else self._dispersion.anchor
        anchor = self._anchor = Anchor(self.rng, problem, draws, dispersion)
        free, pinned = anchor.blurring.free, anchor.scales.draw(self.rng, _TRIAL_DRAWS)
        trial = anchor.draws.select(slice(None, None, -(-anchor.draws.chains // _TRIAL_DRAWS)))
        step, divergences = Step(Target(problem, free.quadratic, lambda squares, ranks: squares), trial), []
        for has_remainder in {False, not problem.is_gaussian}:
            block = CopiesBlock("", anchor, free, None, has_remainder)
            forward = block.weight_while_free(self.rng, self.pilot.sweep, step)
            divergences.append(max(float(np.median(block.weight_of_scales(self.rng, pinned)) - np.median(forward)), 0))
        self._blur_divergence, self._divergence = min(divergences), max(divergences)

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
        least = (rungs + self.problem.has_dispersion) * 2.5 * pilot_sweeps(pilot.chains)
        return float((least + draws / pilot.chains) * pilot.seconds_per_sweep)

    @cached_property
    def _climbed(self) -> tuple[list[Run], list[str]]:
        """The runs after their pilots, and the names of the blocks between them."""
        problem, rng, pilot = self.problem, self.rng, self.pilot
        runs: list[Run] = []
        state, sweep, names = pilot.state, Sweep(problem, self.tuning), []
        previous: DispersionBlock | CopiesBlock | None = self._dispersion
        if self._dispersion is not None:
            runs.append(first := self._begin(sweep, state, self._dispersion, None))
            names.append(self._dispersion.name)
            if self._divergence > _SMALL_DIVERGENCE:
                self._choose_anchor(in_largest_mode(problem, self.tuning, pool([*pilot.snapshots, *first.snapshots])))
            state, pins = self._dispersion.pin(first.state, Pins())
            sweep = Sweep(problem, self.tuning, pins)

        anchor, stops, lower = self._anchor, self._stops(), self._anchor.blurring.free
        for place, (start, stop) in enumerate(pairwise([0, *stops])):
            upper = anchor.blurring.level(anchor.copies, stop) if place + 1 < len(stops) else None
            name = name_columns(problem, start, stop) if stop else "remainder"
            block = CopiesBlock(name, anchor, lower, upper, not (place or problem.is_gaussian))
            runs.append(run := self._begin(sweep, state, block, previous))
            names.append(name)
            if upper is not None:
                reduced = GaussianProblem(problem, upper.quadratic)
                sweep = Sweep(reduced, self.tuning.for_gaussian(), Pins(dispersion=True))
                state, lower, previous = run.state, upper, block

        seconds = self._weighing_seconds(state, block) / state.chains
        count = batch_size(seconds)
        runs.append(
            IndependentRun(lambda: block.weight_of_scales(rng, anchor.scales.draw(rng, count)), count, count * seconds)
        )
        runs[-1].advance(-(-runs[-2].draws // count), self.budget)
        return runs, names

    @property
    def runs(self) -> list[Run]:
        return self._climbed[0]

    def _weighing_seconds(self, state: State, block: CopiesBlock) -> float:
        problem = self.problem
        own = 2 * CALL_SECONDS + 2e-7 * problem.p * state.chains + problem.factor_seconds(state)
        return own + block.has_remainder * state.chains * likelihood_seconds(problem.model)

    def _begin(
        self,
        sweep: Sweep,
        state: State,
        block: DispersionBlock | CopiesBlock,
        previous: DispersionBlock | CopiesBlock | None,
    ) -> MarkovRun:
        seconds = CALL_SECONDS
        seconds += sum(
            self._weighing_seconds(state, each) for each in (block, previous) if isinstance(each, CopiesBlock)
        )
        forward = partial(block.weight_while_free, self.rng)
        backward = None if previous is None else partial(previous.weight_while_pinned, self.rng)
        run = MarkovRun(self.rng, sweep, state, forward, backward, seconds)
        run.advance(2 * pilot_sweeps(state.chains), self.budget)
        return run

    def finish(self) -> Estimate:
        (runs, names), problem = self._climbed, self.problem
        found, scales = refine(self.first_assessment, self.options, self.budget), self._anchor.scales
        priors, posteriors = [], posterior_ordinates(found, names)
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
        assert isinstance(runs[0], MarkovRun)
        return conclude(found, runs[0], estimate, self.options, self.budget, _ADVICE)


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
