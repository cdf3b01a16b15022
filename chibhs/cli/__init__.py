"""The `chibhs` command. Nothing numerical is imported until the arguments have been read."""

import os
import sys
from collections.abc import Sequence

from chibhs.cli.parser import parse
from chibhs.cli.streams import BAD_INPUT, CLOSED_PIPE, INTERRUPTED, show, tell
from chibhs.errors import ChibhsError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit status."""
    try:
        status = _run(sys.argv[1:] if arguments is None else list(arguments))
        show(end="")
    except BrokenPipeError:
        # Python flushes both streams again as it ends, and would report the same fault.
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return CLOSED_PIPE
    return status


def _run(arguments: list[str]) -> int:
    try:
        request = parse(arguments)
        from chibhs.cli.commands import run

        return run(request)
    except SystemExit as stop:  # argparse, after --help or --version
        return int(stop.code or 0)
    except ChibhsError as error:
        tell(f"chibhs: error: {error}")
    except MemoryError:
        tell("chibhs: error: This job ran out of memory. Use fewer rows, columns or draws.")
    except KeyboardInterrupt:
        tell("chibhs: interrupted.")
        return INTERRUPTED
    return BAD_INPUT
