"""The rows for which a typed test, such as correct == 1 & trial > 10, is true.

As in R, a test has three values: 1, 0, and NaN where a missing cell leaves it open.
"""

import ast
from collections import Counter
from collections.abc import Sequence, Sized
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from chibhs.arrays import Floats
from chibhs.data.columns import TypedColumn, label_of, number_of, read_dates
from chibhs.data.dataset import Dataset
from chibhs.data.design import Expression, row_name
from chibhs.data.expressions import Token, depths, parse_expression, per_row_option, spelled, tokenize, top_level
from chibhs.data.functions import INFIXES
from chibhs.data.variables import evaluate_where_complete
from chibhs.data.vetting import is_safe
from chibhs.errors import DataError, nearest_hint

_EXAMPLE = "Write a test of columns, such as \"correct == 1 & arm != 'pilot'\"."
_IS_IN = INFIXES["%in%"][0]
# The signs that join tests, the loosest first, and the value of one side that settles the whole.
_JOINS = ((("|", "or"), 1.0), (("&", "and"), 0.0))


def chosen_rows(table: Dataset, subset: Any) -> Dataset:
    """`subset` is a typed test, or an array that is true or false for each row."""
    tests = _Tests(table)
    if isinstance(subset, str):
        subject = f"The subset {subset!r}"
        try:
            truth = tests.whole(subset)
        except RecursionError:
            raise DataError(f"The subset has too many nested brackets. {_EXAMPLE}") from None
    elif isinstance(subset, Sized):
        subject, expression = "The subset", per_row_option("subset", subset, table)
        assert expression is not None
        table.reserved += expression.columns
        truth = tests.calculated(expression)
    else:
        raise DataError(f"subset must be a test, or an array of true and false, not {subset!r}. {_EXAMPLE}")
    if not tests.columns:
        raise DataError(f"{subject} names no column. {_EXAMPLE}")

    kept, undecided = np.flatnonzero(truth == 1), np.flatnonzero(np.isnan(truth))
    remarks = [f"No row has {label!r} in {name!r}." for name, label in tests.unseen]
    if len(undecided):
        first = row_name(int(table.origins[undecided[0]]))
        remarks.append(f"A missing cell leaves it open in {len(undecided):,} of the others, first in {first}.")
    if not len(kept):
        hints = [nearest_hint(label, map(label_of, table[name].levels)) for name, label in list(tests.unseen)[:1]]
        raise DataError(" ".join([f"{subject} keeps none of the {table.n:,} rows.", *remarks, *hints]))
    return table.take(kept, " ".join([f"{subject} keeps {len(kept):,} of {table.n:,} rows.", *remarks]))


