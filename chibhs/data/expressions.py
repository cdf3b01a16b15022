"""From typed text such as log(Air.Flow) to an `Expression`, in which the columns have harmless names."""

import ast
import keyword
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from numbers import Real
from typing import Any

import numpy as np

from chibhs.data.advice import advice_on
from chibhs.data.dataset import Dataset, attach
from chibhs.data.design import PLAIN_COLUMN, Expression
from chibhs.data.functions import INFIXES
from chibhs.data.transforms import CONSTANTS, FACTOR_FUNCTIONS, FUNCTION_NAMES
from chibhs.errors import DataError, nearest_hint

_WORD = r"[\w.\u0300-\u036f]"
_TOKEN = re.compile(
    rf"""(?P<quoted>`(?:\\.|[^`\\])*`)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!{_WORD}))
    |(?P<word>{_WORD}+)
    |(?P<symbol>%in%|%/?%|\*\*|[=!<>]=|\S)""",
    re.VERBOSE | re.DOTALL,
)
_BARE_NAME = re.compile(r"[^\W\d][\w.]*")
# Python's words, unlike its & and |, bind less tightly than a comparison, as R's signs do.
_IN_PYTHON = {"^": "**", "{": "I(", "}": ")", "&": "and", "|": "or", "!": "not"}
_IN_PYTHON |= {symbol: f"@ {name} @" for symbol, (name, _) in INFIXES.items()}
_INFIX_NAMES = frozenset(name for name, _ in INFIXES.values())
_PRODUCTS = (ast.Mult, ast.Div)


@dataclass(frozen=True)
class Token:
    """A piece of typed text. `gap` is the white space before it."""

    kind: str
    text: str
    gap: str

    @property
    def name(self) -> str:
        return re.sub(r"\\([`\\])", r"\1", self.text[1:-1]) if self.kind == "quoted" else self.text


def tokenize(text: str) -> list[Token]:
    tokens, end = [], 0
    for match in _TOKEN.finditer(text):
        if match.group() in ("`", "'", '"'):
            raise DataError(f"The quote {match.group()} is never closed in {text!r}.")
        tokens.append(Token(str(match.lastgroup), match.group(), " " if match.start() > end else ""))
        end = match.end()
    return tokens


def split_formulas(text: str) -> tuple[list[str], str | None]:
    """The formulas between a text's semicolons, and its condition, which may follow any of them."""
    cuts = [-1, *(match.start() for match in _TOKEN.finditer(text) if match.group() == ";"), len(text)]
    parts = [_split_condition(text[start + 1 : end]) for start, end in pairwise(cuts)]
    conditions = [condition for _, condition in parts if condition is not None]
    if len(conditions) > 1:
        raise DataError(f"{text!r} has more than one 'where'. Join the conditions with 'and'.")
    first, *others = (formula for formula, _ in parts)
    return [first, *filter(str.strip, others)], next(iter(conditions), None)


def _split_condition(text: str) -> tuple[str, str | None]:
    """A formula, and what follows its `where`. A column may have that name too, but never follows a whole term."""
    depth, previous = 0, "~"
    for match in _TOKEN.finditer(text):
        token = match.group()
        if token == "where" and not depth and previous[-1] not in "~+-*/:^%":
            return text[: match.start()], text[match.end() :].strip()
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        previous = token
    return text, None


def spelled(tokens: Sequence[Token]) -> str:
    return "".join(token.gap + token.text for token in tokens).strip()


def top_level(tokens: Sequence[Token], symbol: str) -> list[int]:
    """The positions of a symbol outside all brackets."""
    return [position for position, depth in enumerate(depths(tokens)) if not depth and tokens[position].text == symbol]


def depths(tokens: Iterable[Token]) -> Iterator[int]:
    """The number of brackets that are open after each token."""
    return accumulate((token.text in ("(", "[", "{")) - (token.text in (")", "]", "}")) for token in tokens)


def arguments(tokens: Sequence[Token]) -> list[Sequence[Token]]:
    """Those of the call whose opening bracket is the first token."""
    inside = tokens[1 : next((end for end, depth in enumerate(depths(tokens)) if not depth), len(tokens))]
    commas = [-1, *top_level(inside, ","), len(inside)]
    return [inside[start + 1 : end] for start, end in pairwise(commas)]


