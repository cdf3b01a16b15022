"""What the dispatcher asks of a set of workers."""

from collections.abc import Sequence
from concurrent.futures import Future
from typing import Protocol

from chibhs.selection.running.tasks import Task, Timed


class Pool(Protocol):
    # Whether the calling process estimates models too.
    shares_work: bool
    # How many times a task is sent out before the loss of its worker is blamed on it.
    attempts: int

    @property
    def size(self) -> int:
        """How many batches the workers can run at once."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know of the workers."""

    def offer(self, seconds: float, tasks: int) -> None:
        """Say how much work is waiting, so that workers can be started for it."""

    def has_room(self) -> bool:
        """Whether a batch may be submitted now."""

    def can_work(self) -> bool:
        """False once there will never be room again."""

    def submit(self, tasks: Sequence[Task]) -> Future[list[Timed]]:
        """The future holds an exception only if the worker was lost."""

    def close(self) -> None:
        """Stop any work in hand, and let go of the workers."""
