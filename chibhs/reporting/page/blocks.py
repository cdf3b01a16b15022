"""What a page is made of. All of it is plain text, which the template escapes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from matplotlib.axes import Axes

from chibhs.results.records import ModelSummary

# A table shows the first rows, folds the next ones away, and counts the rest.
OPEN_ROWS = 20
MOST_ROWS = 2000


@dataclass(frozen=True)
class Line:
    """A table's row: what it is about, then its figures. Each of `flags` is one word."""

    name: str
    cells: Sequence[str]
    rank: int | None = None
    detail: str = ""
    flags: Sequence[str] = ()


@dataclass(frozen=True)
class Table:
    """`total` counts the rows of the result, where `lines` holds only the first `MOST_ROWS` of them."""

    kind: ClassVar[str] = "table"
    caption: str
    headers: Sequence[str]
    lines: Sequence[Line]
    total: int = 0
    open_rows: int = OPEN_ROWS


@dataclass(frozen=True)
class Plot:
    kind: ClassVar[str] = "plot"
    draw: Callable[[Any, Axes], Axes]
    record: object
    title: str
    caption: str


@dataclass(frozen=True)
class Facts:
    """Pairs of a name and a value."""

    kind: ClassVar[str] = "facts"
    pairs: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Text:
    """`kind` is "paragraph", "warning" or "code"."""

    text: str
    kind: str = "paragraph"


Block = Table | Plot | Facts | Text


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    """`settings` are those of the run, for the section on reproducing it."""

    title: str
    subject: str
    models: Sequence[ModelSummary]
    sections: Sequence[Section]
    reliable: bool
    warnings: Sequence[str]
    notes: Sequence[str]
    seed: int
    settings: Sequence[tuple[str, str]] = ()