def whole_call(names: Sequence[str], tokens: Sequence[Token], table: Dataset, usage: str) -> list[Sequence[Token]]:
    """The arguments of a response that is one call of a function with any of these `names`; none for any other."""
    typed, texts = spelled(tokens), [token.text for token in tokens[:2]]
    if texts[1:] != ["("] or texts[0] not in names or table.find(typed, any_case=False) is not None:
        return []
    given = arguments(tokens[1:])
    if not all(given) or sum(map(len, given)) + len(given) + 2 != len(tokens):
        raise DataError(f"Cannot read {typed!r}. {usage}")
    return given


def bound_columns(tokens: Sequence[Token], table: Dataset) -> list[Sequence[Token]] | None:
    """The arguments of a response that is cbind(...), or None for any other response."""
    return whole_call(["cbind"], tokens, table, "Give two counts, as in cbind(successes, failures).") or None


def named_arguments(
    given: Sequence[Sequence[Token]], names: Sequence[str], typed: str, usage: str
) -> dict[str, Sequence[Token]]:
    """Match a call's arguments to its `names` as R does: first those that are named, and then the rest in order."""
    is_named = [len(each) > 2 and each[1].text == "=" for each in given]
    found = {each[0].text: each[2:] for each, named in zip(given, is_named, strict=True) if named}
    unnamed = [each for each, named in zip(given, is_named, strict=True) if not named]
    found |= zip((name for name in names if name not in found), unnamed, strict=False)
    if len(found) < len(given) or found.keys() - set(names):
        raise DataError(f"Cannot read {typed!r}. {usage}")
    return found


def quote(name: str) -> str:
    """A column's name as a formula must write it."""
    return name if _BARE_NAME.fullmatch(name) else "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def column_expression(name: str) -> Expression:
    return Expression(name, quote(name), (name,))


def unknown_column(name: str, table: Dataset, typed: str) -> DataError:
    """The error for a name in the text `typed` that is no column."""
    if f"{name}::" in typed:
        return DataError(f"A function needs no package in front of it here, so remove {name}::.")
    if name == "NA" and re.search(r"[,=]\s*NA\b", typed):
        return DataError(
            "A calculation cannot make missing cells, or test for them. Remove those rows with the option subset, "
            "which takes tests such as 'x < 99' and '!is.na(x)'."
        )
    for other in table.names:
        if name in other and other in typed and quote(other) not in typed:
            return DataError(f"There is no column {name!r}. Write {quote(other)} with its backticks.")
    quotes = f" A label needs quotes, as in == {name!r}." if re.search(rf"[=!]=\s*{re.escape(name)}", typed) else ""
    return DataError(f"There is no column {name!r}. {table.hint(name)}{quotes}")


def parse_expression(text: str, table: Dataset) -> Expression:
    """A response, offset or number of trials: a column's exact name, or else a calculation."""
    if (name := table.find(text, any_case=False)) is not None:
        return column_expression(name)
    try:
        return expression_from(tokenize(text), table, text)
    except DataError:
        if (name := table.find(text)) is None:
            raise
        return column_expression(name)


def per_row_option(role: str, value: Any, table: Dataset) -> Expression | None:
    """An offset, trials or weights: typed text, one number, or an array, which is added to the table."""
    if value is None:
        return None
    if isinstance(value, str):
        return parse_expression(value, table)
    if isinstance(value, Real):
        if not math.isfinite(value):
            raise DataError(f"The {role} must be finite, not {value}.")
        return Expression(str(value), str(value), (), repr(float(value)))
    return column_expression(attach(table, role, value))


def expression_from(tokens: Sequence[Token], table: Dataset, typed: str) -> Expression:
    """The expression that these tokens of the text `typed` spell."""
    spelling = spelled(tokens)
    columns: list[str] = []
    source = " ".join(_python(tokens, i, table, columns, typed) for i in range(len(tokens)))
    try:
        tree = _Infixes().visit(ast.parse(source, mode="eval")).body
    except (SyntaxError, ValueError, RecursionError) as error:
        advice = " Join tests with a single & or |." if re.search(r"&&|\|\|", spelling) else ""
        advice += " Test for equality with ==." if top_level(tokens, "=") else ""
        raise DataError(f"Cannot read {spelling!r}: it is neither a column nor a valid calculation.{advice}") from error
    if any(isinstance(node, ast.Compare) and len(node.ops) > 1 for node in ast.walk(tree)) and columns:
        raise DataError(f"In {spelling!r}, comparisons cannot be chained. Join them with &, as in I(1 < x & x < 3).")
    as_factor = False
    while isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
        if len(tree.args) != 1 or tree.keywords:
            raise DataError(f"In {spelling!r}, C() takes one column or calculation, as in C(x).")
        tree, as_factor = tree.args[0], True
    code = ast.unparse(tree)
    if code == PLAIN_COLUMN and not as_factor:
        return column_expression(columns[0])
    name = "".join(token.gap + token.name for token in tokens).strip()
    return Expression(name, spelling, tuple(columns), code, as_factor)


