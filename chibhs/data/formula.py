"""A formula as its response, terms, group terms, offsets, second formulas and condition."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

from chibhs.data.advice import ADDITIONS
from chibhs.data.algebra import DOT, expand
from chibhs.data.censoring import Censoring, parse_censoring
from chibhs.data.dataset import Dataset
from chibhs.data.design import Expression, check_size
from chibhs.data.expressions import (
    Token,
    bound_columns,
    column_expression,
    depths,
    expression_from,
    parse_expression,
    quote,
    spelled,
    split_formulas,
    tokenize,
    top_level,
    unknown_column,
)
from chibhs.data.response import parse_order
from chibhs.data.smooth_syntax import parse_smooth, require_plain_smooths, smooth_in_group
from chibhs.errors import DataError, listed

_OPERATORS = frozenset({"+", "-", "*", "/", ":", "^", "**", "(", ")", "%in%"})
# Only offsets and group terms may stand beside the 0 or the - 1.
_NO_INTERCEPT = re.compile(r"(\+?[go]\d+)*(\+?0|\+?-1)(\+[go]\d+)*")


class Product(NamedTuple):
    """One term: its variables as they were written, and those of them that the others are nested in."""

    variables: tuple[Expression, ...]
    outer: tuple[Expression, ...] = ()


class Group(NamedTuple):
    """One group term: the variables of its slope, which are none for an intercept, and its grouping factors.

    `written_with` has all the slopes of its bracket, if that has one bar and so correlates them.
    """

    slope: tuple[Expression, ...]
    factors: tuple[Expression, ...]
    written_with: frozenset[frozenset[Expression]] = frozenset()

    @property
    def key(self) -> tuple[frozenset[Expression], frozenset[Expression]]:
        """The same for every way of writing the term."""
        return frozenset(self.slope), frozenset(self.factors)


def in_brackets(groups: Sequence[Group]) -> list[list[Group]]:
    """The group terms, in sets whose effects are correlated. An independent term is a set of one."""
    found: dict[object, list[Group]] = {}
    for place, group in enumerate(groups):
        found.setdefault((group.written_with or place, group.key[1]), []).append(group)
    return list(found.values())


def _more_correlated(group: Group, again: Group, text: str) -> Group:
    """Of two writings of one term, the one that has the other's correlations too."""
    if len(again.written_with) < 2 or again.written_with <= group.written_with:
        return group
    if group.written_with < again.written_with:
        return again
    effect = repr(":".join(each.name for each in group.slope)) if group.slope else "the intercept"
    raise DataError(
        f"In {text!r}, {effect} is in two brackets of correlated effects for one grouping factor. Put all the effects "
        "in one, as in (x + z | g), or leave it out of the second, as in (x | g) + (0 + z | g)."
    )


@dataclass(frozen=True)
class Formula:
    """A parsed formula, with `.` expanded. `variables` has each variable of the terms once.

    `failures` and `trials` are those of cbind(successes, failures), `censoring` is that of Surv(...), and `order` has
    the levels of ordered(...). `powers` are those such as x^2, which add nothing to x. `seconds` has each second
    formula, such as sigma ~ g, by its parameter; it is parsed as if it had the first one's response.
    """

    text: str
    response: Expression
    response_spelling: str
    failures: Expression | None
    trials: Expression | None
    terms: tuple[Product, ...]
    variables: tuple[Expression, ...]
    offsets: tuple[Expression, ...]
    notes: tuple[str, ...]
    groups: tuple[Group, ...]
    has_intercept: bool
    condition: str | None
    powers: tuple[tuple[Expression, int], ...]
    censoring: Censoring | None = None
    order: tuple[str, ...] | None = None
    seconds: tuple[tuple[str, "Formula"], ...] = ()

    @property
    def group_variables(self) -> list[Expression]:
        return [variable for group in self.groups for variable in (*group.slope, *group.factors)]


def parse_formula(text: str, table: Dataset, reserved: Sequence[str] = ()) -> Formula:
    """Parse `response ~ terms`, and any second formulas, against a table. `.` leaves out the `reserved` columns."""
    if not isinstance(text, str):
        raise DataError(f"A formula is text such as 'y ~ x1 + x2', not {type(text).__name__}.")
    parts, condition = split_formulas(text)
    (left, right), *others = (_sides(part, text) for part in parts)
    outcome, seconds = _outcome(left, table), dict[str, Formula]()
    for tokens, terms in others:
        second = _with_terms(outcome, terms, table, reserved, typed := f"{spelled(tokens)} ~ {spelled(terms)}")
        if second.groups or second.offsets or not second.has_intercept:
            raise DataError(f"The second formula {typed!r} can have no group term, offset or 0. Give it plain terms.")
        if seconds.setdefault(spelled(tokens), second) is not second:
            raise DataError(f"{text!r} has two formulas for {spelled(tokens)}. Put their terms in one.")
    return replace(_with_terms(outcome, right, table, reserved, text), condition=condition, seconds=(*seconds.items(),))


