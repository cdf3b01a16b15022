"""How well a separator explains a file's first rows."""

import math
import re
from dataclasses import dataclass

from chibhs.data.files.cells import PADDING, is_number
from chibhs.data.files.header import Head, is_blank

SEPARATORS = "\t;|,"  # on a tie, the one that is rarer inside values wins
NO_SEPARATOR = "\x1f"

_JUDGED = 20


def rank(sep: str, head: Head, header_line: int | None, top: bytes) -> tuple[int, ...]:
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
        if self.sep == NO_SEPARATOR:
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
        if self.sep not in SEPARATORS or unsupported:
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
        marked = any(mark in cell for mark in SEPARATORS) and not is_number(cell.strip(PADDING))
        return marked and f'"{cell}"'.encode() not in self.top
