"""What all the public calls share: checked keywords, a design, and a record of how to run them again."""

import functools
import inspect
import os
import platform
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import numpy as np

from chibhs.api.results import loading
from chibhs.api.results.base import Result
from chibhs.api.unreliable import warn_if_unreliable
from chibhs.codec import decode, encode
from chibhs.data.build import build_designs, design_from_arrays
from chibhs.data.design import Design
from chibhs.errors import DataError, ModelError, nearest_hint
from chibhs.model.spelling import Spelled
from chibhs.results.records import Provenance
from chibhs.version import __version__

Parameters = ParamSpec("Parameters")
ResultT = TypeVar("ResultT", bound=Result[Any])

_OTHER_NAMES = {"X": "formula", "y": "data", "formulas": "formula", "scheduler": "client"}
# These change how a result is computed or shown, and never what it is.
_NO_EFFECT = ("jobs", "progress", "client", "checkpoint")
_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "polyagamma")


def public_call(function: Callable[Parameters, ResultT]) -> Callable[Parameters, ResultT]:
    """Refuse a misspelt option with the nearest valid name, and write the call into its result."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> ResultT:
        for name in list(kwargs):
            if name in _OTHER_NAMES and _OTHER_NAMES[name] not in kwargs:
                kwargs[_OTHER_NAMES[name]] = kwargs.pop(name)
            elif name not in signature.parameters:
                hint = nearest_hint(name, signature.parameters)
                raise ModelError(f"{function.__name__} has no option {name!r}. {hint}")
        result = _with_plain_values(function(*args, **kwargs))
        given = signature.bind(*args, **kwargs).arguments | {"seed": result.seed}
        warn_if_unreliable(result)
        return with_command(result, _call_text(function.__name__, given))

    return checked


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved result. No code is run.

    It can do all that it could before, except predict. A damaged file, or a newer format, raises DataError.

    Args:
        path: a .json file that a result's `save`, or the flag --out, wrote.

    Returns:
        The Evidence, Comparison, Search, Fit or Sensitivity that was saved.
    """
    result = loading.load(path)
    warn_if_unreliable(result)
    return result


def _with_plain_values(result: ResultT) -> ResultT:
    """Python's numbers in place of NumPy's, so that a result is the same before and after it is saved."""
    records = {name: getattr(result, name) for name in ("_record", "_sensitivity")}
    return replace(result, **{name: r and decode(type(r), encode(r)) for name, r in records.items()})


def with_command(result: ResultT, command: str) -> ResultT:
    return replace(result, _provenance=replace(result._provenance, command=command))


def _call_text(name: str, given: Mapping[str, Any]) -> str:
    formula = _literal(given["formula"], "X")
    has_formula = isinstance(given["formula"], str) or name in ("compare", "sensitivity")
    options = [
        f"{key}={_literal(value, key)}"
        for key, value in given.items()
        if key not in ("formula", "data", *_NO_EFFECT) and value is not None
    ]
    return f"chibhs.{name}({', '.join([f'{formula}, data' if has_formula else 'X, y', *options])})"


def _literal(value: Any, variable: str) -> str:
    """Python's spelling of an option, or a variable's name for what holds data."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Spelled):
        value = str(value)
    if isinstance(value, str | int | float):
        return repr(value)
    if variable not in ("offset", "trials") and isinstance(value, list | tuple | np.ndarray):
        has_data = variable == "X" and not all(isinstance(item, str) for item in value)
        return variable if has_data else f"[{', '.join(_literal(item, variable) for item in value)}]"
    return variable


def one_design(formula: Any, data: Any, standardize: str, offset: Any, trials: Any) -> Design:
    """From (formula, data) or from (X, y)."""
    if isinstance(formula, str):
        return build_designs([formula], data, standardize=standardize, offset=offset, trials=trials)[0]
    if isinstance(data, str):
        raise DataError('The formula comes first and the data second, as in ("y ~ x", data).')
    if isinstance(formula, list | tuple) and formula and all(isinstance(f, str) and "~" in f for f in formula):
        raise DataError("This call takes one formula. Give a list of formulas to compare.")
    return design_from_arrays(formula, data, standardize=standardize, offset=offset, trials=trials)


def provenance(design: Design, data: Any) -> Provenance:
    """`public_call` fills in the command."""
    if isinstance(data, Mapping):
        given = max(len(column) for column in data.values() if np.ndim(column))
    else:
        given = data.shape[0] if hasattr(data, "shape") else len(data)
    dropped = np.setdiff1d(np.arange(given), design.rows) + 1
    return Provenance("", _versions(), int(given), design.n, tuple(dropped.tolist()))


def _versions() -> tuple[tuple[str, str], ...]:
    loaded = [(name, getattr(sys.modules.get(name), "__version__", None)) for name in _LIBRARIES]
    libraries = [(name, str(version)) for name, version in loaded if version]
    return (("chibhs", __version__), ("Python", platform.python_version()), *libraries)


def require_switches(**switches: object) -> None:
    """A string such as "no" would otherwise count as true."""
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise ModelError(f"{name} must be True or False, not {value!r}.")
