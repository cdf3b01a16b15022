"""The fast way to split delimited text: Arrow's, for a body that has one full row on every line."""

import re
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from chibhs.files.cells import PADDING, Strings, bytes_of

_LINE_END = re.compile(rb"\r\n?|\n")
# Arrow gives each column a chunk for each block of bytes. Blocks of a fixed size would give a wide file so many chunks
# that its time grew as the square of its width, so they hold a number of rows, from Arrow's default size to its limit.
_ROWS_A_BLOCK, _BLOCK_BYTES = 2000, (2**20, 2**30)


def count_lines(data: bytes) -> int:
    blocks = np.array_split(np.frombuffer(data, np.uint8), 1 + len(data) // 2**20)
    return max(sum(int(np.count_nonzero(block == end)) for block in blocks) if end in data else 0 for end in b"\n\r")


def last_line(data: bytes) -> bytes:
    """The last line that is not empty."""
    end = _end_of_rows(data)
    start = data.rfind(b"\n", 0, end) + 1
    return data[max(start, data.rfind(b"\r", start, end) + 1) : end]


def split_regular(data: bytes, first_line: int, width: int, sep: str) -> list[Strings] | None:
    """The trimmed columns of the lines from `first_line` on; None if Python's csv module might split them otherwise."""
    start = max((match.end() for match in islice(_LINE_END.finditer(data), first_line - 1)), default=0)
    end = _end_of_rows(data)
    names = list(map(str, range(width)))
    if data.startswith("\ufeff".encode(), start):  # which Arrow would drop before it looks for a quote
        return None
    block = int(np.clip(_ROWS_A_BLOCK * len(last_line(data)), *_BLOCK_BYTES))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:end]),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=block),
            pyarrow.csv.ParseOptions(delimiter=sep, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    columns = table.columns
    for place, cells in enumerate(columns):
        # Most columns have no space, quote, control character or accent, and so need no more care.
        if not all(ord('"') < text.min() and text.max() < 128 for text in bytes_of(cells)):
            if _is_split_otherwise(cells):
                return None
            columns[place] = pc.utf8_trim(cells, PADDING)
    return None if _has_empty_row(columns) else columns


def _end_of_rows(data: bytes) -> int:
    tail = data[-4096:]
    return len(data) - len(tail) + len(tail.rstrip(b"\r\n"))


def _is_split_otherwise(cells: Strings) -> bool:
    """Whether a cell spans lines, or has a quote after spaces, which Arrow takes for text."""
    text = b"".join(view.data for view in bytes_of(cells))
    has_padded_quote = b'"' in text and pc.any(pc.match_substring_regex(cells, '^ +"')).as_py()
    return b"\n" in text or b"\r" in text or bool(has_padded_quote)


def _has_empty_row(columns: list[Strings]) -> bool:
    empty = pa.scalar(True)
    for cells in columns:
        empty = pc.and_(empty, pc.equal(pc.binary_length(cells), 0))
        if not pc.any(empty).as_py():
            return False
    return True
