"""Columns whose file declares their type. Each format says what it stores, and the rules here are the same for all."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from chibhs.errors import DataError
from chibhs.files import numbers
from chibhs.files.cells import is_missing, tidy
from chibhs.files.column_type import NO_VALUE, rounded_note
from chibhs.files.dates import look_like_dates
from chibhs.files.findings import Finding, ReadColumn
from chibhs.files.labels import as_text, blank_out_missing, merge_spellings
from chibhs.files.notes import screen_only
from chibhs.files.options import ReadOptions, check_names, option, quoted
from chibhs.files.raw_table import column_names

_NO_ANSWER = re.compile(r"(?i)refus|don.?t know|do not know|missing|no answer|not app|n/a|\b(?:dk|na)\b|-\d+$|9+[789]$")
_FLOAT = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
_GLANCED_LABELS = 20
_FAR_MICROSECONDS = 2.0**62


@dataclass(frozen=True)
class Stored:
    """A column as its file has it: an array of numbers, booleans, times or objects, or else a Categorical.

    Whole numbers that are too long for floats are as `numbers.integers` gives them, and `is_whole`.
    `labels` names some or all of the values. `missing` has the ranges, ends included, that stand for no value.
    """

    name: str
    values: Any
    labels: Mapping[Any, str] = field(default_factory=dict)
    missing: Sequence[tuple[Any, Any]] = ()
    ordered: bool = False
    note: str = ""
    fault: str = ""
    is_whole: bool = False


def as_times(counts: Any, microseconds_each: float, since: str | None) -> NDArray[Any]:
    """Counts of some unit as moments since a date, or as durations. A count beyond any calendar is missing."""
    counts = np.asarray(counts, np.float64)
    known = np.abs(counts) < _FAR_MICROSECONDS / microseconds_each
    part, whole = np.modf(np.where(known, counts, 0))
    ticks = whole.astype(np.int64) * int(microseconds_each) + np.rint(part * microseconds_each).astype(np.int64)
    spans = np.where(known, ticks.astype("timedelta64[us]"), np.timedelta64("NaT", "us"))
    return spans if since is None else np.datetime64(since, "us") + spans


def latin1_note(program: str) -> str:
    return (
        f"Some text in the {program} file is not in its declared encoding, and was read as Latin-1. "
        "If that is wrong, give the encoding (--encoding)."
    )


def declared_columns(stored: Sequence[Stored], options: ReadOptions) -> list[ReadColumn]:
    """The columns in the types that a text file's would have, with no guess at what they hold."""
    if not stored or not len(stored[0].values):
        raise DataError("The file has no data rows.")
    if options.names:
        check_names(options.names, len(stored))
    marks = numbers.missing_numbers(options.na)
    read = []
    for name, column in zip(column_names(options.names or [column.name for column in stored]), stored, strict=True):
        finding = Finding([column.note] if column.note else [], is_text=name in options.text_columns)
        if column.fault:
            finding.fault = f"Column {quoted(name)} {column.fault}"
            finding.cell = next((str(cell) for cell in column.values if cell is not None), "")
        values = column.values if column.fault else _values(name, column, options.na, marks, finding)
        read.append(ReadColumn(name, values, finding))
    return read


def _values(name: str, column: Stored, na: tuple[str, ...], marks: NDArray[np.float64], finding: Finding) -> Any:
    values = column.values
    if isinstance(values, pd.Categorical):
        values = _factor(values, na, marks)
    elif column.labels or column.missing:
        values = _labelled(name, column, na, marks, finding)
    elif values.dtype.kind in "iuf" or column.is_whole:
        values = numbers.without(values, marks)
    if finding.is_text or (values.dtype.kind == "O" and not (isinstance(values, pd.Categorical) or column.is_whole)):
        return _text(name, values, na, finding)
    if values.dtype == np.float32:  # once they are doubles, a model can no longer tell
        finding.merged = rounded_note(name, values, is_single=True)
    if values.dtype.kind in "iu" and isinstance(values, np.ndarray):
        return values.astype(np.int64) if values.max() <= np.iinfo(np.int64).max else values
    return values.astype(np.float64) if values.dtype.kind == "f" else values


