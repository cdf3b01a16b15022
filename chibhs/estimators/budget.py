"""What stops work: the budget of one estimate, and the cancellation of a whole job."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Nominal seconds, counted from sizes and never from the clock, so that a seed reproduces.
# A nominal second is about two real ones, so this is about five minutes.
WORK_CAP = 150.0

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
        """For a job that has nothing to show."""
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
        return self.fraction_used > 0.97

    @property
    def remaining(self) -> float:
        """Work left, in nominal seconds, at the pace so far."""
        used = self.fraction_used
        return self.spent * (1 - used) / used if used > 0 else WORK_CAP

    @property
    def stopped_by_clock(self) -> bool:
        return self._elapsed / self._max_seconds > self.spent / WORK_CAP

    def shortfall(self, se: float, target_se: float) -> str:
        """The warning for an estimate that has used this up."""
        limit = "max_seconds; raise it" if self.stopped_by_clock else "the cap on work; raise target_se"
        return f"Sampling stopped with an error of {se:.2g} (the target is {target_se:g}) at {limit}."

    def expect(self, further_work: float) -> None:
        self._expected = self.spent + min(further_work, self.remaining)

    def spend(self, work: float) -> float:
        """Count some work, and give the fraction of the budget now used."""
        self.spent += work
        if self._progress is not None:
            self._progress(min(self.spent / self._expected, 0.99) if self._expected > 0 else 0.99)
        return self.fraction_used
