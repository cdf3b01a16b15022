"""A response's values, and which of two labels is the success."""

from collections.abc import Sequence

import numpy as np

from chibhs.data.columns import TypedColumn, label_of, match_levels
from chibhs.data.design import Response, Variable
from chibhs.errors import DataError, listed

_TRUTHS = ("False", "True")


def read_response(variable: Variable, column: TypedColumn, source: TypedColumn | None, success: object) -> Response:
    """`column` has the rows in use. `source` is the table's own column, if the response is not calculated."""
    name = variable.expression.name
    if success is None and variable.levels is None:
        return Response(name, column.values.copy(), _TRUTHS if column.kind == "boolean" else ())
    factor = column.as_factor()
    labels, codes = [label_of(level) for level in factor.levels], factor.values.astype(np.intp)
    declared = list(source.declared) if source else []
    if len(labels) > 2:
        if variable.levels is None:
            raise DataError(
                f"success names one of a response's two values, but {name!r} has {len(labels):,}. Leave it out."
            )
        return Response(name, factor.values, tuple(labels), success)
    if declared:
        order = [label for label in declared if label in labels or len(declared) == 2]
    else:
        order = sorted(labels, key=str.casefold) if factor.kind == "text" else labels
    if success is not None:
        order = _with_success_last(name, order, _possible(column, source, labels), success)
    return Response(name, np.array([order.index(label) for label in labels], float)[codes], tuple(order), success)


def _possible(column: TypedColumn, source: TypedColumn | None, labels: Sequence[str]) -> list[str]:
    """Where every row has one label, the success may be another that the column could have had."""
    if len(labels) == 1 and source and source.has_levels:
        return [label_of(level) for level in source.levels]
    pair = _TRUTHS if column.kind == "boolean" else ("0", "1")
    return list(pair if set(labels) <= set(pair) else labels)


def _with_success_last(name: str, order: Sequence[str], possible: Sequence[str], success: object) -> list[str]:
    (place,) = match_levels([label_of(success)], possible)
    if place is None:
        raise DataError(f"success is {success!r}, which {name!r} does not hold. Choose from {listed(possible)}.")
    label = possible[place]
    failures = [other for other in order if other != label] or [f"not {label}"]
    return [*failures, label]
