"""A progress bar on standard error, where that is a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

Report: TypeAlias = Callable[[float], None]

# A job that ends sooner shows no bar, and does not wait for Rich to be imported.
QUIET_SECONDS = 0.5


@contextmanager
def progress_reports(wanted: bool | Report | None, title: str) -> Iterator[Report | None]:
    """What to call with the fraction done: the user's own function, a bar's, or None."""
    if callable(wanted):
        yield wanted
    elif wanted and sys.stderr is not None and sys.stderr.isatty():
        with ExitStack() as stack:
            yield _Bar(stack, title)
    else:
        yield None


class _Bar:
    def __init__(self, stack: ExitStack, title: str) -> None:
        self._stack, self._title = stack, title
        self._due = time.monotonic() + QUIET_SECONDS
        self._bar: Any = None

    def __call__(self, fraction: float) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + 0.1
        if self._bar is None:
            from rich.console import Console
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            bar.add_task(self._title, total=1.0)
            self._bar = self._stack.enter_context(bar)
        self._bar.update(self._bar.task_ids[0], completed=fraction)
