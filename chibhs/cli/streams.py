"""Exit statuses, and messages on standard error."""

import sys

from chibhs.reporting.escaping import for_terminal

BAD_INPUT = 2
# As a shell reports the signals SIGINT and SIGPIPE.
INTERRUPTED = 130
CLOSED_PIPE = 141


def tell(message: str) -> None:
    print(for_terminal(message, sys.stderr.encoding or "utf-8"), file=sys.stderr)
