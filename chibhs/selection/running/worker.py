"""What runs in another process: take the models once, then estimate batches of tasks."""

import os
import pickle
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from chibhs.errors import ModelError
from chibhs.model.model import Model
from chibhs.sampling.environment import one_blas_thread
from chibhs.selection.running.tasks import Task, Timed, perform
from chibhs.version import __version__


@dataclass(frozen=True, eq=False)
class Cargo:
    """The models of one job, as a single object that Dask does not look inside."""

    models: Sequence[Model]


def pack(models: Sequence[Model]) -> bytes:
    """For workers only; nothing pickled is ever stored. Models that share a design send it once."""
    return pickle.dumps(Cargo(tuple(models)), protocol=4)


def unpack(packed: bytes, version: str) -> Cargo:
    if version != __version__:
        raise ModelError(f"A worker has chibhs {__version__}, not {version}. Install the same release on all.")
    cargo: Cargo = pickle.loads(packed)
    return cargo


class _SharedBlasLimit:
    """The limit belongs to the process, so on a threaded worker only the last task to end may lift it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(one_blas_thread())
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.close()


_blas_limit = _SharedBlasLimit()
_installed: list[Cargo] = []


def perform_batch(cargo: Cargo, tasks: Sequence[Task]) -> list[Timed]:
    with _blas_limit.held():
        return [perform(cargo.models, task) for task in tasks]


def install(packed: bytes, version: str, parent: int) -> None:
    """Set up a local worker. Ctrl-C is for its parent to handle, and it must not outlive a killed parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=_exit_when_orphaned, args=(parent,), daemon=True).start()
    _installed[:] = [unpack(packed, version)]


def perform_installed(tasks: Sequence[Task]) -> list[Timed]:
    return perform_batch(_installed[0], tasks)


def _exit_when_orphaned(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.25)
    os._exit(1)
