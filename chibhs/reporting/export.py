"""A layout as HTML for a notebook, as Markdown or as LaTeX; and a frame as CSV."""

import csv
import html
from collections.abc import Callable, Iterable, Sequence

import pandas as pd

from chibhs.reporting.escaping import for_latex, for_markdown, for_spreadsheet, visible
from chibhs.reporting.layout import Grid, Layout


def as_csv(frame: pd.DataFrame) -> str:
    """Every digit is kept. Text is quoted, so that a semicolon in it cannot start a cell of its own."""
    if frame.index.name is not None:
        frame = frame.reset_index()
    safe = frame.map(lambda cell: for_spreadsheet(cell) if isinstance(cell, str) else cell)
    text = safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    # Excel reads UTF-8 only after a byte-order mark.
    return text if text.isascii() else "\ufeff" + text


def as_markdown(layout: Layout) -> str:
    return _joined(layout, for_markdown, _markdown_table)


def as_latex(layout: Layout) -> str:
    """A fragment to `\\input`, which needs no package."""
    return _joined(layout, lambda text: rf"\noindent {for_latex(text)}", _latex_table)


def as_html(layout: Layout) -> str:
    body = _joined(layout, lambda text: f"<p>{_for_html(text)}</p>", _html_table)
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}</div>'


def _joined(layout: Layout, paragraph: Callable[[str], str], table: Callable[[Grid], str]) -> str:
    blocks: list[str] = []
    for part in layout:
        if isinstance(part, Grid):
            blocks += [paragraph(part.title), table(part)] if part.title else [table(part)]
        else:
            blocks.append(paragraph(part))
    return "\n\n".join(blocks) + "\n"


def _markdown_table(grid: Grid) -> str:
    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(cells)} |"

    header, *rows = (line(map(for_markdown, row)) for row in (grid.headers, *grid.rows))
    return "\n".join([header, line(":--" if name in grid.words else "--:" for name in grid.headers), *rows])


def _latex_table(grid: Grid) -> str:
    def line(cells: Sequence[str]) -> str:
        texts = (
            for_latex(cell) if name in grid.words else for_latex(cell).replace("-", "$-$")
            for name, cell in zip(grid.headers, cells, strict=True)
        )
        return " & ".join(texts) + r" \\"

    columns = "".join("l" if name in grid.words else "r" for name in grid.headers)
    body = [r"\hline", line(grid.headers), r"\hline", *map(line, grid.rows), r"\hline"]
    return "\n".join([rf"\noindent\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}"])


def _for_html(text: str) -> str:
    # Notebooks typeset what stands between dollar signs, unless they are in different elements.
    return html.escape(visible(text)).replace("$", "<span>$</span>")


def _html_table(grid: Grid) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ("left" if name in grid.words else "right" for name in grid.headers)
        texts = (
            f'<{tag} style="text-align: {side}">{_for_html(cell)}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(texts)}</tr>"

    rows = "\n".join(line("td", row) for row in grid.rows)
    return f"<table>\n<thead>{line('th', grid.headers)}</thead>\n<tbody>\n{rows}\n</tbody>\n</table>"
