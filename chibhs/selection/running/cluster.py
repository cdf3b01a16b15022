"""The workers of a Dask cluster."""

import logging
import math
import pkgutil
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from chibhs.errors import MissingExtraError, ModelError
from chibhs.model.model import Model
from chibhs.selection.running import worker
from chibhs.selection.running.dispatch import WORKERS_LOST
from chibhs.selection.running.tasks import Task, Timed, reason

# Long enough for a busy scheduler to answer, and short enough that a mistyped address is soon reported.
CONNECT_SECONDS = 10.0
# Counting the workers is a round trip to the scheduler, too slow to make at every batch.
_RECOUNT_SECONDS = 1.0
# A cluster may be without workers for this long before the user is told, so that one that is starting gives no warning.
_QUIET_SECONDS = 5.0
# Batches wait on the scheduler, to hide the network's delay and to make an adaptive cluster grow.
_BATCHES_PER_THREAD = 3
# A call that reads a machine's release. It is from the standard library, so that it runs where chibhs is missing.
_READ_RELEASE = (pkgutil.resolve_name, f"{worker.__name__}:RELEASE")

_log = logging.getLogger("chibhs")


class ClusterExecutor:
    """An `Executor` on a Dask cluster. `client` is a Dask Client, which is left open, or a scheduler's address.

    The scheduler and every worker must have this release of chibhs. The user is warned once the cluster has had no
    workers for `quiet_seconds`.
    """

    shares_work = False
    # Dask makes several tries of its own within each.
    attempts = 2
    notes: tuple[str, ...] = ()

    def __init__(self, models: Sequence[Model], client: Any, *, quiet_seconds: float = _QUIET_SECONDS) -> None:
        self._owns_client = isinstance(client, str)
        self._client = _connect(client) if self._owns_client else client
        if not self._is_open:
            raise ModelError("The Dask client is closed. Connect a new one, or leave out client.")
        if self._client.asynchronous:
            raise ModelError("The Dask client is asynchronous. Pass an ordinary one, or the scheduler's address.")
        self._models, self._quiet_seconds = models, quiet_seconds
        self._executor = self._client.get_executor(pure=False)
        self._cargo: Any = None
        self._placeholder: Any = None
        self._pending: list[Future[list[Timed]]] = []
        self._checked: set[str] = set()
        self._counted, self._warn_at = -math.inf, time.monotonic() + quiet_seconds
        self.size = 0
        try:
            self._check_scheduler()
            self._count_workers()
        except BaseException:
            self.close()
            raise

    def room(self, seconds: float, tasks: int) -> int:
        if not self._is_open:
            raise ModelError(WORKERS_LOST)
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            self._count_workers()
        self._pending = [future for future in self._pending if not future.done()]
        return max(_BATCHES_PER_THREAD * self.size - len(self._pending), 0)

    def submit(self, tasks: Sequence[Task]) -> Future[list[Timed]]:
        future: Future[list[Timed]]
        try:
            future = self._executor.submit(worker.run_batch, self._sent_cargo(), tuple(tasks))
        except Exception as error:  # Dask reports a lost scheduler by several classes.
            future = Future()
            future.set_exception(error)
        self._pending.append(future)
        return future

    def close(self) -> None:
        if self._is_open:
            with suppress(OSError, RuntimeError):
                self._executor.shutdown(wait=False)
        self._cargo = self._placeholder = None
        if self._owns_client:
            self._client.close()

    @property
    def _is_open(self) -> bool:
        return self._client.status not in ("closing", "closed")

    def _check_scheduler(self) -> None:
        """The scheduler unpickles the tasks that it hands on, so it needs chibhs too."""
        try:
            found = self._client.run_on_scheduler(*_READ_RELEASE)
        except Exception as error:
            found = error
        _require_release("The Dask scheduler", found)

    def _count_workers(self) -> None:
        """Count the workers' threads, and check the release of each worker when it is first seen."""
        # A lost scheduler shows in the futures.
        with suppress(OSError, RuntimeError):
            threads = self._client.nthreads()
            self.size = sum(threads.values())
            if new := sorted(threads.keys() - self._checked):
                for address, found in self._client.run(*_READ_RELEASE, workers=new, on_error="return").items():
                    _require_release(f"The Dask worker at {address}", found)
                self._checked.update(new)
            if threads:
                self._warn_at = time.monotonic() + self._quiet_seconds
            else:
                self._await_worker()
        self._counted = time.monotonic()

    def _await_worker(self) -> None:
        """Wake an adaptive cluster with an empty task. A real one would kill a worker without chibhs, unchecked."""
        if self._placeholder is None or self._placeholder.done():
            self._placeholder = self._client.submit(int, pure=False)
        if time.monotonic() > self._warn_at:
            # Workers from a batch queue can take hours to come, so this is no error.
            _log.warning(
                "The Dask cluster has no workers, and chibhs is waiting for one. "
                "Start some that have chibhs installed, or press Ctrl-C to stop with what is finished."
            )
            self._warn_at = math.inf

    def _sent_cargo(self) -> Any:
        """Return the future of the models on the cluster, and send them if they are not there."""
        # Scattered data is lost with the workers that hold it; the scheduler can run a task again.
        if self._cargo is None or self._cargo.cancelled():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                packed = worker.pack(self._models)
                self._cargo = self._client.submit(worker.unpack, packed, worker.RELEASE, pure=False)
        return self._cargo


def _require_release(machine: str, found: object) -> None:
    """Check `found`: a machine's release, or the error in reading it. One that has just died is left to Dask."""
    if isinstance(found, ImportError):
        fault = f"cannot import chibhs ({reason(found)})"
    elif isinstance(found, AttributeError):
        fault = "has an earlier release of chibhs"
    elif isinstance(found, str) and found != worker.RELEASE:
        fault = f"has chibhs {found}"
    else:
        return
    raise ModelError(
        f"{machine} {fault}. Install the same release, {worker.RELEASE}, on the scheduler and on every worker."
    )


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise MissingExtraError(
            'Running on a cluster needs the dask extra. In a clone of chibhs, run: pip install ".[dask]"'
        ) from None
    if not address.strip():
        raise ModelError("The scheduler's address is empty. Write it as tcp://host:port.")
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ModelError(f"Cannot connect to a Dask scheduler at {address!r}. {reason(error)}") from None
