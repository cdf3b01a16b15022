"""The workers of a Dask cluster."""

import math
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from chibhs.errors import MissingExtraError, ModelError
from chibhs.model.model import Model
from chibhs.selection.running import worker
from chibhs.selection.running.tasks import Task, Timed, reason
from chibhs.version import __version__

CONNECT_SECONDS = 10.0
_RECOUNT_SECONDS = 1.0
# Batches wait on the scheduler, to hide the network's delay and to make an adaptive cluster grow.
_BATCHES_PER_THREAD = 3


class ClusterPool:
    """`client` is a Dask Client, which is left open, or a scheduler's address."""

    shares_work = False
    # Dask makes several tries of its own within each.
    attempts = 2
    notes: tuple[str, ...] = ()

    def __init__(self, models: Sequence[Model], client: Any) -> None:
        self._owns_client = isinstance(client, str)
        self._client = _connect(client) if self._owns_client else client
        if not self.can_work():
            raise ModelError("The Dask client is closed. Connect a new one, or leave out client.")
        if self._client.asynchronous:
            raise ModelError("The Dask client is asynchronous. Pass an ordinary one, or the scheduler's address.")
        self._models = models
        self._executor = self._client.get_executor(pure=False)
        self._cargo: Any = None
        self._in_hand: list[Future[list[Timed]]] = []
        self._counted = -math.inf
        self.size = 1

    def offer(self, seconds: float, tasks: int) -> None:
        if tasks and time.monotonic() > self._counted + _RECOUNT_SECONDS and self.can_work():
            self._counted = time.monotonic()
            with suppress(OSError, RuntimeError):  # A lost scheduler shows in the futures.
                self.size = max(1, sum(self._client.nthreads().values()))

    def has_room(self) -> bool:
        self._in_hand = [future for future in self._in_hand if not future.done()]
        return self.can_work() and len(self._in_hand) < _BATCHES_PER_THREAD * self.size

    def can_work(self) -> bool:
        return self._client.status not in ("closing", "closed")

    def submit(self, tasks: Sequence[Task]) -> Future[list[Timed]]:
        future: Future[list[Timed]]
        try:
            future = self._executor.submit(worker.perform_batch, self._sent_cargo(), tuple(tasks))
        except Exception as error:  # Dask reports a lost scheduler by several classes.
            future = Future()
            future.set_exception(error)
        self._in_hand.append(future)
        return future

    def close(self) -> None:
        if self.can_work():
            with suppress(OSError, RuntimeError):
                self._executor.shutdown(wait=False)
        self._cargo = None
        if self._owns_client:
            self._client.close()

    def _sent_cargo(self) -> Any:
        # Scattered data is lost with the workers that hold it; the scheduler can run a task again.
        if self._cargo is None or self._cargo.cancelled():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                packed = worker.pack(self._models)
                self._cargo = self._client.submit(worker.unpack, packed, __version__, pure=False)
        return self._cargo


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
