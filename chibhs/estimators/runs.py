"""Runs of draws that can be lengthened, the errors of their means, and the checks of their convergence.

The ladder and the bridge each join a sequence of such runs. Both begin from the pilot run that `explore` makes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.parameters import State
from chibhs.numerics.budget import CALL_SECONDS, Budget
from chibhs.numerics.diagnostics import effective_sample_size, split_rhat, unseen_variance
from chibhs.sampling.cost import batch_size, chain_count
from chibhs.sampling.modes.bound import bound_from
from chibhs.sampling.moves.base import Step
from chibhs.sampling.moves.leaps import ModeJump, Proposer
from chibhs.sampling.problem import Problem
from chibhs.sampling.sweep import Sweep, Tuning
from chibhs.sampling.warm_up import require_noise_left, warm_up

# Chains are taken to disagree above this R-hat, the customary limit for Gelman and Rubin's (1992) statistic.
RHAT_LIMIT = 1.1
# A run makes this many sweeps even when the time is up, since its error and R-hat need a few.
SHORTEST_RUN = 8
# The least number of batch means, over all the chains. With 64, the variance that they give is good to about 18%.
_BATCHES = 64
# A run stores between this many whole states and twice as many, so that its memory is bounded.
_SNAPSHOTS = 32
# A variance of relative weights below this is rounding error.
_NEGLIGIBLE_VARIANCE = 1e-14
# However alike its weights, a run may well have missed a region that deserved this many of its effective draws.
_UNSEEN_DRAWS = 2.0
# Nearly every excursion of a chain is over within this many autocorrelation times.
_EXCURSION_TIMES = 8.0
# A jump costs nearly a sweep, so it is tried after every sweep only if this share of jumps is accepted.
_USEFUL_ACCEPTANCE = 0.3
# Otherwise it is tried once in this many sweeps, which costs little.
_SWEEPS_A_THINNED_JUMP = 8

# From a sweep and its latest step to a log weight for each chain.
Weigher = Callable[[Sweep, Step], Floats]

# The draws of a pilot, over all its chains. They only choose an anchor or a proposal, so they can be few.
PILOT_DRAWS = 192
# However many the chains are, each needs a few sweeps to show whether it mixes.
_FEWEST_PILOT_SWEEPS = 12
# Warm-up may use this share of the budget, and the whole pilot twice as much. The rest is for the estimate.
_PILOT_SHARE = 0.15
# The pilot need not mix as well as the runs that follow, so its R-hat may be this many times as far above 1.
_TOLERATED_EXCESS = 3.0
# A pilot that mixes worse is doubled up to this many times its length. The later runs then judge the mixing.
_MOST_GROWTH = 16


class Mixing(NamedTuple):
    """The worst R-hat of a run, and the `subject` that has it. `excess` is R-hat - 1 over what is allowed for it."""

    rhat: float
    excess: float
    subject: str


class Run(ABC):
    """Draws from one of a sequence of unnormalised densities f_k, with the weights that link it to its neighbours.

    In run k, `forward` holds log(f_(k+1) / f_k) and `backward` holds log(f_k / f_(k-1)), each as (kept sweeps, chains).
    So one run's `forward` and the next run's `backward` are the same weight under two laws.
    """

    kept_fraction = 1.0

    def __init__(self, chains: int, seconds_per_sweep: float) -> None:
        self.chains, self.seconds_per_sweep = chains, seconds_per_sweep
        self.length = 0
        self.autocorrelation_time = 1.0
        self._forward: list[Floats] = []
        self._backward: list[Floats] = []

    @abstractmethod
    def _record_sweep(self) -> None:
        """Make one more draw in every chain, and store its weights."""

    @property
    def start(self) -> int:
        return int(self.length * (1 - self.kept_fraction))

    @property
    def draws(self) -> int:
        return (self.length - self.start) * self.chains

    @property
    def forward(self) -> Floats:
        return np.array(self._forward[self.start :])

    @property
    def backward(self) -> Floats:
        return np.array(self._backward[self.start :])

    def advance(self, sweeps: int, budget: Budget, until_used: float = 1.0) -> None:
        """Add sweeps, but stop once that fraction of the budget is used."""
        for _ in range(sweeps):
            self._record_sweep()
            self.length += 1
            if budget.spend(self.seconds_per_sweep) >= until_used and self.length >= SHORTEST_RUN:
                break

    def variance_of_mean(self, series: Floats) -> tuple[float, float]:
        """Return the variance of the mean of `series`, and its autocorrelation time.

        `series` is (kept sweeps, chains), and holds weights over their mean, less 1. The observed variance is raised to
        allow for rare excursions, since a run that has met too few of them is both off and sure of itself.
        """
        spread = float(series.var())
        if spread < _NEGLIGIBLE_VARIANCE:
            return spread / series.size, 1.0
        variance = self._observed_variance(series, spread)
        time = max(1.0, variance * series.size / spread)
        variance += unseen_variance(series, int(np.ceil(_EXCURSION_TIMES * time)))
        return max(variance, (_UNSEEN_DRAWS * time / series.size) ** 2), time

    def _observed_variance(self, series: Floats, spread: float) -> float:
        return spread / series.size

    def mixing(self, series: Floats) -> Mixing:
        return Mixing(1.0, 0.0, "")


class IndependentRun(Run):
    """The last of a sequence of runs: batches of draws from a proposal, each about as costly as a sweep."""

    def __init__(self, rng: np.random.Generator, proposal: Proposer, like: State) -> None:
        count = batch_size(proposal.seconds(like) / like.chains)
        self._rng, self._proposal, self._like = rng, proposal, like.repeated(count)
        super().__init__(count, CALL_SECONDS + proposal.seconds(self._like))

    def _record_sweep(self) -> None:
        self._backward.append(-self._proposal.draw(self._rng, self._like)[1])


class MarkovRun(Run):
    """Sweeps of several chains, which begin at `state`.

    Args:
        forward: gives the log weights towards the next run, after each sweep.
        backward: gives those from the run before.
        weighing_seconds: the nominal cost of both, for one sweep.
        snapshots: the least number of states to store, once there have been so many.
    """

    # The first sixth is always dropped, so that warm-up grows with the run.
    kept_fraction = 5 / 6

    def __init__(
        self,
        rng: np.random.Generator,
        sweep: Sweep,
        state: State,
        forward: Weigher | None = None,
        backward: Weigher | None = None,
        weighing_seconds: float = 0.0,
        snapshots: int = _SNAPSHOTS,
    ) -> None:
        super().__init__(state.chains, sweep.seconds(state) + weighing_seconds)
        self.rng, self.sweep, self.state = rng, sweep, state
        self._weighers = [(f, trace) for f, trace in ((forward, self._forward), (backward, self._backward)) if f]
        self._scalars: list[Floats] = []
        self._watched = sweep.problem.watched
        self._snapshots: list[State] = []
        self._least_snapshots, self._stride = snapshots, 1

    @property
    def snapshots(self) -> list[State]:
        """Evenly spaced states, thinned so that memory does not grow with the run."""
        return self._snapshots[-(-self.start // self._stride) :]

    def _move(self) -> Step:
        step = self.sweep(self.rng, self.state)
        self.state = step.state
        for weigh, trace in self._weighers:
            trace.append(weigh(self.sweep, step))
        return step

    def _record_sweep(self) -> None:
        self._move()
        self._scalars.append(self._watched.free(self.state))
        if self.length % self._stride == 0:
            require_noise_left(self.sweep.problem, self.state)
            self._snapshots.append(self.state)
            if len(self._snapshots) > 2 * self._least_snapshots:
                self._snapshots, self._stride = self._snapshots[::2], 2 * self._stride

    def _observed_variance(self, series: Floats, spread: float) -> float:
        """Take the larger of Geyer's (1992) estimate and that of batch means, as each can miss what the other sees."""
        per_chain = min(-(-_BATCHES // self.chains), len(series))
        batches = series[len(series) % per_chain :].reshape(per_chain, -1, self.chains).mean(axis=1)
        return max(spread / float(effective_sample_size(series)), float(batches.var(ddof=1)) / batches.size)

    def mixing(self, series: Floats | None = None) -> Mixing:
        """Return the worst split R-hat among the watched parameters, the coefficients and the weights in `series`."""
        coefficients = split_rhat(np.array([state.coefficients for state in self.snapshots]))
        scalars = np.array(self._scalars[self.start :])
        checks = [(each.title, split_rhat(scalars[..., own]).max(), 1.0) for each, own in self._watched.places]
        # The largest of many R-hats is larger by chance alone.
        checks.append(("a coefficient", coefficients.max(), 1 + np.log10(len(coefficients))))
        if series is not None and series.var() >= _NEGLIGIBLE_VARIANCE:
            checks.append(("the weights", split_rhat(series), 1.0))
        found = (Mixing(float(r), float((r - 1) / ((RHAT_LIMIT - 1) * slack)), name) for name, r, slack in checks)
        return max(found, key=lambda mixing: mixing.excess)


class JumpingRun(MarkovRun):
    """The run before an `IndependentRun`, in which a chain may also jump to a draw from that run's proposal.

    A jump is an independence Metropolis step (Tierney, 1994). The sweeps explore where the proposal is thin, and the
    jumps take away most of their autocorrelation.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        sweep: Sweep,
        state: State,
        proposal: Proposer,
        backward: Weigher | None = None,
        weighing_seconds: float = 0.0,
        snapshots: int = _SNAPSHOTS,
    ) -> None:
        self._jump_seconds = CALL_SECONDS + proposal.seconds(state)
        weighing_seconds += self._jump_seconds + (CALL_SECONDS if proposal.reuses_factor else proposal.seconds(state))
        super().__init__(rng, sweep, state, None, backward, weighing_seconds, snapshots)
        self._jump, self._sweeps_a_jump, self._jumps_taken = ModeJump(proposal), 1, 0

    def thin_jumps_if_rejected(self) -> None:
        """Try jumps less often if few have been accepted. Call it only once, after the first sweeps."""
        if self._jumps_taken < _USEFUL_ACCEPTANCE * self.length * self.chains:
            self._sweeps_a_jump = _SWEEPS_A_THINNED_JUMP
            self.seconds_per_sweep -= self._jump_seconds * (1 - 1 / _SWEEPS_A_THINNED_JUMP)

    def _move(self) -> Step:
        step, proposal = super()._move(), self._jump.proposal
        weight = proposal.log_weight(self.state, [step.conditional] if proposal.reuses_factor else None)
        if self.length % self._sweeps_a_jump == 0:
            self.state, weight, jumps = self._jump.with_weight(self.rng, self.state, weight)
            self._jumps_taken += int(jumps.sum())
        self._forward.append(-weight)
        return step


def pilot_sweeps(chains: int) -> int:
    return max(PILOT_DRAWS // chains, _FEWEST_PILOT_SWEEPS)


def explore(rng: np.random.Generator, problem: Problem, budget: Budget, rough: bool = False) -> MarkovRun:
    """Warm up chains from dispersed starts, and return the pilot run that the estimators plan from.

    The pilot is lengthened while its chains disagree badly. Unless it is `rough`, its tuning also gets a lower bound on
    the log evidence, from draws about the highest mode.
    """
    chains = chain_count(problem.model)

    def proceed(seconds: float) -> bool:
        return budget.spend(seconds) < _PILOT_SHARE

    sweeps = 4 if rough else pilot_sweeps(chains)
    state, tuning = warm_up(rng, problem, Tuning(problem), problem.blank_state(chains).included, sweeps, proceed)
    if not rough:
        tuning.lower_bound = max(tuning.lower_bound, bound_from(rng, tuning.survey))
    run = MarkovRun(rng, Sweep(problem, tuning), state, snapshots=2 * pilot_sweeps(chains))
    run.advance(sweeps, budget, until_used=2 * _PILOT_SHARE)
    longest = 0 if rough else _MOST_GROWTH * run.length
    while run.length < longest and budget.fraction_used < _PILOT_SHARE and run.mixing().excess > _TOLERATED_EXCESS:
        run.advance(run.length, budget, until_used=2 * _PILOT_SHARE)
    budget.ran_out_in_pilot = budget.is_used_up
    return run
