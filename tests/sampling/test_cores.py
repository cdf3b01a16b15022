"""One model on several cores: the same digits, and never more threads than `jobs` allows."""

import threading
import time
from concurrent.futures import Future

import numpy as np
import pytest

import chibhs
from chibhs.sampling import cores
from chibhs.sampling.algebra import lapack
from chibhs.sampling.cores import share_out, using_cores
from chibhs.selection.running import local

pytestmark = pytest.mark.filterwarnings("ignore::chibhs.UnreliableWarning")


@pytest.fixture
def helpers(monkeypatch):
    """Makes even small batches worth sharing, and lists the threads that helped."""
    seen, limit = [], cores.one_blas_thread_here
    monkeypatch.setattr(cores, "one_blas_thread_here", lambda: seen.append(1) or limit())
    token = cores.least_share_seconds.set(1e-5)
    yield seen
    cores.least_share_seconds.reset(token)


def problem(n, p, binary=False):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    y = X[:, 0] + rng.standard_normal(n)
    return X, (y > 0).astype(int) if binary else y


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p", "likelihood"), [(80, 40, "gaussian"), (30, 90, "gaussian"), (80, 30, "logistic")])
def test_a_fit_has_the_same_digits_on_any_number_of_cores(n, p, likelihood, helpers):
    def draws(jobs):
        data = problem(n, p, likelihood == "logistic")
        return chibhs.fit(*data, likelihood=likelihood, draws=140, chains=7, warmup=12, seed=1, jobs=jobs).draws["beta"]

    alone = draws(1)
    assert not helpers
    assert np.array_equal(alone, draws(2))
    assert helpers
    assert np.array_equal(alone, draws(3))


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p", "method"), [(60, 24, "bridge"), (14, 20, "bridge"), (60, 24, "chib")])
def test_an_evidence_has_the_same_digits_on_any_number_of_cores(n, p, method, helpers):
    one, three = (chibhs.evidence(*problem(n, p), method=method, target_se=0.2, seed=1, jobs=jobs) for jobs in (1, 3))
    assert helpers
    assert (one.log_evidence, one.se) == (three.log_evidence, three.se)


def test_every_member_is_done_once_by_no_more_threads_than_are_free():
    done, threads = [], set()

    def work(part):
        time.sleep(0.005)
        threads.add(threading.current_thread())
        share_out(8, 1.0, lambda inner: threads.add(threading.current_thread()))
        done.extend(range(50)[part])

    with using_cores(lambda: 3):
        share_out(50, 1.0, work)
    assert sorted(done) == list(range(50))
    assert 1 < len(threads) <= 3
    assert not any(thread.is_alive() for thread in threads - {threading.current_thread()})


def test_an_error_in_another_thread_reaches_the_caller():
    caller, failed = threading.current_thread(), threading.Event()

    def work(part):
        if threading.current_thread() is not caller:
            failed.set()
            raise MemoryError
        failed.wait(10)

    with using_cores(lambda: 2), pytest.raises(MemoryError):
        share_out(4, 1.0, work)


@pytest.mark.parametrize(("jobs", "tasks", "each"), [(8, 1, 4), (8, 3, 2), (8, 20, 1), (2, 5, 1)])
def test_workers_and_the_caller_divide_the_cores(jobs, tasks, each, monkeypatch):
    workers = []

    class Worker(local.WorkerProcess):
        def __init__(self, packed):
            self.cores, self.latest = 1, Future()
            self.latest.set_result([])
            workers.append(self)

    monkeypatch.setattr(local, "in_background", lambda function: Future())
    executor = local.LocalExecutor([], jobs, start_worker=Worker)
    assert executor.free_cores() == jobs
    busy = executor.room(1e6, tasks)
    for _ in range(busy):
        executor.submit([])
    assert [worker.cores for worker in workers] == [each] * min(tasks, jobs - 1)
    assert executor.free_cores() == jobs - busy * each


def test_lapack_is_never_given_memory_of_another_layout():
    for matrices in (np.ones((2, 4, 4))[:, :3, :3], np.ones((2, 3, 3), dtype=np.float32), np.ones((2, 3, 4))):
        with pytest.raises(ValueError, match="contiguous doubles"):
            lapack.factorise(matrices)
