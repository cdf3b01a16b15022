"""Exit statuses, and writing to the standard streams."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from chibhs.reporting.escaping import for_terminal

BAD_INPUT = 2
# As a shell reports the signals SIGINT and SIGPIPE.
INTERRUPTED = 130
CLOSED_PIPE = 141


@contextmanager
def _writing() -> Iterator[None]:
    """Windows reports a closed pipe as an invalid argument."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EINVAL and sys.platform.startswith("win"):
            raise BrokenPipeError from error
        raise


def show(text: str = "", end: str = "\n") -> None:
    with _writing():
        print(text, end=end, flush=True)


def show_file(text: str) -> None:
    """The bytes that a file would get, whatever the encoding and line ends of the console."""
    if not hasattr(sys.stdout, "buffer"):
        show(text, end="")
        return
    with _writing():
        sys.stdout.buffer.write(text.encode("utf-8", "backslashreplace"))
        sys.stdout.buffer.flush()


def tell(message: str) -> None:
    with _writing():
        print(for_terminal(message, sys.stderr.encoding or "utf-8"), file=sys.stderr)
