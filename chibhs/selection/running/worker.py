"""What runs in another process: take the models once, then estimate batches of tasks."""

import os
import pickle
import queue
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

from chibhs.errors import ModelError
from chibhs.estimators.estimate import REVISION
from chibhs.model.model import Model
from chibhs.sampling.cores import using_cores
from chibhs.sampling.environment import one_blas_thread
from chibhs.selection.running.tasks import Task, Timed, perform, reason
from chibhs.version import __version__

RELEASE = f"{__version__} (estimators of revision {REVISION})"


@dataclass(frozen=True, eq=False)
class Cargo:
    """The models of one job, as a single object that Dask does not look inside, and the caller's release."""

    models: Sequence[Model]
    release: str


def pack(models: Sequence[Model]) -> bytes:
    """Pickle the models for the workers. Nothing pickled is ever stored. Models that share a design send it once."""
    return pickle.dumps(Cargo(tuple(models), RELEASE), protocol=4)


def unpack(packed: bytes, release: str) -> Cargo:
    """Unpickle the models, once the caller's `release` is known to be this one."""
    _require_release(release)
    cargo: Cargo = pickle.loads(packed)
    return cargo


def run_batch(cargo: Cargo, tasks: Sequence[Task], cores: int = 1) -> list[Timed]:
    """Estimate the tasks in turn, each on up to `cores` threads, and return their outcomes and times."""
    # On a cluster, the cargo may have been unpacked by another worker.
    _require_release(cargo.release)
    with one_blas_thread(), using_cores(lambda: cores):
        return [perform(cargo.models, task) for task in tasks]


def _require_release(release: str) -> None:
    if release != RELEASE:
        raise ModelError(f"A worker has chibhs {RELEASE}, not {release}. Install the same release on all.")


def send(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def serve() -> None:
    """Run a local worker until it is stopped. It reads the arguments of `unpack`, then batches, and answers each."""
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    # Anything that a library prints would corrupt the answers.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    with suppress(BrokenPipeError):
        try:
            cargo = unpack(*requests.get())
        except Exception as error:
            send(answers, ModelError(reason(error)))
        else:
            send(answers, [])
            while True:
                send(answers, run_batch(cargo, *requests.get()))
    os._exit(1)


def _listen(requests: queue.SimpleQueue[Any]) -> None:
    """Queue the requests, and exit when the input ends. It ends with the parent, however that dies."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(1)
