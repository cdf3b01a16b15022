"""Runs of draws that can be lengthened, and the checks of their convergence."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.estimators.budget import Budget
from chibhs.sampling.cost import CALL_SECONDS, batch_size
from chibhs.sampling.moves.leaps import ModeJump, Proposer
from chibhs.sampling.posterior.diagnostics import effective_sample_size, split_rhat, unseen_variance
from chibhs.sampling.problem import State
from chibhs.sampling.step import Step
from chibhs.sampling.sweep import Sweep
from chibhs.sampling.warm_up import require_noise_left

RHAT_LIMIT = 1.1
SHORTEST_RUN = 8
_BATCHES = 64
_SNAPSHOTS = 32
# A spread of log weights below this is rounding error.
_NEGLIGIBLE_VARIANCE = 1e-14
# However alike its weights, a run may well have missed a region that deserved this many of its effective draws.
_UNSEEN_DRAWS = 2.0
# Nearly every excursion of a chain is over within this many autocorrelation times.
_EXCURSION_TIMES = 8.0
_USEFUL_ACCEPTANCE, _SWEEPS_A_FUTILE_JUMP = 0.3, 8

Weigher = Callable[[Sweep, Step], Floats]


class Mixing(NamedTuple):
    """`excess` is the worst (R-hat - 1) over what is allowed for it, and `subject` is what has it."""

    rhat: float
    excess: float
    subject: str


class Run(ABC):
    """Log weights towards the next run (`forward`) and from the one before (`backward`), a row a sweep."""

    def __init__(self, chains: int, seconds_per_sweep: float) -> None:
        self.chains, self.seconds_per_sweep = chains, seconds_per_sweep
        self.length = 0
        self.autocorrelation_time = 1.0
        self._forward: list[Floats] = []
        self._backward: list[Floats] = []

    @abstractmethod
    def _record_sweep(self) -> None: ...

    @property
    def kept_fraction(self) -> float:
        return 1.0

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
        """The variance of the mean of a ratio's relative weights in the kept draws, and their autocorrelation time."""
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
        self._rng, self._proposal, self._like = rng, proposal, like.select(np.zeros(count, dtype=np.intp))
        super().__init__(count, CALL_SECONDS + proposal.seconds(self._like))

    def _record_sweep(self) -> None:
        self._backward.append(-self._proposal.draw(self._rng, self._like)[1])


class MarkovRun(Run):
    """Sweeps of several chains. Its first sixth is always dropped, so that warm-up grows with the run."""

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
        self._scalars: list[tuple[Floats, Floats]] = []
        self._snapshots: list[State] = []
        self._least_snapshots, self._stride = snapshots, 1

    @property
    def kept_fraction(self) -> float:
        return 5 / 6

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
        self._scalars.append((self.state.global_variance, self.state.dispersion))
        if self.length % self._stride == 0:
            require_noise_left(self.sweep.problem, self.state)
            self._snapshots.append(self.state)
            if len(self._snapshots) > 2 * self._least_snapshots:
                self._snapshots, self._stride = self._snapshots[::2], 2 * self._stride

    def _observed_variance(self, series: Floats, spread: float) -> float:
        """The larger of Geyer's estimate and that from 64 batch means: each can miss what the other sees."""
        per_chain = min(-(-_BATCHES // self.chains), len(series))
        batches = series[len(series) % per_chain :].reshape(per_chain, -1, self.chains).mean(axis=1)
        return max(spread / float(effective_sample_size(series)), float(batches.var(ddof=1)) / batches.size)

    def mixing(self, series: Floats | None = None) -> Mixing:
        scalars = split_rhat(np.log(np.array(self._scalars[self.start :])).swapaxes(1, 2))
        coefficients = split_rhat(np.array([state.coefficients for state in self.snapshots]))
        checks = [
            ("the global scale", scalars[0], 1.0),
            ("the dispersion", scalars[1], 1.0),
            # The largest of many R-hats is larger by chance alone.
            ("a coefficient", coefficients.max(), 1 + np.log10(len(coefficients))),
        ]
        if series is not None and series.var() >= _NEGLIGIBLE_VARIANCE:
            checks.append(("the weights", split_rhat(series), 1.0))
        found = (Mixing(float(r), float((r - 1) / ((RHAT_LIMIT - 1) * slack)), name) for name, r, slack in checks)
        return max(found, key=lambda mixing: mixing.excess)


class JumpingRun(MarkovRun):
    """The run before an `IndependentRun`. After a sweep a chain may jump to a draw from that run's proposal.

    The sweeps explore where the proposal is thin, and the jumps take away most of their autocorrelation.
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

    def space_futile_jumps(self) -> None:
        """Called once, after the first sweeps. A jump costs nearly a sweep, so one seldom taken is seldom tried."""
        if self._jumps_taken < _USEFUL_ACCEPTANCE * self.length * self.chains:
            self._sweeps_a_jump = _SWEEPS_A_FUTILE_JUMP
            self.seconds_per_sweep -= self._jump_seconds * (1 - 1 / _SWEEPS_A_FUTILE_JUMP)

    def _move(self) -> Step:
        step, proposal = super()._move(), self._jump.proposal
        weight = proposal.log_weight(self.state, [step.conditional] if proposal.reuses_factor else None)
        if self.length % self._sweeps_a_jump == 0:
            self.state, weight, jumps = self._jump.with_weight(self.rng, self.state, weight)
            self._jumps_taken += int(jumps.sum())
        self._forward.append(-weight)
        return step
