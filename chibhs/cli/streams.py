"""Exit statuses, and writing to the standard streams."""

import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from chibhs.errors import ChibhsError, DataError
from chibhs.reporting.escaping import for_terminal

BAD_INPUT = 2
# As a shell reports the signals SIGINT and SIGPIPE.
INTERRUPTED = 130
CLOSED_PIPE = 141


@contextmanager
def _writing(stream: TextIO, name: str) -> Iterator[None]:
    """A closed pipe, which Windows reports as an invalid argument, ends quietly. Any other failure is an error."""
    try:
        yield
    except OSError as error:
        # Python flushes the stream again as it ends, and would report the same fault.
        with suppress(OSError):  # a stream that a program put in its place may be no file
            descriptor = stream.fileno()
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        if isinstance(error, BrokenPipeError) or (error.errno == errno.EINVAL and sys.platform.startswith("win")):
            raise BrokenPipeError from error
        raise DataError(f"Cannot write to {name}: {error.strerror or error}.") from None


def show(text: str = "", end: str = "\n") -> None:
    with _writing(sys.stdout, "standard output"):
        print(text, end=end, flush=True)


def show_file(text: str) -> None:
    """The bytes that a file would get, whatever the encoding and line ends of the console."""
    if not hasattr(sys.stdout, "buffer"):
        show(text, end="")
        return
    with _writing(sys.stdout, "standard output"):
        sys.stdout.buffer.write(text.encode("utf-8", "backslashreplace"))
        sys.stdout.buffer.flush()


def tell(*messages: str) -> None:
    if sys.stderr is None:  # the command was started with it closed
        return
    for message in messages:
        with _writing(sys.stderr, "standard error"):
            print(for_terminal(message, sys.stderr.encoding or "utf-8"), file=sys.stderr, flush=True)


def tell_of(error: ChibhsError | MemoryError) -> None:
    """Where even this cannot be written, the status alone tells of it."""
    out_of_memory = "This job ran out of memory. Use fewer rows, columns or draws."
    with suppress(DataError, BrokenPipeError):
        tell(f"chibhs: error: {error if isinstance(error, ChibhsError) else out_of_memory}")


def try_each(*outputs: Callable[[], object]) -> int:
    """Write every output, since the failure of one must not lose the others of a long run. Gives the exit status."""
    statuses, defect = [], None
    for write in outputs:
        try:
            write()
        except BrokenPipeError:
            statuses.append(CLOSED_PIPE)
        except (ChibhsError, MemoryError) as error:
            tell_of(error)
            statuses.append(BAD_INPUT)
        except Exception as error:
            defect = defect or error
    if defect:
        raise defect
    return BAD_INPUT if BAD_INPUT in statuses else max(statuses, default=0)
