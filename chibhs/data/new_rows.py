"""New rows, coded with the levels, centres and bases of a fitted design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.columns import TypedColumn, label_of, number_of, read_dates
from chibhs.data.dataset import Dataset, attach, frame_for_new_rows, listed
from chibhs.data.design import Design, Kind, Variable, check_size, row_name
from chibhs.data.standardize import interact
from chibhs.data.variables import coded_columns, evaluate, refuse_infinity
from chibhs.errors import DataError


@dataclass(frozen=True, eq=False)
class Rows:
    """New rows, standardised as the fitted ones were."""

    matrix: Floats
    offset: Floats
    trials: Floats | None


def new_rows(design: Design, data: Any, *, offset: Any = None, trials: Any = None) -> Rows:
    """Standardise a DataFrame's or an array's rows. `offset` and `trials` replace those in the data."""
    sources = design.sources
    table = Dataset(frame_for_new_rows(data, sources.array_columns))
    if not table.n:
        raise DataError("The new data have no rows.")
    check_size(table.n, design.p)
    offsets = sources.offsets if offset is None else ()
    parts = list(dict.fromkeys(part for term in design.terms for part in term.parts))
    if absent := _absent(table, parts):
        raise DataError(f"The new data lack {listed(absent)}, which the model needs.")
    if absent := _absent(table, list(offsets)):
        raise DataError(f"The new data lack {listed(absent)}, which the model's offset needs.")

    values = {part: _values(part, table) for part in parts}
    matrix = np.empty((table.n, design.p), order="F")
    start = 0
    with np.errstate(over="ignore", invalid="ignore"):
        for term in design.terms:
            coded = interact([coded_columns(part, values[part]) for part in term.parts], term.part_centres)
            matrix[:, start : start + term.width] = term.centre.remove(coded) @ term.basis
            start += term.width
    if not (finite := np.isfinite(matrix).all(axis=1)).all():
        raise DataError(f"The new data are too large to calculate with in {row_name(int(np.argmin(finite)))}.")

    new_offset = sum((_values(variable, table) for variable in offsets), np.zeros(table.n))
    new_trials = None
    if trials is not None:
        new_trials = _given("trials", trials, table)
    elif sources.trials and not _absent(table, [sources.trials]):
        new_trials = _values(sources.trials, table)
    return Rows(matrix, new_offset if offset is None else _given("offset", offset, table), new_trials)


def _absent(table: Dataset, variables: list[Variable]) -> list[str]:
    names = dict.fromkeys(name for variable in variables for name in variable.expression.columns)
    return [name for name in names if table.find(name) is None]


def _given(role: str, values: Any, table: Dataset) -> Floats:
    name = attach(table, role, np.full(table.n, values) if np.isscalar(values) else values)
    return _input(table, name, "number").values


def _values(variable: Variable, table: Dataset) -> Floats:
    """A variable's numbers, or its codes into the fitted levels."""
    expression = variable.expression
    is_factor = expression.is_column and variable.levels is not None
    inputs = [
        _input(table, str(table.find(name)), "category" if is_factor and kind != "date" else kind)
        for name, kind in zip(expression.columns, variable.kinds, strict=True)
    ]
    column = evaluate(expression, inputs, np.arange(table.n), dict(variable.state), fitting=False)
    if variable.levels is None:
        return column.values
    column = column.as_factor()
    labels = [label_of(level) for level in column.levels]
    codes = np.array(_match(labels, variable.levels), dtype=np.float64)[column.values.astype(np.intp)]
    if np.isnan(codes).any():
        i = int(np.argmax(np.isnan(codes)))
        raise DataError(
            f"{expression.name!r} has the level {labels[int(column.values[i])]!r} in {row_name(i)} of the "
            f"new data, which was not seen in fitting. The fitted levels are {listed(variable.levels)}."
        )
    return codes


def _match(labels: list[str], levels: tuple[str, ...]) -> list[int | None]:
    """Each label's level: the same text, or else the only level that differs just in case or digits' form."""

    def loosely(label: str) -> float | str:
        return label.casefold() if (number := number_of(label)) is None else number

    exact = {level: code for code, level in enumerate(levels)}
    loose = {loosely(level): code for code, level in enumerate(levels)}
    if len(loose) < len(exact):
        loose = {}
    return [exact.get(label, loose.get(loosely(label))) for label in labels]


def _input(table: Dataset, name: str, kind: Kind) -> TypedColumn:
    """A column of the new data, read as the kind that it had in fitting."""
    column = table[name]
    refuse_infinity(name, column)
    if (missing := np.isnan(column.values)).any():
        where = row_name(int(np.argmax(missing)))
        raise DataError(f"Column {name!r} is missing in {where} of the new data. Fill or remove that row.")
    if kind in ("text", "category"):
        column = column.as_factor()
        return replace(column, levels=tuple(map(label_of, column.levels))) if kind == "text" else column
    if column.has_levels:
        cells = column.cells()
        if kind == "date":
            column = read_dates(name, cells)
        else:
            numbers = np.array([number_of(level) for level in column.levels], dtype=np.float64)
            column = TypedColumn("number", numbers[column.values.astype(np.intp)])
        if (unread := ~np.isfinite(column.values)).any():
            i = int(np.argmax(unread))
            raise DataError(
                f"Column {name!r} held {'dates' if kind == 'date' else 'numbers'} in fitting, but "
                f"{row_name(i)} of the new data has {label_of(cells.iloc[i])!r}."
            )
    if (kind == "date") != (column.kind == "date"):
        held = "dates" if kind == "date" else "numbers"
        raise DataError(f"Column {name!r} held {held} in fitting, so it must hold {held} in the new data.")
    is_boolean = kind == "boolean" and bool(np.isin(column.values, (0, 1)).all())
    return column if kind == "date" else TypedColumn("boolean" if is_boolean else "number", column.values)
