"""Chib's (1995) method, which estimates each term of an identity that holds at any anchor theta*:

    log m(y) = log f(y | theta*) + log p(theta*) - log p(theta* | y).

The last term, the posterior ordinate, is split into blocks, and each block is one rung of a ladder of reduced runs.
Each run pins one more block than the run before, and the ordinate of that block is the ratio of their normalising
constants.

In `Ladder`, theta holds the likelihood's parameters, the group scales, blurred copies of the slopes, and tau. The rest
stays latent, and each ratio is estimated from both of its runs by Meng and Wong's (1996) bridge. `Textbook` is Chib's
own form, in which theta holds the coefficients themselves.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from chibhs.arrays import Floats
from chibhs.estimators.base import Attempt, Cost
from chibhs.estimators.blocks import Block, each_alone
from chibhs.estimators.blurring import GaussianProblem
from chibhs.estimators.options import RunOptions
from chibhs.estimators.refine import Assessment, ChainEstimator, assess, conclude, refine
from chibhs.estimators.result import Estimate, Ordinate
from chibhs.estimators.rungs import CopiesBlock, Divergences, Rungs
from chibhs.estimators.runs import IndependentRun, JumpingRun, MarkovRun, Run, Weigher, pilot_sweeps
from chibhs.model.model import Model
from chibhs.model.parameters import NO_PINS, Pins, State, pool
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.numerics.importance import one_sided
from chibhs.sampling.moves.base import Step
from chibhs.sampling.problem import Problem
from chibhs.sampling.sweep import Sweep

_ADVICE = "Use method='bridge', or a smaller block_size."
# The weights are skewed, so first draws that look precise are also low. Half of each run comes after they are judged.
_FIRST_GROWTH = 2.0
# A rung with more terms than this is named by its first and last, so that the table of ordinates stays narrow.
_MOST_NAMED_TERMS = 6

Rung = Block | CopiesBlock

_TEXTBOOK_ADVICE = "The textbook form is then too high, often by many nats: use method='chib'."


class Ladder(ChainEstimator):
    """Chib's method at a blurred anchor.

    The rungs are planned from the pilot alone, so that the work can be forecast before any reduced run begins.
    """

    name = "chib"

    def __init__(self, attempt: Attempt, limits: Divergences | None = None) -> None:
        super().__init__(attempt)
        self._rungs = Rungs(self.rng, self.pilot, self.options.block_size, self.budget, limits or Divergences())
        self._forecast = self.budget.spent + self._rungs.forecast(self.options.target_se)
        self._names: list[str] = []

    @classmethod
    def cost(cls, model: Model, options: RunOptions, columns: int) -> Cost:
        """Add to the chains' cost the memory of a few square matrices for the copies, and a few for each chain."""
        cost = super().cost(model, options, columns)
        return cost._replace(kept_bytes=max(cost.kept_bytes, 8.0 * (8 + 4 * cost.chains) * columns**2))

    def fits_within(self, work: float) -> bool:
        return self._forecast <= work and super().fits_within(work)

    @cached_property
    def runs(self) -> list[Run]:
        """The reduced runs in order, each after its first sweeps.

        The first pins nothing. The next pin the blocks of parameters one by one, and then the copies. The last has
        every copy pinned, and draws independently.
        """
        problem, rungs = self.problem, self._rungs
        runs: list[Run] = []
        state, sweep = self.pilot.state, Sweep(problem, self.tuning)
        below: Rung | None = None
        for scalar in rungs.own_runs:
            runs.append(run := self._begin(sweep, state, scalar, below))
            self._names.append(scalar.name)
            if below is None:
                rungs.learn_from(run)
            state, sweep, below = (
                scalar.reached_from(run.state),
                Sweep(problem, self.tuning, sweep.pins | scalar.parameters.names),
                scalar,
            )

        # A run with no rung below it traces the ordinate of sigma^2 alone, in that rung's place.
        below = rungs.blocks[0] if rungs.noise else below
        anchor, stops = rungs.anchor, rungs.stops()
        block = CopiesBlock(anchor, anchor.whole, None, True, rungs.noise)
        for start, stop in pairwise([0, *stops]):
            upper = anchor.blurring.level(anchor.copies, stop) if stop < problem.p else None
            block = replace(block, upper=upper)
            runs.append(run := self._begin(sweep, state, block, below))
            self._names.append(_name_columns(problem, start, stop) if stop else "remainder")
            state = anchor.pinned(run.state)
            if upper is not None:
                reduced = GaussianProblem(upper.problem, upper.quadratic)
                sweep = Sweep(reduced, self.tuning.for_gaussian(), anchor.pins)
                below, block = block, CopiesBlock(anchor, upper, None)

        runs.append(last := IndependentRun(self.rng, block, state))
        last.advance(-(-run.draws // last.chains), self.budget)
        return runs

    def _begin(self, sweep: Sweep, state: State, above: Rung, below: Rung | None) -> MarkovRun:
        """Start the run in which the block `above` is free and `below` is pinned. It records the weights of both."""
        seconds = below.seconds(state) if isinstance(below, CopiesBlock) else CALL_SECONDS
        backward = None if below is None else partial(below.weight_while_pinned, self.rng)
        sweeps = 3 * pilot_sweeps(state.chains) // 2
        if isinstance(above, CopiesBlock) and above.upper is None:
            jumping = JumpingRun(self.rng, sweep, state, above, backward, seconds)
            jumping.advance(sweeps, self.budget)
            jumping.thin_jumps_if_rejected()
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
        """Return every term of the identity. The ordinate of tau is read from the last run's tables, at their mode."""
        rungs, scales, tau = self._rungs, self._rungs.anchor.scales, self.problem.terms.scale
        priors = [Ordinate("prior", block.name, block.log_prior) for block in rungs.blocks]
        posteriors = _posterior_ordinates(found, self._names)
        if tau is not None:
            of_tau = float(tau.log_prior(np.array(scales.global_anchor)))
            priors.insert(0, Ordinate("prior", tau.symbol, of_tau))
            given_copies = of_tau + scales.log_marginal_at_anchor - scales.log_marginal
            posteriors.append(Ordinate("posterior", tau.symbol, given_copies))
        if rungs.noise:
            posteriors[:1] = _factorised(posteriors[0], rungs.blocks[0].name, self.runs[0])
        priors.append(Ordinate("prior", "coefficients", scales.log_marginal_at_anchor))
        return (Ordinate("likelihood", "y", rungs.anchor.log_likelihood), *priors, *posteriors)


def _factorised(joint: Ordinate, name: str, posterior: Run) -> list[Ordinate]:
    """Split the joint ordinate of sigma^2 and the first copies, as p(sigma^2 | y) p(copies | sigma^2, y)."""
    link = one_sided(posterior.backward)
    se = float(np.sqrt(posterior.variance_of_mean(link.lower)[0]))
    noise = Ordinate("posterior", name, link.log_value, se, posterior.draws, link.overlap)
    return [noise, replace(joint, log_density=joint.log_density - link.log_value)]


def _posterior_ordinates(found: Assessment, names: Sequence[str]) -> list[Ordinate]:
    ordinates = []
    for index, (name, link) in enumerate(zip(names, found.ratios, strict=True)):
        draws = found.runs[index].draws + (0 if link.upper is None else found.runs[index + 1].draws)
        ordinates.append(Ordinate("posterior", name, link.log_value, found.ratio_se(index), draws, link.overlap))
    return ordinates


def _name_columns(problem: Problem, start: int, stop: int) -> str:
    owners = [term.name for term in problem.model.design.terms for _ in range(term.width)] + ["intercept"]
    names = list(dict.fromkeys(owners[start:stop]))
    if len(names) <= _MOST_NAMED_TERMS:
        return ", ".join(names)
    return f"{names[0]} ... {names[-1]} ({stop - start} coefficients)"


class Textbook(ChainEstimator):
    """Chib's (1995) own form, for teaching, with one ordinate for all the coefficients at their posterior mean.

    Each ordinate is the mean of a conditional density in one run. Under a shrinkage prior that of the coefficients is a
    mean of rare spikes, and the evidence can come out many nats too high.
    """

    name = "textbook"
    refusal = (
        "The textbook method takes no group terms, condition or cauchy intercept, no regularized_horseshoe, and no "
        "likelihood with several parameters. Use method='chib'."
    )

    @classmethod
    def applies(cls, model: Model, options: RunOptions) -> bool:
        # Where parameters hold each other tightly, a one-sided mean of Chen's weight is too low and looks precise.
        if model.likelihood_parameters.size > 1 or model.prior.slab is not None:
            return False
        return not (model.design.groups or model.region is not None or model.intercept.scales_with_noise)

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        draws, state, pins = pool(self.pilot.snapshots), self.pilot.state, NO_PINS
        self._blocks, self._runs = each_alone(self.problem.parameters, draws), list[MarkovRun]()
        for block in self._blocks:
            state = block.pin(self._begin(state, pins, partial(block.weight_while_free, self.rng)).state)
            pins |= block.parameters.names
        self._anchor = state.select(slice(1)).replace(coefficients=draws.coefficients.mean(axis=0, keepdims=True))
        self._begin(state, pins, self._weight_of_coefficients)
        self.first_assessment = assess(self._runs, is_two_sided=False)

    def _begin(self, state: State, pins: Pins, weigh: Weigher) -> MarkovRun:
        self._runs.append(
            run := MarkovRun(self.rng, Sweep(self.problem, self.tuning, pins), state, weigh, None, CALL_SECONDS)
        )
        run.advance(4 * pilot_sweeps(state.chains), self.budget)
        return run

    @property
    def runs(self) -> list[Run]:
        return [*self._runs]

    def _weight_of_coefficients(self, sweep: Sweep, step: Step) -> Floats:
        """Return the log of their Gaussian conditional density at the anchor, as (chains,).

        Where the likelihood is only approximated by a Gaussian, the remainder corrects the weight (Chen, 1994).
        """
        there = step.state.replace(coefficients=self._anchor.coefficients.repeat(step.state.chains, axis=0))
        variance, conditional = there.noise_variance, step.conditional
        excess = step.target.quadratic(there.linear) + self.problem.penalty(there, step.precision) - conditional.squares
        density: Floats = (
            conditional.half_log_determinant
            - (excess / variance + (self.problem.p + 1) * np.log(2 * np.pi * variance)) / 2
        )
        if sweep.metropolis is not None:
            density += sweep.metropolis.remainder(step, there) - sweep.metropolis.remainder(step, step.state)
        return density

    def _log_prior_of_coefficients(self) -> float:
        """Return log p(beta* | tau*, sigma*), in which the local scales are integrated out."""
        problem, terms, anchor = self.problem, self.problem.terms, self._anchor
        precision = problem.precision(anchor)[0] / anchor.noise_variance
        is_normal, factor = ~problem.is_scaled & (precision > 0), terms.global_factor(anchor)[0]
        normal = np.log(precision[is_normal] / (2 * np.pi)) - (precision * anchor.coefficients[0] ** 2)[is_normal]
        by_term = terms.local.log_marginal(terms.energy(anchor)[0] / factor)
        by_term -= 0.5 * problem.widths * np.log(factor * anchor.noise_variance)
        return float(normal.sum() / 2 + by_term[terms.is_scaled].sum()) + problem.log_flat_density

    def finish(self) -> Estimate:
        problem, blocks, found = self.problem, self._blocks, refine(self.first_assessment, self.options, self.budget)
        ordinates = (
            Ordinate("likelihood", "y", float(problem.log_likelihood(self._anchor)[0]) - problem.log_flat_density),
            *(Ordinate("prior", block.name, block.log_prior) for block in blocks),
            Ordinate("prior", "coefficients", self._log_prior_of_coefficients()),
            *_posterior_ordinates(found, [*(block.name for block in blocks), _name_columns(problem, 0, problem.p + 1)]),
        )
        estimate = Estimate(sum(term.contribution for term in ordinates), found.se, self.name, ordinates=ordinates)
        return conclude(found, self._runs[0], estimate, self.options, self.budget, _TEXTBOOK_ADVICE)
