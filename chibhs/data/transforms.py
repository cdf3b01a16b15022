"""The functions that a formula may call, and the running of a typed calculation."""

import ast
import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from chibhs.data.design import Expression
from chibhs.errors import DataError

_NUMPY = "abs ceil cos exp expm1 floor log log10 log1p log2 max mean median min round sign sin sqrt tan tanh"
_FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _NUMPY.split()} | {
    "I": lambda x, /: x,
    "C": lambda x, /: pd.Series(x).astype("category"),
    "sd": lambda x: np.std(x, ddof=1),
}
# These come from formulaic, which is slow to import, and they remember what they learn from the fitted rows.
_STATEFUL = frozenset({"bs", "cc", "center", "cr", "poly", "scale"})

FUNCTION_NAMES = frozenset(_FUNCTIONS) | _STATEFUL
FACTOR_FUNCTIONS = frozenset({"C", "factor", "as.factor"})
CONSTANTS = {"TRUE": True, "FALSE": False, "pi": np.pi}


def _as_number(value: Any) -> Any:
    """True and False as 1 and 0: NumPy would take True + True for True, and exp(True) in half precision."""
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


class _Rewriter(ast.NodeTransformer):
    """Rewrites f(x) as _call(k, f, x), where k identifies the call, and makes arithmetic numeric."""

    def __init__(self) -> None:
        self.count = 0

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        self.count += 1
        arguments = [ast.Constant(self.count), node.func, *node.args]
        return ast.Call(ast.Name("_call", ast.Load()), arguments, node.keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.BinOp:
        self.generic_visit(node)
        if not isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left = ast.Call(ast.Name("_as_number", ast.Load()), [node.left], [])
        return node


def calculate(
    expression: Expression, inputs: Sequence["pd.Series[Any]"], state: dict[int, Any], *, fitting: bool
) -> Any:
    """Run an expression on its columns. `state` is filled when fitting, and read for new rows.

    It holds the knots and centres of stateful transforms, and every summary such as mean(x), so that a
    new row's value does not depend on which other new rows come with it.
    """

    def call(key: int, function: Any, /, *args: Any, **options: Any) -> Any:
        if getattr(function, "__is_stateful_transform__", False):
            if fitting and function.__name__ == "poly":
                _check_degree(*args, **options)
            memory = state.setdefault(key, {}) if fitting else copy.deepcopy(state[key])
            return function(*args, _state=memory, **options)
        if not fitting and key in state:
            return state[key]
        if isinstance(function, np.ufunc) and not function.__name__.startswith(("bitwise", "invert")):
            args = tuple(map(_as_number, args))
        result = function(*args, **options)
        if fitting and np.shape(result)[:1] != ((len(inputs[0]),) if inputs else None):
            state[key] = result
        return result

    tree = ast.fix_missing_locations(_Rewriter().visit(ast.parse(expression.code, mode="eval")))
    names: dict[str, Any] = {"__builtins__": {}, "_call": call, "_as_number": _as_number, "np": np}
    names |= _FUNCTIONS | CONSTANTS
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
        raise DataError(f"Cannot calculate {expression.name}: {str(cause).rstrip('.')}.") from error


def _check_degree(x: Any, degree: int = 1, raw: bool = False) -> None:
    """Past this degree the orthogonal polynomials are rounding noise, scaled up to unit length."""
    if not isinstance(degree, int):
        raise ValueError("poly takes one variable and a whole-number degree, as in poly(x, 2)")
    distinct = len(np.unique(x))
    if not 1 <= degree < distinct:
        raise ValueError(f"the degree must be at least 1, and below the number of distinct values ({distinct})")