def _factor(values: "pd.Categorical[Any]", na: tuple[str, ...], marks: NDArray[np.float64]) -> "pd.Categorical[Any]":
    """A declared factor keeps its levels, in their order."""
    levels = values.categories.tolist()
    tidied = [tidy(level) if isinstance(level, str) else level for level in levels]
    if tidied != levels and len(set(tidied)) == len(levels):
        values = values.rename_categories(dict(zip(levels, tidied, strict=True)))
    lost = [level for level in values.categories if level == "" or _is_marked(level, na, marks)]
    return values.remove_categories(lost).set_categories(values.categories.drop(lost)) if lost else values


def _is_marked(value: object, na: tuple[str, ...], marks: NDArray[np.float64]) -> bool:
    return tidy(value) in na if isinstance(value, str) else isinstance(value, int | float) and value in marks


def _labelled(name: str, column: Stored, na: tuple[str, ...], marks: NDArray[np.float64], finding: Finding) -> Any:
    """A factor in the order of the codes, if every value that occurs has a label; otherwise the stored values."""
    values = column.values
    is_text = values.dtype.kind == "O"
    # Stata's .a to .z and SAS's like them may have labels too, but are missing all the same.
    labels = {
        code: tidy(text) for code, text in column.labels.items() if isinstance(code, str) == is_text and tidy(text)
    }

    def is_absent(codes: "pd.Index[Any]") -> NDArray[np.bool_]:
        marked = [*(code for code, text in labels.items() if text in na), *(["", *na] if is_text else marks)]
        absent = codes.isin(marked) | codes.isna()
        for low, high in column.missing:
            absent |= (low <= codes) & (codes <= high)
        return np.asarray(absent)

    places, distinct = pd.factorize(values)
    codes, named = pd.Index(distinct), pd.Index(np.array(sorted(labels), object if is_text else None))
    absent, is_named = is_absent(codes), codes.isin(named)
    if not absent.all() and is_named[~absent].all():
        levels = named[~is_absent(named)]
        times = Counter(labels[code] for code in levels)
        names = [labels[code] if times[labels[code]] == 1 else f"{labels[code]} ({_spelt(code)})" for code in levels]
        recoded = np.append(levels.get_indexer(codes), -1)[places]
        finding.coded_labels = [] if is_text else names
        return pd.Categorical.from_codes(recoded, pd.Index(names), ordered=column.ordered)
    if suspects := [code for code in sorted(codes[is_named & ~absent]) if _means_no_answer(code, labels[code])]:
        finding.notes.append(
            f"Column {quoted(name)} has the value {_spelt(suspects[0])}, labelled {quoted(labels[suspects[0]])}, which "
            f"the file does not declare missing. If it is, give {option('na', labels[suspects[0]])}."
        )
    return np.where(np.append(absent, True)[places], np.nan, values) if absent.any() else values


def _means_no_answer(code: object, label: str) -> bool:
    return bool(NO_VALUE.fullmatch(label) or _NO_ANSWER.search(label) or _NO_ANSWER.fullmatch(_spelt(code)))


def _spelt(value: object) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _text(name: str, values: Any, na: tuple[str, ...], finding: Finding) -> Any:
    """Text stays text, whatever it spells. Booleans with gaps stay booleans."""
    codes, distinct = pd.factorize(pd.Series(values, dtype=values.dtype))
    if not finding.is_text and len(distinct) and all(isinstance(cell, bool | np.bool_) for cell in distinct):
        return np.array([*map(bool, distinct), np.nan], object)[codes]
    labels = [tidy(cell) for cell in distinct.astype(str).tolist()]
    if distinct.dtype.kind == "f":
        labels = [label.removesuffix(".0") for label in labels]
    labels = [*("" if label in na else label for label in labels), ""]
    codes = np.where(codes < 0, len(distinct), codes)
    if not finding.is_text and not any(map(_FLOAT.fullmatch, labels[:_GLANCED_LABELS])):
        labels = blank_out_missing(name, labels, "label", finding.notes)
        labels = merge_spellings(name, labels, np.bincount(codes, minlength=len(labels)), finding.notes)
    glanced = [label for label in labels[:_GLANCED_LABELS] if not is_missing(label)]
    is_dressed = all(map(numbers.is_dressed_number, glanced)) and not all(map(_FLOAT.fullmatch, glanced))
    if not finding.is_text and (is_dressed or look_like_dates(glanced)):
        cells = screen_only(f"cells such as {quoted(glanced[0])}", "its cells")
        finding.notes.append(
            f"Column {quoted(name)} is stored as text, so {cells} are labels. "
            f"To read {'numbers' if is_dressed else 'dates'}, store them as such, or save the table as CSV."
        )
    return as_text(labels, codes)