def _sides(part: str, text: str) -> tuple[Sequence[Token], Sequence[Token]]:
    tokens = tokenize(part)
    tildes = top_level(tokens, "~")
    if len(tildes) != 1 or tildes[0] in (0, len(tokens) - 1):
        second = " A second formula follows a semicolon, as in 'y ~ x; sigma ~ g'." * (text.count("~") > 1)
        raise DataError(f"A formula is a response, one '~' and the terms, as in 'y ~ x1 + x2'; got {text!r}.{second}")
    return tokens[: tildes[0]], tokens[tildes[0] + 1 :]


class _Outcome(NamedTuple):
    """The left side of a formula, with the fields of `Formula`."""

    response: Expression
    spelling: str
    failures: Expression | None = None
    censoring: Censoring | None = None
    order: tuple[str, ...] | None = None


def _with_terms(
    outcome: _Outcome, tokens: Sequence[Token], table: Dataset, reserved: Sequence[str], text: str
) -> Formula:
    response, failures = outcome.response, outcome.failures
    responses = outcome.censoring.parts if outcome.censoring else [response, *filter(None, [failures])]
    reader = _RightSide(table, text)
    skeleton = reader.read(tokens)
    has_intercept = not _NO_INTERCEPT.fullmatch("".join(skeleton))
    if not has_intercept:
        skeleton = ["1", *(piece for symbol in skeleton if symbol[0] in "go" for piece in ("+", symbol))]

    dot: list[str] = []
    left_out: dict[str, str] = {}
    if DOT in skeleton:
        check_size(table.n, len(table.names) - len(response.columns))
        table.read_all_numbers()
        taken = {*reserved, *(c for expression in (*responses, *reader.offsets) for c in expression.columns)}
        taken |= {c for groups in reader.groups for group in groups for f in group.factors for c in f.columns}
        for name in table.names:
            if name not in taken:
                if reason := table.why_no_predictor(name):
                    left_out[name] = reason
                else:
                    dot.append(reader.symbol(column_expression(name)))

    terms, offsets, used, groups = [], [], {}, dict[object, Group]()
    by_symbol = {f"v{index}": variable for index, variable in enumerate(reader.variables)}
    expansion = expand(skeleton, dot, text, table.n)
    for cased in expansion.terms:
        symbols = [symbol.lower() for symbol in cased]
        parts = {symbol: by_symbol[symbol] for symbol in symbols if symbol in by_symbol}
        if len(parts) == len(symbols):
            outer = tuple(parts[symbol.lower()] for symbol in cased if symbol.isupper())
            terms.append(Product(tuple(parts.values()), outer))
            used.update(parts)
        elif len(symbols) > 1:
            part = "offset()" if any(symbol[0] == "o" for symbol in symbols) else "a group term"
            raise DataError(f"In {text!r}, {part} must be a term of its own, not part of an interaction.")
        elif symbols[0][0] == "o":
            offsets.append(reader.offsets[int(symbols[0][1:])])
        else:
            for group in reader.groups[int(symbols[0][1:])]:
                groups[group.key] = _more_correlated(groups.get(group.key, group), group, text)
    require_plain_smooths((term.variables for term in terms), text)
    if len(offsets) < len(reader.offsets):
        raise DataError(f"In {text!r}, an offset is subtracted. Put the sign inside it, as in offset(-x).")
    formula = Formula(
        text=text,
        response=response,
        response_spelling=outcome.spelling,
        failures=failures,
        trials=failures and _total(response, failures, table),
        terms=tuple(terms),
        variables=tuple(used.values()),
        offsets=tuple(offsets),
        notes=_notes(left_out, reader.named),
        groups=tuple(groups.values()),
        has_intercept=has_intercept,
        condition=None,
        powers=tuple(
            (variable, power)
            for symbol, power in (reader.powers | expansion.powers).items()
            if (variable := by_symbol.get(symbol)) and (symbol in used or symbol in reader.in_slopes)
        ),
        censoring=outcome.censoring,
        order=outcome.order,
    )
    for variable in [*used.values(), *offsets, *formula.group_variables]:
        for counted in responses:
            refuse_response(counted, variable)
    return formula


