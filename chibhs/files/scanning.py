"""The kinds and values of a table's cells. Long columns take short cuts, which give what `cells.scan` would."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from chibhs.arrays import blocks_of
from chibhs.files import options
from chibhs.files.cells import ABSENT, BLANK, COMMA, INTEGER, MISSING, POINT, Strings, bytes_of, in_one_piece, scan
from chibhs.files.raw_table import RawColumn, RawTable

_USUAL_GAPS = ("", "NA", "NaN", "nan", "N/A", "#N/A", ".")
# So many cells hide the cost of compiling the patterns, and their copy is small beside a table that has more.
_CELLS_TOGETHER = 2**19


def scan_table(table: RawTable, na: tuple[str, ...]) -> list[RawColumn]:
    """The table's columns, with the cells that are spelt as one of `na` emptied."""
    if na:
        marks, empty = pa.array(na, table.columns[0].type), pa.scalar("", table.columns[0].type)
        table = replace(table, columns=[pc.if_else(pc.is_in(cells, marks), empty, cells) for cells in table.columns])
    named = list(zip(table.names, table.columns, strict=True))
    if len(table.lines) >= options.LONG_ROWS:
        return [_as_plain_numbers(name, table, cells) or _by_spelling(name, table, cells) for name, cells in named]
    blocks = blocks_of(len(named), len(table.lines), _CELLS_TOGETHER)
    return [column for block in blocks for column in _together(table, named[block])]


def _together(table: RawTable, named: list[tuple[str, Strings]]) -> list[RawColumn]:
    """Short columns are scanned end to end. Where spellings recur, as genotypes do, each is scanned once."""
    joined = pa.concat_arrays([in_one_piece(cells) for _, cells in named])
    glimpse = joined[:: max(1, len(joined) // options.GLANCED_CELLS)]
    scanned = _scan_spellings(joined.dictionary_encode()) if 2 * len(glimpse.unique()) < len(glimpse) else scan(joined)
    kinds, values = (part.reshape(len(named), -1) for part in scanned)
    holds = np.bitwise_or.reduce(kinds, axis=1).tolist()
    return [RawColumn(name, table, cells, values[j], holds[j], kinds[j]) for j, (name, cells) in enumerate(named)]


def _scan_spellings(encoded: Strings) -> tuple[NDArray[np.uint16], NDArray[np.float64]]:
    (kinds, values), codes = scan(encoded.dictionary), encoded.indices.to_numpy()
    return kinds.take(codes), values.take(codes)


def _by_spelling(name: str, table: RawTable, cells: Strings) -> RawColumn:
    """Each distinct spelling is scanned once."""
    encoded = in_one_piece(cells).dictionary_encode()
    kinds, values = _scan_spellings(encoded)
    return RawColumn(name, table, encoded, values, int(np.bitwise_or.reduce(kinds)), kinds)


def _as_plain_numbers(name: str, table: RawTable, cells: Strings) -> RawColumn | None:
    """The column, if it is all whole numbers, or all numbers with a decimal mark that its first cells prove."""
    glimpsed = int(np.bitwise_or.reduce(scan(cells[: options.GLANCED_CELLS])[0]))
    kind = next((kind for kind in (POINT, COMMA, INTEGER) if glimpsed & kind), None)
    if kind is None:
        return None
    if not glimpsed & ABSENT and (values := _parsed(cells, kind)) is not None:
        return RawColumn(name, table, cells, values, kind, None)
    is_gap = pc.less_equal(pc.binary_length(cells), max(map(len, _USUAL_GAPS))).to_numpy(zero_copy_only=False)
    short = cells.filter(is_gap)  # looking up only these is much quicker
    is_gap[is_gap] = pc.is_in(short, pa.array(_USUAL_GAPS, cells.type)).to_numpy(zero_copy_only=False)
    if (present := _parsed(cells.filter(~is_gap), kind)) is None:
        return None
    values = np.full(len(cells), np.nan)
    values[~is_gap] = present
    gaps = {MISSING if gap else BLANK for gap in short.unique().to_pylist() if gap in _USUAL_GAPS}
    return RawColumn(name, table, cells, values, kind + sum(gaps), None)


def _parsed(cells: Strings, kind: int) -> NDArray[np.float64] | None:
    """Arrow's reading of the cells, if they are all finite numbers with no mark but that of this kind."""
    if kind == INTEGER and any(text.tobytes().translate(None, b"0123456789+-") for text in bytes_of(cells)):
        return None
    if kind == COMMA:
        if any(b"." in text.tobytes() for text in bytes_of(cells)):
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        values = np.asarray(cells.cast(pa.float64()).to_numpy(), np.float64)
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).all() else None
