"""A summary as Markdown, as LaTeX, or as HTML for a notebook."""

import html
import re
from collections.abc import Callable, Iterable

from chibhs.reporting.blocks import Cells, Summary, Table
from chibhs.reporting.columns import Column
from chibhs.reporting.escaping import for_latex, for_markdown, latex_needs, visible

_MINUS = re.compile(r"-(?=[\d.]|inf)")


def as_markdown(summary: Summary) -> str:
    return _joined(summary, for_markdown, _markdown_table)


def as_latex(summary: Summary) -> str:
    """A fragment to `\\input`, which needs no package unless its first line says so."""
    fragment = _joined(summary, lambda text: rf"\noindent {for_latex(text)}", _latex_table)
    return latex_needs(fragment) + fragment


def as_html(summary: Summary) -> str:
    body = _joined(summary, lambda text: f"<p>{_for_html(text)}</p>", _html_table)
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}</div>'


def _joined(summary: Summary, paragraph: Callable[[str], str], table: Callable[[Cells], str]) -> str:
    parts: list[str] = []
    for block in summary:
        if not isinstance(block, Table):
            parts.append(paragraph(block))
            continue
        if block.title:
            parts.append(paragraph(block.title))
        parts += [table(block.marked_cells()), *map(paragraph, block.footnotes())]
    return "\n\n".join(parts) + "\n"


def _rows(cells: Cells, write: Callable[[Column, str], str]) -> Iterable[tuple[str, ...]]:
    return zip(*([write(column, text) for text in texts] for column, texts in cells.items()), strict=True)


def _markdown_table(cells: Cells) -> str:
    header = [for_markdown(column.header) for column in cells]
    rule = [":--" if column.words else "--:" for column in cells]
    rows = _rows(cells, lambda _, text: for_markdown(text))
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def _latex_table(cells: Cells) -> str:
    def line(row: Iterable[str]) -> str:
        return " & ".join(row) + r" \\"

    header = line(for_latex(column.header) for column in cells)
    rows = _rows(cells, lambda column, text: for_latex(text) if column.words else _MINUS.sub("$-$", for_latex(text)))
    sides = "".join("l" if column.words else "r" for column in cells)
    body = [r"\hline", header, r"\hline", *map(line, rows), r"\hline"]
    return "\n".join([rf"\noindent\begin{{tabular}}{{{sides}}}", *body, r"\end{tabular}"])


def _for_html(text: str) -> str:
    # Notebooks typeset what stands between dollar signs, unless they are in different elements.
    return html.escape(visible(text)).replace("$", "<span>$</span>")


def _html_table(cells: Cells) -> str:
    def cell(column: Column, text: str, tag: str = "td") -> str:
        return f'<{tag} style="text-align: {"left" if column.words else "right"}">{_for_html(text)}</{tag}>'

    header = "".join(cell(column, column.header, "th") for column in cells)
    rows = "\n".join(f"<tr>{''.join(row)}</tr>" for row in _rows(cells, cell))
    return f"<table>\n<thead><tr>{header}</tr></thead>\n<tbody>\n{rows}\n</tbody>\n</table>"
