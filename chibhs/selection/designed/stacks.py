"""The values of a wide table that have a column for each cell, and the one column that each becomes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from chibhs.data.columns import TypedColumn, label_of
from chibhs.data.dataset import Dataset, attach, require_one_order
from chibhs.data.design import Expression
from chibhs.data.expressions import (
    Token,
    bound_columns,
    column_expression,
    depths,
    parse_expression,
    spelled,
    tokenize,
)
from chibhs.data.variables import evaluate_where_complete, refuse_infinity
from chibhs.errors import DataError, listed


class Stacks:
    """Gives a name to each cbind(...) of a response or an option. `cells` and `spellings` are by those names.

    What stands round a cbind() stays, so ordered(cbind(a, b), levels=...) becomes ordered(value, levels=...).
    """

    def __init__(self, wide: Dataset, taken: Sequence[str]) -> None:
        self._wide, self._taken = wide, taken
        self.cells: dict[str, list[Expression]] = {}
        self.spellings: dict[str, str] = {}

    @property
    def sources(self) -> list[str]:
        """The columns of the wide table that the cells use."""
        return list(dict.fromkeys(name for own in self.cells.values() for cell in own for name in cell.columns))

    def named(self, tokens: Sequence[Token], stem: str) -> str:
        """Return the text, with a name made from `stem` in place of each cbind() that holds no other."""
        kept, start = [], 0
        while start < len(tokens):
            call = _innermost_cbind(tokens[start:])
            if call and (given := bound_columns(call, self._wide)):
                cells = [parse_expression(spelled(each), self._wide) for each in given]
                kept.append(replace(call[0], text=self._add(stem, cells, spelled(call))))
                start += len(call)
            else:
                kept.append(tokens[start])
                start += 1
        return spelled(kept)

    def option(self, role: str, value: Any) -> Any:
        """Return an option for the long table. Only a cbind(), or an array with several columns, needs a change."""
        if isinstance(value, str) and "cbind" in value and self._wide.find(value) is None:
            return self.named(tokenize(value), role)
        if getattr(value, "ndim", None) != 2 or value.shape[1] < 2:
            return value
        require_one_order(data=self._wide.source, **{role: value})
        names = [attach(self._wide, f"{role}[{j}]", own) for j, own in enumerate(np.asarray(value).T)]
        return self._add(role, list(map(column_expression, names)), f"the array of {role}")

    def column(self, name: str) -> TypedColumn:
        """Return the cells of one subject after another, as numbers, as true and false, or as labels."""
        cells = self.cells[name]
        columns = [self._evaluated(cell) for cell in cells]
        # An empty column is of no kind.
        filled = {cell: own for cell, own in zip(cells, columns, strict=True) if not np.isnan(own.values).all()}
        numeric = [cell for cell, own in filled.items() if not own.has_levels]
        if len(numeric) == len(filled):
            values = np.column_stack([own.values for own in columns]).ravel()
            return TypedColumn("boolean" if all(own.kind == "boolean" for own in filled.values()) else "number", values)
        if numeric:
            cell = next(cell for cell in filled if cell not in numeric)
            raise DataError(
                f"The cells of {self.spellings[name]} must be of one kind, so {cell.name!r} must be numbers, as "
                f"{numeric[0].name!r} is, and not {listed(map(label_of, filled[cell].levels), 3)}."
            )
        return _with_shared_levels(columns)

    def _add(self, stem: str, cells: list[Expression], spelling: str) -> str:
        name = self._wide.unused(stem, [*self._taken, *self.cells])
        self.cells[name], self.spellings[name] = cells, spelling
        return name

    def _evaluated(self, cell: Expression) -> TypedColumn:
        for name in cell.columns:
            if fault := self._wide[name].fault:
                raise DataError(fault)
            refuse_infinity(name, self._wide[name], self._wide.origins)
        return evaluate_where_complete(cell, self._wide)


def _innermost_cbind(tokens: Sequence[Token]) -> Sequence[Token]:
    """Return the call of cbind that these tokens begin with, if they do, and if it holds no other."""
    if [token.text for token in tokens[:2]] != ["cbind", "("]:
        return ()
    call = tokens[: next((end + 1 for end, depth in enumerate(depths(tokens[1:]), 1) if not depth), len(tokens))]
    return () if any(_innermost_cbind(call[start:]) for start in range(1, len(call))) else call


def _with_shared_levels(columns: Sequence[TypedColumn]) -> TypedColumn:
    """Stack columns of labels. A declared order is kept if it has every label, and no other column contradicts it."""
    labels = [list(map(label_of, column.levels)) for column in columns]
    levels = sorted({label for own in labels for label in own})
    places = {label: float(place) for place, label in enumerate(levels)}
    codes = [
        np.array([*map(places.get, own), np.nan])[np.where(np.isnan(column.values), -1, column.values).astype(np.intp)]
        for column, own in zip(columns, labels, strict=True)
    ]
    found = TypedColumn("text", np.column_stack(codes).ravel(), tuple(levels))
    fullest = max(columns, key=lambda column: (column.is_ordered, len(column.declared)))
    orders = [column.declared for column in columns if column.is_ordered == fullest.is_ordered]
    agrees = all(own == tuple(label for label in fullest.declared if label in own) for own in orders)
    if agrees and places.keys() <= set(fullest.declared):
        return replace(found, declared=fullest.declared, is_ordered=fullest.is_ordered)
    return found
