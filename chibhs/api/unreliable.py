"""Tells a script, which may never print a result, that the result cannot be trusted."""

import inspect
import warnings
from typing import Any

from chibhs.api.results.base import Result
from chibhs.errors import UnreliableWarning
from chibhs.reporting.escaping import visible

_MOST_REASONS = 3


def warn_if_unreliable(result: Result[Any]) -> None:
    """One warning for the result, and one for its added sensitivity study, if each is unreliable."""
    if not result.reliable:
        subject = f"The {type(result).__name__.lower()}"
        if hasattr(result, "formula"):
            subject += f" of {result.formula!r}"
        _warn(subject, result.warnings)
    study = result.sensitivity
    if study is not None and not study.reliable:
        _warn("The added sensitivity study", study.warnings)


def _warn(subject: str, reasons: list[str]) -> None:
    sentences = [f"{subject} is unreliable.", *reasons[:_MOST_REASONS]]
    if len(reasons) > _MOST_REASONS:
        sentences.append(f"Its `warnings` has {len(reasons) - _MOST_REASONS} more.")
    # `warnings.warn` remembers each line and text, and would show only the first of a loop's unreliable results.
    warnings.warn_explicit(visible(" ".join(sentences)), UnreliableWarning, *_calling_line(), registry=None)


def _calling_line() -> tuple[str, int, str]:
    """The file, line and module from which the package was called."""
    frame = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__", "<string>"))
        if module.partition(".")[0] != "chibhs":
            return frame.f_code.co_filename, frame.f_lineno, module
        frame = frame.f_back
    return "<unknown>", 0, "<unknown>"
