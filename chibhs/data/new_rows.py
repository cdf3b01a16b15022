"""New rows, coded with the levels, centres and bases of a fitted design."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from chibhs.arrays import Floats, Ints
from chibhs.data.columns import TypedColumn, label_of, number_of, read_dates
from chibhs.data.dataset import Dataset, frame_for_new_rows, require_one_order
from chibhs.data.design import Coding, Design, GroupTerm, Kind, Variable, check_size, row_name
from chibhs.data.expressions import per_row_option
from chibhs.data.nesting import code_new_rows
from chibhs.data.standardize import interact
from chibhs.data.variables import coded_columns, evaluate, fit_variable, match_levels, numbers_of, refuse_infinity
from chibhs.errors import DataError, listed


class GroupRows(NamedTuple):
    """Of one group term: each row's level, which is -1 if it was not seen in fitting, and its columns."""

    codes: Ints
    columns: Floats


@dataclass(frozen=True, eq=False)
class Rows:
    """New rows, standardised as the fitted ones were. A row whose weight is not given has the mean weight, 1."""

    matrix: Floats
    offset: Floats
    trials: Floats | None
    groups: tuple[GroupRows, ...] = ()
    weights: Floats | None = None


def new_rows(design: Design | Coding, data: Any, *, offset: Any = None, trials: Any = None) -> Rows:
    """Standardise a DataFrame's or an array's rows. `offset` and `trials` replace the options of fitting."""
    sources = design.sources
    table = Dataset(frame_for_new_rows(data, sources.array_columns))
    if not table.n:
        raise DataError("The new data have no rows.")
    check_size(table.n, design.p)
    if not isinstance(data, pd.Series):
        require_one_order(new_data=data, offset=offset, trials=trials)
    offsets = sources.offsets if offset is None else sources.offsets[: len(sources.offset_spellings)]
    parts = list(dict.fromkeys(part for terms in (design.terms, design.groups) for t in terms for part in t.parts))
    if absent := _absent(table, [*parts, *(factor for term in design.groups for factor in term.grouping.factors)]):
        raise DataError(f"The new data lack {listed(absent)}, which the model needs.")
    if absent := _absent(table, list(offsets)):
        raise DataError(f"The new data lack {listed(absent)}, which the model's offset needs.")

    values = {part: _values(part, table) for part in parts}
    matrix = np.empty((table.n, design.p), order="F")
    start = 0
    with np.errstate(over="ignore", invalid="ignore"):
        for term in design.terms:
            matrix[:, start : start + term.width] = code_new_rows(term, [values[part] for part in term.parts])
            start += term.width
    if not (finite := np.isfinite(matrix).all(axis=1)).all():
        raise DataError(f"The new data are too large to calculate with in {row_name(int(np.argmin(finite)))}.")

    new_offset = sum((_values(variable, table) for variable in offsets), np.zeros(table.n))
    new_trials = None
    if trials is not None:
        new_trials = _given("trials", trials, table)
    elif sources.trials and not _absent(table, [sources.trials]):
        new_trials = _values(sources.trials, table)
    groups = tuple(_group_rows(term, values, table) for term in design.groups)
    new_offset = new_offset if offset is None else new_offset + _given("offset", offset, table)
    return Rows(matrix, new_offset, new_trials, groups, _weights(design, table))


def _group_rows(term: GroupTerm, values: dict[Variable, Floats], table: Dataset) -> GroupRows:
    grouping, blocks = term.grouping, [coded_columns(part, values[part]) for part in term.parts]
    known = {tuple(row): level for level, row in enumerate(grouping.combinations.tolist())}
    rows = np.column_stack([_values(factor, table, allows_new=True) for factor in grouping.factors])
    codes = np.array([known.get(tuple(row), -1) for row in rows.tolist()], dtype=np.intp)
    return GroupRows(codes, interact(blocks, term.part_centres) @ term.basis if blocks else np.ones((table.n, 1)))


def _weights(design: Design | Coding, table: Dataset) -> Floats | None:
    variable = design.sources.weights
    if variable is None or _absent(table, [variable]):
        return None
    weights = _values(variable, table) / design.sources.mean_weight
    if (bad := weights <= 0).any():
        raise DataError(f"Weights must be positive, but that of {row_name(int(bad.argmax()))} of the new data is not.")
    return weights


def _absent(table: Dataset, variables: list[Variable]) -> list[str]:
    names = dict.fromkeys(name for variable in variables for name in variable.expression.columns)
    return [name for name in names if table.find(name) is None]


def _given(role: str, value: Any, table: Dataset) -> Floats:
    """An offset or trials, in any form that fitting takes."""
    expression = per_row_option(role, value, table)
    assert expression is not None
    for name in expression.columns:
        if fault := table[name].fault:
            raise DataError(fault)
        _refuse_missing(name, table[name])
    inputs = [table[name] for name in expression.columns]
    return numbers_of(role, *fit_variable(expression, inputs, np.arange(table.n), predictor=False))


def _refuse_missing(name: str, column: TypedColumn) -> None:
    refuse_infinity(name, column)
    if (missing := np.isnan(column.values)).any():
        where = row_name(int(np.argmax(missing)))
        raise DataError(f"Column {name!r} is missing in {where} of the new data. Fill or remove that row.")


def _values(variable: Variable, table: Dataset, allows_new: bool = False) -> Floats:
    """A variable's numbers, or its codes into the fitted levels. A new level is NaN, if it is allowed."""
    expression = variable.expression
    is_factor = expression.is_column and variable.levels is not None
    inputs = [
        _input(table, str(table.find(name)), "category" if is_factor and kind != "date" else kind)
        for name, kind in zip(expression.columns, variable.kinds, strict=True)
    ]
    column = evaluate(expression, inputs, np.arange(table.n), dict(variable.state), fitting=False)
    if variable.levels is None:
        if column.values.size != table.n * variable.width:
            raise DataError(f"{expression.name} does not give the {variable.width} column(s) that it gave in fitting.")
        return column.values
    column = column.as_factor()
    labels = [label_of(level) for level in column.levels]
    codes = np.array(match_levels(labels, variable.levels), dtype=np.float64)[column.values.astype(np.intp)]
    if np.isnan(codes).any() and not allows_new:
        i = int(np.argmax(np.isnan(codes)))
        raise DataError(
            f"{expression.name!r} has the level {labels[int(column.values[i])]!r} in {row_name(i)} of the "
            f"new data, which was not seen in fitting. The fitted levels are {listed(variable.levels)}."
        )
    return codes


def _input(table: Dataset, name: str, kind: Kind) -> TypedColumn:
    """A column of the new data, read as the kind that it had in fitting."""
    column = table[name]
    _refuse_missing(name, column)
    if kind in ("text", "category"):
        column = column.as_factor()
        return replace(column, levels=tuple(map(label_of, column.levels))) if kind == "text" else column
    if column.fault:
        raise DataError(column.fault)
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
