"""Bridge sampling between the posterior and a proposal that is fitted to a pilot run.

The estimate shares the sampler with Chib's ladder, but none of its conditional densities.
"""

import numpy as np

from chibhs.estimators.budget import Budget
from chibhs.estimators.options import RunOptions
from chibhs.estimators.pilot import PILOT_DRAWS, pilot_sweeps
from chibhs.estimators.refine import Estimator, assess, conclude, refine
from chibhs.estimators.result import Estimate
from chibhs.estimators.runs import IndependentRun, MarkovRun, Run
from chibhs.sampling.cost import CALL_SECONDS, batch_size
from chibhs.sampling.moves.leaps import ModeJump
from chibhs.sampling.problem import pool
from chibhs.sampling.proposal.mixture import Proposal

_ADVICE = "Use method='chib', or allow more time."
# A fitting draw costs about this many factorisations.
_FITTING_COST = 3
_REFITTING_DRAWS = 768
_USEFUL_ACCEPTANCE, _SWEEPS_A_FUTILE_JUMP = 0.3, 8


class _PosteriorRun(MarkovRun):
    """After a sweep the chains may jump to a draw from the proposal, which the same weights judge.

    The sweeps explore where the proposal is thin, and the jumps take away most of their autocorrelation.
    """

    def __init__(self, rng: np.random.Generator, earlier: MarkovRun, proposal: Proposal, snapshots: int) -> None:
        self._jump_seconds = CALL_SECONDS + proposal.seconds(earlier.state)
        weighing = CALL_SECONDS if proposal.reuses_factor else proposal.seconds(earlier.state)
        super().__init__(rng, earlier.sweep.without_jumps(), earlier.state, None, None, weighing, snapshots)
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


class Bridge(Estimator):
    def __init__(self, rng: np.random.Generator, pilot: MarkovRun, options: RunOptions, budget: Budget) -> None:
        super().__init__(rng, pilot, options, budget)
        self._begin(pilot, self.tuning.proposal, PILOT_DRAWS)

    def _begin(self, earlier: MarkovRun, proposal: Proposal | None, draws: int) -> None:
        """Fit a proposal, or fit it again, to an earlier run; then begin the two runs that the bridge joins."""
        problem, rng, budget, chains = self.problem, self.rng, self.budget, earlier.chains
        states = earlier.snapshots[:: -max(1, round(len(earlier.snapshots) * chains / draws))][::-1]
        if budget.fraction_used > 0.3:
            states = states[-4:]
        pooled = pool(states)
        fitted = Proposal.fit(problem, pooled) if proposal is None else proposal.refitted(pooled)
        budget.spend(_FITTING_COST * fitted.seconds(pooled))

        batch = problem.blank_state(batch_size(fitted.seconds(pooled) / pooled.chains))
        seconds = CALL_SECONDS + fitted.seconds(batch)
        self._proposals = IndependentRun(lambda: fitted.draw(rng, batch)[1], batch.chains, seconds)
        self._posterior = _PosteriorRun(rng, earlier, fitted, snapshots=_REFITTING_DRAWS // chains)
        sweeps = 3 if self.options.rough else pilot_sweeps(chains)
        self._posterior.advance(sweeps, budget, until_used=0.8)
        self._posterior.space_futile_jumps()
        self._proposals.advance(-(-sweeps * chains // batch.chains), budget)
        self.first_assessment = assess(self.runs)

    @property
    def runs(self) -> list[Run]:
        return [self._proposals, self._posterior]

    def finish(self) -> Estimate:
        options, budget = self.options, self.budget
        # Where the work ahead dwarfs the work so far, a proposal fitted to better draws repays its cost.
        while not options.rough and budget.fraction_used < 0.15:
            if min(self.work_ahead(), budget.remaining) < 8 * budget.spent:
                break
            self._posterior.advance(int(1.5 * budget.spent / self._posterior.seconds_per_sweep), budget)
            self._begin(self._posterior, self._posterior.proposal, _REFITTING_DRAWS)
        found = refine(self.first_assessment, options, budget)
        return conclude(found, self._posterior, Estimate(found.log_value, found.se, "bridge"), options, budget, _ADVICE)
