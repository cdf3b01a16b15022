"""The limits on work: the budget of one estimate, and the cancellation of a whole job.

Work is counted in nominal seconds. They are reckoned from the sizes of arrays and never from the clock, so that a seed
makes the same choices and gives the same digits on every run.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# The most work for one estimate, in nominal seconds, which is about five real minutes.
WORK_CAP = 150.0
# A nominal second is about two real ones.
SECONDS_A_NOMINAL = 2.0
# What a few dozen calls of NumPy cost, however small their arrays.
CALL_SECONDS = 1e-4
# Past this share of a budget, too little is left for another round.
_USED_UP = 0.97
# The work that is expected is only a forecast, so the progress that is shown stops short of 1.
_MOST_PROGRESS = 0.99

# Called with the fraction of the work that is done.
Progress = Callable[[float], None]


class Cancellation:
    """Whether a job has been told to stop. Each later stage, in any thread, then does no new work."""

    def __init__(self) -> None:
        self.requested = False

    @contextmanager
    def on_ctrl_c(self) -> Iterator[None]:
        """Ctrl-C ends the block and cancels the job, so that what is finished can still be shown."""
        try:
            yield
        except KeyboardInterrupt:
            self.requested = True

    def raise_if_requested(self) -> None:
        """Pass the interrupt on, for a job that has nothing to show."""
        if self.requested:
            raise KeyboardInterrupt


class Budget:
    """Counts work against the cap and the clock against `max_seconds`, and reports the fraction done."""

    def __init__(self, max_seconds: float | None = None, progress: Progress | None = None) -> None:
        self.spent = 0.0
        self.ran_out_in_pilot = False
        self._started = time.monotonic()
        self._max_seconds = math.inf if max_seconds is None else max_seconds
        self._progress = progress
        self._expected = WORK_CAP / 10

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def fraction_used(self) -> float:
        return max(self.spent / WORK_CAP, self._elapsed / self._max_seconds)

    @property
    def is_used_up(self) -> bool:
        """Whether too little is left for another round."""
        return self.fraction_used > _USED_UP

    @property
    def remaining(self) -> float:
        """Work left, in nominal seconds, at the pace so far."""
        used = self.fraction_used
        return self.spent * (1 - used) / used if used > 0 else WORK_CAP

    @property
    def stopped_by_clock(self) -> bool:
        return self._elapsed / self._max_seconds > self.spent / WORK_CAP

    def shortfall(self, se: float, target_se: float) -> str:
        """Return the warning for an estimate that used up the budget before it reached its target."""
        limit = "max_seconds; raise it" if self.stopped_by_clock else "the cap on work; raise target_se"
        return f"Sampling stopped with an error of {se:.2g} (the target is {target_se:g}) at {limit}."

    def expect(self, further_work: float) -> None:
        """Forecast the work that is still to come, against which progress is then reported."""
        self._expected = self.spent + min(further_work, self.remaining)

    def spend(self, work: float) -> float:
        """Count some work, and give the fraction of the budget now used."""
        self.spent += work
        if self._progress is not None:
            self._progress(min(self.spent / self._expected, _MOST_PROGRESS) if self._expected > 0 else _MOST_PROGRESS)
        return self.fraction_used


def within_limits(seconds: float, max_seconds: float | None) -> float:
    """Cut a planned time, in real seconds, to what a budget would allow."""
    return min(seconds, SECONDS_A_NOMINAL * WORK_CAP, max_seconds or math.inf)
