"""What a single cell is: blank, missing, a word, or a number with one decimal mark or the other."""

import re
import unicodedata
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from chibhs.files.column_type import MISSING_IN_FILES

Strings: TypeAlias = Any  # an Arrow array of text, perhaps in chunks; Arrow ships no types

# Bit flags, so that one OR down a column tells all that it holds.
BLANK, MISSING, WORD, INTEGER, UNMARKED, INFINITE = 1, 2, 4, 8, 16, 32
POINT, COMMA = 64, 128  # numbers that make sense with only that decimal mark
MAYBE_POINT, MAYBE_COMMA = 256, 512  # 1.234 and 1,234: the mark may also group thousands
BY_COMMAS, BY_POINTS = 1024, 2048  # 1,234,567 and 1.234.567: whole, and they rule out that decimal mark
WHOLE = INTEGER | BY_COMMAS | BY_POINTS
ABSENT = BLANK | MISSING
FINITE = WHOLE | UNMARKED | POINT | COMMA | MAYBE_POINT | MAYBE_COMMA
NUMBER = FINITE | INFINITE

PADDING = " \t\r\n\0\xa0\u2007\u2009\u202f\u200b\u3000\ufeff"

_GAP = "[ '\xa0\u2009\u202f\u2019]"
_EXPONENT = "(?:[eE][+-]?[0-9]+)"
_LEAD = "[1-9][0-9]{0,2}"
_BARE_POINT = rf"(?:[0-9]+\.[0-9]*|\.[0-9]+){_EXPONENT}?"
_COMMA_GROUPS = f"(?:{_LEAD}(?:,[0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}})"  # or in lakhs
_POINT_GROUPS = rf"{_LEAD}(?:\.[0-9]{{3}})+"
_MISSING = re.compile(f"(?i:{'|'.join(map(re.escape, sorted(MISSING_IN_FILES)))})")

# (kind, pattern after the sign, what groups thousands, decimal mark); the first match decides.
_SPELLINGS = [
    (INTEGER, "[0-9]+", "", "."),
    (MAYBE_POINT, rf"{_LEAD}\.[0-9]{{3}}", "", "."),
    (POINT, _BARE_POINT, "", "."),
    (MAYBE_COMMA, f"{_LEAD},[0-9]{{3}}", "", ","),
    (COMMA, f"[0-9]*,[0-9]+{_EXPONENT}?", "", ","),
    (UNMARKED, f"[0-9]+{_EXPONENT}", "", "."),
    (INFINITE, "(?i:inf|infinity)", "", "."),
    (INTEGER, f"{_LEAD}(?:{_GAP}[0-9]{{3}})+", _GAP, "."),
    (BY_COMMAS, _COMMA_GROUPS, ",", "."),
    (BY_POINTS, _POINT_GROUPS, r"\.", "."),
    (POINT, rf"{_COMMA_GROUPS}\.[0-9]*", ",", "."),
    (POINT, rf"{_LEAD}(?:{_GAP}[0-9]{{3}})+\.[0-9]*", _GAP, "."),
    (COMMA, f"{_POINT_GROUPS},[0-9]+", r"\.", ","),
    (COMMA, f"{_LEAD}(?:{_GAP}[0-9]{{3}})+,[0-9]+", _GAP, ","),
]
_PLAIN_SPELLINGS = 3
_ANY_NUMBER = re.compile(f"[+\u2212-]?(?:{'|'.join(pattern for _, pattern, _, _ in _SPELLINGS)})")
_BLOCK = 2**19


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number under either decimal mark."""
    return _ANY_NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether a trimmed cell would mean "missing" in a number column."""
    return not cell or _MISSING.fullmatch(cell) is not None


def tidy(text: str) -> str:
    """Trimmed, with composed accents and ordinary spaces."""
    text = text.strip(PADDING)
    return text if text.isascii() else unicodedata.normalize("NFC", text).replace("\xa0", " ")


def to_strings(cells: list[str]) -> Strings:
    """The cells, trimmed, in one buffer."""
    return pc.utf8_trim(pa.array(cells, pa.large_string()), PADDING)


def in_one_piece(cells: Strings) -> Strings:
    """One array for the chunks that Arrow's own reader gives."""
    return cells.cast(pa.large_string()).combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def bytes_of(cells: Strings) -> list[NDArray[np.uint8]]:
    """A view of the cells' text, end to end, for each chunk that has any."""
    views = []
    for chunk in getattr(cells, "chunks", [cells]):
        _, offsets, text = chunk.buffers()
        ends = np.frombuffer(offsets, np.int32 if chunk.type == pa.string() else np.int64)
        start, stop = ends[chunk.offset], ends[chunk.offset + len(chunk)]
        if stop > start:
            views.append(np.frombuffer(text, np.uint8)[start:stop])
    return views


def scan(cells: Strings) -> tuple[NDArray[np.uint16], NDArray[np.float64]]:
    """Each cell's kind and its correctly rounded value. An ambiguous mark is taken as the decimal mark."""
    cells = in_one_piece(cells)
    kinds = np.full(len(cells), WORD, np.uint16)
    values = np.full(len(cells), np.nan)
    for start in range(0, len(cells), _BLOCK):
        block = slice(start, start + _BLOCK)
        _scan_block(cells[block], kinds[block], values[block])
    return kinds, values


def _scan_block(cells: Strings, kinds: NDArray[np.uint16], values: NDArray[np.float64]) -> None:
    places = np.arange(len(cells))

    def claim(kind: int, pattern: str) -> tuple[NDArray[np.intp], Strings]:
        nonlocal cells, places
        matched = pc.match_substring_regex(cells, f"^(?:{pattern})$")
        mask = matched.to_numpy(zero_copy_only=False)
        claimed = places[mask], cells.filter(matched)
        cells, places = cells.filter(pc.invert(matched)), places[~mask]
        kinds[claimed[0]] = kind
        return claimed

    claim(BLANK, "")
    for rank, (kind, pattern, grouping, mark) in enumerate(_SPELLINGS):
        if rank == _PLAIN_SPELLINGS and len(cells):  # most of the rest are words, and need no more passes
            claim(MISSING, _MISSING.pattern)
            claim(WORD, "(?s:[A-HJ-Za-hj-z].*)")
        if not len(cells):
            return
        where, found = claim(kind, f"[+\u2212-]?{pattern}")
        if len(found):
            if grouping:
                found = pc.replace_substring_regex(found, grouping, "")
            if mark == ",":
                found = pc.replace_substring(found, ",", ".")
            found = pc.ascii_ltrim(pc.replace_substring(found, "\u2212", "-"), "+")
            values[where] = found.cast(pa.float64()).to_numpy()
