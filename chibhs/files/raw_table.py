"""A table of text cells that remembers where each came from."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from chibhs.errors import DataError
from chibhs.files.cells import Strings, tidy, to_strings
from chibhs.files.options import check_cells, quoted

Record: TypeAlias = tuple[int, list[str]]  # the line that a row starts on, and its fields

ROW_NAMES = "Unnamed: 0"
_BLOCK = 2**17


@dataclass(frozen=True)
class RawTable:
    """Trimmed cells in row-major order, under their column names."""

    names: list[str]
    cells: Strings
    lines: NDArray[np.int64]
    unit: str  # what `lines` counts: "line" or "row"
    sep: str | None = None
    bare_na_is_missing: bool = False


@dataclass(frozen=True)
class RawColumn:
    """One column of a table, with the kind and value of each cell."""

    name: str
    table: RawTable
    index: int
    kinds: NDArray[np.uint16]
    values: NDArray[np.float64]
    holds: int  # the union of `kinds`

    @cached_property
    def cells(self) -> Strings:
        return self.table.cells.take(np.arange(len(self.kinds)) * len(self.table.names) + self.index)

    @cached_property
    def distinct(self) -> tuple[list[str], NDArray[np.intp]]:
        """The spellings in order of first appearance, and each row's place among them."""
        encoded = self.cells.dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def has(self, kind: int) -> NDArray[np.bool_]:
        """Which cells are of one of these kinds."""
        return (self.kinds & kind).astype(np.bool_)

    def cite(self, rows: NDArray[np.bool_]) -> str:
        """The first of the marked cells and its place, for a message."""
        row = int(rows.argmax())
        place = f"{self.table.unit} {self.table.lines[row]} (data row {row + 1})"
        if self.table.unit == "data row":
            place = f"row {row + 1}"
        return f"{quoted(self.cells[row].as_py())} on {place} of column {quoted(self.name)}"


def gather(records: Iterable[Record], width: int) -> tuple[Strings, NDArray[np.int64]]:
    """Pack rows of `width` fields a block at a time, so that few Python strings are alive at once."""
    blocks, lines = [], []
    pending: list[str] = []
    for line, fields in records:
        pending += fields
        lines.append(line)
        if len(pending) >= _BLOCK:
            check_cells(len(lines), width)
            blocks.append(to_strings(pending))
            pending = []
    check_cells(len(lines), width)
    blocks.append(to_strings(pending))
    return pa.concat_arrays(blocks), np.array(lines, np.int64)


def column_names(header: Sequence[str]) -> list[str]:
    """Tidy names, with "Unnamed: j" for an empty one. Repeated names are refused."""
    names = [tidy(name) for name in header]
    if all(len(name) > 2 and name[0] == name[-1] == "'" for name in names if name):
        names = [name[1:-1] for name in names]
    taken = set(names)  # a table that pandas saved twice already has an "Unnamed: 0"
    for place in [place for place, name in enumerate(names) if not name]:
        spellings = (f"Unnamed: {place}" + (f".{copy}" if copy else "") for copy in count())
        names[place] = next(name for name in spellings if name not in taken)
    if len(set(names)) < len(names):
        places = defaultdict(list)
        for place, name in enumerate(names, 1):
            places[name].append(place)
        name, (first, second, *_) = next(item for item in places.items() if len(item[1]) > 1)
        raise DataError(
            f"The column name {quoted(name)} is repeated, in columns {first} and {second}. "
            "Give each column its own name."
        )
    return names
