"""Bridge sampling on the scales.

Given the scales, a Gaussian model's evidence is one Cholesky factor, and the posterior of the scales is nearly
a product. For other likelihoods the coefficients join the proposal, drawn from a Gaussian stand-in. The
estimate shares the sampler with Chib's ladder, but none of its conditional densities.
"""

import numpy as np

from chibhs.arrays import Floats
from chibhs.estimators.budget import Budget
from chibhs.estimators.options import RunOptions
from chibhs.estimators.pilot import explore, pilot_sweeps, pool
from chibhs.estimators.refine import assess, judge, planned_growth, refine
from chibhs.estimators.result import Estimate
from chibhs.estimators.runs import IndependentRun, MarkovRun, Run
from chibhs.model.priors.noise import Conjugate
from chibhs.sampling import approximation
from chibhs.sampling.algebra.gaussian import Conditional, condition
from chibhs.sampling.cost import factor_seconds, likelihood_seconds
from chibhs.sampling.moves.base import accept
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.proposal.scales import ScaleProposal
from chibhs.sampling.tuning import Step

_ADVICE = "Use method='chib', or allow more time."
# A fitting draw costs about this many factorisations.
_FITTING_COST = 3
_PILOT_DRAWS, _REFITTING_DRAWS = 192, 768
_USEFUL_ACCEPTANCE, _SWEEPS_A_FUTILE_JUMP = 0.3, 8


class Weights:
    """The unnormalised posterior over a proposal that is fitted to the given states."""

    def __init__(self, problem: Problem, states: list[State]) -> None:
        self.problem = problem
        self.quadratic = (
            problem.unweighted_squares if problem.is_gaussian else approximation.fit_to_draws(problem, states)
        )
        noise = problem.model.noise if problem.is_gaussian and problem.noise_factors_out else None
        self.integrated_noise = noise if isinstance(noise, Conjugate) else None
        self.with_dispersion = problem.has_dispersion and self.integrated_noise is None
        self.proposal = ScaleProposal(problem, self.quadratic, pool(states), self.with_dispersion)
        self.seconds_per_draw = factor_seconds(problem.n, problem.p + 1) + 2e-7 * problem.p
        if not problem.is_gaussian:
            self.seconds_per_draw += likelihood_seconds(problem)

    def of_proposals(self, rng: np.random.Generator, count: int, whole: bool = False) -> tuple[State, Floats]:
        """With `whole`, the states also get what the weight has integrated out."""
        problem, state = self.problem, self.proposal.draw(rng, count)
        precision = problem.precision(state)
        conditional = condition(self.quadratic, precision)
        if whole and self.integrated_noise is not None:
            law = self.integrated_noise.posterior(problem.n - 1, conditional.squares)
            state = state._replace(dispersion=law.draw(rng))
        if whole or not problem.is_gaussian:
            noise_sd = np.sqrt(problem.noise_variance(state))
            state = state._replace(coefficients=conditional.draw(rng, noise_sd, np.zeros(0)))
        return state, self._log_weight(state, precision, conditional)

    def of_posterior(self, step: Step) -> Floats:
        if self.integrated_noise is not None:
            return self._log_weight(step.state, step.precision, step.conditional)
        precision = self.problem.precision(step.state)
        return self._log_weight(step.state, precision, condition(self.quadratic, precision))

    def _log_weight(self, state: State, precision: Floats, conditional: Conditional) -> Floats:
        problem = self.problem
        total = problem.log_prior_determinant(precision) - conditional.half_log_determinant
        # The normal constants of the prior and the integral cancel, but for a flat intercept's.
        powers = problem.n * problem.is_gaussian - problem.has_flat_intercept
        total -= powers / 2 * np.log(2 * np.pi)
        if self.integrated_noise is not None:
            total += self.integrated_noise.log_marginal(powers, conditional.squares)
        else:
            variance = problem.noise_variance(state)
            total -= powers / 2 * np.log(variance) + conditional.squares / (2 * variance)
        if not problem.is_gaussian:
            total += approximation.remainder(problem, self.quadratic, state)
        if self.with_dispersion:
            total += problem.log_prior_of_dispersion(state.dispersion) + np.log(state.dispersion)
        return total + problem.log_prior_of_log_scales(state) - self.proposal.log_density(state)


