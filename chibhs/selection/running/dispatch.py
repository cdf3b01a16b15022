"""Share a list of tasks between this process and a pool of workers."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from itertools import accumulate

from chibhs.errors import ChibhsError
from chibhs.estimators.budget import Progress
from chibhs.model.model import Model
from chibhs.selection.running.pool import Pool
from chibhs.selection.running.tasks import Outcome, Task, Timed, guess_seconds, perform, reason

_BATCH_SECONDS = 0.2
_LARGEST_BATCH = 256
# Until this much work has been timed, nothing is known of the job's size.
_TRIAL_SECONDS = 0.25
_TEND_SECONDS = 0.002
_REPORT_SECONDS = 0.05
_QUICK_SHARE = 0.05


class _Passing(BaseException):
    """Carries the dispatcher's own error out through an estimate, so that the model is not blamed for it."""


class Dispatch:
    """Gives each task's outcome to `finished` as it comes.

    This process looks after the workers from its own estimate's progress calls, so it needs no thread, and
    loses no time while they start. `earlier_seconds` is the work that the same pool has seen before.
    """

    def __init__(
        self,
        models: Sequence[Model],
        tasks: Sequence[Task],
        pool: Pool,
        finished: Callable[[int, Outcome, float], None],
        progress: Progress,
        earlier_seconds: float = 0.0,
    ) -> None:
        self._models, self._tasks, self._pool = models, tasks, pool
        self._finished, self._progress, self._earlier_seconds = finished, progress, earlier_seconds
        self._guesses = [guess_seconds(models[task.model], task) for task in tasks]
        self._quick, self._is_balanced = _quickest(self._guesses), False
        self._waiting = deque(sorted(range(len(tasks)), key=lambda index: index not in self._quick))
        # Tasks whose worker was lost go out alone, and never run here: they may be what killed it.
        self._suspects: deque[int] = deque()
        self._losses: Counter[int] = Counter()
        self._sent: dict[Future[list[Timed]], list[int]] = {}
        self._total_guess = self._waiting_guess = sum(self._guesses)
        self._done_guess = self.seconds = 0.0
        self._own_guess = self._own_seconds = 0.0
        self._tended = self._reported = -math.inf

    def run(self) -> None:
        while self._waiting or self._suspects or self._sent:
            if self._waiting and self._pool.shares_work:
                self._perform_here(self._take())
            elif not self._pool.can_work():
                self._give_up()
            elif self._sent:
                wait(self._sent, timeout=_REPORT_SECONDS, return_when=FIRST_COMPLETED)
            else:
                time.sleep(_TEND_SECONDS)
            self._tend()

    def collect(self) -> None:
        """Take in the batches that have ended."""
        for future in [future for future in self._sent if future.done()]:
            batch = self._sent.pop(future)
            error = CancelledError() if future.cancelled() else future.exception()
            if error is None:
                for index, (outcome, seconds) in zip(batch, future.result(), strict=True):
                    self._finish(index, outcome, seconds)
                continue
            self._losses.update(batch)
            for index in batch:
                if self._losses[index] < self._pool.attempts:
                    self._suspects.append(index)
                else:
                    self._finish(index, Outcome(None, _loss_reason(error)), 0.0)

    def _give_up(self) -> None:
        self.collect()
        for indices in (self._suspects, self._waiting, *self._sent.values()):
            while indices:
                self._finish(indices.pop(), Outcome(None, "The workers were lost before it finished."), 0.0)
        self._sent.clear()

    def _perform_here(self, index: int) -> None:
        started = time.monotonic()

        def on_progress(fraction: float) -> None:
            if (now := time.monotonic()) < self._tended + _TEND_SECONDS:
                return
            self._own_guess, self._own_seconds = fraction * self._guesses[index], now - started
            try:
                self._tend()
            except Exception as error:
                raise _Passing(error) from None

        try:
            outcome, seconds = perform(self._models, self._tasks[index], on_progress)
        except _Passing as passing:
            raise passing.args[0] from None
        self._own_guess = self._own_seconds = 0.0
        self._finish(index, outcome, seconds)

    def _tend(self) -> None:
        self.collect()
        self._pool.offer(self._seconds_on_offer(), len(self._waiting) + len(self._suspects) + len(self._sent))
        if self._pool.size and not self._is_balanced:
            # With several cores, the long tasks must start early for all to end together.
            order = sorted(self._waiting, key=lambda index: (index not in self._quick, -self._guesses[index]))
            self._waiting, self._is_balanced = deque(order), True
        while (self._suspects or self._waiting) and self._pool.has_room():
            batch = [self._suspects.popleft()] if self._suspects else self._take_batch()
            self._sent[self._pool.submit([self._tasks[index] for index in batch])] = batch
        self._tended = time.monotonic()
        if self._tended > self._reported + _REPORT_SECONDS:
            self._reported = self._tended
            self._progress((self._done_guess + self._own_guess) / self._total_guess)

    @property
    def _pace(self) -> float:
        """Real seconds to a guessed one."""
        guess = self._done_guess + self._own_guess
        return (self.seconds + self._own_seconds) / guess if guess else 1.0

    def _seconds_on_offer(self) -> float:
        if self._suspects:
            return math.inf
        timed = self._earlier_seconds + self.seconds + self._own_seconds
        if timed < _TRIAL_SECONDS or not self._waiting:
            return 0.0
        # A job of many short rounds is likely to have more to come.
        return self._pace * self._waiting_guess + self._earlier_seconds / 4

    def _take(self) -> int:
        index = self._waiting.popleft()
        self._waiting_guess -= self._guesses[index]
        return index

    def _take_batch(self) -> list[int]:
        """Enough to hide the cost of a message; less towards the end, so that all finish together."""
        room = min(_BATCH_SECONDS / max(self._pace, 1e-6), self._waiting_guess / (3 * (self._pool.size + 1)))
        batch = [self._take()]
        room -= self._guesses[batch[0]]
        while self._waiting and len(batch) < _LARGEST_BATCH and self._guesses[self._waiting[0]] <= room:
            batch.append(self._take())
            room -= self._guesses[batch[-1]]
        return batch

    def _finish(self, index: int, outcome: Outcome, seconds: float) -> None:
        self._done_guess += self._guesses[index]
        self.seconds += seconds
        self._finished(index, outcome, seconds)


def _quickest(guesses: Sequence[float]) -> set[int]:
    """The tasks that together take next to no time. They go first, so that Ctrl-C has them to show."""
    order, limit = sorted(range(len(guesses)), key=guesses.__getitem__), _QUICK_SHARE * sum(guesses)
    totals = accumulate(guesses[index] for index in order)
    return {index for index, total in zip(order, totals, strict=True) if total <= limit}


def _loss_reason(error: BaseException) -> str:
    if isinstance(error, ChibhsError):
        return str(error)
    return f"Every worker that took it died or failed. {reason(error)}"
