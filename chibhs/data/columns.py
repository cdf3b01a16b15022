"""What one column of a DataFrame holds: numbers, dates or labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from itertools import compress
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from chibhs.arrays import Floats, Ints
from chibhs.data.design import Kind, row_name
from chibhs.files.column_type import EXACT_INTEGERS, MISSING_MARKS, Tally, column_type, rounded_note
from chibhs.files.findings import Finding
from chibhs.files.notes import joined
from chibhs.files.options import option


@dataclass(frozen=True, eq=False)
class TypedColumn:
    """Numbers, or else codes into the sorted `levels`; NaN marks a missing cell.

    `note` says how the column was read, and `fault` why it can serve only inside C(). `declared` has a
    Categorical's labels in their own order, which ranks them if it `is_ordered`.

    As labels, 1.1 and 1.10 differ, and so do two ids that round to one float. So numbers that came as text or as long
    integers keep their cells in `written`. Where labels may have merged before they came here, `merged` says so.
    """

    kind: Kind
    values: Floats
    levels: tuple[object, ...] = ()
    note: str | None = None
    fault: str | None = None
    declared: tuple[str, ...] = ()
    written: NDArray[Any] | None = None
    merged: str = ""
    is_ordered: bool = False

    @property
    def has_levels(self) -> bool:
        return self.kind in ("text", "category")

    def take(self, rows: Ints) -> "TypedColumn":
        written = None if self.written is None else self.written[rows]
        # This is a few times quicker than `replace`, which counts where there are thousands of columns.
        fields: dict[str, Any] = vars(self) | {"values": self.values[rows], "written": written}
        return TypedColumn(**fields)

    def as_factor(self) -> "TypedColumn":
        """The same cells as labels, with the unused levels dropped. No cell may be missing."""
        if self.written is not None:
            places, cells = pd.factorize(self.written)
            labels = list(map(str, cells.tolist()))
            order = sorted(range(len(labels)), key=lambda place: (_exact_number(labels[place]) or 0, labels[place]))
            return TypedColumn("category", np.argsort(order)[places].astype(float), tuple(labels[j] for j in order))
        distinct, codes = np.unique(self.values, return_inverse=True)
        levels: list[object]
        if self.has_levels:
            levels = [self.levels[int(code)] for code in distinct]
        elif self.kind == "date":
            levels = list(pd.to_datetime(distinct, unit="D").round("ms"))
        else:
            levels = distinct.astype(bool if self.kind == "boolean" else float).tolist()
        return TypedColumn(self.kind if self.has_levels else "category", codes.astype(float), tuple(levels))

    def cells(self) -> "pd.Series[Any]":
        """The cells as a transform sees them. No cell may be missing."""
        if self.has_levels:
            return pd.Series(self.levels).take(self.values.astype(np.intp)).reset_index(drop=True)
        if self.written is not None:
            return WrittenNumbers.of(self.values, self.written)
        return pd.Series(self.values.astype(bool if self.kind == "boolean" else float))


class WrittenNumbers(pd.Series):
    """Floats that can still be tested for equality as they were written. Whatever is made of them is a plain Series."""

    _metadata = ["_name", "written"]  # noqa: RUF012
    written: NDArray[Any]

    @classmethod
    def of(cls, values: Floats, written: NDArray[Any]) -> "pd.Series[Any]":
        cells: Any = cls(values.copy())
        cells.written = written
        return cast("pd.Series[Any]", cells)


def label_of(cell: object) -> str:
    """A cell as a label. The number 2 has one label, whether it is stored as an integer or not."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer() and abs(float(cell)) < 1e16:
        return str(int(cell))
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, pd.Timestamp) else str(cell).strip()


def number_of(cell: object) -> float | None:
    """The number that a cell spells, if it spells one."""
    text = str(cell)
    try:
        number = float(cell if isinstance(cell, Real) else text)
    except (ValueError, OverflowError):
        return None
    return None if "_" in text or number != number else number


def _exact_number(label: str) -> Decimal | None:
    try:
        return None if number_of(label) is None else Decimal(label)
    except InvalidOperation:
        return None