class _PosteriorRun(MarkovRun):
    """After a sweep the chains may jump to a draw from the proposal, which the same weights judge.

    The sweeps explore where the proposal is thin, and the jumps take away most of their autocorrelation.
    """

    def __init__(self, earlier: MarkovRun, weights: Weights, snapshots: int) -> None:
        self._jump_seconds = 3e-4 + earlier.chains * weights.seconds_per_draw
        weighing = 1e-4 + earlier.chains * weights.seconds_per_draw * (weights.integrated_noise is None)
        super().__init__(earlier.rng, earlier.sweep, earlier.state, None, None, weighing, snapshots)
        self.seconds_per_sweep += self._jump_seconds
        self._weights, self._sweeps_a_jump, self._jumps_taken = weights, 1, 0

    def space_futile_jumps(self) -> None:
        """Called once, after the pilot. A jump costs nearly a sweep, so one that is seldom taken is seldom tried."""
        if self._jumps_taken < _USEFUL_ACCEPTANCE * self.length * self.chains:
            self._sweeps_a_jump = _SWEEPS_A_FUTILE_JUMP
            self.seconds_per_sweep -= self._jump_seconds * (1 - 1 / _SWEEPS_A_FUTILE_JUMP)

    def _move(self) -> None:
        step = self.sweep(self.rng, self.state)
        self.state, weight = step.state, self._weights.of_posterior(step)
        if self.length % self._sweeps_a_jump == 0:
            proposed, there = self._weights.of_proposals(self.rng, self.chains, whole=True)
            jumps = accept(self.rng, there - weight)
            self.state, weight = proposed.where(jumps, step.state), np.where(jumps, there, weight)
            self._jumps_taken += int(jumps.sum())
        self._backward.append(weight)


def bridge(rng: np.random.Generator, problem: Problem, options: RunOptions, budget: Budget) -> Estimate:
    chain = explore(rng, problem, budget, options.rough, _PILOT_DRAWS)
    runs, chain = _pilot_runs(rng, chain, _PILOT_DRAWS, options, budget)
    # Where the work ahead dwarfs the work so far, a proposal fitted to better draws repays its cost.
    while not options.rough and budget.fraction_used < 0.15:
        growth = planned_growth(assess(runs), options.target_se)
        ahead = float((growth - 1) @ [run.length * run.seconds_per_sweep for run in runs])
        if min(ahead, budget.remaining) < 8 * budget.spent:
            break
        chain.advance(int(1.5 * budget.spent / chain.seconds_per_sweep), budget)
        runs, chain = _pilot_runs(rng, chain, _REFITTING_DRAWS, options, budget)
    found = refine(runs, options, budget)
    reliable, warnings = judge(found, options, budget, _ADVICE)
    return Estimate(found.log_value, found.se, "bridge", reliable, warnings, diagnostics=found.diagnostics)


def _pilot_runs(
    rng: np.random.Generator, earlier: MarkovRun, draws: int, options: RunOptions, budget: Budget
) -> tuple[list[Run], MarkovRun]:
    """Fit a proposal to an earlier run, then begin the two runs that the bridge joins."""
    problem, chains = earlier.sweep.problem, earlier.chains
    states = earlier.snapshots[:: -max(1, round(len(earlier.snapshots) * chains / draws))][::-1]
    if budget.fraction_used > 0.3:
        states = states[-4:]
    weights = Weights(problem, states)
    budget.spend(_FITTING_COST * len(states) * chains * weights.seconds_per_draw)

    batch = int(np.clip(1e-3 / weights.seconds_per_draw, 4, 128))
    proposals = IndependentRun(
        lambda: weights.of_proposals(rng, batch)[1], batch, 3e-4 + batch * weights.seconds_per_draw
    )
    posterior = _PosteriorRun(earlier, weights, snapshots=_REFITTING_DRAWS // chains)
    sweeps = 3 if options.rough else pilot_sweeps(chains, _PILOT_DRAWS)
    posterior.advance(sweeps, budget, until_used=0.8)
    posterior.space_futile_jumps()
    proposals.advance(-(-sweeps * chains // batch), budget)
    return [proposals, posterior], posterior
