"""Expands the operators of a formula, once its variables are symbols, into a list of terms."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, TypeAlias

from chibhs.errors import DataError, LimitError

DOT = "dot"
MAX_TERMS = 500_000
_PIECE = rf"(?:1|{DOT}|[ov]\d+(?::[ov]\d+)*)"
_EXPANDED = re.compile(rf"{_PIECE}(?:\+{_PIECE})*")
# Terms in order of appearance, keyed so that a:b and b:a are one. The intercept is the empty term.
_Terms: TypeAlias = dict[frozenset[str], tuple[str, ...]]


def expand(skeleton: Sequence[str], dot: Sequence[str], text: str, rows: int) -> list[tuple[str, ...]]:
    """The terms of the formula `text`, given its symbols and operators, and the symbols that `.` means."""
    expander = _Expander(dot, text, rows)
    if _EXPANDED.fullmatch(joined := "".join(skeleton)):
        # There is nothing to expand, which saves importing the parser.
        terms = _collect(
            term
            for piece in joined.split("+")
            for term in ([tuple(piece.split(":"))] if ":" in piece else expander.leaf(piece).values())
        )
    else:
        terms = expander.evaluate(_parse(skeleton, text))
    return [term for term in terms.values() if term]


def _parse(skeleton: Sequence[str], text: str) -> Any:
    from formulaic.errors import FormulaicError  # type: ignore[import-untyped, unused-ignore]
    from formulaic.parser import DefaultFormulaParser  # type: ignore[import-untyped, unused-ignore]

    if "0" in skeleton:
        raise _no_intercept(text)
    try:
        tree = DefaultFormulaParser(include_intercept=False).get_ast(" ".join(skeleton))
    except FormulaicError as error:
        raise _malformed(text) from error
    if tree is None:
        raise _malformed(text)
    return tree


def _malformed(text: str) -> DataError:
    return DataError(f"Cannot read {text!r}: an operator lacks a term beside it, or a bracket lacks its pair.")


def _no_intercept(text: str) -> DataError:
    return DataError(f"The intercept is always present, so remove '- 1' or '0' from {text!r}.")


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


class _Expander:
    """Evaluates formulaic's syntax tree. Its own evaluation cannot stop before a product grows too large."""

    def __init__(self, dot: Sequence[str], text: str, rows: int) -> None:
        self.dot, self.text, self.rows = dot, text, rows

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
            return {key: term for key, term in left.items() if key not in right}
        if operator == ":":
            return self._product(left, right)
        if operator == "in":
            return self._product(left, _collect([sum(right.values(), ())]))
        if operator == "/":
            right = self._product(_collect([sum(left.values(), ())]), right)
        elif operator == "*":
            right = _collect([*right.values(), *self._product(left, right).values()])
        for key, term in right.items():
            left.setdefault(key, term)
        return left

    def _product(self, left: _Terms, right: _Terms) -> _Terms:
        _check_term_count(self.rows, len(left) * len(right))
        return _collect(first + second for first in left.values() for second in right.values())

    def _power(self, base: _Terms, exponent: str) -> _Terms:
        """Every product of up to `exponent` of the terms, the lowest orders first."""
        if not exponent.isdecimal() or int(exponent) < 1:
            raise DataError(f"In {self.text!r}, a power must be a whole number. For arithmetic use I().")
        orders = range(1, min(int(exponent), len(base), 64) + 1)
        _check_term_count(self.rows, sum(math.comb(len(base), order) for order in orders))
        return _collect(sum(group, ()) for order in orders for group in combinations(base.values(), order))
