"""Gives a public call what its declared options imply: their help, their aliases, and the refusal of any other."""

import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from chibhs.api.options import CALLS, both_given, options_of
from chibhs.errors import ModelError, nearest_hint
from chibhs.reporting.labels import listed

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

_OTHER_NAMES = {"X": "formula", "formulas": "formula", "y": "data"}


def with_declared_options(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """The function's own docstring describes the arguments that are not options, and then what it returns."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Returned:
        return function(*args, **under_own_names(function, args, kwargs))

    # Python drops docstrings under -OO.
    if function.__doc__:
        call.__doc__ = inspect.cleandoc(function.__doc__).replace("\n\nReturns:", f"\n{_help(function)}\n\nReturns:")
    return call


def under_own_names(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """The keywords as the signature names them."""
    call, parameters = function.__name__, inspect.signature(function).parameters
    aliases = _OTHER_NAMES | {alias: option.name for option in options_of(call) for alias in option.aliases}
    spelt_as = {name: name for name in list(parameters)[: min(len(args), 2)]}
    renamed = {}
    for spelling, value in kwargs.items():
        name = spelling if spelling in parameters else aliases.get(spelling, spelling)
        if name not in parameters:
            raise _unknown(call, spelling, list(parameters))
        if spelt_as.setdefault(name, spelling) != spelling:
            raise both_given(spelt_as[name], spelling)
        renamed[name] = value
    return renamed


def _unknown(call: str, name: str, valid: list[str]) -> ModelError:
    if owners := [other for other in CALLS if any(name in option.spellings for option in options_of(other))]:
        return ModelError(f"{name} is an option of {listed(owners)}, not of {call}.")
    return ModelError(f"{call} has no option {name!r}. {nearest_hint(name, valid)}")


def _help(function: Callable[..., Any]) -> str:
    entries = []
    for option in options_of(function.__name__):
        also = f" It may also be {option.in_python}." if option.in_python else ""
        entries.append(f"{option.name}: {option.help}.{also}")
        entries += [f"{alias}: another name for `{option.name}`." for alias in option.aliases]
    wrapper = textwrap.TextWrapper(width=100, initial_indent=" " * 4, subsequent_indent=" " * 8)
    return "\n".join(map(wrapper.fill, entries))
