"""A formula as its response, terms and offsets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from chibhs.data.algebra import DOT, expand
from chibhs.data.dataset import Dataset, listed
from chibhs.data.design import Expression, check_size
from chibhs.data.expressions import (
    Token,
    column_expression,
    expression_from,
    parse_expression,
    spelled,
    tokenize,
    unknown_column,
)
from chibhs.errors import DataError

_OPERATORS = frozenset({"+", "-", "*", "/", ":", "^", "**", "(", ")", "%in%"})


@dataclass(frozen=True)
class Formula:
    """A parsed formula, with `.` expanded. A term is the tuple of its variables, and `variables` has each once."""

    text: str
    response: Expression
    terms: tuple[tuple[Expression, ...], ...]
    variables: tuple[Expression, ...]
    offsets: tuple[Expression, ...]
    notes: tuple[str, ...]


def parse_formula(text: str, table: Dataset, reserved: Sequence[str] = ()) -> Formula:
    """Parse `response ~ terms` against a table. `.` leaves out the `reserved` columns."""
    if not isinstance(text, str):
        raise DataError(f"A formula is text such as 'y ~ x1 + x2', not {type(text).__name__}.")
    tokens = tokenize(text)
    tildes = _top_level(tokens, "~")
    if len(tildes) != 1 or tildes[0] in (0, len(tokens) - 1):
        raise DataError(f"A formula is a response, one '~' and the terms, as in 'y ~ x1 + x2'; got {text!r}.")
    response = _response(tokens[: tildes[0]], table)
    reader = _RightSide(table, text)
    skeleton = reader.read(tokens[tildes[0] + 1 :])

    dot: list[str] = []
    left_out: dict[str, str] = {}
    if DOT in skeleton:
        check_size(table.n, len(table.names) - len(response.columns))
        table.read_all_numbers()
        taken = {*reserved, *response.columns, *(c for offset in reader.offsets for c in offset.columns)}
        for name in table.names:
            if name not in taken:
                if reason := table.why_no_predictor(name):
                    left_out[name] = reason
                else:
                    dot.append(reader.symbol(column_expression(name)))

    terms, offsets, used = [], [], {}
    by_symbol = {f"v{index}": variable for index, variable in enumerate(reader.variables)}
    for symbols in expand(skeleton, dot, text, table.n):
        parts = {symbol: by_symbol[symbol] for symbol in symbols if symbol in by_symbol}
        if len(parts) == len(symbols):
            terms.append(tuple(parts.values()))
            used.update(parts)
        elif len(symbols) == 1:
            offsets.append(reader.offsets[int(symbols[0][1:])])
        else:
            raise DataError(f"In {text!r}, offset() must be a term of its own, not part of an interaction.")
    if len(offsets) < len(reader.offsets):
        raise DataError(f"In {text!r}, an offset is subtracted. Put the sign inside it, as in offset(-x).")
    for variable in [*used.values(), *offsets]:
        refuse_response(response, variable)
    return Formula(text, response, tuple(terms), tuple(used.values()), tuple(offsets), _notes(left_out, reader.named))


def refuse_response(response: Expression, variable: Expression) -> None:
    """Refuse a predictor or offset made from the response. `I(after - before) ~ before` is allowed."""
    if set(response.columns) <= set(variable.columns):
        raise DataError(
            f"The response {response.name!r} is also on the right-hand side, in {variable.name!r}. Remove it."
        )


def _notes(left_out: dict[str, str], named: set[str]) -> tuple[str, ...]:
    by_reason: dict[str, list[str]] = {}
    for name, reason in left_out.items():
        if name not in named:
            by_reason.setdefault(reason, []).append(name)
    return tuple(f"Left out of '.', for holding {why}: {listed(names)}." for why, names in by_reason.items())


def _top_level(tokens: Sequence[Token], symbol: str) -> list[int]:
    """The positions of a symbol outside all brackets."""
    depth, found = 0, []
    for position, token in enumerate(tokens):
        depth += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))
        if depth == 0 and token.text == symbol:
            found.append(position)
    return found


def _response(tokens: Sequence[Token], table: Dataset) -> Expression:
    response = parse_expression(spelled(tokens), table)
    if not response.columns:
        raise DataError(f"The response {response.name!r} uses no column of the data.")
    if re.fullmatch(r"_\d+( \+ _\d+)+", response.code):
        raise DataError(f"A formula has one response. For a sum, write I({response.spelling}).")
    return response


class _RightSide:
    """Gives each variable a symbol v0, v1, ... and each offset o0, o1, ..., which leaves plain algebra."""

    def __init__(self, table: Dataset, text: str) -> None:
        self.table, self.text = table, text
        self.variables: list[Expression] = []
        self.offsets: list[Expression] = []
        self.named: set[str] = set()
        self._symbols: dict[Expression, str] = {}

    def symbol(self, variable: Expression) -> str:
        symbol = self._symbols.setdefault(variable, f"v{len(self.variables)}")
        if len(self._symbols) > len(self.variables):
            self.variables.append(variable)
        return symbol

    def read(self, tokens: Sequence[Token]) -> list[str]:
        skeleton: list[str] = []
        start = 0
        while start < len(tokens):
            end = self._end_of_piece(tokens, start)
            previous = skeleton[-1] if skeleton else "+"
            piece = self._piece(tokens[start:end], after_power=previous in ("^", "**"))
            if (piece not in _OPERATORS or piece == "(") and (previous not in _OPERATORS or previous == ")"):
                raise DataError(
                    f"An operator such as '+' is missing before {spelled(tokens[start:end])!r} in "
                    f"{self.text!r}. A name with spaces needs backticks."
                )
            skeleton.append(piece)
            start = end
        return skeleton

    def _end_of_piece(self, tokens: Sequence[Token], start: int) -> int:
        """Where the operator, name or call that begins at `start` ends."""
        first = tokens[start]
        is_call = first.kind == "word" and start + 1 < len(tokens) and tokens[start + 1].text == "("
        if not is_call and first.text != "{":
            return start + 1
        depth = 0
        for end in range(start + is_call, len(tokens)):
            depth += (tokens[end].text in ("(", "[", "{")) - (tokens[end].text in (")", "]", "}"))
            if depth == 0:
                return end + 1
        raise DataError(f"A bracket is never closed in {self.text!r}.")

    def _piece(self, tokens: Sequence[Token], *, after_power: bool) -> str:
        first = tokens[0]
        if first.text == "offset" and len(tokens) > 1:
            offset = expression_from(tokens[2:-1], self.table, self.text)
            if offset not in self.offsets:
                self.offsets.append(offset)
            return f"o{self.offsets.index(offset)}"
        if len(tokens) > 1:
            variable = expression_from(tokens, self.table, self.text)
        elif first.text in _OPERATORS or first.text in ("0", "1") or (after_power and first.text.isdecimal()):
            return first.text
        elif first.text == ".":
            return DOT
        elif (column := self.table.find(first.name)) is not None:
            variable = column_expression(column)
        else:
            raise self._unreadable(first)
        self.named.update(variable.columns)
        return self.symbol(variable)

    def _unreadable(self, token: Token) -> DataError:
        if token.kind in ("word", "quoted"):
            return unknown_column(token.name, self.table, self.text)
        if token.text == "|":
            advice = "Random effects and formulas of several parts are not supported."
        elif token.kind == "string":
            advice = "Put a column's name in backticks, not quotes."
        else:
            advice = "Put arithmetic inside I(), and a name with unusual characters in backticks."
        return DataError(f"Cannot read {token.text!r} in {self.text!r}. {advice}")
