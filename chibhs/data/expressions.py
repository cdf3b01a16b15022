"""From typed text such as log(Air.Flow) to an `Expression`, in which the columns have harmless names."""

import ast
import keyword
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chibhs.data.dataset import Dataset
from chibhs.data.design import PLAIN_COLUMN, Expression
from chibhs.data.transforms import CONSTANTS, FACTOR_FUNCTIONS, FUNCTION_NAMES
from chibhs.errors import DataError, nearest_hint

_WORD = r"[\w.\u0300-\u036f]"
_TOKEN = re.compile(
    rf"""(?P<quoted>`(?:\\.|[^`\\])*`)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!{_WORD}))
    |(?P<word>{_WORD}+)
    |(?P<symbol>%in%|\*\*|[=!<>]=|\S)""",
    re.VERBOSE | re.DOTALL,
)
_BARE_NAME = re.compile(r"[^\W\d][\w.]*")
_ADVICE = {
    "cbind": "Give the successes as the response, and their totals with the trials option.",
    "offset": "offset() must be a term of its own, as in y ~ x + offset(log(exposure)).",
}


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


def spelled(tokens: Sequence[Token]) -> str:
    return "".join(token.gap + token.text for token in tokens).strip()


def quote(name: str) -> str:
    """A column's name as a formula must write it."""
    return name if _BARE_NAME.fullmatch(name) else "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def column_expression(name: str) -> Expression:
    return Expression(name, quote(name), (name,))


def unknown_column(name: str, table: Dataset, typed: str) -> DataError:
    """The error for a name in the text `typed` that is no column."""
    for other in table.names:
        if name in other and other in typed and quote(other) not in typed:
            return DataError(f"There is no column {name!r}. Write {quote(other)} with its backticks.")
    return DataError(f"There is no column {name!r}. {nearest_hint(name, table.names)}")


def parse_expression(text: str, table: Dataset) -> Expression:
    """A response, offset or number of trials: a column's exact name, or else a calculation."""
    if (name := table.find(text)) is not None:
        return column_expression(name)
    return expression_from(tokenize(text), table, text)


def expression_from(tokens: Sequence[Token], table: Dataset, typed: str) -> Expression:
    """The expression that these tokens of the text `typed` spell."""
    spelling = spelled(tokens)
    columns: list[str] = []
    source = " ".join(_python(tokens, i, table, columns, typed) for i in range(len(tokens)))
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError) as error:
        raise DataError(f"Cannot read {spelling!r}: it is neither a column nor a valid calculation.") from error
    as_factor = False
    while isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
        if len(tree.args) != 1 or tree.keywords:
            raise DataError(f"In {spelling!r}, C() takes one argument: a factor always has sum-to-zero contrasts.")
        tree, as_factor = tree.args[0], True
    code = ast.unparse(tree)
    if code == PLAIN_COLUMN and not as_factor:
        return column_expression(columns[0])
    name = "".join(token.gap + token.name for token in tokens).strip()
    return Expression(name, spelling, tuple(columns), code, as_factor)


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
        return {"^": "**", "{": "I(", "}": ")"}.get(token.text, token.text)
    name = token.name
    following = tokens[i + 1].text if i + 1 < len(tokens) else ""
    if token.kind == "word":
        is_attribute = name.startswith(".") and i > 0 and tokens[i - 1].text[-1] in ")]`"
        if following == "=" or is_attribute:
            return name
        if following == "(" and name in FACTOR_FUNCTIONS:
            return "C"
        if following == "(" and name in FUNCTION_NAMES:
            return name
    if (column := table.find(name)) is not None:
        return stand_in(column)
    if token.kind == "word":
        if keyword.iskeyword(name) or name in CONSTANTS:
            return name
        if name.startswith("np.") and hasattr(np, name.split(".")[1]):
            return name
        owner, _, method = name.rpartition(".")
        if following == "(" and owner and (column := table.find(owner)) is not None:
            return f"{stand_in(column)}.{method}"
        if following == "(":
            advice = _ADVICE.get(name) or nearest_hint(name, sorted(FUNCTION_NAMES | FACTOR_FUNCTIONS))
            raise DataError(f"There is no function {name!r} to use here. {advice}")
    raise unknown_column(name, table, typed)
