"""A response and its standardised design matrix, with all that is needed to code new rows in the same way.

Importing this needs NumPy alone.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.errors import LimitError

# "digits" is text that spells a few whole numbers; "category" has levels that are not text.
Kind: TypeAlias = Literal["number", "boolean", "date", "digits", "text", "category"]

PLAIN_COLUMN = "_0"
MAX_BYTES = 4e9


def row_name(position: int) -> str:
    """How messages call a row of the source table: counted from 1, without the header."""
    return f"row {position + 1}"


def check_size(rows: int, columns: int, workspace: int = 0) -> None:
    """Refuse a design that would not fit. `workspace` counts further numbers held while it is built."""
    size = 8 * (rows * columns + workspace)
    if size > MAX_BYTES:
        raise LimitError(
            f"The design would have {rows:,} rows and {columns:,} columns and need about "
            f"{size / 1e9:,.1f} GB; the limit is {MAX_BYTES / 1e9:g} GB. Use fewer terms, levels or rows."
        )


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


@dataclass(frozen=True, eq=False)
class Response:
    """Numbers; booleans as 0 and 1; or, for text, codes into the sorted `labels`."""

    name: str
    values: Floats
    labels: tuple[str, ...] = ()

    @property
    def is_text(self) -> bool:
        return self.labels not in ((), ("False", "True"))


@dataclass(frozen=True, eq=False)
class Term:
    """Columns that share a local scale, and enter or leave a model together.

    The coded columns Z are the row-wise product of the `parts`, each less its entry of `part_centres`,
    and the standardised columns are (Z - centre) @ basis. There is one coefficient name a coded column,
    which is more than `width` where the coded columns are dependent.
    """

    name: str
    width: int
    variables: frozenset[str]
    has_factor: bool
    coefficient_names: tuple[str, ...]
    parts: tuple[Variable, ...] = field(repr=False)
    part_centres: tuple[Centre | None, ...] = field(repr=False)
    centre: Centre = field(repr=False)
    basis: Floats = field(repr=False)

    @property
    def spelling(self) -> str:
        """The term as a formula must write it, with backticks where they are needed."""
        return ":".join(part.expression.spelling for part in self.parts)


@dataclass(frozen=True, eq=False)
class Design:
    """The data of one model. `matrix` has no intercept column, and holds the terms' columns in order."""

    formula: str
    response: Response = field(repr=False)
    matrix: Floats = field(repr=False)
    terms: tuple[Term, ...] = field(repr=False)
    offset: Floats = field(repr=False)
    trials: Floats | None = field(repr=False)
    offset_name: str | None
    trials_name: str | None
    standardize: str
    rows: Ints = field(repr=False)
    notes: tuple[str, ...]
    sources: Sources = field(default=Sources(), repr=False)

    @property
    def n(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def p(self) -> int:
        return int(self.matrix.shape[1])

    @cached_property
    def widths(self) -> Ints:
        return np.array([term.width for term in self.terms], dtype=np.intp)

    @cached_property
    def coefficient_names(self) -> tuple[str, ...]:
        """One name for each slope that `to_data_units` returns."""
        return tuple(name for term in self.terms for name in term.coefficient_names)

    def row_name(self, i: int) -> str:
        """How a message calls the design's row `i`."""
        return row_name(int(self.rows[i]))

    def subset(self, term_indices: Iterable[int]) -> "Design":
        """The design of these terms alone, in the order given, on the same rows."""
        chosen = list(term_indices)
        terms = tuple(self.terms[j] for j in chosen)
        right = ([term.spelling for term in terms] or ["1"]) + list(self.sources.offset_spellings)
        formula = f"{self.sources.response_spelling} ~ {' + '.join(right)}"
        return replace(self, formula=formula, terms=terms, matrix=self.matrix[:, self.columns_of(chosen)])

    def columns_of(self, term_indices: Iterable[int]) -> list[int]:
        starts, widths = self._starts, self.widths
        return [column for j in term_indices for column in range(starts[j], starts[j] + widths[j])]

    def to_data_units(self, intercept: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """Map an intercept (...,) and slopes (..., p) to those of the coded columns.

        For each term b = basis @ beta, and the intercept loses centre . b.
        """
        source, scale, centre, blocks = self._unit_map
        # numpy.take would first copy all of a view, and the draws may fill most of the memory.
        coded = np.asarray(slopes, dtype=np.float64)[..., source]
        coded *= scale
        for start, coded_start, basis in blocks:
            block = slopes[..., start : start + basis.shape[1]]
            coded[..., coded_start : coded_start + len(basis)] = block @ basis.T
        return intercept - coded @ centre, coded

    @cached_property
    def _starts(self) -> Ints:
        return np.cumsum(self.widths) - self.widths

    @cached_property
    def _unit_map(self) -> tuple[Ints, Floats, Floats, list[tuple[int, int, Floats]]]:
        """Each coded column's source column, scale and centre; then the terms that need a matrix product."""
        counts = np.array([len(term.basis) for term in self.terms], dtype=np.intp)
        scale = np.repeat(np.array([term.basis[0, 0] for term in self.terms], dtype=np.float64), counts)
        centre = np.concatenate([np.zeros(0), *(t.centre.coarse + t.centre.fine for t in self.terms)])
        coded_starts = np.cumsum(counts) - counts
        blocks = [(int(self._starts[j]), int(coded_starts[j]), self.terms[j].basis) for j in np.flatnonzero(counts > 1)]
        return np.repeat(self._starts, counts), scale, centre, blocks
