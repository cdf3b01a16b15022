"""The condition of `FORMULA where CONDITION`: linear inequalities in the coefficients, parsed and never evaluated."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise, product
from typing import NamedTuple, TypeAlias

import numpy as np

from chibhs.arrays import Floats, kronecker
from chibhs.data.design import Condition, Term, case_note
from chibhs.errors import ModelError, nearest_hint

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.])")
_OPERATOR = re.compile(r"[<>]=?|[=!]=?|&&?|\|\|?|[-+*/()]|(?:and|or)\b")
_NAME = re.compile(r"(?:\[[^\]]*\]|\s*%in%\s*|[^\s<>=&|+*/()-])+|\S")
_INTERCEPT = re.compile(r"(?:\(intercept\)|intercept\b)", re.IGNORECASE)
_EXAMPLE = "Write inequalities such as 'dose > 0' or 'arm[a] < arm[b] < arm[c]', joined by 'and'."
NOT_ROWS = "What follows 'where' is about coefficients. To choose rows, use the option subset (--subset)."

# The multiple of each coefficient, by its name. The keys that are not text cannot clash with a name.
_CONSTANT, _OF_SIGMA, _OF_INTERCEPT = range(3)
_Linear: TypeAlias = dict[str | int, float]


class _Coefficient(NamedTuple):
    """`weights` give it from its term's coded coefficients."""

    term: Term
    weights: Floats


def parse_condition(text: str, terms: Sequence[Term]) -> Condition:
    if not text.strip():
        raise ModelError(f"There is no condition after 'where'. {_EXAMPLE}")
    nameable = (term for term in terms if term.line is None)
    coefficients = {name: _Coefficient(term, row) for term in nameable for name, row in _coefficients(term, text)}
    parser = _ConditionParser(text, terms, coefficients)
    try:
        sums = parser.inequalities()
    except RecursionError:
        raise ModelError(f"The condition has too many nested brackets. {_EXAMPLE}") from None
    on_terms: dict[str, Floats] = {}
    for row, positive in enumerate(sums):
        if not all(map(math.isfinite, positive.values())):
            raise ModelError(f"A number in the condition {text!r} is too large to calculate with.")
        for name, multiple in positive.items():
            if isinstance(name, str):
                term, weights = coefficients[name]
                on_terms.setdefault(term.name, np.zeros((len(sums), len(weights))))[row] += multiple * weights
    intercept, sigma, constants = (
        np.array([each.get(key, 0.0) for each in sums]) for key in (_OF_INTERCEPT, _OF_SIGMA, _CONSTANT)
    )
    return Condition(" ".join(text.split()), on_terms, intercept, sigma, constants, tuple(parser.notes))


def _squeezed(text: str) -> str:
    return re.sub(r"[\s`]", "", text)


def _level_names(term: Term) -> list[list[str]]:
    """For each of the term's variables. A factor's last level has a name here too."""
    return [
        [part.level_name(code) for code in range(part.width + 1)] if part.levels else part.column_names
        for part in term.parts
    ]


def _pieces(term: Term) -> list[tuple[Term, str, slice]]:
    """The term, or each level's of a nested one: with how its coefficients' names end, and where they lie."""
    nested = [(level.term, f" %in% {level.name}", place) for level, place in term.level_places() if level.term]
    return nested or [(term, "", slice(None))]


def _coefficients(term: Term, text: str) -> Iterator[tuple[str, Floats]]:
    """Those of the term that the text may name."""
    folded = _squeezed(text).casefold()

    def may_name(name: str) -> bool:
        return _squeezed(name).casefold() in folded

    for piece, ending, place in _pieces(term):
        choices = [
            [(name, row) for name, row in zip(names, part.contrasts, strict=True) if may_name(name)]
            for part, names in zip(piece.parts, _level_names(piece), strict=True)
        ]
        for chosen in product(*choices):
            weights = np.zeros(len(term.basis))
            weights[place] = kronecker([row for _, row in chosen])[0]
            is_printed = np.count_nonzero(weights) == 1 and weights.max() == 1
            name = ":".join(name for name, _ in chosen) + ending
            # A printed name gains a prime where another term has taken it.
            printed = term.coefficient_names[int(weights.argmax())]
            yield (printed if is_printed and printed.rstrip("'") == name else name), weights


