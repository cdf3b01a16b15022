"""Runs a command: check the output paths, read the data, make the Python call, print and write."""

import os
import re
import sys
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

import chibhs
from chibhs.api.job import was_interrupted
from chibhs.api.results.base import Result
from chibhs.api.returning import with_command
from chibhs.cli.parser import Request
from chibhs.cli.streams import INTERRUPTED, tell
from chibhs.errors import DataError, UnreliableWarning
from chibhs.reporting.destination import FORMATS, check_destination
from chibhs.reporting.json_output import strict_json
from chibhs.reporting.summaries import remarks
from chibhs.reporting.text import as_text


def run(request: Request) -> int:
    with warnings.catch_warnings():
        # What the command prints or writes has the verdict already.
        warnings.simplefilter("ignore", UnreliableWarning)
        return _report(*request.operands) if request.command == "report" else _analyse(request)


def _analyse(request: Request) -> int:
    source, *formulas = request.operands
    report, outs = request.options.get("report"), request.options.get("out", [])
    destinations = [check_destination(out, FORMATS) for out in outs]
    _require_distinct(source, destinations + ([] if report is None else [check_destination(report)]))

    data = chibhs.read_table(source, **request.options_for("read_table"))
    options = request.options_for(request.command)
    if "always" in options:
        options["always"] = [term for text in options["always"] for term in _terms(text, data.columns)]
    result = getattr(chibhs, request.command)(formulas[0] if len(formulas) == 1 else formulas, data, **options)
    result = with_command(result, request.shell_command(result.seed))

    # Neither a closed pipe nor a failed write may lose the other outputs of a long run.
    try:
        _print(result, request.options.get("json", False))
    finally:
        _write(result, outs, report)
    return INTERRUPTED if was_interrupted(result) else 0


def _terms(text: str, columns: Container[str]) -> list[str]:
    """Split at commas, but not inside a column's name, backticks or brackets."""
    if text in columns:
        return [text]
    terms, depth = [""], 0
    for piece in re.findall(r"`[^`]*`|.", text, re.DOTALL):
        depth += (piece in "([") - (piece in ")]")
        if piece == "," and not depth:
            terms.append("")
        else:
            terms[-1] += piece
    return [term.strip() for term in terms]


def _report(saved: str, out: str) -> int:
    destination = check_destination(out)
    _require_distinct(saved, [destination])
    result = chibhs.load(saved)
    (result.save if destination.suffix.lower() in FORMATS else result.report)(out)
    return 0


def _write(result: Result[Any], outs: list[str], report: str | None) -> None:
    with warnings.catch_warnings(record=True) as caught:
        for out in outs:
            result.save(out)
    for line in remarks([], [str(warning.message) for warning in caught]):
        tell(line)
    if report is not None:
        result.report(report)


def _print(result: Result[Any], as_json: bool) -> None:
    if as_json:
        print(strict_json(result.to_dict(), indent=2), flush=True)
    else:
        print(as_text(result._summary()), flush=True)
    for line in remarks(result.notes, result.warnings):
        tell(line)


def _require_distinct(source: str, destinations: list[Path]) -> None:
    try:
        read = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(os.path.expanduser(source))
    except (OSError, ValueError):
        read = None  # An example, or a fault that reading will name.
    for index, path in enumerate(destinations):
        if read is not None and path.exists() and os.path.samestat(read, path.stat()):
            raise DataError(f"Cannot write {str(path)!r}: it is the input. Choose another name.")
        if path.resolve() in [earlier.resolve() for earlier in destinations[:index]]:
            raise DataError(f"{str(path)!r} is named for two outputs. Give each its own file.")
