"""Delimited text: finding the separator, and splitting lines into fields."""

import csv
import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from chibhs.errors import DataError
from chibhs.files import options as limits
from chibhs.files.cells import PADDING, is_number
from chibhs.files.header import Head, is_blank
from chibhs.files.layout import Layout, lay_out, take_head
from chibhs.files.options import ReadOptions, check_cells, quoted
from chibhs.files.raw_table import RawTable, Record
from chibhs.files.regular import count_lines, last_line, split_regular

_SEPARATORS = "\t;|,"  # on a tie, the one that is rarer inside values wins
_NO_SEPARATOR = "\x1f"
_BARE_NA = "#n/A"  # a spelling of a missing value that no program writes
_JUDGED = 20
_SNIFFED_BYTES = 2**20


@dataclass(frozen=True)
class Dialect:
    """How lines split into fields."""

    sep: str
    aligned: bool = False  # any run of spaces and tabs is one separator
    backslash: bool = False  # \" inside quotes, as R's write.table has it


def read_delimited(data: bytes, options: ReadOptions, notes: list[str]) -> RawTable:
    """The table of UTF-8 text."""
    if declared := re.match(rb'"?sep=([^\r\n"])"?[,;\t ]*(?=[\r\n])', data):  # Excel's own first line
        data = data[declared.end() :]
        options = replace(options, sep=options.sep or declared[1].decode())
    if not re.search(rb"[^\s,;|]", data):
        data = b""
    dialect, width = _sniff(data, options)
    if len(data) > limits.MAX_CELLS:  # fewer bytes cannot hold too many cells
        check_cells(count_lines(data) - 1, width)
    has_quotes = b'"' in data
    quotes_na = has_quotes and b"N" in data and b'"NA"' in data  # one byte is found far sooner
    if quotes_na:
        data = _with_bare_na_marked(data, dialect)
    records = _records(data, dialect, checked=True)
    layout = lay_out(records, options, notes, dialect.sep)
    table = _regular_table(data, dialect, layout) or layout.table(records, notes)
    if quotes_na and _BARE_NA.encode() in data:
        table = _without_bare_na(table, options)
        notes.append("The file has NA both in quotes and bare. The bare one was read as missing.")
    named = [name for name in table.names[:50] if name]
    top = data[:_SNIFFED_BYTES].decode(errors="ignore")
    quotes_text = has_quotes and all(f'"{name}"' in top for name in named)
    if len(named) == len(table.names[:50]) - 1 and dialect.sep == "," and not quotes_text and not options.names:
        _refuse_split_decimals(table, top)
    # R quotes every name and label, and so its bare NA is never a label.
    return replace(table, meaning_of_na="label" if quotes_na else "missing" if quotes_text else "unknown")


def _with_bare_na_marked(data: bytes, dialect: Dialect) -> bytes:
    """A file that has both "NA" and NA means two things by them, which the split fields would no longer show."""
    sep = re.escape(dialect.sep.encode())
    bare = rb"NA(?<=%bNA|[\r\n]NA)(?=%b|[\r\n]|\Z)" % (sep, sep) if dialect.sep.isascii() else b"(?!)"
    if not re.search(bare, data):
        return data
    in_quotes = rb'"(?:[^"\\]|\\.)*+"' if dialect.backslash else rb'"[^"]*"'
    return re.sub(in_quotes + b"|" + bare, lambda match: _BARE_NA.encode() if match[0] == b"NA" else match[0], data)


def _without_bare_na(table: RawTable, options: ReadOptions) -> RawTable:
    names = [name.replace(_BARE_NA, "NA") for name in table.names]
    columns = [
        pc.replace_substring(cells, _BARE_NA, "NA" if name in options.text_columns else "")
        for name, cells in zip(names, table.columns, strict=True)
    ]
    return replace(table, names=names, columns=columns)


def _regular_table(data: bytes, dialect: Dialect, layout: Layout) -> RawTable | None:
    """The table by the fast path, if the file is long and nothing below its header needs a closer look."""
    is_simple = dialect.sep.isascii() and dialect.sep not in " \0" and not dialect.backslash
    if not (is_simple and layout.below and len(data) >= limits.LONG_ROWS * len(layout.names)):
        return None
    try:
        last = [fields for _, fields in _records(last_line(data), dialect, checked=True)]
    except DataError:
        return None
    if not last or is_blank(last[0]) or layout.may_be_remark(last[0]):
        return None
    first = layout.below[0][0]
    columns = split_regular(data, first, len(layout.names), dialect.sep)
    if columns is None:
        return None
    return RawTable(layout.names, columns, first + np.arange(len(columns[0])), layout.unit, dialect.sep)


