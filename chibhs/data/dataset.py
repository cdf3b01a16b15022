"""The user's data, from a table or from plain arrays, as named columns that are each read when first needed."""

import copy
import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd

from chibhs.arrays import Bools, Ints
from chibhs.data.columns import (
    TypedColumn,
    are_long,
    is_plain_number,
    read_column,
    with_fault_of_file,
    with_notes_of_file,
)
from chibhs.data.design import case_note, check_size
from chibhs.errors import DataError, listed, nearest_hint
from chibhs.files.decoding import encoding_advice
from chibhs.files.findings import MAX_NOTES, from_attrs

# pandas adds a number each time that a table is saved with its index and read again.
_ROW_NAMES = re.compile(r"|Unnamed: 0(\.\d+)?|rownames|row\.names")


def _as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame from a DataFrame, a dict of columns, a record array or another library's table."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        raise DataError("The data must be a table, not a file name. Read the file with chibhs.read_table first.")
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except (ValueError, TypeError) as error:
            raise DataError(f"The data's columns do not make a table: {error}.") from error
    if hasattr(data, "to_pandas"):
        return _as_frame(data.to_pandas())
    raise DataError(f"The data must be a DataFrame or a dict of columns, not {type(data).__name__}.")


def _column_name(label: object) -> str:
    """A column label as text; the levels of a MultiIndex are joined by dots."""
    if not isinstance(label, tuple):
        return str(label).strip()
    return ".".join(text for part in label if (text := str(part).strip()))


