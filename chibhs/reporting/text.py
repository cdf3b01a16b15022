"""A layout as text for a terminal or a pipe."""

import io
import shutil
import sys
import textwrap
from collections.abc import Callable
from typing import Literal

from chibhs.reporting.escaping import for_terminal
from chibhs.reporting.layout import Grid, Layout, Room

PRINTED_ROWS = 40
_NARROWEST = 72


def as_text(make_layout: Callable[[Room], Layout]) -> str:
    """For standard output: in its encoding, and as wide as its terminal, or 80 columns in a pipe."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    width = max(shutil.get_terminal_size().columns, _NARROWEST)
    # Up to three columns hold a ±, which some encodings must spell out.
    layout = make_layout(Room(PRINTED_ROWS, width - 3 * (len(for_terminal("±", encoding)) - 1)))
    blocks = [
        f"\n{_table(part, width, encoding)}\n"
        if isinstance(part, Grid)
        else _paragraph(for_terminal(part, encoding), width)
        for part in layout
    ]
    return "\n".join(blocks).replace("\n\n\n", "\n\n").strip("\n")


def _paragraph(text: str, width: int) -> str:
    return textwrap.fill(text, width, subsequent_indent="  ", break_on_hyphens=False)


def _table(grid: Grid, width: int, encoding: str) -> str:
    from rich.box import Box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    # Cells are Text objects, since Rich would read a string as markup.
    rows = [[Text(for_terminal(cell, encoding)) for cell in row] for row in grid.rows]
    rule_under_header = Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
    table = Table(box=rule_under_header, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    least_width = 0
    for index, header in enumerate(grid.headers):
        widest = max([*(row[index].cell_len for row in rows), len(header)])
        if header in grid.words and widest > 10:
            table.add_column(Text(header), overflow="fold")
            widest = 10
        else:
            justify: Literal["left", "right"] = "left" if header in grid.words else "right"
            table.add_column(Text(header), justify=justify, width=widest)
        least_width += widest + 2
    for row in rows:
        table.add_row(*row)
    # A line that is too long does less harm than a number that is cut.
    output = io.StringIO()
    console = Console(file=output, width=max(width, least_width), height=25, color_system=None, force_jupyter=False)
    console.print(table)
    lines = [line.rstrip() for line in output.getvalue().splitlines()]
    return "\n".join([_paragraph(for_terminal(grid.title, encoding), width)] * bool(grid.title) + lines)