class _ConditionParser:
    """Recursive descent. A name can hold any character, so each is found by trying those that exist."""

    def __init__(self, text: str, terms: Sequence[Term], coefficients: Mapping[str, _Coefficient]) -> None:
        self._text, self._terms, self._rest = text, terms, text.replace("`", "").strip()
        self._patterns = {
            name: r"\s*".join(map(re.escape, _squeezed(name))) + r"(?![\w.'\[(:]|\s*%)" for name in coefficients
        }
        self.notes: list[str] = []

    def inequalities(self) -> list[_Linear]:
        """Each as a sum that must be positive."""
        found = self._chain()
        while self._take("and", "&", "&&"):
            found += self._chain()
        if self._rest:
            raise self._unexpected()
        return found

    def _chain(self) -> list[_Linear]:
        sides, signs = [self._sum()], []
        while operator := self._take("<", "<=", ">", ">="):
            signs.append(1.0 if operator[0] == ">" else -1.0)
            sides.append(self._sum())
        if not signs:
            raise self._unexpected()
        return [_times(_plus(a, _times(b, -1.0)), sign) for (a, b), sign in zip(pairwise(sides), signs, strict=True)]

    def _sum(self) -> _Linear:
        total = self._product()
        while operator := self._take("+", "-"):
            total = _plus(total, _times(self._product(), 1.0 if operator == "+" else -1.0))
        return total

    def _product(self) -> _Linear:
        total = self._atom()
        while operator := self._take("*", "/"):
            other = self._atom()
            if operator == "*" and total.keys() == {_CONSTANT}:
                total, other = other, total
            if other.keys() != {_CONSTANT}:
                raise ModelError(f"The condition {self._text!r} is not linear: multiply or divide by numbers alone.")
            if operator == "/" and not other[_CONSTANT]:
                raise ModelError(f"The condition {self._text!r} divides by 0.")
            total = _times(total, other[_CONSTANT] if operator == "*" else 1 / other[_CONSTANT])
        return total

    def _atom(self) -> _Linear:
        if matches := self._longest_names(0):
            name, found = max(matches, key=lambda match: match[1].group() == match[0])
            return self._read(found, {name: 1.0})
        if number := _NUMBER.match(self._rest):
            return self._read(number, {_CONSTANT: float(number.group())})
        if intercept := _INTERCEPT.match(self._rest):
            return self._read(intercept, {_OF_INTERCEPT: 1.0})
        if sigma := re.match(r"sigma\b", self._rest):
            return self._read(sigma, {_OF_SIGMA: 1.0})
        if len(matches := self._longest_names(re.IGNORECASE)) == 1:
            name, found = matches[0]
            self.notes.append(case_note(found.group(), name))
            return self._read(found, {name: 1.0})
        if re.match(r"s\s*\(", self._rest) and any(term.line for term in self._terms):
            raise ModelError(
                f"The condition {self._text!r} names a smooth, whose coefficients mean nothing one by one. Name its "
                "variable for the straight-line trend, as in 'x > 0'. For the direction of a bend, use "
                "'y ~ x + I(x^2) where I(x^2) > 0'."
            )
        if operator := self._take("+", "-"):
            return _times(self._atom(), 1.0 if operator == "+" else -1.0)
        if self._take("("):
            inner = self._sum()
            if self._take(")"):
                return inner
        elif not _OPERATOR.match(self._rest) and (unknown := _NAME.match(self._rest)):
            raise self._misspelt(unknown.group())
        raise self._unexpected()

    def _longest_names(self, flags: int) -> list[tuple[str, re.Match[str]]]:
        matches = [(name, found) for name, own in self._patterns.items() if (found := re.match(own, self._rest, flags))]
        end = max((found.end() for _, found in matches), default=0)
        return [(name, found) for name, found in matches if found.end() == end]

    def _read(self, match: re.Match[str], value: _Linear) -> _Linear:
        self._rest = self._rest[match.end() :].lstrip()
        return value

    def _take(self, *operators: str) -> str | None:
        found = _OPERATOR.match(self._rest)
        if found is None or found.group() not in operators:
            return None
        self._read(found, {})
        return found.group()

    def _misspelt(self, name: str) -> ModelError:
        if name == "abs":
            return ModelError("A condition cannot use abs(). Write an interval as a chain, such as '-1 < x < 1'.")
        pieces = [piece for term in self._terms if term.line is None for piece in _pieces(term)]
        valid = [":".join(names) + ending for piece, ending, _ in pieces for names in product(*_level_names(piece))]
        hint = nearest_hint(name, [*valid, "Intercept", "sigma"])
        return ModelError(f"The condition {self._text!r} names {name!r}, which is not a coefficient. {hint} {NOT_ROWS}")

    def _unexpected(self) -> ModelError:
        if self._rest.startswith(("=", "!=")):
            advice = "An equality has no prior probability. To test that a term is 0, leave it out of the formula."
        elif re.match(r"or\b|\|", self._rest):
            advice = "Inequalities can only be joined by 'and'. Give each alternative as a model of its own."
        else:
            advice = _EXAMPLE
        place = f"at {self._rest[:30]!r}" if self._rest else "as it ends too soon"
        return ModelError(f"Cannot read the condition {self._text!r}, {place}. {advice} {NOT_ROWS}")


def _times(linear: _Linear, factor: float) -> _Linear:
    return {name: factor * multiple for name, multiple in linear.items()}


def _plus(first: _Linear, second: _Linear) -> _Linear:
    return {name: first.get(name, 0.0) + second.get(name, 0.0) for name in first | second}
