"""The user's data as named columns, each read when it is first needed."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from chibhs.data.columns import TypedColumn, is_plain_number, read_column
from chibhs.errors import DataError

# pandas adds a number each time that a table is saved with its index and read again.
_ROW_NAMES = re.compile(r"|Unnamed: 0(\.\d+)?|rownames|row\.names")


def listed(names: Iterable[str], limit: int = 8) -> str:
    """Quoted names for a message, cut short where there are many."""
    quoted = [repr(name) for name in names]
    return ", ".join(quoted[:limit]) + (f" and {len(quoted) - limit:,} more" if len(quoted) > limit else "")


def as_frame(data: Any) -> pd.DataFrame:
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
        return as_frame(data.to_pandas())
    raise DataError(f"The data must be a DataFrame or a dict of columns, not {type(data).__name__}.")


def column_name(label: object) -> str:
    """A column label as text; the levels of a MultiIndex are joined by dots."""
    parts = label if isinstance(label, tuple) else (label,)
    return ".".join(text for part in parts if (text := str(part).strip()))


class Dataset:
    """Columns by name, and rows by position. The DataFrame is never changed."""

    def __init__(self, data: Any) -> None:
        self._frame = as_frame(data)
        self.n = len(self._frame)
        self.names = [column_name(label) for label in self._frame.columns]
        self.notes = [str(note) for note in self._frame.attrs.get("notes", ())]
        self._positions = {name: position for position, name in enumerate(self.names)}
        self._columns: dict[str, TypedColumn] = {}
        if len(self._positions) < len(self.names):
            repeated = [name for name, count in Counter(self.names).items() if count > 1]
            raise DataError(f"More than one column is named {listed(repeated)}. Give each its own name.")
        if self._frame.attrs:
            # pandas deep-copies attrs into every column that is taken out.
            self._frame = self._frame.copy(deep=False)
            self._frame.attrs = {}

    def find(self, name: str) -> str | None:
        """The column that a typed name means, however its accents are encoded."""
        return name if name in self._positions else self._composed.get(unicodedata.normalize("NFC", name.strip()))

    def __getitem__(self, name: str) -> TypedColumn:
        if name not in self._columns:
            self._columns[name] = read_column(name, self._frame.iloc[:, self._positions[name]])
        return self._columns[name]

    def add(self, name: str, series: "pd.Series[Any]") -> None:
        """Add a column under a name that is not yet used."""
        self._positions[name] = len(self.names)
        self.names.append(name)
        self._columns[name] = read_column(name, series)

    def read_all_numbers(self) -> None:
        """Read the plain numeric columns at once, which is much quicker where there are thousands."""
        positions = [
            position
            for position, dtype in enumerate(self._frame.dtypes)
            if is_plain_number(dtype) and self.names[position] not in self._columns
        ]
        block = self._frame.iloc[:, positions].to_numpy(dtype=np.float64)
        for position, values in zip(positions, np.ascontiguousarray(block.T), strict=True):
            self._columns[self.names[position]] = TypedColumn("number", values)

    def why_no_predictor(self, name: str) -> str | None:
        """Why `.` leaves this column out, if it does."""
        if _ROW_NAMES.fullmatch(name):
            return "row names"
        column = self[name]
        present = column.values[~np.isnan(column.values)]
        if not len(present):
            return "no values"
        if column.has_levels and not column.fault and 2 < len(present) == len(np.unique(present)):
            return "a different label in every row"
        return None

    @cached_property
    def _composed(self) -> dict[str, str]:
        return {unicodedata.normalize("NFC", name): name for name in self.names}
