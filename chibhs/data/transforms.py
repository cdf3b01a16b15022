"""The running of a typed calculation."""

import ast
import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from operator import eq, ne
from typing import Any

import numpy as np
import pandas as pd

from chibhs.data.columns import WrittenNumbers, label_of, number_of
from chibhs.data.design import Expression
from chibhs.data.functions import FUNCTIONS, INFIXES, as_number, as_truth, check_basis, natural_spline
from chibhs.errors import DataError, LimitError
from chibhs.files.column_type import EXACT_INTEGERS

# These come from formulaic, which is slow to import, and they remember what they learn from the fitted rows.
_STATEFUL = frozenset({"bs", "cc", "center", "cr", "poly", "scale"})

FUNCTION_NAMES = frozenset(FUNCTIONS) | _STATEFUL
FACTOR_FUNCTIONS = frozenset({"C", "factor", "as.factor"})
CONSTANTS = {"TRUE": True, "FALSE": False, "pi": np.pi}


def _applied(function: str, operand: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), [operand], [])


class _Rewriter(ast.NodeTransformer):
    """Rewrites f(x) as _call(k, f, x), where k identifies the call, makes arithmetic numeric and logic go by row."""

    def __init__(self) -> None:
        self.count = 0

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        self.count += 1
        arguments = [ast.Constant(self.count), node.func, *node.args]
        return ast.Call(ast.Name("_call", ast.Load()), arguments, node.keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        node.left = _applied("_as_number", node.left)
        if isinstance(node.op, ast.Pow):
            return ast.Call(ast.Name("_power", ast.Load()), [node.left, node.right], [])
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if len(node.ops) > 1 or not isinstance(node.ops[0], ast.Eq | ast.NotEq):
            return node
        name = "_equal" if isinstance(node.ops[0], ast.Eq) else "_unequal"
        return ast.Call(ast.Name(name, ast.Load()), [node.left, *node.comparators], [])

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands: list[ast.expr] = [_applied("_as_truth", value) for value in node.values]
        return reduce(lambda left, right: ast.BinOp(left, operator, right), operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _applied("_not", _applied("_as_truth", node.operand)) if isinstance(node.op, ast.Not) else node


def calculate(
    expression: Expression, inputs: Sequence["pd.Series[Any]"], state: dict[int, Any], *, fitting: bool
) -> Any:
    """Run an expression on its columns. `state` is filled when fitting, and read for new rows.

    It holds the knots and centres of stateful transforms, and every summary such as mean(x), so that a
    new row's value does not depend on which other new rows come with it.
    """
    if not fitting:
        return _run(expression, inputs, state, None)
    found: dict[int, Any] = {}
    result = _run(expression, inputs, state, found.__setitem__)
    state.update(_summaries(expression, inputs, found))
    return result


def _summaries(expression: Expression, inputs: Sequence["pd.Series[Any]"], found: dict[int, Any]) -> dict[int, Any]:
    """Those of the calls' results that keep their shape when every row is repeated, and so do not go by row.

    The rows may lie along any axis, as in np.abs([x, z]), and need not be as many as the data's, as in np.diff(x).
    """
    if not inputs or not any(map(np.ndim, found.values())):
        return found
    doubled = [pd.concat([cells, cells], ignore_index=True) for cells in inputs]
    again: dict[int, Any] = {}
    with suppress(DataError, LimitError):  # some calculations suit only one number of rows
        _run(expression, doubled, {}, again.__setitem__)

    def is_summary(key: int) -> bool:
        shape = np.shape(found[key])
        return shape == np.shape(again[key]) if key in again else len(inputs[0]) not in shape

    return {key: found[key] for key in filter(is_summary, found)}


def _run(
    expression: Expression,
    inputs: Sequence["pd.Series[Any]"],
    state: dict[int, Any],
    offer: Callable[[int, Any], None] | None,
) -> Any:
    """In fitting, each result that may be a summary is given to `offer`. For new rows there is none."""
    fitting = offer is not None

    def call(key: int, function: Any, /, *args: Any, **options: Any) -> Any:
        if function is natural_spline or getattr(function, "__is_stateful_transform__", False):
            if fitting and function.__name__ == "poly":
                _check_degree(*args, **options)
            for name in _STATEFUL if fitting else ():
                if names.get(name) is function:
                    check_basis(name, *args, **options)
            memory = state.setdefault(key, {}) if fitting else copy.deepcopy(state[key])
            result = function(*args, _state=memory, **options)
            # Knots or a mean that were learnt from the new rows would give a wrong prediction that looks right.
            if not fitting and memory.keys() != state[key].keys():
                raise ValueError("what it learnt in fitting is incomplete. Fit the model again")
            return result
        if not fitting and key in state:
            return state[key]
        if isinstance(function, np.ufunc):
            # NumPy would take a further argument as the place for its result.
            if len(args) > function.nin:
                raise ValueError(f"{function.__name__}() takes {function.nin} argument(s), not {len(args)}")
            if not function.__name__.startswith(("bitwise", "invert")):
                args = tuple(map(as_number, args))
        if function is INFIXES["%in%"][1]:
            args = _comparable(*args)
        result = function(*args, **options)
        if offer is not None and _may_be_summary(result, inputs):
            offer(key, result)
        return result

    tree = ast.fix_missing_locations(_Rewriter().visit(ast.parse(expression.code, mode="eval")))
    names: dict[str, Any] = {"__builtins__": {}, "_call": call, "np": np}
    names |= {"_as_number": as_number, "_as_truth": as_truth, "_not": np.logical_not, "_power": _power}
    names |= {"_equal": lambda *pair: eq(*_comparable(*pair)), "_unequal": lambda *pair: ne(*_comparable(*pair))}
    names |= FUNCTIONS | CONSTANTS | dict(INFIXES.values())
    names |= {f"_{position}": cells for position, cells in enumerate(inputs)}
    if stateful := _STATEFUL & {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}:
        from formulaic.transforms import TRANSFORMS  # type: ignore[import-untyped, unused-ignore]

        names |= {name: TRANSFORMS[name] for name in stateful}
    try:
        # The caller finds each NaN and infinity, and names its row.
        with np.errstate(all="ignore"):
            return eval(compile(tree, "<formula>", "eval"), names)
    except LimitError:
        raise
    except Exception as error:
        text = [name for name, cells in zip(expression.columns, inputs, strict=True) if cells.dtype.kind == "O"]
        cause = f"column {text[0]!r} holds labels, not numbers" if text and isinstance(error, TypeError) else error
        raise DataError(f"Cannot calculate {expression.name}: {str(cause).lstrip('_').rstrip('.')}.") from error


def _may_be_summary(result: Any, inputs: Sequence["pd.Series[Any]"]) -> bool:
    """Not a column, nor an object such as x.rolling(3), which holds the fitted rows for a method to come."""
    if isinstance(result, pd.Series | pd.DataFrame):
        return not (inputs and result.index.equals(inputs[0].index))
    return bool(pd.api.types.is_scalar(result)) or isinstance(result, np.ndarray | np.poly1d | pd.Index | list | tuple)


def _comparable(left: Any, right: Any) -> tuple[Any, Any]:
    """Numbers that kept their cells are set against text, or an integer too long for a float, as labels.

    Other numbers have no spelling, as new rows may not, and equal the text that spells their value.
    """

    def is_label(value: Any) -> bool:
        cells = np.asarray(value.written if isinstance(value, WrittenNumbers) else value)
        if isinstance(value, WrittenNumbers) and cells.dtype.kind == "O":
            return bool((value.abs() >= EXACT_INTEGERS).any())
        return cells.dtype.kind in "OU" or (cells.dtype.kind in "iu" and (np.abs(cells) >= EXACT_INTEGERS).any())

    def as_labels(value: Any) -> Any:
        cells = value.written if isinstance(value, WrittenNumbers) else value
        return pd.Series(cells, dtype=object).map(label_of) if np.ndim(cells) else label_of(cells)

    pairs = ((left, right), (right, left))
    if any(isinstance(one, WrittenNumbers) and is_label(other) for one, other in pairs):
        return as_labels(left), as_labels(right)
    for one, other in pairs:
        if isinstance(one, pd.Series) and one.dtype.kind == "f" and np.asarray(other).dtype.kind == "U":
            numbers = np.array([number_of(text) for text in np.ravel(other)], float).reshape(np.shape(other))[()]
            return (one, numbers) if one is left else (numbers, one)
    return left, right


def _power(base: Any, exponent: Any) -> Any:
    """Python would work out 9^9^9^9 in whole numbers, and never finish."""
    if isinstance(base, int) and isinstance(exponent, int) and exponent * (abs(base).bit_length() - 1) > 1024:
        raise OverflowError("a power is too large")
    return base**exponent


def _check_degree(x: Any, degree: int = 1, raw: bool = False) -> None:
    """Past this degree the orthogonal polynomials are rounding noise, scaled up to unit length."""
    if not isinstance(degree, int):
        raise ValueError("poly takes one variable and a whole-number degree, as in poly(x, 2)")
    distinct = len(np.unique(x))
    if not 1 <= degree < distinct:
        raise ValueError(f"the degree must be at least 1, and below the number of distinct values ({distinct})")
