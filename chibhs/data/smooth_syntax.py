"""The reading of s(x, k=10) in a formula, and the refusal of the uses and arguments that it lacks."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from chibhs.data.dataset import Dataset
from chibhs.data.design import Expression, Smooth
from chibhs.data.expressions import Token, arguments, depths, expression_from, spelled, tokenize
from chibhs.data.smooth import DEFAULT_KNOTS, FEWEST_KNOTS, MOST_KNOTS
from chibhs.errors import DataError, LimitError

_USAGE = "A smooth is of one variable, with an optional number of knots, as in s(x) or s(x, k=6)."
_ONE_KIND = "A smooth is always a natural cubic spline with a penalty on its second derivative, so write s({x})."
_CROSSED = (
    "Write s({x}) + {x} * {value} for one curve with slopes that vary, or ns({x}, 4) * {value} for unpenalised curves "
    "that do."
)
# mgcv's arguments, and the nearest that can be written here. Some of the values of `bs` have advice of their own.
_ADVICE = {
    "by": f"A smooth cannot vary with another variable. {_CROSSED}",
    "bs": _ONE_KIND,
    "m": _ONE_KIND,
    "fx": "A smooth is always penalised. Write s({x}), or ns({x}, 4) for a spline with fixed degrees of freedom.",
    "sp": "The smoothness is estimated, so write s({x}). The option term_priors can give it a prior of its own.",
    "df": "The smoothness is estimated, so write s({x}). For fixed degrees of freedom, write ns({x}, {value}).",
    "knots": "The knots of a smooth lie at quantiles, and k is their number. To place them, use ns({x}, knots=c(...)).",
}
_BASES = {
    "re": "For effects that vary by a factor, write the group term {group}.",
    "fs": "For curves that vary by a factor, write s({x}) + (ns({x}, 3) || {last}).",
    **dict.fromkeys(("cc", "cp"), "A smooth cannot be cyclic. For an unpenalised cyclic spline, write cc({x}, df=4)."),
}


def parse_smooth(tokens: Sequence[Token], table: Dataset, text: str) -> Expression:
    """The wiggle of the call s(...) that these tokens of the formula `text` spell."""
    typed, given = spelled(tokens), arguments(tokens[1:])
    unnamed = [each for each in given if len(each) < 3 or each[1].text != "="]
    named = {each[0].text: spelled(each[2:]) for each in given if each not in unnamed}
    is_repeated = len(named) + len(unnamed) < len(given)
    if (
        len(unnamed) == 2
        and "k" not in named
        and unnamed[1]
        and all(t.kind in ("number", "symbol") for t in unnamed[1])
    ):
        named["k"] = spelled(unnamed.pop())
    if is_repeated or not unnamed or not all(unnamed) or spelled(unnamed[0]) == ".":
        raise DataError(f"Cannot read {typed!r}. {_USAGE}")
    if advice := _advice([spelled(_as_term(each)) for each in unnamed], named):
        raise DataError(f"Cannot read {typed!r}. {advice}")
    knots = _knots(named["k"], typed) if "k" in named else DEFAULT_KNOTS
    line = expression_from(_as_term(unnamed[0]), table, text)
    spelling = f"s({line.spelling})" if knots == DEFAULT_KNOTS else f"s({line.spelling}, k={knots})"
    return replace(line, name=f"s({line.name})", spelling=spelling, smooth=Smooth(knots, line.name, line.spelling))


def require_plain_smooths(terms: Iterable[Sequence[Expression]], text: str) -> None:
    """Refuse a wiggle that shares a term with another variable, and two wiggles of one variable."""
    seen: dict[Expression, Expression] = {}
    for variables in terms:
        for wiggle in (each for each in variables if each.smooth):
            if len(variables) > 1:
                raise DataError(
                    f"In {text!r}, {wiggle.name} is crossed or nested, but a smooth must be a term of its own. "
                    + _in_place_of_product(wiggle, variables)
                )
            if (other := seen.setdefault(wiggle.line, wiggle)) != wiggle:
                raise DataError(
                    f"{text!r} has both {other.spelling} and {wiggle.spelling}. Keep one. To choose between them, "
                    "compare two formulas."
                )


def smooth_in_group(wiggle: Expression, typed: str) -> DataError:
    x = wiggle.line.spelling
    return DataError(
        f"In {typed}, a smooth cannot be part of a group term. Write {wiggle.spelling} + ({x} | g) for one curve with "
        f"a line for each level of g, or {wiggle.spelling} + (ns({x}, 3) || g) for a curve for each."
    )


def _in_place_of_product(wiggle: Expression, variables: Sequence[Expression]) -> str:
    x, others = wiggle.line.spelling, [each.line.spelling for each in variables if each.line != wiggle.line]
    return _CROSSED.format(x=x, value=" * ".join(others)) if others else f"Write {wiggle.spelling} alone."


def _as_term(tokens: Sequence[Token]) -> Sequence[Token]:
    """The line must be spelt as a term of a formula, where arithmetic needs I()."""
    is_call = len(tokens) > 2 and tokens[0].kind == "word" and all(list(depths(tokens))[1:-1]) and tokens[1].text == "("
    return tokens if is_call or len(tokens) == 1 else tokenize(f"I({spelled(tokens)})")


def _advice(variables: Sequence[str], named: dict[str, str]) -> str | None:
    """Why a call with these unnamed and `named` arguments is refused, or None if it is not."""
    x, last, basis = variables[0], variables[-1], named.get("bs", "cr").strip("'\"")
    if basis in _BASES:
        group = f"(0 + {':'.join(variables[:-1])} | {last})" if variables[1:] else f"(1 | {x})"
        return _BASES[basis].format(x=x, last=last if variables[1:] else "g", group=group)
    if any(each[0].isdecimal() for each in variables[1:]):
        return _USAGE
    if variables[1:]:
        return (
            f"A smooth is of one variable. Write {' + '.join(f's({each})' for each in variables)} for a curve in each, "
            f"or {' * '.join(f'ns({each}, 3)' for each in variables)} for an unpenalised surface."
        )
    for name, value in named.items():
        if name != "k" and (name, basis) != ("bs", "cr"):
            return _ADVICE.get(name, _USAGE).format(x=x, value=value)
    return None


def _knots(given: str, typed: str) -> int:
    try:
        count = float(given)
    except ValueError:
        count = 0.0
    if count > MOST_KNOTS:
        raise LimitError(
            f"{typed} asks for more than the limit of {MOST_KNOTS} knots. The prior sets the smoothness, and k only "
            f"caps it, so the default of {DEFAULT_KNOTS} is usually enough."
        )
    if count < FEWEST_KNOTS or not count.is_integer():
        raise DataError(
            f"In {typed}, k is the number of knots: a whole number from {FEWEST_KNOTS} to {MOST_KNOTS}. Leave it out "
            f"for {DEFAULT_KNOTS}, or write the variable alone for a straight line."
        )
    return int(count)
