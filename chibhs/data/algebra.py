"""Expands the operators of a formula, once its variables are symbols, into a list of terms.

Within a term, a symbol in capitals is one that the others are nested in: v1 %in% v0 is ("v1", "V0").
"""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

from chibhs.errors import DataError, LimitError

DOT = "dot"
MAX_TERMS = 500_000
_PIECE = rf"(?:1|{DOT}|[gov]\d+(?::[gov]\d+)*)"
_EXPANDED = re.compile(rf"{_PIECE}(?:\+{_PIECE})*")
# Terms in order of appearance, keyed so that a:b and b:a are one. The intercept is the empty term.
_Terms: TypeAlias = dict[frozenset[str], tuple[str, ...]]


class Expansion(NamedTuple):
    """`powers` has the symbols that were crossed with themselves to no effect, and the power that was asked for."""

    terms: list[tuple[str, ...]]
    powers: dict[str, int]


def expand(skeleton: Sequence[str], dot: Sequence[str], text: str, rows: int) -> Expansion:
    """The terms of the formula `text`, given its symbols and operators, and the symbols that `.` means."""
    expander = _Expander(dot, text, rows, "/" in skeleton or "%in%" in skeleton)
    if _EXPANDED.fullmatch(joined := "".join(skeleton)):
        # There is nothing to expand, which saves importing the parser.
        terms = _collect(term for piece in joined.split("+") for term in expander.piece(piece))
    else:
        terms = expander.evaluate(_parse(skeleton, text))
    return Expansion([term for term in terms.values() if term], expander.powers)


def _parse(skeleton: Sequence[str], text: str) -> Any:
    from formulaic.errors import FormulaicError  # type: ignore[import-untyped, unused-ignore]
    from formulaic.parser import DefaultFormulaParser  # type: ignore[import-untyped, unused-ignore]

    if "0" in skeleton:
        raise _no_intercept(text)
    parser = DefaultFormulaParser(include_intercept=False)
    # As in R, %in% binds more tightly than * and /, and less tightly than a colon.
    table = parser.operator_resolver.operator_table
    table["in"][0].precedence = (table["*"][0].precedence + table[":"][0].precedence) / 2
    try:
        tree = parser.get_ast(" ".join(skeleton))
    except FormulaicError as error:
        raise _malformed(text) from error
    if tree is None:
        raise _malformed(text)
    return tree


def _malformed(text: str) -> DataError:
    return DataError(f"Cannot read {text!r}: an operator lacks a term beside it, or a bracket lacks its pair.")


def _no_intercept(text: str) -> DataError:
    return DataError(
        f"Only 'y ~ 0', with no terms but group terms, lacks the intercept, so remove '- 1' or '0' from {text!r}."
    )


def _check_term_count(rows: int, terms: int) -> None:
    """Refuse a formula before it expands to more terms than can be handled."""
    if terms > MAX_TERMS:
        raise LimitError(
            f"The formula expands to about {terms:,} terms, whose design would need at least "
            f"{8 * rows * terms / 1e9:,.1f} GB; the limit is {MAX_TERMS:,} terms. Use fewer interactions."
        )


def _collect(terms: Iterable[tuple[str, ...]]) -> _Terms:
    collected: _Terms = {}
    for term in terms:
        collected.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return collected


def _settled(term: tuple[str, ...]) -> tuple[str, ...]:
    """Nothing is nested in itself, and factors that have nothing nested in them are an interaction."""
    outer = {symbol.lower() for symbol in term if symbol.isupper()}
    if outer >= {symbol.lower() for symbol in term}:
        outer = set()
    return tuple(symbol.upper() if symbol.lower() in outer else symbol.lower() for symbol in term)


def _variables(term: Iterable[str]) -> frozenset[str]:
    return frozenset(map(str.lower, term))


def _as_nest(terms: _Terms) -> _Terms:
    return _collect([tuple(symbol.upper() for term in terms.values() for symbol in term)])


