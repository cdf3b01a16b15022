"""The types of value that options take: how each is checked, and how a flag's text becomes one."""

import codecs
import csv
import math
import re
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal, get_args

from chibhs.errors import DataError, ModelError, as_numbers, nearest_hint, require_whole

_SEPARATOR_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "\\s+": " "}
_ASSIGNMENT = re.compile(r"\s*(\S.*?)\s*=\s*([^\s=()]+\s*(?:\([^()]*\))?)\s*", re.DOTALL)


def _as_given(name: str, value: Any) -> Any:
    return value


@dataclass(frozen=True)
class ValueType:
    """`check` takes an option's name and value, and gives the value in plain Python types or refuses it.

    A value with no check, such as a prior's spelling or a column's name, is judged by the code that interprets it.
    `metavar` stands for the value in the command's help, and `parse` reads it from a flag. With the form "repeated"
    each use of the flag adds a value, and with "list" several.
    """

    metavar: str
    check: Callable[[str, Any], Any] = _as_given
    parse: Callable[[str], Any] = str
    form: Literal["single", "switch", "repeated", "list"] = "single"
    choices: tuple[str, ...] = ()
    may_be_array: bool = False


# argparse names these functions in its messages, as in "invalid number value".
def number(text: str) -> float:
    return float(text)


def integer(text: str) -> int:
    return int(text)


def numbers(text: str) -> list[float]:
    return [float(word) for word in text.replace(",", " ").split()]


def whole(least: int) -> ValueType:
    return ValueType("N", lambda name, value: require_whole(name, value, least), integer)


def positive(metavar: str, below: float = math.inf) -> ValueType:
    def check(name: str, value: object) -> float:
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
            wanted = "a positive number" if below == math.inf else f"between 0 and {below:g}"
            raise ModelError(f"{name} must be {wanted}, not {value!r}.")
        return float(value)

    return ValueType(metavar, check, number)


def _finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def one_of(literal: Any, error: type[Exception] = ModelError) -> ValueType:
    """One of the strings of a `Literal` type."""
    choices = get_args(literal)

    def check(name: str, value: object) -> str:
        if not isinstance(value, str) or value not in choices:
            raise error(f"{name} cannot be {value!r}. {nearest_hint(str(value), choices)}")
        return str(choices[choices.index(value)])

    return ValueType("NAME", check, choices=choices)


def several(each: ValueType) -> ValueType:
    """One value, or a list of them."""
    return replace(each, check=as_list, form="repeated")


def names(metavar: str, error: type[Exception] = ModelError) -> ValueType:
    """One name, or any number of them."""

    def check(name: str, value: Any) -> tuple[str, ...]:
        if isinstance(value, int | None) and not value:
            return ()
        given = tuple(value) if _is_collection(value) else (value,)
        if not all(isinstance(item, str) for item in given):
            raise error(f"{name} must hold the names of {metavar.lower()}s, not {value!r}.")
        return tuple(map(str, given))

    return ValueType(metavar, check, form="repeated")


def as_list(name: str, given: Any) -> list[Any]:
    if not _is_collection(given):
        return [given]
    if isinstance(given, Set | Mapping):
        raise ModelError(f"{name} must be a list, not a {type(given).__name__}.")
    if not (items := list(given)):
        raise ModelError(f"The list given as {name} is empty. Give at least one.")
    return items


def _assignments(name: str, value: Any) -> dict[str, Any]:
    """A dict, or texts such as "age=flat". The value's own brackets may hold further equals signs."""
    if isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        texts = list(value) if _is_collection(value) else [value]
        found = [isinstance(text, str) and _ASSIGNMENT.fullmatch(text) for text in texts]
        pairs = [(match[1], match[2]) if match else (None, text) for match, text in zip(found, texts, strict=True)]
    assigned: dict[str, Any] = {}
    for key, item in pairs:
        if not isinstance(key, str):
            raise ModelError(f"{name} must pair each term's name with a prior, as in 'age=flat', not {key or item!r}.")
        if assigned.setdefault(key, item) != item:
            raise ModelError(f"{name} gives the term {key!r} two priors. Keep one.")
    return assigned


