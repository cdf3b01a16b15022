"""A response written as Surv(...), as in R's survival package, and the bounds that it puts on each row's value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.columns import TypedColumn
from chibhs.data.dataset import Dataset
from chibhs.data.design import Bounds, Expression, row_name
from chibhs.data.expressions import Token, named_arguments, parse_expression, spelled, whole_call
from chibhs.data.variables import evaluate_where_complete, refuse_infinity, refuse_labels
from chibhs.errors import DataError

_FORMS = 'Write Surv(time, event), Surv(y, event, type="left") or Surv(lower, upper, type="interval2").'
_CODES = "0 and 1, false and true, or 1 and 2, where the second means that the value was observed"


class Censoring(NamedTuple):
    """The arguments of Surv. `second` is the event, or for the `kind` "interval2" the upper end."""

    first: Expression
    second: Expression | None
    kind: str

    @property
    def parts(self) -> list[Expression]:
        return [self.first, *filter(None, [self.second])]


def parse_censoring(tokens: Sequence[Token], table: Dataset) -> Censoring | None:
    """Read a response that is Surv(...). Any other gives None."""
    if not (given := whole_call(["Surv"], tokens, table, _FORMS)):
        return None
    found = named_arguments(given, ("time", "time2", "event", "type"), typed := spelled(tokens), _FORMS)
    kind = spelled(found.pop("type")).strip("\"'") if "type" in found else "right"
    if kind == "counting" or (len(found) == 3 and kind == "right"):
        raise DataError(f"{typed} has a time of entry, and late entry is not offered. {_FORMS}")
    if kind not in ("right", "left", "interval2") or "time" not in found or len(found) > 2:
        raise DataError(f"Cannot read {typed}. {_FORMS}")
    first, *others = (parse_expression(spelled(found[name]), table) for name in sorted(found, key="time".__ne__))
    if not first.columns or (kind == "interval2" and not others):
        raise DataError(f"{typed} lacks a column of {'upper ends' if first.columns else 'values'}. {_FORMS}")
    return Censoring(first, next(iter(others), None), kind)


def bounds_of(censoring: Censoring, table: Dataset) -> Bounds:
    """Return the bounds in every row of the table. Both are NaN where the response is missing."""
    first = _numbers(censoring.first, table)
    if censoring.kind == "interval2":
        assert censoring.second is not None
        return _intervals(censoring, first, _numbers(censoring.second, table), table)
    refuse_infinity(censoring.first.name, TypedColumn("number", first), table.origins)
    events = np.ones(table.n) if censoring.second is None else _events(censoring.second, table)
    value = np.where(np.isnan(events), np.nan, first)
    other = np.where((events == 1) | np.isnan(value), value, np.inf if censoring.kind == "right" else -np.inf)
    return Bounds(np.minimum(value, other), np.maximum(value, other))


def _column(expression: Expression, table: Dataset) -> TypedColumn:
    for name in expression.columns:
        if fault := table[name].fault:
            raise DataError(fault)
    return evaluate_where_complete(expression, table)


def _numbers(expression: Expression, table: Dataset) -> Floats:
    refuse_labels("response", expression, column := _column(expression, table))
    if column.kind == "date":
        raise DataError(f"{expression.name!r} holds dates, but Surv needs durations, such as I(end - start).")
    return column.values


def _events(expression: Expression, table: Dataset) -> Floats:
    """Return 1 where the value was observed and 0 where it was censored. As in R, a largest code of 2 means 1 and 2."""
    column, name = _column(expression, table), expression.name
    if column.has_levels:
        example = f"{expression.spelling} == {str(column.levels[-1])!r}" if column.levels else expression.spelling
        where = row_name(int(table.origins[np.argmax(~np.isnan(column.values))]))
        raise DataError(
            f"The event {name!r} holds labels, from {where}, but it must be {_CODES}. Write a test that is true "
            f"where it was, such as {example}."
        )
    codes = column.values
    is_from_one = np.nanmax(codes, initial=0) == 2 or _has_unused_twos(expression, codes, table)
    if (bad := ~np.isnan(codes) & ~np.isin(codes - is_from_one, (0, 1))).any():
        beside = ", and elsewhere 2" if is_from_one else ""
        raise DataError(
            f"The event {name!r} is {codes[bad.argmax()]:.10g} in {row_name(int(table.origins[bad.argmax()]))}"
            f"{beside}, but it must be {_CODES}. For one code against the rest, write a test such as "
            f"{expression.spelling} == {np.nanmax(codes):g}."
        )
    events: Floats = codes - is_from_one
    return events


def _has_unused_twos(expression: Expression, codes: Floats, table: Dataset) -> bool:
    """Say whether rows that all have the code 1 were chosen from a column of 1 and 2, and so are all censored."""
    if not expression.is_column or not (codes[~np.isnan(codes)] == 1).all():
        return False
    whole, name = Dataset(table.source), expression.columns[0]
    if name not in whole.names or whole[name].has_levels:
        return False
    return set(np.unique(whole[name].values[~np.isnan(whole[name].values)])) == {1, 2}


def _intervals(censoring: Censoring, lower: Floats, upper: Floats, table: Dataset) -> Bounds:
    """An end that is missing or infinite is open, and a row that is open at both ends is missing."""
    lower, upper = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    if (bad := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        first, second = (part.name for part in censoring.parts)
        row = int(bad.argmax())
        raise DataError(
            f"{first!r} is {lower[row]:.10g} and {second!r} is {upper[row]:.10g} in "
            f"{row_name(int(table.origins[row]))}, but an interval's lower end cannot be above its upper end. "
            "Exchange or correct them. An open end is an empty cell."
        )
    is_missing = np.isinf(lower) & np.isinf(upper)
    return Bounds(np.where(is_missing, np.nan, lower), np.where(is_missing, np.nan, upper))
