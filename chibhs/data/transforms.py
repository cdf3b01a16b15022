"""The running of a typed calculation."""

import ast
import copy
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from chibhs.data.design import Expression
from chibhs.data.functions import FUNCTIONS, INFIXES, as_number, as_truth, natural_spline
from chibhs.errors import DataError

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

    def call(key: int, function: Any, /, *args: Any, **options: Any) -> Any:
        if function is natural_spline or getattr(function, "__is_stateful_transform__", False):
            if fitting and function.__name__ == "poly":
                _check_degree(*args, **options)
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
        result = function(*args, **options)
        if fitting and np.shape(result)[:1] != ((len(inputs[0]),) if inputs else None):
            state[key] = result
        return result

    tree = ast.fix_missing_locations(_Rewriter().visit(ast.parse(expression.code, mode="eval")))
    names: dict[str, Any] = {"__builtins__": {}, "_call": call, "np": np}
    names |= {"_as_number": as_number, "_as_truth": as_truth, "_not": np.logical_not, "_power": _power}
    names |= FUNCTIONS | CONSTANTS | dict(INFIXES.values())
    names |= {f"_{position}": cells for position, cells in enumerate(inputs)}
    if stateful := _STATEFUL & {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}:
        from formulaic.transforms import TRANSFORMS  # type: ignore[import-untyped, unused-ignore]

        names |= {name: TRANSFORMS[name] for name in stateful}
    try:
        # The caller finds each NaN and infinity, and names its row.
        with np.errstate(all="ignore"):
            return eval(compile(tree, "<formula>", "eval"), names)
    except Exception as error:
        text = [name for name, cells in zip(expression.columns, inputs, strict=True) if cells.dtype.kind == "O"]
        cause = f"column {text[0]!r} holds labels, not numbers" if text and isinstance(error, TypeError) else error
        raise DataError(f"Cannot calculate {expression.name}: {str(cause).lstrip('_').rstrip('.')}.") from error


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
