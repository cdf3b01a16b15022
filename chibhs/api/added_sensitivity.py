"""Adds a study of prior sensitivity to a result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from chibhs.api.calls import ResultT
from chibhs.api.progress import Report, progress_reports
from chibhs.errors import ChibhsError
from chibhs.estimators.options import RunOptions
from chibhs.model.model import Model
from chibhs.results.records import SearchRecord
from chibhs.selection.running.execution import Execution


def with_sensitivity(
    result: ResultT,
    models: Sequence[Model],
    options: RunOptions,
    execution: Execution,
    progress: bool | Report,
    prior_probabilities: Sequence[float] | None = None,
) -> ResultT:
    """If the study fails or is interrupted, the result is kept, with a note that says so."""
    from chibhs.selection.sensitivity import run_sensitivity

    if getattr(result, "interrupted", False):
        return result
    try:
        with progress_reports(progress, "Sensitivity") as report:
            study = run_sensitivity(models, options, replace(execution, progress=report), None, prior_probabilities)
    except (ChibhsError, KeyboardInterrupt) as error:
        note = f"There is no study of prior sensitivity. {str(error) or 'It was interrupted.'}"
        return replace(result, _record=_with_note(result._record, note))
    return replace(result, _sensitivity=study)


def _with_note(record: Any, note: str) -> Any:
    if isinstance(record, SearchRecord):
        return replace(record, table=_with_note(record.table, note))
    return replace(record, notes=(*record.notes, note))