class Dataset:
    """Columns by name, and rows by position. The DataFrame is never changed.

    Its `n` rows may be a choice from the `given` rows of the `source`, with repeats. `origins` has the position there
    of each, and `incomplete` of those already left out for a missing cell. `.` leaves out the `reserved` columns.
    """

    def __init__(self, data: Any) -> None:
        self._frame = _as_frame(data)
        self.source, self.given = data, len(self._frame)
        self.origins: Ints = np.arange(self.given)
        self.incomplete: Ints = np.zeros(0, dtype=np.intp)
        self.reserved: list[str] = []
        self.case_notes: list[str] = []
        self._is_chosen: Bools | None = None
        self._added: dict[str, pd.Series[Any]] = {}
        self._defined: dict[str, TypedColumn] = {}
        self.names = [_column_name(label) for label in self._frame.columns.tolist()]
        self.notes, self._findings = from_attrs(self._frame.attrs)
        self._guessed_encoding = self._frame.attrs.get("guessed_encoding")
        self._noted = 0
        self._positions = {name: position for position, name in enumerate(self.names)}
        self._columns: dict[str, TypedColumn] = {}
        self._repeated = {name for name, count in Counter(self.names).items() if count > 1}
        self._renamed = [found for name, found in self._findings.items() if found.fault and name not in self._positions]
        if self._frame.attrs:
            # pandas deep-copies attrs into every column that is taken out.
            self._frame = self._frame.copy(deep=False)
            self._frame.attrs = {}

    @property
    def n(self) -> int:
        return len(self.origins)

    def copy(self) -> Self:
        """One whose added columns and notes do not reach this one."""
        other = copy.copy(self)
        vars(other).update({name: held.copy() for name, held in vars(self).items() if type(held) in (list, dict)})
        return other

    def take(self, rows: Ints, note: str) -> Self:
        """These rows alone, which may repeat. The cells of the others have no say in what a column holds."""
        other = self.copy()
        other.origins, other.notes, other._noted = self.origins[rows], [*self.notes, note], 0
        other._is_chosen = np.bincount(other.origins, minlength=self.given) > 0
        other._defined = {name: column.take(rows) for name, column in self._defined.items()}
        other._columns = dict(other._defined)
        return other

    def find(self, name: str, *, any_case: bool = True) -> str | None:
        """The column that a typed name means, however its accents are encoded.

        Failing that it is the only one that differs just in letter case, which `case_notes` then says.
        """
        if name in self._positions:
            return name
        composed = unicodedata.normalize("NFC", name.strip())
        if (found := self._composed.get(composed)) is not None or not any_case:
            return found
        alike = self._by_folded.get(composed.casefold(), [])
        if len(alike) != 1:
            return None
        if (note := case_note(name, alike[0])) not in self.case_notes:
            self.case_notes.append(note)
        return alike[0]

    def is_repeated(self, name: str) -> bool:
        return name in self._repeated

    def unused(self, name: str, others: Sequence[str] = ()) -> str:
        """A name for a new column, which no column has in any letter case."""
        taken = {each.casefold() for each in (*self.names, *others)}
        return name + "_" * (len(_unused(name.casefold(), taken)) - len(name.casefold()))

    def hint(self, name: str) -> str:
        """What a typed name that is no column may have meant."""
        if left_out := [note for note in self.notes if note.startswith(f"Column {name!r} was left out")]:
            return left_out[0]
        advice = encoding_advice(name, self.names, str(self._guessed_encoding)) if self._guessed_encoding else ""
        return advice or nearest_hint(name, self.names)

    def __getitem__(self, name: str) -> TypedColumn:
        if name in self._repeated:
            first, second, *_ = (place for place, other in enumerate(self.names, 1) if other == name)
            raise DataError(
                f"More than one column is named {name!r}: it is repeated, in columns {first} and {second}. "
                "Give each its own name, or leave it out of the formula."
            )
        if name not in self._columns:
            self._columns[name] = self._read(name)
        return self._columns[name]

    def _read(self, name: str) -> TypedColumn:
        series = self._added[name] if name in self._added else self._frame.iloc[:, self._positions[name]]
        if self._is_chosen is None:
            return self._with_findings(name, series)
        # Blanked and not dropped, so that a message gives a row the number that it has in the user's table.
        if series.dtype == object:
            series = pd.Series(np.where(self._is_chosen, series.to_numpy(), np.array(None)), dtype=object)
        elif isinstance(series.dtype, pd.StringDtype | pd.ArrowDtype):
            series = series.where(self._is_chosen)
        return self._with_findings(name, series).take(self.origins)

    def _with_findings(self, name: str, series: "pd.Series[Any]") -> TypedColumn:
        """The column, with what `read_table` found out about it."""
        finding = self._findings.get(name)
        column = read_column(name, series, is_text=finding is not None and finding.is_text)
        if finding is None:
            for former in self._renamed:
                column = with_fault_of_file(column, series, former, renamed=True)
            return column
        if finding.fault:
            return with_fault_of_file(column, series, finding, renamed=False)
        self._noted += bool(finding.notes)
        if not finding.notes or self._noted > MAX_NOTES + 1:
            return with_notes_of_file(column, finding, ())
        notes = finding.notes if self._noted <= MAX_NOTES else ["More notes on the file's columns are not shown."]
        return with_notes_of_file(column, finding, notes)

    def add(self, name: str, series: "pd.Series[Any]") -> None:
        """Add a column, with a cell for each of the `given` rows, under a name that is not yet used."""
        self._positions[name], self._added[name] = len(self.names), series
        self.names.append(name)

    def define(self, name: str, column: TypedColumn) -> None:
        """Add or replace a column, with a cell for each of the `n` rows."""
        if self._positions.setdefault(name, len(self.names)) == len(self.names):
            self.names.append(name)
        self._repeated = self._repeated - {name}
        self._defined[name] = self._columns[name] = column

    def read_all_numbers(self) -> None:
        """Read the plain numeric columns at once, which is much quicker where there are thousands."""
        positions = [
            position
            for position, dtype in enumerate(self._frame.dtypes)
            if is_plain_number(dtype)
            and self.names[position] not in self._columns
            and self.names[position] not in self._findings
        ]
        block = self._frame.iloc[:, positions].to_numpy(dtype=np.float64)
        block = block if self._is_chosen is None else block[self.origins]
        for position, values, is_long in zip(positions, np.ascontiguousarray(block.T), are_long(block), strict=True):
            if not is_long:  # Those may be identifiers, which need `read_column`.
                self._columns[self.names[position]] = TypedColumn("number", values)

    def why_no_predictor(self, name: str) -> str | None:
        """Why `.` leaves this column out, if it does."""
        if _ROW_NAMES.fullmatch(name):
            return "row names"
        if name in self._repeated:  # refused later, unless the formula takes it out
            return None
        column = self[name]
        if not (column.has_levels or math.isnan(column.values[0])):
            return None
        present = column.values[~np.isnan(column.values)]
        if not len(present):
            return "no values"
        if column.has_levels and not column.fault and 2 < len(present) == len(np.unique(present)):
            return "a different label in every row"
        return None

    @cached_property
    def _composed(self) -> dict[str, str]:
        return {unicodedata.normalize("NFC", name): name for name in self.names}

    @cached_property
    def _by_folded(self) -> dict[str, list[str]]:
        alike: dict[str, list[str]] = {}
        for composed, name in self._composed.items():
            alike.setdefault(composed.casefold(), []).append(name)
        return alike


