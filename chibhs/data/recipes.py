"""What a fitted design remembers of each variable, so that it can code new rows in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from chibhs.arrays import Floats

# "digits" is text that spells a few whole numbers; "category" has levels that are not text.
Kind: TypeAlias = Literal["number", "boolean", "date", "digits", "text", "category"]

PLAIN_COLUMN = "_0"


@dataclass(frozen=True)
class Expression:
    """A column, or a calculation on columns. Two are equal when they calculate the same thing.

    `code` calls the columns `_0`, `_1`, ..., so no name from the data ever reaches the interpreter.
    `spelling` is valid in a formula, and `name` is the same without backticks.
    """

    name: str = field(compare=False)
    spelling: str = field(compare=False)
    columns: tuple[str, ...]
    code: str = PLAIN_COLUMN
    as_factor: bool = False

    @property
    def is_column(self) -> bool:
        return self.code == PLAIN_COLUMN


@dataclass(frozen=True, eq=False)
class Variable:
    """An expression as fitted: its columns' kinds, its transforms' state, and a factor's levels."""

    expression: Expression
    kinds: tuple[Kind, ...]
    state: Mapping[int, Any]
    levels: tuple[str, ...] | None
    width: int

    @property
    def column_names(self) -> list[str]:
        name = self.expression.name
        if self.levels is not None:
            return [f"{name}[{level}]" for level in self.levels[:-1]]
        return [name] if self.width == 1 else [f"{name}[{j + 1}]" for j in range(self.width)]


@dataclass(frozen=True, eq=False)
class Centre:
    """Column means in two parts: `fine` is what rounding left of the mean once `coarse` was taken off."""

    coarse: Floats
    fine: Floats

    @classmethod
    def of(cls, columns: Floats) -> "Centre":
        coarse = columns.sum(axis=0) / len(columns)
        return cls(coarse, (columns - coarse).sum(axis=0) / len(columns))

    def remove(self, columns: Floats) -> Floats:
        return (columns - self.coarse) - self.fine


@dataclass(frozen=True, eq=False)
class Sources:
    """Where a design's offset and trials come from, and which columns an unlabelled array holds."""

    offsets: tuple[Variable, ...] = ()
    trials: Variable | None = None
    array_columns: tuple[str, ...] = ()
    # Parts of the formula that every subset keeps.
    response_spelling: str = "y"
    offset_spellings: tuple[str, ...] = ()
