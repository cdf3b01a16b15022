"""What makes a run reproducible: its random stream, and one BLAS thread."""

import ctypes
import hashlib
import platform
import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401 - its own BLAS must be loaded before the libraries are listed.
from threadpoolctl import ThreadpoolController

from chibhs.errors import require_whole

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
# Its value in the header vecLib/thread_api.h.
_BLAS_THREADING_SINGLE_THREADED = 1


def resolve_seed(seed: int | None) -> int:
    """Return the seed given, or a fresh one that the result can report."""
    if seed is None:
        return secrets.randbelow(2**31)
    return require_whole("seed", seed, 0)


def random_stream(seed: int, *labels: str) -> np.random.Generator:
    """Return a stream that depends on the seed and on the `labels` that say what it is for, and on nothing else."""
    digest = hashlib.sha256(repr(labels).encode("utf-8", "backslashreplace")).digest()
    return np.random.Generator(np.random.PCG64([int.from_bytes(digest[:16], "little"), seed]))


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def _threadpool_limit() -> Any:
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _accelerate() -> Any:
    """Return Apple's Accelerate if its threads can be limited while it runs, which is from macOS 15, and else None."""
    if platform.system() != "Darwin":
        return None
    try:
        library = ctypes.CDLL(_ACCELERATE)
    except OSError:
        return None
    return library if hasattr(library, "BLASSetThreading") else None


@contextmanager
def _accelerate_limit() -> Iterator[None]:
    """threadpoolctl does not know Accelerate, which NumPy uses on a Mac. Its own switch acts on the calling thread."""
    if (library := _accelerate()) is None:
        yield
        return
    before = library.BLASGetThreading()
    library.BLASSetThreading(_BLAS_THREADING_SINGLE_THREADED)
    try:
        yield
    finally:
        library.BLASSetThreading(before)


@contextmanager
def one_blas_thread_here() -> Iterator[None]:
    """Limit BLAS to one thread. This is enough within another thread's `one_blas_thread`."""
    with _threadpool_limit(), _accelerate_limit():
        yield


class _BlasLimit:
    """Some libraries keep a limit for each thread and some one for the process, so a call holds both.

    Of calls that overlap, only the last to end may lift the process's limit. threadpoolctl lets no other thread
    lift it while the one that set it lives, so it is set and lifted in threads that end at once.
    """

    def __init__(self) -> None:
        self._lock, self._holders, self._shared = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Limit BLAS to one thread. More would slow small factorisations, and make rounding vary with the cores."""
        # A lone thread overlaps with nothing, and starting two more would slow an exact evidence by a quarter.
        with self._process_limit() if threading.active_count() > 1 else nullcontext(), one_blas_thread_here():
            yield

    @contextmanager
    def _process_limit(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                _in_new_thread(lambda: self._shared.callback(_threadpool_limit().restore_original_limits))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    _in_new_thread(self._shared.close)


def _in_new_thread(function: Callable[[], object]) -> None:
    thread = threading.Thread(target=function)
    thread.start()
    thread.join()


one_blas_thread = _BlasLimit().held