def with_implied_groups(groups: Sequence[Group], has_levels: Callable[[Expression], bool]) -> list[Group]:
    """Where a grouping factor has no intercept, lme4 gives a factor in its slope a column for every level.

    The slopes without that factor complete the same span, so (0 + f | g) is (f | g), and f:x brings in x.
    """
    stated = {group.key: group for group in groups}
    completed: dict[object, Group] = {}
    for group in groups:
        has_intercept = Group((), group.factors).key in stated
        factors = [] if has_intercept else list(filter(has_levels, group.slope))
        for count in range(len(factors), -1, -1):
            for absent in combinations(reversed(factors), count):
                lower = group._replace(slope=tuple(each for each in group.slope if each not in absent))
                completed.setdefault(lower.key, stated.get(lower.key, lower))
    return list(completed.values())


def refuse_response(response: Expression, variable: Expression) -> None:
    """Refuse a predictor or offset made from the response. `I(after - before) ~ before` is allowed."""
    if response.columns and set(response.columns) <= set(variable.columns):
        raise DataError(
            f"The response {response.name!r} is also on the right-hand side, in {variable.name!r}. Remove it."
        )


def _notes(left_out: dict[str, str], named: set[str]) -> tuple[str, ...]:
    by_reason: dict[str, list[str]] = {}
    for name, reason in left_out.items():
        if name not in named:
            by_reason.setdefault(reason, []).append(name)
    return tuple(f"Left out of '.', for holding {why}: {listed(names)}." for why, names in by_reason.items())


def _outcome(tokens: Sequence[Token], table: Dataset) -> _Outcome:
    typed = spelled(tokens)
    _refuse_additions(tokens, table)
    if (censoring := parse_censoring(tokens, table)) is not None:
        return _Outcome(censoring.first, typed, censoring=censoring)
    if (ordered := parse_order(tokens, table)) is not None:
        return _Outcome(_response_part(ordered[0], table), typed, order=ordered[1])
    if (given := bound_columns(tokens, table)) is not None:
        if len(given) != 2:
            raise DataError(
                f"Cannot read {typed!r}. Give two counts, as in cbind(successes, failures). For repeated measures in "
                "columns, use anova with within='time'."
            )
        successes, failures = _response_part(given[0], table), expression_from(given[1], table, typed)
        return _Outcome(successes, f"cbind({successes.spelling}, {failures.spelling})", failures)
    response = _response_part(tokens, table)
    if re.fullmatch(r"_\d+( \+ _\d+)+", response.code):
        advice = f"For a sum, write I({response.spelling})."
        if len(response.columns) == 2:
            counts = ", ".join(map(quote, response.columns))
            advice = f"For successes and failures, write cbind({counts}), with the logistic likelihood. {advice}"
        advice += " For repeated measures in columns, give cbind(...) to anova with within='time'."
        raise DataError(f"A formula has one response. {advice}")
    return _Outcome(response, response.spelling)


def _refuse_additions(tokens: Sequence[Token], table: Dataset) -> None:
    """brms adds to a response after a bar, as in y | se(s), which here would be read as a test of "or"."""
    for bar in top_level(tokens, "|") if table.find(spelled(tokens), any_case=False) is None else ():
        name, bracket, *_ = *(token.text for token in tokens[bar + 1 : bar + 3]), "", ""
        if bracket == "(" and name in ADDITIONS:
            raise DataError(f"Cannot read {spelled(tokens)!r}. {ADDITIONS[name]}")


def _response_part(tokens: Sequence[Token], table: Dataset) -> Expression:
    response = parse_expression(spelled(tokens), table)
    if not response.columns:
        raise DataError(f"The response {response.name!r} uses no column of the data.")
    return response


def _total(successes: Expression, failures: Expression, table: Dataset) -> Expression:
    spellings = [part.spelling if part.is_column else f"({part.spelling})" for part in (successes, failures)]
    return expression_from(tokenize(text := " + ".join(spellings)), table, text)