def _refuse_split_decimals(table: RawTable, top: str) -> None:
    """Unquoted `1,2,5` under `x,y` may be a row name and two numbers, or 1 and 2.5."""
    first_row = [cells[0].as_py() for cells in table.columns]
    short_header = not table.names[0] and not re.search(r"(?m)^\s*(?:\"\")?,", top.replace("\r", "\n"))
    if short_header and first_row[0].isdigit() and not re.search(r"[0-9]\.[0-9]", top):
        raise DataError(
            f"Line {table.lines[0]} has one field more than the header: {quoted(','.join(first_row))}. "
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
    marked = [Dialect(mark) for mark in _SEPARATORS if mark.encode() in top]
    return [*marked, *(spaces if b" " in top or b"\t" in top else []), Dialect(_NO_SEPARATOR)]


def _sniff(data: bytes, options: ReadOptions) -> tuple[Dialect, int]:
    """The dialect under which the first rows look most like a table, and that table's width."""
    top = data[:_SNIFFED_BYTES]
    # \" in mid-field; a Windows path may end a quoted field with the same two characters.
    backslash = b"\\" in data and re.search(rb'"[^"\n\r]*\\"[^"\s,;|]', data) is not None
    ranked: list[tuple[tuple[int, ...], Dialect, int]] = []
    for dialect in _candidates(top, options.sep):
        is_fallback = dialect.sep == _NO_SEPARATOR or (dialect.sep == " " and b"\t" in top)
        if is_fallback and any(key[0] for key, _, _ in ranked):
            break
        dialect = replace(dialect, backslash=backslash)
        head, _ = take_head(_records(data, dialect, checked=False), options)
        rank = _rank(dialect.sep, head, options.header_line, top)
        if options.names:
            rank = (len(options.names) in (head.width, len(head.used)), *rank)
        ranked.append((rank, dialect, head.width))
    _, dialect, width = max(ranked, key=lambda entry: entry[0])
    return dialect, width


def _rank(sep: str, head: Head, header_line: int | None, top: bytes) -> tuple[int, ...]:
    """A key that is larger for a better separator. Its first entry is positive for a clean table.

    `head` holds the first rows as `sep` splits them, and `top` the file's first bytes.
    """
    index = head.find_header(header_line)
    if index is None:
        return (0, 0)
    header, *body = (fields for _, fields in head.rows[index:])
    least = max(1, 0.6 * len(body))
    while len(body) - 1 >= least and len(body[-1]) == 1 < len(header) and sep != " ":
        body.pop()  # remarks below the table
    split = _Split(sep, head, index, header, body, top)
    possible = split.is_possible()
    named = head.can_name_columns(header) or header_line is not None
    # Under a wrong separator, the real header passes for a title, and the first row of data for the header.
    usurped = index > 0 and head.is_like_a_row(header)
    share = math.ceil(10 * head.number_share) if len(header) + 1 >= head.width and not usurped else 0
    tidy = split.fitting() == len(body)
    if sep == " " and possible and named and tidy and share and split.explains_other_marks():
        return (2, -index)
    clean = possible and named and not usurped and split.is_clean()
    return (
        clean,
        possible,
        share > 0,
        split.is_regular(),
        share,
        named and not usurped,
        split.is_exact(),
        tidy,
        -index,
    )


@dataclass(frozen=True)
class _Split:
    sep: str
    head: Head
    index: int
    header: list[str]
    body: list[list[str]]
    top: bytes

    def is_possible(self) -> bool:
        if self.sep == _NO_SEPARATOR:
            rows = self.body[:_JUDGED]
            splittable = sum(self._could_split(row[0]) for row in rows)
            return not self._could_split(self.header[0]) and 2 * splittable <= len(rows)
        # A file whose rows all lack a field still shows its separator in the header.
        return self.head.width > 1 or (len(self.header) > 1 and self.sep != " ")

    def fitting(self) -> int:
        width = len(self.header)
        return sum(len(row) >= width and is_blank(row[width:]) for row in self.body)

    def is_exact(self) -> bool:
        """Whether nearly every row is as long as the header."""
        padded_header = self.head.width < len(self.header) and is_blank(self.header[self.head.width :])
        return padded_header or self.fitting() >= 0.9 * len(self.body)

    def is_regular(self) -> bool:
        """Exact, or with a row name before every row."""
        return self.is_exact() or all(len(row) == len(self.header) + 1 for row in self.body)

    def is_clean(self) -> bool:
        """Whether a separator other than spaces gives a table that leaves no doubt."""
        unsupported = self.head.number_share == 0 and self.index >= max(1, len(self.body))
        if self.sep not in _SEPARATORS or unsupported:
            return False
        if self.sep != ",":
            return self.is_exact() or (self.is_regular() and not self._could_split(self.header[0]))
        # Under a title with a comma in it, the real header is the first row of the body.
        words = [cell for row in self.body[:1] for cell in row if not cell[:1].isdigit()]
        names = "".join(self.header + words)
        rivals = [mark for mark in "\t;|" if mark in names] + [" "] * (self.head.number_share < 0.5)
        return self.is_exact() and not any(map(self._splits_only_digits, rivals))

    def explains_other_marks(self) -> bool:
        """Any file has spaces, so they convince only if other marks at the top are in quotes or numbers."""
        first = [cell for row in self.body[:1] if not self.head.is_data(row) for cell in row[:_JUDGED]]
        return not any(map(self._could_split, self.header[:_JUDGED] + first))

    def _splits_only_digits(self, rival: str) -> bool:
        """Whether every comma stands between digits, in rows that `rival` could separate instead."""
        lines = [",".join(row) for row in self.body[len(self.body) // 2 :][:_JUDGED]]
        return bool(lines) and all(rival in line and not re.search(r"(?<!\d),|,(?!\d)", line) for line in lines)

    def _could_split(self, cell: str) -> bool:
        marked = any(mark in cell for mark in _SEPARATORS) and not is_number(cell.strip(PADDING))
        return marked and f'"{cell}"'.encode() not in self.top
