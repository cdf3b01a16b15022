"""Worker processes on this machine. The calling process is one of the cores.

They are plain subprocesses. The pools of `multiprocessing` run the user's script again and break when one worker
dies, and loky cannot stop its workers without psutil or pgrep.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress

from chibhs.errors import ModelError
from chibhs.model.model import Model
from chibhs.sampling.cores import allowed_cores
from chibhs.sampling.cost import MEMORY_LIMIT_BYTES
from chibhs.selection.running import worker
from chibhs.selection.running.dispatch import WORKERS_LOST, in_background
from chibhs.selection.running.tasks import Task, Timed, reason

# A worker takes most of a second to start, so each needs more waiting work than that.
SECONDS_PER_WORKER = 1.0
# An estimate's working arrays come to several times its data.
_WORKING_COPIES = 8
# A start may fail by chance, but after a few failures the cause is likely to last.
_MOST_FAILED_STARTS = 3
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class WorkerProcess:
    """A subprocess that holds the `packed` models, and answers one request at a time.

    `started` is the future of its unpacking them. `latest` is that of its last request, for which it has `cores`.
    """

    def __init__(self, packed: bytes) -> None:
        if getattr(sys, "frozen", False):
            raise ModelError("A frozen application has no Python to run them.")
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {worker.__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            # Ctrl-C is for the caller to handle, so the worker is kept out of the terminal's process group.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.started = self.ask((packed, worker.RELEASE))

    @property
    def is_idle(self) -> bool:
        return self.latest.done() and self.latest.exception() is None

    @property
    def is_lost(self) -> bool:
        return self.latest.done() and self.latest.exception() is not None

    def ask(self, request: object, cores: int = 1) -> Future[list[Timed]]:
        self.cores = cores
        self.latest = in_background(lambda: self._exchange(request))
        return self.latest

    def stop(self) -> None:
        # Leaving the block closes the pipes, which may still hold part of a request.
        with suppress(OSError), self._process:
            self._process.kill()
            wait([self.latest])

    def _exchange(self, request: object) -> list[Timed]:
        assert self._process.stdin
        assert self._process.stdout
        try:
            worker.send(self._process.stdin, request)
            answer: list[Timed] | ModelError = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._process.kill()
            raise ChildProcessError(f"A worker ended with the exit code {self._process.wait()}.") from None
        if isinstance(answer, ModelError):
            raise answer
        return answer


class LocalExecutor:
    """An `Executor` that starts workers when the work repays them, replaces any that die, and keeps them to the end.

    `jobs` is the most cores to use, counting the caller's. `start_worker` makes a worker from the packed models.
    """

    shares_work = True
    # A worker may be killed for reasons of its own, but a task that is lost this often is likely the cause.
    attempts = 3

    def __init__(
        self, models: Sequence[Model], jobs: int | None, start_worker: Callable[[bytes], WorkerProcess] = WorkerProcess
    ) -> None:
        self._models, self._jobs, self._start_worker = models, -1 if jobs is None else int(jobs), start_worker
        self._processes: list[WorkerProcess] = []
        self._packed, self._unfinished = b"", 0
        self._most: int | None = 0 if jobs == 1 else None
        self._failed_starts: list[str] = []

    @property
    def size(self) -> int:
        return len(self._processes)

    @property
    def notes(self) -> tuple[str, ...]:
        if self._processes or self._can_start:
            return ()
        return (f"Workers could not be started, so fewer cores were used. {self._failed_starts[-1]}",)

    def room(self, seconds: float, tasks: int) -> int:
        self._unfinished = tasks
        self._remove_lost()
        self._grow(int(min(seconds / SECONDS_PER_WORKER, tasks)))
        if not self._processes and not self._can_start:
            raise ModelError(WORKERS_LOST)
        return sum(process.is_idle for process in self._processes)

    def submit(self, tasks: Sequence[Task]) -> Future[list[Timed]]:
        # With fewer tasks left than cores, counting the caller's own, each gets a share of them.
        cores = max(allowed_cores(self._jobs) // (self._unfinished + 1), 1)
        return next(process for process in self._processes if process.is_idle).ask((tasks, cores), cores)

    def free_cores(self) -> int:
        """Return the cores that busy workers leave for the caller's own estimate, which is at least 1."""
        busy = sum(process.cores for process in tuple(self._processes) if not process.latest.done())
        return max(allowed_cores(self._jobs) - busy, 1)

    def close(self) -> None:
        while self._processes:
            self._processes.pop().stop()

    @property
    def _can_start(self) -> bool:
        return len(self._failed_starts) < _MOST_FAILED_STARTS

    def _grow(self, wanted: int) -> None:
        while self.size < wanted and self._can_start:
            try:
                if self.size >= self._most_workers():
                    return
                self._processes.append(self._start_worker(self._packed))
            except Exception as error:
                # Even packing is worth another try: the calling thread may have been filling a model's cache.
                self._failed_starts.append(reason(error))

    def _most_workers(self) -> int:
        """Allow a worker for each core but the caller's. Unless `jobs` names a number, they must also fit in memory."""
        if self._most is None:
            cores = allowed_cores(self._jobs)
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
