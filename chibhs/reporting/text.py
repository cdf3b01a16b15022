"""A summary as text for a terminal or a pipe."""

import io
import shutil
import sys
import textwrap
from collections.abc import Sequence
from string import ascii_uppercase

from chibhs.reporting.blocks import MARKS, RANK, Cells, Summary, Table
from chibhs.reporting.columns import Column
from chibhs.reporting.escaping import for_terminal

_NARROWEST = 72
# A column of words wraps if it must, but is never narrower than this.
_NARROWEST_WORDS = 10


def as_text(summary: Summary) -> str:
    """For standard output: in its encoding, and as wide as its terminal, or 80 columns in a pipe."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    width = max(shutil.get_terminal_size().columns, _NARROWEST)

    def paragraphs(*texts: str) -> list[str]:
        safe = (for_terminal(text, encoding) for text in texts if text)
        return [textwrap.fill(text, width, subsequent_indent="  ", break_on_hyphens=False) for text in safe]

    lines: list[str] = []
    for block in summary:
        if not isinstance(block, Table):
            lines += paragraphs(block)
            continue
        cells = {
            column: [for_terminal(text, encoding) for text in texts] for column, texts in block.marked_cells().items()
        }
        fitted, legend = _fitted(cells, width)
        lines += ["", *paragraphs(block.title), _grid(fitted, width), "", *paragraphs(*legend, *block.footnotes())]
    return "\n".join(lines).replace("\n\n\n", "\n\n").strip("\n")


def _fitted(given: Cells, width: int) -> tuple[Cells, list[str]]:
    """A table narrowed step by step, until each row has one line, and the legend of the names that became keys."""
    cells, legend = dict(given), list[str]()
    names = [column for column in cells if column.words and column != MARKS]

    def widest(column: Column) -> int:
        return max(map(len, [column.header, *cells[column]]))

    def fits() -> bool:
        return sum(widest(column) + 2 for column in cells) - 2 <= width

    def shorten(column: Column) -> None:
        # A lone column of names reads better wrapped.
        if len(names) > 1 and not fits():
            keys = _keys(column, cells[column])
            cells[column] = [keys[text] for text in cells[column]]
            legend.extend(f"{key}: {text}" for text, key in keys.items())

    if names and names[0].key == "formula":
        shorten(names[0])
    if not fits():
        cells = {column: texts for column, texts in cells.items() if not column.derived}
    for column in sorted(names, key=widest, reverse=True):
        if column.key != "formula":
            shorten(column)
    if len(names) > 1 and not fits():
        joined = [" ".join(keys) for keys in zip(*map(cells.pop, names), strict=True)]
        ranks = {RANK: cells.pop(RANK)} if RANK in cells else {}
        cells = {**ranks, Column("model", "model", words=True): joined, **cells}
    return cells, legend


def _keys(column: Column, texts: Sequence[str]) -> dict[str, str]:
    """A, B and so on for formulas; P1, P2 and so on for priors, and the like for other settings."""
    keys = {}
    for index, text in enumerate(dict.fromkeys(texts)):
        cycle, place = divmod(index, len(ascii_uppercase))
        letters = ascii_uppercase[place] * (cycle + 1)
        keys[text] = letters if column.key == "formula" else f"{column.key[0].upper()}{index + 1}"
    return keys


def _grid(cells: Cells, width: int) -> str:
    import rich.table
    from rich.box import Box
    from rich.console import Console
    from rich.text import Text

    # Cells are Text objects, since Rich would read a string as markup.
    columns = {column: [Text(text) for text in texts] for column, texts in cells.items()}
    rule_under_header = Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
    grid = rich.table.Table(box=rule_under_header, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    least_width = 0
    for column, texts in columns.items():
        widest = max([*(text.cell_len for text in texts), len(column.header)])
        if column.words and widest > _NARROWEST_WORDS:
            grid.add_column(Text(column.header), overflow="fold")
            widest = _NARROWEST_WORDS
        else:
            grid.add_column(Text(column.header), justify="left" if column.words else "right", width=widest)
        least_width += widest + 2
    for row in zip(*columns.values(), strict=True):
        grid.add_row(*row)
    # A line that is too long does less harm than a number that is cut.
    output = io.StringIO()
    console = Console(file=output, width=max(width, least_width), height=25, color_system=None, force_jupyter=False)
    console.print(grid)
    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())
