"""The cores of one model: threads share out a batch of chains or draws.

Each member of a batch gets the same calls, with one BLAS thread, whichever thread takes it and whatever others it is
taken with. So the digits do not depend on the number of cores.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache

from chibhs.sampling.environment import one_blas_thread_here

# A thread takes a few tenths of a millisecond to start and join, so it needs this many nominal seconds of work.
least_share_seconds: ContextVar[float] = ContextVar("least_share_seconds", default=3e-4)
# With several parts for each thread, one that starts late or runs slowly does not hold up the rest.
_PARTS_A_THREAD = 4

_free_cores: ContextVar[Callable[[], int]] = ContextVar("free_cores", default=lambda: 1)


def allowed_cores(jobs: int | None) -> int:
    """Return the number of cores that `jobs` allows. None or -1 is all of them, and -2 all but one."""
    if jobs is not None and jobs > 0:
        return int(jobs)
    return max(_usable_cores() + 1 + int(jobs or -1), 1)


@cache
def _usable_cores() -> int:
    """joblib's count respects a container's quota, but it is slow to import."""
    from joblib import cpu_count

    return int(cpu_count())


@contextmanager
def using_cores(count: Callable[[], int]) -> Iterator[None]:
    """Let this thread's batches use more cores. `count` is asked at each one that is large enough to share."""
    token = _free_cores.set(count)
    try:
        yield
    finally:
        _free_cores.reset(token)


def share_out(count: int, seconds_each: float, work: Callable[[slice], object]) -> None:
    """Call `work` on slices that cover a batch of `count` members, on as many free cores as the work repays.

    `seconds_each` is the nominal cost of one member. `work` must treat each member alone, and draw no random numbers.
    An error in another thread is raised in the caller's.
    """
    threads = min(count, int(count * seconds_each / least_share_seconds.get()))
    if threads < 2 or (threads := min(threads, _free_cores.get()())) < 2:
        work(slice(0, count))
        return
    step = -(-count // (_PARTS_A_THREAD * threads))
    parts = deque(slice(start, min(start + step, count)) for start in range(0, count, step))
    errors: list[Exception] = []

    def take_parts() -> None:
        while True:
            try:
                part = parts.popleft()
            except IndexError:
                return
            work(part)

    def assist() -> None:
        try:
            with one_blas_thread_here():
                take_parts()
        except Exception as error:
            errors.append(error)

    helpers = [threading.Thread(target=assist, name="chibhs", daemon=True) for _ in range(threads - 1)]
    try:
        # Where the system has no thread to give, this one does the work.
        with suppress(RuntimeError):
            for helper in helpers:
                helper.start()
        with using_cores(lambda: 1):
            take_parts()
    finally:
        parts.clear()
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    if errors:
        raise errors[0]