class _Expander:
    """Evaluates formulaic's syntax tree. Its own evaluation cannot stop before a product grows too large."""

    def __init__(self, dot: Sequence[str], text: str, rows: int, nests: bool) -> None:
        self.dot, self.text, self.rows, self.nests = dot, text, rows, nests
        self.powers: dict[str, int] = {}

    def piece(self, text: str) -> Iterable[tuple[str, ...]]:
        """The terms of a symbol, or of symbols joined by colons."""
        if ":" not in text:
            return self.leaf(text).values()
        symbols = text.split(":")
        self.powers |= {symbol: symbols.count(symbol) for symbol in symbols if symbols.count(symbol) > 1}
        return [tuple(symbols)]

    def leaf(self, symbol: str) -> _Terms:
        if symbol == "0":
            raise _no_intercept(self.text)
        if symbol == DOT:
            return _collect((member,) for member in self.dot)
        if symbol.isdecimal() and symbol != "1":
            raise _malformed(self.text)
        return _collect([() if symbol == "1" else (symbol,)])

    def evaluate(self, node: Any) -> _Terms:
        # A long sum nests to the left, too deeply for recursion.
        pending = []
        while len(getattr(node, "args", ())) == 2:
            pending.append(node)
            node = node.args[0]
        terms = self._apply(node.operator.symbol, {}, node.args[0]) if hasattr(node, "args") else self.leaf(node.token)
        for step in reversed(pending):
            terms = self._apply(step.operator.symbol, terms, step.args[1])
        return terms

    def _apply(self, operator: str, left: _Terms, operand: Any) -> _Terms:
        if operator in ("^", "**"):
            return self._power(left, getattr(operand, "token", ""))
        right = self.evaluate(operand)
        if operator == "-":
            if frozenset() in right:
                raise _no_intercept(self.text)
            # As in R, a / b - a:b is a.
            removed = set(map(_variables, right))
            return {key: term for key, term in left.items() if _variables(key) not in removed}
        if operator in (":", "*"):
            self._find_squares(left, right)
        if operator == ":":
            return self._product(left, right)
        if operator == "in":
            return self._product(left, _as_nest(right))
        if operator == "/":
            right = self._product(_as_nest(left), right)
        elif operator == "*":
            right = _collect([*right.values(), *self._product(left, right).values()])
        for key, term in right.items():
            left.setdefault(key, term)
        return left

    def _find_squares(self, left: _Terms, right: _Terms) -> None:
        """In (x + z) * (x + z) and in .:x, a variable meets itself only by the way."""
        if (max if self.dot else min)(len(left), len(right)) == 1:
            shared = frozenset[str]().union(*left) & frozenset[str]().union(*right)
            self.powers |= {symbol: self.powers.get(symbol, 2) for symbol in sorted(shared) if symbol.islower()}

    def _joined(self, terms: Iterable[tuple[str, ...]]) -> _Terms:
        return _collect(map(_settled, terms) if self.nests else terms)

    def _product(self, left: _Terms, right: _Terms) -> _Terms:
        _check_term_count(self.rows, len(left) * len(right))
        return self._joined(first + second for first in left.values() for second in right.values())

    def _power(self, base: _Terms, exponent: str) -> _Terms:
        """Every product of up to `exponent` of the terms, the lowest orders first."""
        if not exponent.isdecimal() or int(exponent) < 1:
            raise DataError(f"In {self.text!r}, a power must be a whole number. For arithmetic use I().")
        if len(base) == 1 and int(exponent) > 1:
            self.powers |= {symbol: int(exponent) for term in base.values() for symbol in term if symbol.islower()}
        orders = range(1, min(int(exponent), len(base), 64) + 1)
        _check_term_count(self.rows, sum(math.comb(len(base), order) for order in orders))
        return self._joined(sum(group, ()) for order in orders for group in combinations(base.values(), order))
