"""Chib's identity as a ladder of reduced runs, at a blurred anchor.

    log m(y) = log f(y | theta*) + log prior(theta*) - log posterior(theta* | y)

theta is the dispersion, group scales, blurred copies of the slopes, and the global scale; the rest stays latent.
Each run pins one more block than the run before, and the ordinate of that block is the ratio of their
normalising constants.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from chibhs.estimators import ratio
from chibhs.estimators.blocks import DispersionBlock, GlobalBlock, GroupBlock
from chibhs.estimators.blurring import GaussianProblem
from chibhs.estimators.budget import Budget
from chibhs.estimators.copies import CopiesBlock
from chibhs.estimators.options import RunOptions
from chibhs.estimators.pilot import pilot_sweeps
from chibhs.estimators.refine import Assessment, Estimator, conclude, refine
from chibhs.estimators.result import Estimate, Ordinate
from chibhs.estimators.rungs import Rungs
from chibhs.estimators.runs import IndependentRun, JumpingRun, MarkovRun, Run
from chibhs.sampling.cost import CALL_SECONDS, require_memory
from chibhs.sampling.problem import Pins, Problem, State
from chibhs.sampling.sweep import Sweep

_ADVICE = "Use method='bridge', or a smaller block_size."
# The weights are skewed, so first draws that look precise are also low. Half of each run comes after they are judged.
_FIRST_GROWTH = 2.0

Block = DispersionBlock | GroupBlock | CopiesBlock


class Ladder(Estimator):
    """It plans its rungs from the pilot at once, so that it can forecast its work before it begins any run."""

    def __init__(self, rng: np.random.Generator, pilot: MarkovRun, options: RunOptions, budget: Budget) -> None:
        super().__init__(rng, pilot, options, budget)
        require_memory(self.problem.model, pilot.chains, kept_bytes=8.0 * (8 + 4 * pilot.chains) * self.problem.p**2)
        self._rungs = Rungs(rng, pilot, options.block_size, budget)
        self._forecast = budget.spent + self._rungs.forecast(options.target_se)
        self._names: list[str] = []

    def fits_within(self, work: float) -> bool:
        return self._forecast <= work and super().fits_within(work)

    @cached_property
    def runs(self) -> list[Run]:
        """After their first sweeps."""
        problem, rungs = self.problem, self._rungs
        runs: list[Run] = []
        state, sweep = self.pilot.state, Sweep(problem, self.tuning)
        below: Block | None = None
        for scalar in rungs.own_runs:
            runs.append(run := self._begin(sweep, state, scalar, below))
            self._names.append(scalar.name)
            if below is None:
                rungs.learn_from(run)
            state, pins = scalar.pin(run.state, sweep.pins)
            sweep, below = Sweep(problem, self.tuning, pins), scalar

        # A run with no rung below it traces the ordinate of sigma^2 alone, in that rung's place.
        below = below or rungs.dispersion
        anchor, stops = rungs.anchor, rungs.stops()
        block = CopiesBlock(anchor, anchor.whole, None, True, rungs.noise)
        for start, stop in pairwise([0, *stops]):
            upper = anchor.blurring.level(anchor.copies, stop) if stop < problem.p else None
            block = replace(block, upper=upper)
            runs.append(run := self._begin(sweep, state, block, below))
            self._names.append(name_columns(problem, start, stop) if stop else "remainder")
            state = anchor.pinned(run.state)
            if upper is not None:
                reduced = GaussianProblem(upper.problem, upper.quadratic)
                sweep = Sweep(reduced, self.tuning.for_gaussian(), Pins(dispersion=True))
                below, block = block, CopiesBlock(anchor, upper, None)

        runs.append(last := IndependentRun(self.rng, block, state))
        last.advance(-(-run.draws // last.chains), self.budget)
        return runs

    def _begin(self, sweep: Sweep, state: State, above: Block, below: Block | None) -> MarkovRun:
        """The run in which the block `above` is free, and `below` is pinned."""
        seconds = below.seconds(state) if isinstance(below, CopiesBlock) else CALL_SECONDS
        backward = None if below is None else partial(below.weight_while_pinned, self.rng)
        sweeps = 3 * pilot_sweeps(state.chains) // 2
        if isinstance(above, CopiesBlock) and above.upper is None:
            jumping = JumpingRun(self.rng, sweep, state, above, backward, seconds)
            jumping.advance(sweeps, self.budget)
            jumping.space_futile_jumps()
            return jumping
        seconds += above.seconds(state) if isinstance(above, CopiesBlock) else 0.0
        run = MarkovRun(self.rng, sweep, state, partial(above.weight_while_free, self.rng), backward, seconds)
        run.advance(sweeps, self.budget)
        return run

    def finish(self) -> Estimate:
        found = refine(self.first_assessment, self.options, self.budget, _FIRST_GROWTH)
        ordinates = self._ordinates(found)
        estimate = Estimate(sum(term.contribution for term in ordinates), found.se, "chib", ordinates=ordinates)
        posterior = self.runs[0]
        assert isinstance(posterior, MarkovRun)
        return conclude(found, posterior, estimate, self.options, self.budget, _ADVICE)

    def _ordinates(self, found: Assessment) -> tuple[Ordinate, ...]:
        problem, anchor, dispersion = self.problem, self._rungs.anchor, self._rungs.dispersion
        priors, posteriors, scales = [], posterior_ordinates(found, self._names), anchor.scales
        if problem.has_global:
            of_tau = GlobalBlock("tau^2", scales.global_anchor).log_prior(problem)
            given_copies = of_tau + scales.log_marginal_at_anchor - scales.log_marginal
            priors.append(Ordinate("prior", "tau^2", of_tau))
            posteriors.append(Ordinate("posterior", "tau^2", given_copies))
        if dispersion is not None:
            priors.append(Ordinate("prior", dispersion.name, dispersion.log_prior(problem)))
            if not self._rungs.dispersion_has_own_run:
                posteriors[:1] = _factorised(posteriors[0], dispersion.name, self.runs[0])
        if (groups := self._rungs.groups) is not None:
            priors.append(Ordinate("prior", groups.name, groups.log_prior(problem)))
        priors.append(Ordinate("prior", "coefficients", scales.log_marginal_at_anchor))
        return (Ordinate("likelihood", "y", anchor.log_likelihood), *priors, *posteriors)


def _factorised(joint: Ordinate, name: str, posterior: Run) -> list[Ordinate]:
    """The ordinate of sigma^2 and copies together, as that of sigma^2 and that of the copies given it."""
    link = ratio.one_sided(posterior.backward)
    se = float(np.sqrt(posterior.variance_of_mean(link.lower)[0]))
    noise = Ordinate("posterior", name, link.log_value, se, posterior.draws, link.overlap)
    return [noise, replace(joint, log_density=joint.log_density - link.log_value)]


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
