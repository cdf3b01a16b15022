"""The `chibhs` command. Nothing numerical is imported until the arguments have been read."""

import sys
from collections.abc import Sequence
from contextlib import suppress

from chibhs.cli.parser import parse
from chibhs.cli.streams import BAD_INPUT, CLOSED_PIPE, INTERRUPTED, show, tell, tell_of
from chibhs.errors import ChibhsError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit status."""
    try:
        return _run(sys.argv[1:] if arguments is None else list(arguments))
    except BrokenPipeError:
        return CLOSED_PIPE
    except (ChibhsError, MemoryError) as error:
        tell_of(error)
        return BAD_INPUT
    except KeyboardInterrupt:
        with suppress(ChibhsError, BrokenPipeError):
            tell("chibhs: interrupted.")
        return INTERRUPTED


def _run(arguments: list[str]) -> int:
    try:
        request = parse(arguments)
    except SystemExit as stop:  # argparse, after --help or --version
        show(end="")
        return int(stop.code or 0)
    from chibhs.cli.commands import run

    return run(request)
