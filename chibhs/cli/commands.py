"""Runs a command: check the output paths, read the data, make the Python call, print and write."""

import os
import re
import sys
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

import pandas as pd

import chibhs
from chibhs.api.job import was_interrupted
from chibhs.api.results.base import Result
from chibhs.api.returning import warn_if_unreliable, with_command
from chibhs.cli.parser import Request
from chibhs.cli.streams import INTERRUPTED, show, show_file, tell
from chibhs.errors import DataError, ModelError, UnreliableWarning, nearest_hint
from chibhs.reporting.destination import FORMATS, check_destination, write_file
from chibhs.reporting.frames import as_csv
from chibhs.reporting.json_output import strict_json
from chibhs.reporting.summaries import remarks
from chibhs.reporting.text import as_text
from chibhs.sampling.posterior.prediction import COLUMNS


def run(request: Request) -> int:
    with warnings.catch_warnings():
        # What the command prints or writes has the verdict already.
        warnings.simplefilter("ignore", UnreliableWarning)
        if request.command == "predict":
            return _predict(request)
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


def _predict(request: Request) -> int:
    (saved, source), options = request.operands, request.options
    if (out := options.get("out")) is not None:
        for read in request.operands:
            _require_distinct(read, [check_destination(out, [".csv"])])
    result = chibhs.load(saved)
    if not hasattr(result, "predict"):
        raise ModelError(
            f"{saved!r} holds the result of {type(result).__name__.lower()}, which has no draws to predict from. "
            "Save that of fit, compare or search."
        )
    data = chibhs.read_table(source, **request.options_for("read_table"))
    kept = list(dict.fromkeys(options.get("keep", [])))
    for name in kept:
        if name not in data.columns:
            raise DataError(f"There is no column {name!r} to keep. {nearest_hint(name, map(str, data.columns))}")
        if name in COLUMNS:
            raise DataError(f"Cannot keep the column {name!r}, since a column of the predictions has that name.")
    given = {name: options[name] for name in ("level", "offset", "trials", "seed") if name in options}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UnreliableWarning)
        warn_if_unreliable(result)
        predicted = result.predict(data, **given)
    text = as_csv(pd.concat([data[kept], predicted], axis=1).reset_index(drop=True))
    if out is None:
        show_file(text)
    else:
        write_file(out, text)
    for line in remarks([*data.attrs["notes"], *result._prediction_notes()], [str(each.message) for each in caught]):
        tell(line)
    return 0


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
        show(strict_json(result.to_dict(), indent=2))
    else:
        show(as_text(result._summary()))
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
