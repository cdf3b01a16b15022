"""Worker processes on this machine, from joblib's loky. The calling process is one of the cores."""

import os
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from chibhs.model.model import Model
from chibhs.sampling.cost import MEMORY_LIMIT_BYTES
from chibhs.selection.running import worker
from chibhs.selection.running.tasks import Task, Timed, reason
from chibhs.version import __version__

# A worker takes most of a second to start, so each needs more waiting work than that.
SECONDS_PER_WORKER = 1.0
# An estimate's working arrays come to several times its data.
_WORKING_COPIES = 8
_MOST_FAILED_STARTS = 3
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class _Process:
    """One worker in an executor of its own, since a death breaks a whole executor."""

    def __init__(self, packed: bytes) -> None:
        from joblib.externals.loky import ProcessPoolExecutor

        self.executor = ProcessPoolExecutor(max_workers=1, env=_ONE_THREAD)
        with _ctrl_c_held_back():
            self.started: Future[Any] = self.executor.submit(worker.install, packed, __version__, os.getpid())
        self.latest: Future[list[Timed]] = self.started

    @property
    def is_idle(self) -> bool:
        return self.latest.done() and self.latest.exception() is None

    @property
    def is_lost(self) -> bool:
        return self.latest.done() and self.latest.exception() is not None

    def stop(self) -> None:
        self.executor.shutdown(wait=True, kill_workers=True)


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A child inherits the mask, so that Ctrl-C during its imports prints no traceback."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class LocalPool:
    """Starts workers when there is work to repay them, replaces those that die, and keeps them to the end."""

    shares_work = True
    attempts = 3

    def __init__(self, models: Sequence[Model], jobs: int | None) -> None:
        self._models, self._jobs = models, -1 if jobs is None else int(jobs)
        self._processes: list[_Process] = []
        self._packed = b""
        self._most: int | None = 0 if jobs == 1 else None
        self._failed_starts: list[str] = []

    @property
    def size(self) -> int:
        return len(self._processes)

    @property
    def notes(self) -> tuple[str, ...]:
        if self.can_work():
            return ()
        return (f"Workers could not be started, so fewer cores were used. {self._failed_starts[-1]}",)

    def offer(self, seconds: float, tasks: int) -> None:
        self._remove_lost()
        wanted = int(min(seconds / SECONDS_PER_WORKER, tasks))
        while self.size < wanted and len(self._failed_starts) < _MOST_FAILED_STARTS:
            try:
                if self.size >= self._most_workers():
                    return
                self._processes.append(_Process(self._packed))
            except Exception as error:
                self._failed_starts.append(reason(error))

    def has_room(self) -> bool:
        return any(process.is_idle for process in self._processes)

    def can_work(self) -> bool:
        return bool(self._processes) or len(self._failed_starts) < _MOST_FAILED_STARTS

    def submit(self, tasks: Sequence[Task]) -> Future[list[Timed]]:
        process = next(process for process in self._processes if process.is_idle)
        try:
            process.latest = process.executor.submit(worker.perform_installed, tasks)
        except RuntimeError as error:  # It died while idle.
            process.latest = Future()
            process.latest.set_exception(error)
        return process.latest

    def close(self) -> None:
        while self._processes:
            self._processes.pop().stop()

    def _most_workers(self) -> int:
        if self._most is None:
            from joblib import cpu_count

            cores = self._jobs if self._jobs > 0 else cpu_count() + 1 + self._jobs
            if cores > 1:
                self._packed = worker.pack(self._models)
            if cores > 1 and self._jobs < 0:
                cores = min(cores, MEMORY_LIMIT_BYTES // (_WORKING_COPIES * len(self._packed)))
            self._most = max(cores - 1, 0)
        return self._most

    def _remove_lost(self) -> None:
        for process in [process for process in self._processes if process.is_lost]:
            if error := process.started.exception():
                self._failed_starts.append(reason(error))
            self._processes.remove(process)
            process.stop()