def match_levels(labels: Sequence[str], levels: Sequence[str], *, are_text: bool = False) -> list[int | None]:
    """Each label's level: the same text, or else the only level that differs just in case or digits' form.

    Where both sides `are_text`, only whole numbers have several forms: 007 is 7, but 1.10 is not 1.1.
    """

    def loosely(label: str) -> Decimal | str:
        number = _exact_number(label)
        return label.casefold() if number is None or (are_text and number != number.to_integral()) else number

    exact = {level: code for code, level in enumerate(levels)}
    loose = {loosely(level): code for code, level in enumerate(levels)}
    if len(loose) < len(exact):
        loose = {}
    return [exact.get(label, loose.get(loosely(label))) for label in labels]


def are_long(numbers: Floats) -> Any:
    """For each column, whether it has a number so large that its float also stands for its neighbours."""
    return np.maximum(np.fmax.reduce(numbers, initial=0), -np.fmin.reduce(numbers, initial=0)) >= EXACT_INTEGERS


def is_plain_number(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf"


def read_column(name: str, series: "pd.Series[Any]", *, is_text: bool = False) -> TypedColumn:
    """Decide what a column holds, whatever its dtype. Where reading found that it `is_text`, no word is stray."""
    dtype = series.dtype
    if is_plain_number(dtype):
        return _read_numbers(name, series, np.asarray(series.to_numpy(), dtype=np.float64))
    if isinstance(dtype, pd.CategoricalDtype):
        declared = tuple(filter(None, dict.fromkeys(map(label_of, dtype.categories))))
        column = _labelled(series.cat.codes.to_numpy(), list(dtype.categories))
        return replace(column, declared=declared, is_ordered=bool(dtype.ordered))
    held = pd.api.types.infer_dtype(series, skipna=True)
    if held == "boolean":
        return TypedColumn("boolean", _floats(series.astype("boolean")))
    if pd.api.types.is_numeric_dtype(dtype) and held != "complex":
        return _read_numbers(name, series, _floats(series))
    if held in ("datetime64", "datetime", "date", "period"):
        return read_dates(name, series.dt.to_timestamp() if isinstance(dtype, pd.PeriodDtype) else series)
    if held in ("timedelta64", "timedelta"):
        days = _floats(pd.to_timedelta(series) / pd.Timedelta(days=1))
        return TypedColumn("number", days, note=f"The durations in {name!r} are counted in days.")
    try:
        codes, distinct = pd.factorize(series)
    except TypeError:
        held = "nested"
    if held in ("complex", "nested"):
        fault = f"Column {name!r} holds {held} values, which are neither real numbers nor labels."
        return replace(_labelled(*pd.factorize(series.astype(str))), fault=fault)
    column = _read_text(name, codes, distinct.tolist())
    return replace(column, fault=None) if is_text else column


def _read_numbers(name: str, series: "pd.Series[Any]", values: Floats) -> TypedColumn:
    if series.dtype.kind in "iu" and are_long(values):
        return TypedColumn("number", values, written=series.to_numpy(f"{series.dtype.kind}8", na_value=0))
    is_single = series.dtype.kind == "f" and getattr(series.dtype, "itemsize", 8) == 4
    return TypedColumn("number", values, merged=rounded_note(name, values, is_single=is_single))


def with_notes_of_file(column: TypedColumn, finding: Finding, notes: Sequence[str]) -> TypedColumn:
    """The column with these of the finding's notes. What it says of merged labels lapses with the numbers."""
    merged = finding.merged if column.kind == "number" and column.written is None else ""
    note = joined([*notes, *filter(None, [column.note])]) or None
    is_ordered = column.is_ordered or _keeps_order(column.declared, finding.coded_labels)
    return replace(column, note=note, merged=merged or column.merged, is_ordered=is_ordered)


def _keeps_order(declared: Sequence[str], coded: Sequence[str]) -> bool:
    """Whether a Categorical still has its labels in the order of a file's codes, which recoding may have changed."""
    return bool(declared) and list(declared) == [label for label in coded if label in declared]


def with_fault_of_file(
    column: TypedColumn, series: "pd.Series[Any]", finding: Finding, *, renamed: bool
) -> TypedColumn:
    """The column with the fault that `read_table` found, unless the user has since converted or recoded it."""
    if isinstance(series.dtype, pd.CategoricalDtype) or not pd.api.types.is_string_dtype(series.dtype):
        return column
    codes, distinct = pd.factorize(series.astype(str).where(series.notna()))
    labels = distinct.tolist()
    has_figures = 2 * sum(bool(re.search(r"\d", label)) for label in labels) > len(labels)
    if renamed:
        remains = has_figures and finding.cell in labels
    else:  # without the faulty rows, cells such as 1,5 are still unread, and must not pass for labels
        remains = (has_figures and column.has_levels) or finding.shows_in(labels)
    return replace(_labelled(codes, labels), fault=finding.fault) if remains else column


def read_dates(name: str, series: "pd.Series[Any]") -> TypedColumn:
    """Dates as days since 1970; NaN where a cell is missing, or is text that is not an ISO date."""
    moments = pd.to_datetime(series, utc=True, format="ISO8601", errors="coerce").dt.tz_localize(None)
    days = (moments.to_numpy() - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    return TypedColumn("date", days, note=f"The dates in {name!r} are counted in days since 1970-01-01.")


def _floats(series: "pd.Series[Any]") -> Floats:
    return np.asarray(series.to_numpy(dtype=float, na_value=np.nan), dtype=np.float64)


def _labelled(codes: Any, distinct: Sequence[object] | Any) -> TypedColumn:
    """A factor from codes into `distinct`, where -1 and blank labels are missing."""
    labels = [label_of(cell) for cell in distinct]
    cells: dict[str, Any] = {
        label: label if isinstance(cell, str) else cell for label, cell in zip(labels, distinct, strict=True) if label
    }
    try:
        order = sorted(cells, key=cells.__getitem__)
    except TypeError:
        order = sorted(cells)
    rank = {label: float(position) for position, label in enumerate(order)}
    values = np.array([*(rank.get(label, np.nan) for label in labels), np.nan])[codes]
    levels = tuple(cells[label] for label in order)
    return TypedColumn("text" if all(isinstance(level, str) for level in levels) else "category", values, levels)


def _read_text(name: str, codes: Any, distinct: list[object]) -> TypedColumn:
    """A column of text or mixed cells, given as codes into its distinct cells."""
    parsed = [number_of(cell) for cell in distinct]
    numbers = np.array([*parsed, None], dtype=np.float64)
    is_number = ~np.isnan(numbers)
    if not is_number.any() and distinct:
        return _labelled(codes, distinct)
    labels = [*map(label_of, distinct), ""]
    is_word = ~is_number & [bool(label) and label.casefold() not in MISSING_MARKS for label in labels]
    tally = Tally(
        numbers=int(is_number[codes].sum()),
        distinct_numbers=int(is_number.sum()),
        all_whole=bool((numbers[is_number] == np.round(numbers[is_number])).all()),
        words=int(is_word[codes].sum()),
        distinct_words=list(compress(labels, is_word)),
    )
    found = column_type(tally, in_file=False)
    if found == "stray words":
        row = int(np.argmax(is_word[codes]))
        fault = (
            f"Column {name!r} holds numbers, but {row_name(row)} has {labels[codes[row]]!r}. "
            "Correct or empty that cell, or put the column inside C() if its values are labels. "
            f"In reading a file, {option('na', labels[codes[row]][:200])} makes such cells missing."
        )
        return replace(_labelled(codes, distinct), fault=fault)
    if found not in ("numbers", "digits"):
        return _labelled(codes, distinct)
    is_spelt = [isinstance(cell, str) for cell in distinct]
    has_floats = any(isinstance(cell, float | np.floating) for cell in distinct)
    if not any(compress(is_spelt, is_number)) and (has_floats or not are_long(numbers)):
        return TypedColumn("number", numbers[codes], merged=rounded_note(name, numbers, is_single=False))
    column = TypedColumn("number", numbers[codes], written=np.array(labels, object)[codes])
    if not all(is_spelt):
        return column
    if found == "numbers":
        note = f"The text in {name!r} is read as numbers, but stays as written in C() or as a grouping factor."
        return replace(column, note=note)
    return replace(column, kind="digits")
