"""The functions that a formula may call, with the meanings that they have in R."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from chibhs.arrays import Floats
from chibhs.data.columns import label_of
from chibhs.data.design import check_term_size

# The arguments after x, in their order, as far as they set the size of a basis.
_BASIS_ARGUMENTS = {"bs": ("df", "knots", "degree"), "poly": ("degree",)}
_BASIS_ARGUMENTS |= dict.fromkeys(("cc", "cr", "ns"), ("df", "knots"))
# A basis of so many columns is quick to build, even where the data cannot use them all.
_FEW_COLUMNS = 1000
# The recursion of B-splines takes a pass over the rows for each degree and knot.
_MOST_SPLINE_DEGREE = 100


def as_number(value: Any) -> Any:
    """True and False as 1 and 0: NumPy would take True + True for True, and exp(True) in half precision."""
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def as_truth(value: Any) -> Any:
    if np.asarray(value).dtype.kind not in "biuf":
        raise TypeError("a test must be true or false")
    # An undefined number, such as log(-1), must not pass for true.
    if np.isnan(value).any():
        raise ValueError("a test is undefined in some row")
    return value != 0


def _log(x: Any, base: Any = None) -> Any:
    return np.log(as_number(x)) if base is None else np.log(as_number(x)) / np.log(as_number(base))


def _round(x: Any, digits: int = 0, *, decimals: int = 0) -> Any:
    return np.round(x, digits or decimals)


def _summary(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """`na.rm` changes nothing, since rows with missing cells are gone."""

    def summary(x: Any, *others: Any, na_rm: bool = False, **options: Any) -> Any:
        if others:
            remedy = f"p{name}(a, b)" if name in ("min", "max") else "arithmetic, as in I((a + b) / 2)"
            raise ValueError(f"{name}() takes one argument, and gives one number. For a value in each row use {remedy}")
        return function(x, **options)

    return summary


def _row_by_row(function: np.ufunc, *values: Any, na_rm: bool = False) -> Any:
    return reduce(function, map(as_number, values))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    chosen = np.where(as_truth(test), *(each.to_numpy() if isinstance(each, pd.Series) else each for each in (yes, no)))
    return pd.Series(chosen) if chosen.ndim == 1 else chosen[()]


def _combine(*values: Any) -> Any:
    if any(isinstance(value, pd.Series) for value in values):
        raise ValueError("c() lists constants, as in c(1, 2). For a factor write a capital C()")
    return np.hstack(values)


def _is_in(x: Any, table: Any) -> Any:
    """As in R, a number is set against text by its spelling."""
    cells, members = pd.Series(x), pd.Series(list(table) if isinstance(table, set | tuple) else table)
    if cells.dtype.kind in "biuf" and members.dtype.kind in "biuf":
        found = cells.astype(float).isin(members.astype(float))
    else:
        found = cells.map(label_of).isin(members.map(label_of))
    return found if np.ndim(x) else found.iloc[0]


def check_basis(function: str, x: Any, /, *args: Any, **options: Any) -> None:
    """Refuse a polynomial or a spline that is too large, before any of it is calculated."""
    given = dict(zip(_BASIS_ARGUMENTS.get(function, ()), args, strict=False)) | options
    df, degree = (
        int(size) if isinstance(size := given.get(name), int | float | np.number) else 0 for name in ("df", "degree")
    )
    width = max(df, degree, np.size(given.get("knots", ())))
    if function == "bs" and degree > _MOST_SPLINE_DEGREE:
        raise ValueError(f"the degree is {degree:,}, and the limit is {_MOST_SPLINE_DEGREE}. Raise df in its place")
    if width > _FEW_COLUMNS and width > (distinct := len(np.unique(x))):
        raise ValueError(f"it would have about {width:,} columns, for {distinct:,} distinct values. Ask for fewer")
    check_term_size(np.size(x), width, width)


def natural_spline(
    x: Any, df: int | None = None, knots: Any = None, *, Boundary_knots: Any = None, _state: dict[str, Floats]
) -> Floats:
    """R's basis of the cubic splines that are straight beyond the boundary knots, less the constant."""
    from scipy.interpolate import BSpline

    if np.asarray(x).dtype.kind not in "biuf":
        raise TypeError("a spline needs numbers")
    x = np.asarray(x, dtype=np.float64)
    if "knots" not in _state:
        _state["knots"] = _spline_knots(x[np.isfinite(x)], df, knots, Boundary_knots)
    ends = _state["knots"][[0, -1]]
    splines = BSpline(_state["knots"], np.eye(len(_state["knots"]) - 4)[:, 1:], 3)
    straight_at_ends = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    nearest = np.clip(x, *ends)
    basis: Floats = (splines(nearest) + (x - nearest)[:, None] * splines(nearest, 1)) @ straight_at_ends
    return basis


def _spline_knots(x: Floats, df: int | None, inner: Any, boundary: Any) -> Floats:
    ends = np.sort(np.ravel([x.min(), x.max()] if boundary is None else boundary))
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError("a spline needs two different boundary knots, and values that vary")
    if inner is None:
        df, distinct = 1 if df is None else df, len(np.unique(x))
        if np.ndim(df) or df != int(df) or not 1 <= df < distinct:
            raise ValueError(f"df must be a whole number, from 1 and below the number of distinct values ({distinct})")
        check_basis("ns", x, df)
        inner = np.quantile(x[(ends[0] <= x) & (x <= ends[1])], np.arange(1, df) / df)
    inner = np.sort(np.ravel(inner))
    check_basis("ns", x, knots=inner)
    if not ((ends[0] < inner) & (inner < ends[1])).all():
        raise ValueError(
            f"the knots must lie between {ends[0]:g} and {ends[1]:g}. Lower df, or place them with knots=c(...)"
        )
    return np.concatenate([np.repeat(ends[0], 4), inner, np.repeat(ends[1], 4)], dtype=np.float64)


_NUMPY = "abs ceil cos exp expm1 floor log10 log1p log2 sign sin sqrt tan tanh"
_SUMMARIES = {"max": np.max, "mean": np.mean, "median": np.median, "min": np.min, "sd": partial(np.std, ddof=1)}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{name: _summary(name, function) for name, function in _SUMMARIES.items()},  # type: ignore[arg-type]
    "I": lambda x, /: x,
    "C": lambda x, /: pd.Series(x).astype("category"),
    "c": _combine,
    "ceiling": np.ceil,
    "ifelse": _ifelse,
    "log": _log,
    "ns": natural_spline,
    "pmax": partial(_row_by_row, np.maximum),
    "pmin": partial(_row_by_row, np.minimum),
    "round": _round,
}
# R's operators between percent signs: the name that each has in an expression's code, and its function.
INFIXES: dict[str, tuple[str, Callable[[Any, Any], Any]]] = {
    "%in%": ("_is_in", _is_in),
    "%%": ("_remainder", np.mod),
    "%/%": ("_quotient", np.floor_divide),
}