class _Tests:
    """Splits a test at |, & and !, so that each comparison needs only its own columns to be present.

    `columns` are those that were used, and `unseen` the labels that were asked of a column that lacks them.
    """

    def __init__(self, table: Dataset) -> None:
        self._table = table
        self.columns: set[str] = set()
        self.unseen: dict[tuple[str, str], None] = {}

    def whole(self, text: str) -> Floats:
        if not text.strip():
            raise DataError(f"The subset is empty, so it names no column. {_EXAMPLE}")
        if self._table.find(text, any_case=False) is not None:
            return self.calculated(parse_expression(text, self._table))
        return self._truth(tokenize(text))

    def _truth(self, tokens: Sequence[Token]) -> Floats:
        for signs, settling in _JOINS:
            cuts = sorted(place for sign in signs for place in top_level(tokens, sign))
            sides = [tokens[start + 1 : end] for start, end in pairwise([-1, *cuts, len(tokens)])]
            if not all(sides):
                return self._parsed(tokens)
            if cuts:
                return reduce(partial(_joined, settling=settling), map(self._truth, sides))
        if tokens[0].text in ("!", "not") and len(tokens) > 1:
            return 1 - self._truth(tokens[1:])
        if _is_bracketed(tokens):
            return self._truth(tokens[1:-1])
        if tokens[0].text == "is.na" and _is_bracketed(tokens[1:]):
            expression = self._vetted(parse_expression(spelled(tokens[2:-1]), self._table))
            return np.isnan(evaluate_where_complete(expression, self._table).values).astype(np.float64)
        return self._parsed(tokens)

    def _parsed(self, tokens: Sequence[Token]) -> Floats:
        expression = parse_expression(spelled(tokens), self._table)
        truth = self.calculated(expression)
        # In R a missing cell is simply not in a set.
        return np.nan_to_num(truth) if expression.code.startswith(_IS_IN) else truth

    def calculated(self, expression: Expression) -> Floats:
        found = evaluate_where_complete(self._vetted(expression), self._table)
        is_truth = np.isin(found.values, (0, 1)) & (not found.has_levels) | np.isnan(found.values)
        if not is_truth.all():
            where = row_name(int(self._table.origins[is_truth.argmin()]))
            raise DataError(
                f"A subset must be true or false in each row, but {expression.name!r} is neither in {where}. {_EXAMPLE}"
            )
        return found.values

    def _vetted(self, expression: Expression) -> Expression:
        """With each constant in the terms of its column. A stray word spoils a column only as numbers."""
        if not is_safe(expression):
            raise DataError(
                f"A subset may use only arithmetic, comparisons and the functions that formulas list, and "
                f"{expression.name!r} uses more. For another test, add it to the data as a column."
            )
        self.columns.update(expression.columns)
        tree = ast.parse(expression.code, mode="eval")
        uses = Counter(node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
        names = {f"_{place}": name for place, name in enumerate(expression.columns)}
        for side, others, is_equality in _comparisons(tree):
            if isinstance(side, ast.Name) and side.id in names:
                constants = [other for other in others if isinstance(other, ast.Constant)]
                uses[side.id] -= is_equality and len(constants) == len(others)
                for constant in constants:
                    constant.value = self._as_cell(names[side.id], constant.value, is_equality)
        for stand_in, name in names.items():
            if uses[stand_in] and (fault := self._table[name].fault):
                raise DataError(fault)
        return replace(expression, code=ast.unparse(tree))

    def _as_cell(self, name: str, value: Any, is_equality: bool) -> Any:
        """As in R, text is set against numbers by what it spells. NumPy would call them all unequal."""
        column = self._table[name]
        if column.has_levels and is_equality:
            cells = {label_of(level): level for level in column.levels}
            if label_of(value) not in cells:
                self.unseen[name, label_of(value)] = None
            cell = cells.get(label_of(value), value)
            return cell if type(cell) in (str, int, float) else value
        if column.has_levels or not isinstance(value, str) or (is_equality and column.written is not None):
            return value
        if (number := _number_in(column, value)) is None:
            held = {"date": "dates, such as '2024-01-31'", "boolean": "TRUE and FALSE"}.get(column.kind, "numbers")
            raise DataError(f"The subset sets {name!r} against {value!r}, but that column holds {held}.")
        return number


def _number_in(column: TypedColumn, text: str) -> float | None:
    if column.kind == "date":
        return number_of(read_dates("", pd.Series([text])).values[0])
    return {"true": 1.0, "false": 0.0}.get(text.casefold()) if column.kind == "boolean" else number_of(text)


def _comparisons(tree: ast.AST) -> list[tuple[ast.expr, list[ast.expr], bool]]:
    """Each side of a comparison, with what it is set against, and whether that is only for equality."""
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            is_equality = isinstance(node.ops[0], ast.Eq | ast.NotEq)
            found += [(node.left, node.comparators, is_equality), (node.comparators[0], [node.left], is_equality)]
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == _IS_IN:
            cells, members = node.args
            is_list = isinstance(members, ast.Call) and ast.unparse(members.func) == "c"
            found.append((cells, getattr(members, "args" if is_list else "elts", [members]), True))
    return found


def _is_bracketed(tokens: Sequence[Token]) -> bool:
    return len(tokens) > 2 and tokens[0].text == "(" and tokens[-1].text == ")" and all(depths(tokens[:-1]))


def _joined(left: Floats, right: Floats, settling: float) -> Floats:
    is_open = np.isnan(left) | np.isnan(right)
    return np.where((left == settling) | (right == settling), settling, np.where(is_open, np.nan, 1 - settling))
