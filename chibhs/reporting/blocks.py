"""What a result is shown as, in any medium. All of it is plain text, which each renderer escapes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from chibhs.reporting.columns import Column
from chibhs.results.records import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

UNRELIABLE = "unreliable"
RANK = Column("rank", "#")
MARKS = Column("marks", words=True)

Cells: TypeAlias = Mapping[Column, Sequence[str]]


class Flag(Enum):
    """Said of a table's row: on the page by a word, and elsewhere by a mark."""

    TIED = ("tied", "=", "the Monte Carlo error cannot tell it from the best")
    UNRELIABLE = ("unreliable", "!", "so is every Bayes factor and probability that uses it")
    FAILED = ("failed", "x", "it has no estimate, and the probabilities leave it out")
    PRIOR_ONLY = ("model prior only", "*", "it is in although its matched Bayes factor is below 1")
    MISFIT = ("misfit", "?", "the data lie outside 99% of the replicates")

    def __init__(self, word: str, mark: str, meaning: str) -> None:
        self.word, self.mark, self.meaning = word, mark, meaning


def trouble(row: Row) -> Flag | None:
    if row.estimate is None:
        return Flag.FAILED
    return None if row.estimate.reliable else Flag.UNRELIABLE


@dataclass(frozen=True)
class Table:
    """The text of each column, and the flags of each row. The rows of a ranked table are numbered from 0.

    `caption` explains the columns, and `left_out` says which rows there was no room for. The page folds away
    the rows past `open_rows`.
    """

    cells: Cells
    title: str = ""
    caption: str = ""
    flags: Sequence[Sequence[Flag]] = ()
    ranked: bool = False
    left_out: str = ""
    open_rows: int = 20

    def __len__(self) -> int:
        return max(map(len, self.cells.values()), default=0)

    @property
    def flags_used(self) -> list[Flag]:
        return [flag for flag in Flag if any(flag in flags for flags in self.flags)]

    def marked_cells(self) -> Cells:
        """With the ranks and the flags as columns, for a medium that has no other way to show them."""
        cells = dict(self.cells)
        if self.ranked:
            cells = {RANK: [str(rank) for rank in range(len(self))], **cells}
        if self.flags_used:
            cells[MARKS] = ["".join(flag.mark for flag in flags) for flags in self.flags]
        return cells

    def footnotes(self) -> list[str]:
        """What goes under `marked_cells`."""
        meanings = [f"({flag.mark}) {flag.word}: {flag.meaning}." for flag in self.flags_used]
        return [*filter(None, (self.left_out, self.caption)), *meanings]


@dataclass(frozen=True)
class Plot:
    draw: "Callable[[Any, Axes], Axes]"
    record: object
    title: str
    caption: str


@dataclass(frozen=True)
class Facts:
    """Pairs of a name and a value."""

    pairs: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Callout:
    """Text that is set apart."""

    style: Literal["warning", "note", "code"]
    text: str


# A string is a paragraph. Every renderer takes a `Summary`, and the page takes the other blocks too.
Summary: TypeAlias = Sequence[str | Table]
Block: TypeAlias = str | Table | Plot | Facts | Callout


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]
