"""The dispatcher against an executor that loses workers on demand."""

from concurrent.futures import Future

from chibhs.errors import ModelError
from chibhs.numerics.budget import Cancellation
from chibhs.selection.running.dispatch import WORKERS_LOST, Dispatch
from chibhs.selection.running.tasks import Task, perform
from tests.selection.support import QUICK, models


class FragileExecutor:
    shares_work, attempts, size = False, 3, 1

    def __init__(self, listed, fatal=None, batches=10**6):
        self.models, self.fatal, self.batches_left, self.sizes = listed, fatal, batches, []

    def room(self, seconds, tasks):
        if not self.batches_left:
            raise ModelError(WORKERS_LOST)
        return 1

    def submit(self, tasks):
        future = Future()
        self.batches_left -= 1
        self.sizes.append(len(tasks))
        if any(task is self.fatal for task in tasks):
            future.set_exception(RuntimeError("killed"))
        elif self.batches_left:
            future.set_result([perform(self.models, task) for task in tasks])
        return future


def dispatched(pool, tasks):
    found = []
    Dispatch(
        pool.models, tasks, pool, lambda *result: found.append(result[:2]), lambda done: None, Cancellation()
    ).run()
    assert sorted(index for index, _ in found) == list(range(len(tasks)))
    return dict(found)


def test_a_task_that_always_kills_its_worker_fails_without_its_batch():
    tasks = [Task(0, QUICK) for _ in range(60)]
    pool = FragileExecutor(models(["y ~ a"], "g"), fatal=tasks[1])
    found = dispatched(pool, tasks)
    assert pool.sizes[0] > 2
    assert [index for index, outcome in found.items() if outcome.failure] == [1]
    assert "RuntimeError: killed" in found[1].failure


def test_losing_the_whole_pool_keeps_what_was_finished():
    pool = FragileExecutor(models(["y ~ a"], "g"), batches=2)
    found = dispatched(pool, [Task(0, QUICK)] * 60)
    assert sum(outcome.estimate is not None for outcome in found.values()) == pool.sizes[0]
    assert {outcome.failure for outcome in found.values()} == {
        None,
        "The workers were lost before it finished.",
    }
