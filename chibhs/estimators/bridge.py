"""Bridge sampling (Meng and Wong, 1996) between the posterior and a proposal that is fitted to a pilot run.

For the proposal q and any function a for which the means exist,

    m(y) = E_q[a(theta) f(y | theta) p(theta)] / E_posterior[a(theta) q(theta)],

and the a of least variance is found by iteration. The draws that q was fitted to are not used again, since that would
bias the estimate. The method shares the sampler with Chib's ladder, but none of its conditional densities.
"""

from chibhs.estimators.base import Attempt
from chibhs.estimators.refine import ChainEstimator, assess, conclude, refine
from chibhs.estimators.result import Estimate
from chibhs.estimators.runs import PILOT_DRAWS, IndependentRun, JumpingRun, MarkovRun, Run, pilot_sweeps
from chibhs.model.parameters import pool
from chibhs.sampling.proposal.mixture import Proposal, with_levels_integrated

_ADVICE = "Use method='chib', or allow more time."
# Fitting a proposal to a draw costs about as much as this many factorisations.
_FITTING_COST = 3
# A proposal is fitted again to about this many draws, which is four times as many as the pilot has.
_REFITTING_DRAWS = 768
# Once this share of the budget is gone, a proposal is fitted to the last few states alone, to save time.
_SHORT_OF_TIME = 0.3
# The first sweeps of the chains stop at this share of the budget, to leave some for the proposal's draws.
_FIRST_SWEEPS_SHARE = 0.8
# Refitting discards the draws so far, so it is tried only within this share of the budget.
_REFITTING_SHARE = 0.15
# Where the work ahead is this many times the work so far, a proposal fitted to better draws repays its cost.
_WORK_TO_REFIT = 8
# The chains run on for this many times the work so far before a refit, so that it has better draws than the last.
_REFITTING_WORK = 1.5


class Bridge(ChainEstimator):
    """The optimal bridge between two runs: the posterior's chains, and independent draws from the proposal.

    Their ratio of normalising constants is 1 / m(y).
    """

    name = "bridge"

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        self._begin(self.pilot, self.tuning.proposal, PILOT_DRAWS)

    def _begin(self, earlier: MarkovRun, proposal: Proposal | None, draws: int) -> None:
        """Fit a proposal, or fit it again, to an earlier run; then begin the two runs that the bridge joins."""
        problem, rng, budget, chains = self.problem, self.rng, self.budget, earlier.chains
        states = earlier.snapshots[:: -max(1, round(len(earlier.snapshots) * chains / draws))][::-1]
        if budget.fraction_used > _SHORT_OF_TIME:
            states = states[-4:]
        pooled = pool(states)
        fitted = Proposal.fit(problem, pooled) if proposal is None else proposal.refitted(pooled)
        budget.spend(_FITTING_COST * fitted.seconds(pooled))

        self._proposal, sweep = fitted, earlier.sweep.without_jumps()
        fitted = with_levels_integrated(rng, fitted, pooled)
        self._posterior = JumpingRun(rng, sweep, earlier.state, fitted, snapshots=_REFITTING_DRAWS // chains)
        sweeps = 3 if self.options.rough else pilot_sweeps(chains)
        self._posterior.advance(sweeps, budget, until_used=_FIRST_SWEEPS_SHARE)
        # With several modes the jumps are the only way between them, so they are always tried.
        if len(fitted.components) == 1:
            self._posterior.thin_jumps_if_rejected()
        self._proposals = IndependentRun(rng, fitted, pooled)
        self._proposals.advance(-(-sweeps * chains // self._proposals.chains), budget)
        self.first_assessment = assess(self.runs)

    @property
    def runs(self) -> list[Run]:
        return [self._posterior, self._proposals]

    def finish(self) -> Estimate:
        options, budget = self.options, self.budget
        while not options.rough and budget.fraction_used < _REFITTING_SHARE:
            if min(self.work_ahead(), budget.remaining) < _WORK_TO_REFIT * budget.spent:
                break
            self._posterior.advance(int(_REFITTING_WORK * budget.spent / self._posterior.seconds_per_sweep), budget)
            self._begin(self._posterior, self._proposal, _REFITTING_DRAWS)
        found = refine(self.first_assessment, options, budget)
        return conclude(
            found, self._posterior, Estimate(-found.log_value, found.se, "bridge"), options, budget, _ADVICE
        )
