"""Bridge sampling between the posterior and a proposal that is fitted to a pilot run.

The estimate shares the sampler with Chib's ladder, but none of its conditional densities.
"""

import numpy as np

from chibhs.estimators.budget import Budget
from chibhs.estimators.options import RunOptions
from chibhs.estimators.pilot import explore, pilot_sweeps
from chibhs.estimators.refine import assess, conclude, planned_growth, refine
from chibhs.estimators.result import Estimate
from chibhs.estimators.runs import IndependentRun, MarkovRun, Run
from chibhs.sampling.cost import CALL_SECONDS
from chibhs.sampling.moves.leaps import ModeJump
from chibhs.sampling.problem import Problem, pool
from chibhs.sampling.proposal.mixture import Proposal

_ADVICE = "Use method='chib', or allow more time."
# A fitting draw costs about this many factorisations.
_FITTING_COST = 3
_PILOT_DRAWS, _REFITTING_DRAWS = 192, 768
_USEFUL_ACCEPTANCE, _SWEEPS_A_FUTILE_JUMP = 0.3, 8


class _PosteriorRun(MarkovRun):
    """After a sweep the chains may jump to a draw from the proposal, which the same weights judge.

    The sweeps explore where the proposal is thin, and the jumps take away most of their autocorrelation.
    """

    def __init__(self, earlier: MarkovRun, proposal: Proposal, snapshots: int) -> None:
        self._jump_seconds = CALL_SECONDS + proposal.seconds(earlier.state)
        weighing = CALL_SECONDS if proposal.reuses_factor else proposal.seconds(earlier.state)
        super().__init__(earlier.rng, earlier.sweep.without_jumps(), earlier.state, None, None, weighing, snapshots)
        self.seconds_per_sweep += self._jump_seconds
        self.proposal, self._jump, self._sweeps_a_jump, self._jumps_taken = proposal, ModeJump(proposal), 1, 0

    def space_futile_jumps(self) -> None:
        """Called once, after the pilot. A jump costs nearly a sweep, so one that is seldom taken is seldom tried.

        Between modes, though, there is no other way.
        """
        if self._jumps_taken < _USEFUL_ACCEPTANCE * self.length * self.chains and len(self.proposal.components) == 1:
            self._sweeps_a_jump = _SWEEPS_A_FUTILE_JUMP
            self.seconds_per_sweep -= self._jump_seconds * (1 - 1 / _SWEEPS_A_FUTILE_JUMP)

    def _move(self) -> None:
        step = self.sweep(self.rng, self.state)
        self.state = step.state
        weight = self.proposal.log_weight(self.state, [step.conditional] if self.proposal.reuses_factor else None)
        if self.length % self._sweeps_a_jump == 0:
            self.state, weight, jumps = self._jump.with_weight(self.rng, self.state, weight)
            self._jumps_taken += int(jumps.sum())
        self._backward.append(weight)


def bridge(rng: np.random.Generator, problem: Problem, options: RunOptions, budget: Budget) -> Estimate:
    pilot = explore(rng, problem, budget, options.rough, _PILOT_DRAWS)
    runs, chain = _pilot_runs(rng, pilot, pilot.sweep.tuning.proposal, _PILOT_DRAWS, options, budget)
    # Where the work ahead dwarfs the work so far, a proposal fitted to better draws repays its cost.
    while not options.rough and budget.fraction_used < 0.15:
        growth = planned_growth(assess(runs), options.target_se)
        ahead = float((growth - 1) @ [run.length * run.seconds_per_sweep for run in runs])
        if min(ahead, budget.remaining) < 8 * budget.spent:
            break
        chain.advance(int(1.5 * budget.spent / chain.seconds_per_sweep), budget)
        runs, chain = _pilot_runs(rng, chain, chain.proposal, _REFITTING_DRAWS, options, budget)
    found = refine(runs, options, budget)
    return conclude(found, chain, Estimate(found.log_value, found.se, "bridge"), options, budget, _ADVICE)


def _pilot_runs(
    rng: np.random.Generator,
    earlier: MarkovRun,
    proposal: Proposal | None,
    draws: int,
    options: RunOptions,
    budget: Budget,
) -> tuple[list[Run], _PosteriorRun]:
    """Fit a proposal, or fit it again, to an earlier run; then begin the two runs that the bridge joins."""
    problem, chains = earlier.sweep.problem, earlier.chains
    states = earlier.snapshots[:: -max(1, round(len(earlier.snapshots) * chains / draws))][::-1]
    if budget.fraction_used > 0.3:
        states = states[-4:]
    pooled = pool(states)
    fitted = Proposal.fit(problem, pooled) if proposal is None else proposal.refitted(pooled)
    budget.spend(_FITTING_COST * fitted.seconds(pooled))

    batch = problem.blank_state(fitted.batch_size(pooled))
    proposals = IndependentRun(lambda: fitted.draw(rng, batch)[1], batch.chains, CALL_SECONDS + fitted.seconds(batch))
    posterior = _PosteriorRun(earlier, fitted, snapshots=_REFITTING_DRAWS // chains)
    sweeps = 3 if options.rough else pilot_sweeps(chains, _PILOT_DRAWS)
    posterior.advance(sweeps, budget, until_used=0.8)
    posterior.space_futile_jumps()
    proposals.advance(-(-sweeps * chains // batch.chains), budget)
    return [proposals, posterior], posterior