def _has_names(data: Any) -> bool:
    """Whether these data name their columns. pandas's default labels 0, 1, ... are no names."""
    if isinstance(data, pd.DataFrame):
        return not data.columns.equals(pd.RangeIndex(data.shape[1]))
    if isinstance(data, np.ndarray):
        return bool(data.dtype.names)
    return isinstance(data, dict) or hasattr(data, "to_pandas")


def frame_from_arrays(X: Any, y: Any) -> tuple[pd.DataFrame, str, tuple[str, ...]]:
    """One table from X and y, with the name of the response and those of X's columns."""
    if isinstance(X, pd.Series):
        X = X.to_frame()
    if _has_names(X):
        frame = _as_frame(X)
    else:
        frame = _array_frame("X", X)
        frame = frame.set_axis([f"x{j + 1}" for j in range(frame.shape[1])], axis=1)
    names = tuple(_column_name(label) for label in frame.columns)
    response = _as_series("y", y, len(frame))
    joined = frame.set_axis(list(names), axis=1).reset_index(drop=True)
    name = (_column_name(response.name) if isinstance(response.name, str) else "") or "y"
    if name in names and joined[name].equals(response):
        raise DataError(f"The response {name!r} is also a column of X. Remove it from X.")
    name = _unused(name, names)
    joined = pd.concat([joined, response.rename(name)], axis=1)
    joined.attrs = frame.attrs
    return joined, name, names


def require_one_order(**given: Any) -> None:
    """Rows are matched by position, which is not what is meant if two indexes differ only in their order."""
    labelled = [(name, each.index) for name, each in given.items() if isinstance(each, pd.Series | pd.DataFrame)]
    for (first, index), (second, other) in combinations(labelled, 2):
        if not index.equals(other) and set(index) == set(other):
            raise DataError(
                f"{first} and {second} have the same index in different orders. Put their rows in one order, as "
                f"{second}.loc[{first}.index] does, or give {second}.to_numpy() to go by position."
            )


def attach(table: Dataset, role: str, values: Any) -> str:
    """Add an option's array, such as one of offsets, to a table, and give its column's name."""
    name = _unused(role, table.names)
    table.add(name, _as_series(role, values, table.given))
    return name


def frame_for_new_rows(data: Any, names: Sequence[str]) -> pd.DataFrame:
    """New rows as a table. An array's columns are taken to be `names`, in that order."""
    if isinstance(data, pd.Series) and data.name is not None and list(names) != [data.name]:
        data = data.to_frame().T.infer_objects() if set(names) & set(data.index) else data
    if isinstance(data, dict) and data and all(np.ndim(value) == 0 for value in data.values()):
        data = {name: [value] for name, value in data.items()}
    if _has_names(data) or isinstance(data, str):
        return _as_frame(data)
    frame = _array_frame("The new data", data)
    if not names:
        return frame.iloc[:, :0]
    if set(names) <= {_column_name(label) for label in frame.columns}:
        return frame
    if np.ndim(data) == 1 and len(frame) == len(names):
        frame = frame.T.infer_objects()
    if frame.shape[1] != len(names):
        raise DataError(
            f"The new rows have {frame.shape[1]:,} columns; the model needs {len(names):,}: {listed(names)}."
        )
    return frame.set_axis(list(names), axis=1)


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _array_frame(role: str, data: Any) -> pd.DataFrame:
    """One or two dimensions as a table with unnamed columns."""
    if isinstance(data, pd.DataFrame | pd.Series | pd.Categorical):
        return pd.DataFrame(data)
    if hasattr(data, "toarray"):
        check_size(*data.shape)
        data = data.toarray()
    try:
        dimensions = np.ndim(data)
    except ValueError as error:
        raise DataError(f"{role} must have rows of one length.") from error
    if dimensions not in (1, 2):
        raise DataError(f"{role} must be an array of one or two dimensions, not {dimensions}.")
    return pd.DataFrame(data if isinstance(data, list | tuple | np.ndarray) else np.asarray(data))


def _as_series(role: str, values: Any, n: int) -> "pd.Series[Any]":
    frame = _array_frame(role, values)
    if frame.shape[1] != 1 and len(frame):
        raise DataError(f"{role} must be one column, not {frame.shape[1]:,}.")
    if len(frame) != n:
        raise DataError(f"{role} has {len(frame):,} values, but the predictors have {n:,} rows.")
    if not n:
        raise DataError("The data have no rows.")
    return frame.iloc[:, 0].reset_index(drop=True)