def _factors(name: str, value: Any) -> dict[str, tuple[str, ...]]:
    """One factor's name; or each factor's levels, as a dict or as texts such as "side=left,right"."""
    if isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        texts = as_list(name, value)
        if not all(isinstance(text, str) for text in texts):
            raise ModelError(f"{name} must be a factor's name, or a dict from factors to their levels, not {value!r}.")
        if len(texts) == 1 and "=" not in texts[0] and texts[0].strip():
            return {texts[0].strip(): ()}
        pairs = [(factor, levels.split(",")) for factor, _, levels in (text.partition("=") for text in texts)]
    factors: dict[str, tuple[str, ...]] = {}
    for factor, given in pairs:
        if not isinstance(factor, str) or not factor.strip() or factor.strip() in factors:
            raise ModelError(f"{name} must give each factor a name of its own, and {factor!r} is not one.")
        levels = tuple(str(level).strip() for level in as_list(f"the levels of {factor!r}", given))
        if not all(levels) or not 2 <= len(levels) == len(set(levels)):
            raise ModelError(
                f"{name} must list two or more different levels of {factor!r}, as in '{factor}=first,second', "
                f"not {list(filter(None, levels))}."
            )
        factors[factor.strip()] = levels
    if not factors:
        raise ModelError(f"{name} names no factor. Give at least one.")
    return factors


def _is_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def _switch(name: str, value: object) -> bool:
    """A string such as "no" would otherwise count as true."""
    import numpy as np

    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _switch_or_function(name: str, value: object) -> object:
    if not (value is None or isinstance(value, int) or callable(value)):
        raise ModelError(f"{name} must be True, False or a function of the fraction done, not {value!r}.")
    return value


def _label(name: str, value: Any) -> object:
    plain = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(plain, str | Real):
        raise ModelError(f"{name} must be one label: a text, a number, True or False, not {value!r}.")
    return plain


def _separator(name: str, value: object) -> str:
    separator = _SEPARATOR_NAMES.get(value, value) if isinstance(value, str) else ""
    if len(separator) != 1 or separator in '"\r\n':
        raise DataError(f"{name} must be one character, 'tab' or 'space', not {value!r}.")
    return separator


def _encoding(name: str, value: Any) -> str:
    try:
        "".encode(codecs.lookup(value).name)
    except (LookupError, TypeError, ValueError):
        raise DataError(f"Unknown encoding {value!r}. Common ones are 'utf-8', 'utf-16' and 'cp1252'.") from None
    return str(value)


def _line_number(name: str, value: object) -> int:
    if not isinstance(value, Integral) or int(value) < 1:
        raise DataError(f"{name} must be a line number, from 1, not {value!r}.")
    return int(value)


def _missing_marks(name: str, value: object) -> tuple[str, ...]:
    given = list(value) if isinstance(value, Iterable) and _is_collection(value) else [value]
    if isinstance(value, Mapping | bytes) or not all(isinstance(mark, str | Real) and mark == mark for mark in given):
        raise DataError(f"{name} must be a text or a number, or a list of them, not {value!r}.")
    return tuple(str(mark).strip() for mark in given)


def _column_names(name: str, value: Any) -> tuple[str, ...]:
    """A list, or one text with commas between the names."""
    listed = (
        next(csv.reader([" ".join(value.splitlines())], skipinitialspace=True)) if isinstance(value, str) else value
    )
    given = names("COLUMN", DataError).check(name, as_list(name, listed) if isinstance(listed, Set) else listed)
    if not given or not all(map(str.strip, given)) or len(set(given)) < len(given):
        raise DataError(f"{name} must give each column a name of its own, not {value!r}.")
    return tuple(given)


SWITCH = ValueType("", _switch, form="switch")
SWITCH_OR_FUNCTION = ValueType("", _switch_or_function, form="switch")
NUMBER = ValueType("X", _finite, number)
NUMBERS = ValueType("X,X,...", as_numbers, numbers, form="list")
ASSIGNMENTS = ValueType("TERM=PRIOR", _assignments, form="repeated")
FACTORS = ValueType("FACTOR[=LEVEL,...]", _factors, form="repeated")
# In Python also an array, with a value for each row.
PER_ROW = ValueType("COLUMN", may_be_array=True)
TEST = replace(PER_ROW, metavar="TEST")
LABEL = ValueType("LABEL", _label)
SEPARATOR = ValueType("CHAR", _separator)
ENCODING = ValueType("NAME", _encoding)
LINE_NUMBER = ValueType("N", _line_number, integer)
MISSING_MARKS = ValueType("VALUE", _missing_marks, form="repeated")
COLUMN_NAMES = ValueType("NAME,NAME,...", _column_names)
