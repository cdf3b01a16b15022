"""Plain arrays as named columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from chibhs.data.limits import check_size
from chibhs.data.table import Dataset, as_frame, column_name, listed
from chibhs.errors import DataError


def has_names(data: Any) -> bool:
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
    if has_names(X):
        frame = as_frame(X)
    else:
        frame = _as_grid("X", X)
        frame = frame.set_axis([f"x{j + 1}" for j in range(frame.shape[1])], axis=1)
    names = tuple(column_name(label) for label in frame.columns)
    response = _as_series("y", y, len(frame))
    is_labelled = isinstance(X, pd.DataFrame) and isinstance(y, pd.Series | pd.DataFrame)
    if is_labelled and not frame.index.equals(y.index) and set(frame.index) == set(y.index):
        raise DataError("X and y have the same index in different orders. Put their rows in one order.")
    joined = frame.set_axis(list(names), axis=1).reset_index(drop=True)
    name = (column_name(response.name) if isinstance(response.name, str) else "") or "y"
    if name in names and joined[name].equals(response):
        raise DataError(f"The response {name!r} is also a column of X. Remove it from X.")
    name = _unused(name, names)
    joined = pd.concat([joined, response.rename(name)], axis=1)
    joined.attrs = frame.attrs
    return joined, name, names


def attach(table: Dataset, role: str, values: Any) -> str:
    """Add an array of offsets or trials to a table, and give its column's name."""
    name = _unused(role, table.names)
    table.add(name, _as_series(role, values, table.n))
    return name


def frame_for_new_rows(data: Any, names: Sequence[str]) -> pd.DataFrame:
    """New rows as a table. An array's columns are taken to be `names`, in that order."""
    if isinstance(data, pd.Series) and data.name is not None and list(names) != [data.name]:
        data = data.to_frame().T.infer_objects() if set(names) & set(data.index) else data
    if isinstance(data, dict) and data and all(np.ndim(value) == 0 for value in data.values()):
        data = {name: [value] for name, value in data.items()}
    if has_names(data) or isinstance(data, str):
        return as_frame(data)
    grid = _as_grid("The new data", data)
    if not names:
        return grid.iloc[:, :0]
    if set(names) <= {column_name(label) for label in grid.columns}:
        return grid
    if np.ndim(data) == 1 and len(grid) == len(names):
        grid = grid.T.infer_objects()
    if grid.shape[1] != len(names):
        raise DataError(
            f"The new rows have {grid.shape[1]:,} columns; the model needs {len(names):,}: {listed(names)}."
        )
    return grid.set_axis(list(names), axis=1)


def _unused(name: str, taken: Sequence[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _as_grid(role: str, data: Any) -> pd.DataFrame:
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
    grid = _as_grid(role, values)
    if grid.shape[1] != 1 and len(grid):
        raise DataError(f"{role} must be one column, not {grid.shape[1]:,}.")
    if len(grid) != n:
        raise DataError(f"{role} has {len(grid):,} values, but the predictors have {n:,} rows.")
    if not n:
        raise DataError("The data have no rows.")
    return grid.iloc[:, 0].reset_index(drop=True)