class _Infixes(ast.NodeTransformer):
    """Turns a @ name @ b, which stands for an operator such as %in%, into name(a, b)."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        marked = node.left
        if not (isinstance(marked, ast.BinOp) and getattr(marked.right, "id", None) in _INFIX_NAMES):
            return node
        left = marked.left
        # In R these operators bind more tightly than * and /. A product in brackets starts later than its parent.
        if isinstance(left, ast.BinOp) and left.col_offset == marked.col_offset and isinstance(left.op, _PRODUCTS):
            left.right = ast.Call(marked.right, [left.right, node.right], [])
            return left
        return ast.Call(marked.right, [left, node.right], [])


def _in_range(tokens: Sequence[Token], i: int) -> bool:
    """Whether a range of whole numbers such as 1:3 starts at token i."""
    texts = [token.text for token in tokens[max(i, 1) - 1 : i + 4]]
    is_range = i > 0 and re.fullmatch(r"(%in%|[(,=]) \d{1,6} : \d{1,6}( [^^]+)?", " ".join(texts))
    return bool(is_range) and all(token.text != "[" for token in tokens)


def _python(tokens: Sequence[Token], i: int, table: Dataset, columns: list[str], typed: str) -> str:
    """Token i as Python. A column that it names is added to `columns`."""

    def stand_in(column: str) -> str:
        if column not in columns:
            columns.append(column)
        return f"_{columns.index(column)}"

    token = tokens[i]
    if token.kind not in ("word", "quoted"):
        if token.text == "#":
            raise DataError(f"Cannot read '#' in {typed!r}. A name that holds it needs backticks.")
        if _in_range(tokens, i):
            ends = sorted(int(tokens[j].text) for j in (i, i + 2))
            return f"np.arange({ends[0]}, {ends[1] + 1})"
        return "" if _in_range(tokens, i - 1) or _in_range(tokens, i - 2) else _IN_PYTHON.get(token.text, token.text)
    name = token.name
    following = tokens[i + 1].text if i + 1 < len(tokens) else ""
    if token.kind == "word":
        is_attribute = name.startswith(".") and i > 0 and tokens[i - 1].text[-1] in ")]`"
        if following == "=" or is_attribute:
            return name if is_attribute else name.replace(".", "_")
        if following == "(" and name in FACTOR_FUNCTIONS:
            first, *others = arguments(tokens[i + 1 :])
            if any(others):
                raise DataError(f"{name}() takes one argument here. {advice_on('C', spelled(first))}")
            return "C"
        if following == "(" and name in FUNCTION_NAMES:
            return name
    is_call = token.kind == "word" and following == "("
    if not is_call and (column := table.find(name, any_case=False)) is not None:
        return stand_in(column)
    if token.kind == "word":
        if name in ("T", "F") and i > 0 and tokens[i - 1].text in ("=", "==", "!="):
            return str(name == "T")
        if keyword.iskeyword(name) or name in CONSTANTS:
            return name
        if name.startswith("np.") and hasattr(np, name.split(".")[1]):
            return name
        owner, _, method = name.rpartition(".")
        if is_call and owner and (column := table.find(owner)) is not None:
            return f"{stand_in(column)}.{method}"
        if is_call:
            advice = advice_on(name, spelled(arguments(tokens[i + 1 :])[0]))
            advice = advice or nearest_hint(name, sorted((FUNCTION_NAMES | FACTOR_FUNCTIONS) - {"c"}))
            raise DataError(f"There is no function {name!r} to use here. {advice}")
    # Another letter case comes last, so that it never takes a word such as pi or NA from the language.
    if token.text != "NA" and (column := table.find(name)) is not None:
        return stand_in(column)
    raise unknown_column(name, table, typed)
