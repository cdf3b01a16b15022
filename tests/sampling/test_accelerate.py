"""Apple's Accelerate is held to one thread by its own switch. A stand-in takes its place, so these run anywhere."""

import subprocess
import threading
from unittest import mock

import pytest

from chibhs.sampling import cores, environment
from chibhs.selection.running.local import WorkerProcess


class Accelerate(threading.local):
    """As Apple documents it, the setting is kept for each thread, and begins as 0, for several threads."""

    threading = 0

    def BLASGetThreading(self):
        return self.threading

    def BLASSetThreading(self, value):
        self.threading = value
        return 0


@pytest.fixture
def load(monkeypatch):
    environment._libraries()  # threadpoolctl must find the real libraries first.
    monkeypatch.setattr(environment, "_accelerate", environment._accelerate.__wrapped__)
    monkeypatch.setattr(environment, "platform", mock.Mock(system=lambda: "Darwin"))
    monkeypatch.setattr(environment, "ctypes", loader := mock.Mock())
    return loader.CDLL


def test_the_limit_is_set_and_then_lifted_even_after_an_error(load):
    load.return_value = library = Accelerate()
    with environment.one_blas_thread():
        with environment.one_blas_thread():
            assert library.threading == 1
        assert library.threading == 1
    with pytest.raises(KeyboardInterrupt), environment.one_blas_thread():
        raise KeyboardInterrupt
    assert library.threading == 0


def test_each_thread_that_shares_a_batch_sets_its_own(load):
    load.return_value = library = Accelerate()
    seen, both = [], threading.Barrier(2, timeout=30)

    def work(part):
        both.wait()
        seen.append(library.threading)

    with environment.one_blas_thread(), cores.using_cores(lambda: 2):
        cores.share_out(2, 1.0, work)
    assert seen == [1, 1]


@pytest.mark.parametrize("found", [object(), OSError()])
def test_a_mac_without_the_switch_still_runs(load, found):
    load.side_effect = [found]
    with environment.one_blas_thread():
        load.assert_called_once()


def test_a_worker_starts_with_the_limit_in_its_environment(monkeypatch):
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "8")
    with mock.patch.object(subprocess, "Popen") as start, mock.patch.object(WorkerProcess, "ask"):
        WorkerProcess(b"")
    assert start.call_args.kwargs["env"]["VECLIB_MAXIMUM_THREADS"] == "1"
