"""A table of text cells that remembers where each came from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Literal, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from chibhs.files.cells import Strings, in_one_piece, scan, tidy, to_strings
from chibhs.files.findings import ColumnError
from chibhs.files.notes import screen_only
from chibhs.files.options import check_cells, option, quoted

Record: TypeAlias = tuple[int, list[str]]  # the line that a row starts on, and its fields
# What NA is among labels. A file can tell by its quotes or its types; otherwise the other labels must.
MeaningOfNA: TypeAlias = Literal["missing", "label", "unknown"]

ROW_NAMES = "Unnamed: 0"
_BLOCK = 2**17


@dataclass(frozen=True)
class RawTable:
    """Columns of trimmed cells, under their names."""

    names: list[str]
    columns: list[Strings]
    lines: NDArray[np.int64]
    unit: str  # what `lines` counts: "line" or "row"
    sep: str | None = None
    meaning_of_na: MeaningOfNA = "unknown"


@dataclass(frozen=True)
class RawColumn:
    """One column of a table, with the kind and value of each cell."""

    name: str
    table: RawTable
    cells: Strings
    values: NDArray[np.float64]
    holds: int  # the union of `kinds`; for plain numbers, only as much of it as decides their reading
    known_kinds: NDArray[np.uint16] | None

    @cached_property
    def kinds(self) -> NDArray[np.uint16]:
        return scan(self.cells)[0] if self.known_kinds is None else self.known_kinds

    @cached_property
    def distinct(self) -> tuple[list[str], NDArray[np.intp]]:
        """The spellings in order of first appearance, and each row's place among them."""
        encoded = in_one_piece(self.cells).dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def has(self, kind: int) -> NDArray[np.bool_]:
        """Which cells are of one of these kinds."""
        return (self.kinds & kind).astype(np.bool_)

    def first(self, rows: NDArray[np.bool_]) -> str:
        """The first of the marked cells."""
        return str(self.cells[int(rows.argmax())].as_py())

    def cite(self, rows: NDArray[np.bool_]) -> str:
        """The first of the marked cells and its place, for a refusal."""
        return f"{quoted(self.first(rows))} on {self._place(rows)}"

    def mention(self, rows: NDArray[np.bool_]) -> str:
        """The same for a note, which in a file gives only the place."""
        return screen_only(self.cite(rows), f"the cell on {self._place(rows)}")

    def _place(self, rows: NDArray[np.bool_]) -> str:
        row = int(rows.argmax())
        return f"{self.table.unit} {self.table.lines[row]} (data row {row + 1}) of column {quoted(self.name)}"

    def error(self, rows: NDArray[np.bool_], complaint: str) -> ColumnError:
        """The refusal of this column, which starts by citing the first of the marked cells."""
        return ColumnError(f"{self.cite(rows)} {complaint}", self.first(rows))

    def remedies(self, rows: NDArray[np.bool_]) -> str:
        """What to do about marked cells that are not of the column's type."""
        return (
            f"Correct it, or give {option('na', self.first(rows)[:200])} if it marks a missing value. "
            f"To read the column as labels, give {option('text_columns', self.name)}."
        )


def gather(records: Iterable[Record], width: int) -> tuple[list[Strings], NDArray[np.int64]]:
    """Pack rows of `width` fields into columns, a block at a time, so that few Python strings are alive at once."""
    blocks, lines = [], []
    pending: list[str] = []
    for line, fields in records:
        pending += fields
        lines.append(line)
        if len(pending) >= _BLOCK:
            check_cells(len(lines), width)
            blocks.append(to_strings(pending))
            pending = []
    rows = len(lines)
    check_cells(rows, width)
    cells = pa.concat_arrays([*blocks, to_strings(pending)])
    del blocks
    cells = cells.take(np.arange(rows * width, dtype=np.int32).reshape(rows, width).T.ravel())
    return [cells.slice(place * rows, rows) for place in range(width)], np.array(lines, np.int64)


def column_names(header: Sequence[str]) -> list[str]:
    """Tidy names, with "Unnamed: j" for an empty one."""
    names = [tidy(name) for name in header]
    if all(len(name) > 2 and name[0] == name[-1] == "'" for name in names if name):
        names = [name[1:-1] for name in names]
    taken = set(names)  # a table that pandas saved twice already has an "Unnamed: 0"
    for place in [place for place, name in enumerate(names) if not name]:
        spellings = (f"Unnamed: {place}" + (f".{copy}" if copy else "") for copy in count())
        names[place] = next(name for name in spellings if name not in taken)
    return names
