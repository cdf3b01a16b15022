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
from chibhs.estimators.proposal import ScaleProposal
from chibhs.estimators.refine import assess, judge, planned_growth, refine
from chibhs.estimators.result import Estimate
from chibhs.estimators.runs import IndependentRun, MarkovRun, Run
from chibhs.sampling import stand_in
from chibhs.sampling.cost import factor_seconds, likelihood_seconds
from chibhs.sampling.gaussian import Conditional, condition
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.run_plan import Step
from chibhs.sampling.sweep import Sweep

_ADVICE = "Use method='chib', or allow more time."
# A fitting draw costs about this many factorisations.
_FITTING_COST = 3


class Weights:
    """The unnormalised posterior over a proposal that is fitted to the given states."""

    def __init__(self, problem: Problem, states: list[State]) -> None:
        self.problem = problem
        self.quadratic = (
            problem.unweighted_squares if problem.is_gaussian else stand_in.fit_to_draws(problem, states)
        )
        self.integrates_noise = problem.is_gaussian and problem.noise_factors_out
        self.with_dispersion = problem.has_dispersion and not self.integrates_noise
        self.proposal = ScaleProposal(problem, self.quadratic, pool(states), self.with_dispersion)
        self.seconds_per_draw = factor_seconds(problem.n, problem.p + 1) + 2e-7 * problem.p
        if not problem.is_gaussian:
            self.seconds_per_draw += likelihood_seconds(problem)

    def of_proposals(self, rng: np.random.Generator, count: int) -> Floats:
        state = self.proposal.draw(rng, count)
        precision = self.problem.precision(state)
        conditional = condition(self.quadratic, precision)
        if not self.problem.is_gaussian:
            noise_sd = np.sqrt(self.problem.noise_variance(state))
            state = state._replace(coefficients=conditional.draw(rng, noise_sd, np.zeros(0)))
        return self._log_weight(state, precision, conditional)

    def of_posterior(self, sweep: Sweep, step: Step) -> Floats:
        if self.integrates_noise:
            return self._log_weight(step.state, step.precision, step.conditional)
        precision = self.problem.precision(step.state)
        return self._log_weight(step.state, precision, condition(self.quadratic, precision))

    def _log_weight(self, state: State, precision: Floats, conditional: Conditional) -> Floats:
        problem = self.problem
        total = problem.log_prior_determinant(precision) - conditional.half_log_determinant
        # The normal constants of the prior and the integral cancel, but for a flat intercept's.
        powers = problem.n * problem.is_gaussian - problem.has_flat_intercept
        total -= powers / 2 * np.log(2 * np.pi)
        if self.integrates_noise:
            assert problem.model.noise is not None
            total += problem.model.noise.log_marginal(powers, conditional.squares)
        else:
            variance = problem.noise_variance(state)
            total -= powers / 2 * np.log(variance) + conditional.squares / (2 * variance)
        if not problem.is_gaussian:
            total += stand_in.remainder(problem, self.quadratic, state)
        if self.with_dispersion:
            total += problem.log_prior_of_dispersion(state.dispersion) + np.log(state.dispersion)
        return total + problem.log_prior_of_log_scales(state) - self.proposal.log_density(state)


def bridge(rng: np.random.Generator, problem: Problem, options: RunOptions, budget: Budget) -> Estimate:
    chain = explore(rng, problem, budget, options.rough)
    runs, chain = _pilot_runs(rng, chain, options, budget)
    # Where the work ahead dwarfs the work so far, a proposal fitted to better draws repays its cost.
    while not options.rough and budget.fraction_used < 0.15:
        growth = planned_growth(assess(runs), options.target_se)
        ahead = (growth - 1) @ [run.length * run.seconds_per_sweep for run in runs]
        if min(ahead, budget.remaining) < 8 * budget.spent:
            break
        chain.advance(int(1.5 * budget.spent / chain.seconds_per_sweep), budget)
        runs, chain = _pilot_runs(rng, chain, options, budget)
    found = refine(runs, options, budget)
    reliable, warnings = judge(found, options, budget, _ADVICE)
    return Estimate(found.log_value, found.se, "bridge", reliable, warnings, diagnostics=found.diagnostics)


def _pilot_runs(
    rng: np.random.Generator, earlier: MarkovRun, options: RunOptions, budget: Budget
) -> tuple[list[Run], MarkovRun]:
    """Fit a proposal to an earlier run, then begin the two runs that the bridge joins."""
    problem, chains = earlier.sweep.problem, earlier.chains
    states = earlier.snapshots
    if budget.fraction_used > 0.3:
        states = states[-4:]
    weights = Weights(problem, states)
    budget.spend(_FITTING_COST * len(states) * chains * weights.seconds_per_draw)

    batch = int(np.clip(1e-3 / weights.seconds_per_draw, 4, 128))
    proposals = IndependentRun(
        lambda: weights.of_proposals(rng, batch), batch, 3e-4 + batch * weights.seconds_per_draw
    )
    weighing = 1e-4 + (0 if weights.integrates_noise else chains * weights.seconds_per_draw)
    snapshots = min(2 * len(states), 1024 // chains)
    posterior = MarkovRun(rng, earlier.sweep, earlier.state, None, weights.of_posterior, weighing, snapshots)
    sweeps = 5 if options.rough else pilot_sweeps(chains)
    posterior.advance(sweeps, budget, until_used=0.8)
    proposals.advance(-(-sweeps * chains * 2 // batch), budget)
    return [proposals, posterior], posterior
