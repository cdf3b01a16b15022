"""Python's warning that something is unreliable, pointed at the user's own line."""

import inspect
import warnings
from collections.abc import Sequence

from chibhs.errors import UnreliableWarning
from chibhs.reporting.escaping import visible

_MOST_REASONS = 3


def warn_unreliable(subject: str, reasons: Sequence[str]) -> None:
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
