"""Delimited text: finding the separator, and splitting lines into fields."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from chibhs.data.files.cells import PADDING, is_number
from chibhs.data.files.grid import RawTable, Record
from chibhs.data.files.layout import lay_out, take_head
from chibhs.data.files.options import ReadOptions, check_cells, quoted
from chibhs.data.files.separator import NO_SEPARATOR, SEPARATORS, rank
from chibhs.errors import DataError

_SNIFFED_BYTES = 2**20


@dataclass(frozen=True)
class Dialect:
    """How lines split into fields."""

    sep: str
    aligned: bool = False  # any run of spaces and tabs is one separator
    backslash: bool = False  # \" inside quotes, as R's write.table has it


def read_delimited(data: bytes, options: ReadOptions, notes: list[str]) -> RawTable:
    """The grid of UTF-8 text."""
    if declared := re.match(rb'"?sep=([^\r\n"])"?[,;\t ]*(?=[\r\n])', data):  # Excel's own first line
        data = data[declared.end() :]
        options = replace(options, sep=options.sep or declared[1].decode())
    if not re.search(rb"[^\s,;|]", data):
        data = b""
    dialect, width = _sniff(data, options)
    check_cells(max(data.count(b"\n"), data.count(b"\r")) - 1, width)
    grid = lay_out(_records(data, dialect, checked=True), options, notes, dialect.sep)
    named = [name for name in grid.names[:50] if name]
    top = data[:_SNIFFED_BYTES].decode(errors="ignore")
    quotes_text = all(f'"{name}"' in top for name in named)
    if len(named) == len(grid.names[:50]) - 1 and dialect.sep == "," and not quotes_text:
        _refuse_split_decimals(grid, top)
    # R quotes every name and label, and so its bare NA is never a label.
    return replace(grid, bare_na_is_missing=quotes_text and b'"NA"' not in data)


def _refuse_split_decimals(grid: RawTable, top: str) -> None:
    """Unquoted `1,2,5` under `x,y` may be a row name and two numbers, or 1 and 2.5."""
    first_row = grid.cells[: len(grid.names)].to_pylist()
    short_header = not grid.names[0] and not re.search(r"(?m)^\s*(?:\"\")?,", top.replace("\r", "\n"))
    if short_header and first_row[0].isdigit() and not re.search(r"[0-9]\.[0-9]", top):
        raise DataError(
            f"Line {grid.lines[0]} has one field more than the header: {quoted(','.join(first_row))}. "
            "Quote numbers that hold a comma, or, if the first column holds row names, give it a name."
        )


def _lines(data: bytes, dialect: Dialect) -> Iterator[str]:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline=None)
    if dialect.aligned:
        return (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return lines


def _records(data: bytes, dialect: Dialect, checked: bool) -> Iterator[Record]:
    current: list[str] = []

    def remembered() -> Iterator[str]:
        for text in _lines(data, dialect):
            current.append(text)
            yield text
        current.append("")  # is part of a record only if a quote is still open

    has_quotes = checked and b'"' in data
    reader = csv.reader(
        remembered() if has_quotes else _lines(data, dialect),
        delimiter=dialect.sep,
        skipinitialspace=dialect.sep != " " or dialect.aligned,
        escapechar="\\" if dialect.backslash else None,
    )
    line = 1
    try:
        for fields in reader:
            if has_quotes:
                if len(current) > 1:
                    _check_line_breaks(current, line, dialect)
                current.clear()
            yield line, fields
            line = reader.line_num + 1
    except csv.Error as error:
        if checked:
            raise DataError(
                f"Line {line} starts a cell of more than {csv.field_size_limit():,} characters. "
                'Look for a quote (") that is never closed.'
            ) from error


def _check_line_breaks(lines: list[str], line: int, dialect: Dialect) -> None:
    """A record may span lines, but a stray quote must not swallow the rows below it."""
    sep = re.escape(dialect.sep)
    inside = r'(?:[^"\\]|\\.|"")*+' if dialect.backslash else '(?:[^"]|"")*+'
    field = f'(?: *"{inside}" *|(?! *")[^{sep}\n]*+)'
    well_quoted = re.fullmatch(f"{field}(?:{sep}{field})*\n?", "".join(lines), re.DOTALL)
    shapes = {tuple(is_number(cell.strip(PADDING)) for cell in text.split(dialect.sep)) for text in lines}
    each_is_a_row = len(shapes) == 1 and any(shapes.pop())
    if not well_quoted or each_is_a_row:
        raise DataError(
            f'Line {line} opens a quote (") that is not closed on that line, and would swallow the rows '
            f"below: {quoted(lines[0].strip())}. Close or remove the quote."
        )


def _candidates(top: bytes, sep: str | None) -> list[Dialect]:
    spaces = [Dialect(" ", aligned=True), Dialect(" ")]
    if sep is not None:
        return spaces if sep == " " else [Dialect(sep)]
    marked = [Dialect(mark) for mark in SEPARATORS if mark.encode() in top]
    return [*marked, *(spaces if b" " in top or b"\t" in top else []), Dialect(NO_SEPARATOR)]


def _sniff(data: bytes, options: ReadOptions) -> tuple[Dialect, int]:
    """The dialect under which the first rows look most like a table, and that table's width."""
    top = data[:_SNIFFED_BYTES]
    # \" in mid-field; a Windows path may end a quoted field with the same two characters.
    backslash = b'\\"' in data and re.search(rb'"[^"\n\r]*\\"[^"\s,;|]', data) is not None
    ranked: list[tuple[tuple[int, ...], Dialect, int]] = []
    for dialect in _candidates(top, options.sep):
        is_fallback = dialect.sep == NO_SEPARATOR or (dialect.sep == " " and b"\t" in top)
        if is_fallback and any(key[0] for key, _, _ in ranked):
            break
        dialect = replace(dialect, backslash=backslash)
        head = take_head(_records(data, dialect, checked=False), options)
        ranked.append((rank(dialect.sep, head, options.header_line, top), dialect, head.width))
    _, dialect, width = max(ranked, key=lambda entry: entry[0])
    return dialect, width
