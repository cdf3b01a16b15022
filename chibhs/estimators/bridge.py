"""Bridge sampling between the posterior and a proposal that is fitted to a pilot run.

The estimate shares the sampler with Chib's ladder, but none of its conditional densities.
"""

import numpy as np

from chibhs.estimators.budget import Budget
from chibhs.estimators.options import RunOptions
from chibhs.estimators.pilot import PILOT_DRAWS, pilot_sweeps
from chibhs.estimators.refine import Estimator, assess, conclude, refine
from chibhs.estimators.result import Estimate
from chibhs.estimators.runs import IndependentRun, JumpingRun, MarkovRun, Run
from chibhs.sampling.problem import pool
from chibhs.sampling.proposal.mixture import Proposal, with_level_tries

_ADVICE = "Use method='chib', or allow more time."
# A fitting draw costs about this many factorisations.
_FITTING_COST = 3
_REFITTING_DRAWS = 768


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

        self._proposal, sweep = fitted, earlier.sweep.without_jumps()
        fitted = with_level_tries(rng, fitted, pooled)
        self._posterior = JumpingRun(rng, sweep, earlier.state, fitted, snapshots=_REFITTING_DRAWS // chains)
        sweeps = 3 if self.options.rough else pilot_sweeps(chains)
        self._posterior.advance(sweeps, budget, until_used=0.8)
        # Between modes there is no other way.
        if len(fitted.components) == 1:
            self._posterior.space_futile_jumps()
        self._proposals = IndependentRun(rng, fitted, pooled)
        self._proposals.advance(-(-sweeps * chains // self._proposals.chains), budget)
        self.first_assessment = assess(self.runs)

    @property
    def runs(self) -> list[Run]:
        return [self._posterior, self._proposals]

    def finish(self) -> Estimate:
        options, budget = self.options, self.budget
        # Where the work ahead dwarfs the work so far, a proposal fitted to better draws repays its cost.
        while not options.rough and budget.fraction_used < 0.15:
            if min(self.work_ahead(), budget.remaining) < 8 * budget.spent:
                break
            self._posterior.advance(int(1.5 * budget.spent / self._posterior.seconds_per_sweep), budget)
            self._begin(self._posterior, self._proposal, _REFITTING_DRAWS)
        found = refine(self.first_assessment, options, budget)
        return conclude(
            found, self._posterior, Estimate(-found.log_value, found.se, "bridge"), options, budget, _ADVICE
        )
