"""The value of one variable of a formula, on the fitted rows or on new ones."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from chibhs.arrays import Floats, Ints
from chibhs.data.columns import TypedColumn, label_of, read_column
from chibhs.data.dataset import Dataset
from chibhs.data.design import Expression, Variable, row_name
from chibhs.data.smooth import wiggle_of
from chibhs.data.transforms import calculate
from chibhs.errors import DataError, listed


def refuse_infinity(name: str, column: TypedColumn, origins: Ints | None = None) -> None:
    """`origins` has each cell's row in the user's table, if those differ."""
    infinite = np.isinf(column.values)
    if infinite.any():
        where = row_name(int(infinite.argmax() if origins is None else origins[infinite.argmax()]))
        raise DataError(f"Column {name!r} is infinite in {where}. Correct or empty that cell.")


def evaluate(
    expression: Expression, inputs: Sequence[TypedColumn], rows: Ints, state: dict[int, Any], *, fitting: bool
) -> TypedColumn:
    """An expression's value, given its columns on these `rows`. It is 2-D where it has several columns."""
    if expression.smooth:
        line = evaluate(expression.line, inputs, rows, state, fitting=fitting)
        return wiggle_of(expression, line, state, fitting=fitting)
    if expression.is_column:
        return inputs[0]
    result = calculate(expression, [column.cells() for column in inputs], state, fitting=fitting)
    column = _as_column(expression, result, len(rows))
    bad = ~np.isfinite(column.values.reshape(len(rows), -1)).all(axis=1)
    if bad.any():
        i = int(np.argmax(bad))
        cells = [
            f"{name!r} is {label_of(source.cells().iloc[i])}"
            for name, source in zip(expression.columns, inputs, strict=True)
        ]
        raise DataError(
            f"{expression.name} is {'undefined' if np.isnan(column.values[i]).any() else 'infinite'} in "
            f"{row_name(int(rows[i]))}{', where ' if cells else ''}{' and '.join(cells)}. "
            "Correct or remove that row, or change the calculation."
        )
    return column


def evaluate_where_complete(expression: Expression, table: Dataset) -> TypedColumn:
    """An expression's value in every row of a table, which is missing where one of its columns is."""
    inputs = [table[name] for name in expression.columns]
    if expression.is_column:
        return inputs[0]
    is_complete = np.ones(table.n, dtype=bool)
    for column in inputs:
        is_complete &= ~np.isnan(column.values)
    rows, values = np.flatnonzero(is_complete), np.full(table.n, np.nan)
    if not len(rows):
        return TypedColumn("number", values)
    found = evaluate(expression, [column.take(rows) for column in inputs], table.origins[rows], {}, fitting=True)
    if found.values.ndim == 2:
        raise DataError(f"{expression.name} has several columns, where only one is allowed.")
    values[rows] = found.values
    return TypedColumn(found.kind, values, found.levels)


def numbers_where_complete(role: str, expression: Expression, table: Dataset) -> Floats:
    """The same, for an expression that must give finite numbers."""
    for name in expression.columns:
        if fault := table[name].fault:
            raise DataError(fault)
        refuse_infinity(name, table[name], table.origins)
    refuse_labels(role, expression, column := evaluate_where_complete(expression, table))
    return column.values


def refuse_labels(role: str, expression: Expression, column: TypedColumn) -> None:
    if column.has_levels and not np.isnan(column.values).all():
        raise _not_numbers(role, expression, map(label_of, column.levels))


def _not_numbers(role: str, expression: Expression, labels: Iterable[str]) -> DataError:
    return DataError(f"The {role} {expression.name!r} must be numbers, not {listed(labels, 3)}.")


def fit_variable(
    expression: Expression, inputs: Sequence[TypedColumn], rows: Ints, *, predictor: bool
) -> tuple[Variable, TypedColumn]:
    """Learn a variable's levels and state from the fitted rows, and give its value there."""
    state: dict[int, Any] = {}
    column = evaluate(expression, inputs, rows, state, fitting=True)
    kinds = tuple(source.kind for source in inputs)
    if expression.as_factor and expression.is_column and column.written is not None:
        kinds = ("text",)  # The levels are the cells as written, and new rows must be matched so.
    if column.values.ndim == 2:
        if expression.as_factor or not predictor:
            raise DataError(f"{expression.name} has several columns, where only one is allowed.")
        return Variable(expression, kinds, state, None, column.values.shape[1]), column
    if expression.as_factor or column.has_levels or (predictor and column.kind == "digits"):
        column = column.as_factor()
        levels = tuple(map(label_of, column.levels))
        return Variable(expression, kinds, state, levels, len(levels) - 1), column
    return Variable(expression, kinds, state, None, 1, column.kind == "boolean"), column


def numbers_of(role: str, variable: Variable, column: TypedColumn) -> Floats:
    """The values of an offset, trials or weights."""
    if variable.levels is not None:
        raise _not_numbers(role, variable.expression, variable.levels)
    return column.values.copy()


def coded_columns(variable: Variable, values: Floats) -> Floats:
    """A variable as a matrix. A factor's column j is 1 at level j, -1 at the last level, and else 0."""
    if variable.levels is None:
        return values.reshape(len(values), -1)
    codes = values[:, None]
    coded: Floats = (codes == np.arange(variable.width)).astype(np.float64)
    coded[values == variable.width] = -1
    return coded


def _as_column(expression: Expression, result: Any, n: int) -> TypedColumn:
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, Mapping):
        columns = [cells for key, cells in result.items() if not str(key).startswith("__")]
        result = np.column_stack(columns) if columns else None
    if np.isscalar(result):
        result = np.full(n, result)
    shape: tuple[int, ...] = getattr(result, "shape", ())
    if len(shape) not in (1, 2) or shape[0] != n or 0 in shape:
        raise DataError(f"{expression.name} must give one value for each of the {n:,} rows.")
    if len(shape) == 2:
        result = np.asarray(result)
        if result.dtype.kind not in "biuf":
            raise DataError(f"{expression.name} has several columns, so they must hold real numbers.")
        return TypedColumn("number", result.astype(np.float64)[:, 0 if shape[1] == 1 else slice(None)])
    series = pd.Series(result)
    if series.dtype.kind == "c":
        raise DataError(f"{expression.name} gives complex numbers.")
    # Labels that a calculation makes are meant as labels, whatever they spell.
    is_text = pd.api.types.infer_dtype(series) == "string"
    return replace(read_column(expression.name, series.astype("category") if is_text else series), note=None)