class _RightSide:
    """Gives a symbol to each variable (v0, v1, ...), offset (o0) and bracket of group terms (g0), for plain algebra."""

    def __init__(self, table: Dataset, text: str) -> None:
        self.table, self.text = table, text
        self.variables: list[Expression] = []
        self.offsets: list[Expression] = []
        self.groups: list[list[Group]] = []
        self.named: set[str] = set()
        self.powers: dict[str, int] = {}
        self.in_slopes: set[str] = set()
        self._symbols: dict[Expression, str] = {}
        self._wiggles: dict[str, Expression] = {}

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
            # A smooth is two terms, so the algebra sees s(x) as (x + wiggle).
            wiggle = self._wiggles.get(piece)
            skeleton += [piece] if wiggle is None else ["(", self.symbol(wiggle.line), "+", piece, ")"]
            start = end
        return skeleton

    def _end_of_piece(self, tokens: Sequence[Token], start: int) -> int:
        """Where the operator, name, call or bracket of group terms that begins at `start` ends."""
        first = tokens[start]
        is_call = first.kind == "word" and start + 1 < len(tokens) and tokens[start + 1].text == "("
        if not is_call and first.text not in ("{", "("):
            return start + 1
        rest = range(start + is_call, len(tokens))  # A slice would copy the rest of the formula for every call in it.
        for end, depth in zip(rest, depths(tokens[place] for place in rest), strict=True):
            if depth == 0:
                return start + 1 if first.text == "(" and not top_level(tokens[start + 1 : end], "|") else end + 1
        if first.text == "(":
            return start + 1
        raise DataError(f"A bracket is never closed in {self.text!r}.")

    def _piece(self, tokens: Sequence[Token], *, after_power: bool) -> str:
        first = tokens[0]
        if first.text == "(" and len(tokens) > 1:
            if (groups := self._group_terms(tokens[1:-1])) not in self.groups:
                self.groups.append(groups)
            return f"g{self.groups.index(groups)}"
        if first.text == "offset" and len(tokens) > 1:
            offset = expression_from(tokens[2:-1], self.table, self.text)
            if offset not in self.offsets:
                self.offsets.append(offset)
            return f"o{self.offsets.index(offset)}"
        if first.text == "s" and len(tokens) > 1:
            variable = parse_smooth(tokens, self.table, self.text)
            self._wiggles[self.symbol(variable)] = variable
        elif len(tokens) > 1:
            variable = expression_from(tokens, self.table, self.text)
            if first.text == "c" and not variable.columns:
                raise DataError(f"In {self.text!r}, put the test inside I(), as in I(x %in% {variable.spelling}).")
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

    def _group_terms(self, tokens: Sequence[Token]) -> list[Group]:
        bars, typed = top_level(tokens, "|"), f"({spelled(tokens)})"
        left, right = tokens[: bars[0]], tokens[bars[-1] + 1 :]
        if left and right and bars == [bars[0], bars[0] + 2] and tokens[bars[0] + 1].text != "|":
            raise DataError(
                f"In {typed}, the name between the bars would tie its effects to another formula's, which is not "
                f"offered. For correlated effects in this formula, write ({spelled(left)} | {spelled(right)})."
            )
        if not left or not right or bars[-1] - bars[0] > 1:
            raise DataError(f"Cannot read {typed}. A group term is written as (1 | g), (x | g) or (x || g).")
        skeleton = self.read(left)
        # An intercept is implied, as in lme4, unless a 0 or a - 1 takes it away.
        kept = re.sub(r"(?<!\S)(0|- 1)(?!\S)", "+ 1", " ".join(skeleton)).replace("+ + ", "+ ").removeprefix("+ ")
        slopes = [()] if kept.split() == skeleton else list[tuple[Expression, ...]]()
        if "/" in skeleton or "%in%" in skeleton:
            raise DataError(f"In {typed}, the effects that vary cannot be nested. Cross them with *, as in (f*x || g).")
        slopes += self._expanded(kept.split(), typed, are_slopes=True)
        groupings = self._expanded(self.read(right), typed, are_slopes=False)
        if not slopes or not groupings:
            raise DataError(f"{typed} has no {'grouping factor' if slopes else 'effect to vary'}. Try (1 | g).")
        together = frozenset(map(frozenset, slopes if len(bars) == 1 else ()))
        factors = [tuple(replace(variable, as_factor=True) for variable in grouping) for grouping in groupings]
        return [Group(slope, grouping, together) for grouping in factors for slope in slopes]

    def _expanded(self, skeleton: list[str], typed: str, *, are_slopes: bool) -> list[tuple[Expression, ...]]:
        """One side of a group term's bar."""
        if any(piece == DOT or piece[0] in "go" for piece in skeleton):
            raise DataError(f"In {typed}, name each variable: a group term cannot hold '.', offset() or another.")
        if wiggles := [self._wiggles[piece] for piece in skeleton if piece in self._wiggles]:
            raise smooth_in_group(wiggles[0], typed)
        terms, powers = expand(skeleton, (), self.text, self.table.n)
        if are_slopes:
            self.powers |= powers
            self.in_slopes.update(*terms)
        return [tuple(self.variables[int(symbol[1:])] for symbol in term) for term in terms]

    def _unreadable(self, token: Token) -> DataError:
        if token.kind in ("word", "quoted"):
            return unknown_column(token.name, self.table, self.text)
        if token.text == "|":
            advice = "A group term needs its brackets, as in y ~ x + (1 | g)."
        elif token.kind == "string":
            advice = "Put a column's name in backticks, not quotes."
        else:
            advice = "Put arithmetic inside I(), and a name with unusual characters in backticks."
        return DataError(f"Cannot read {token.text!r} in {self.text!r}. {advice}")
