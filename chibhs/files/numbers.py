"""Number columns: stray words, signs and symbols, and the decimal mark."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chibhs.errors import DataError
from chibhs.files import cells
from chibhs.files.cells import COMMA, FINITE, INTEGER, MAYBE_COMMA, MAYBE_POINT, POINT, WORD
from chibhs.files.column_type import USUAL_MISSING, Tally, column_type
from chibhs.files.options import option, quoted
from chibhs.files.raw_table import RawColumn

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)} | {0x2013: ord("-")}
_SYMBOL = re.compile("\\s*([$€£¥₹%])\\s*")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_EXACT_INTEGERS = 2**53


def undress(column: RawColumn, notes: list[str]) -> RawColumn:
    """The column as numbers if its words are all numbers in disguise: $5, 5%, (5), 5- or full-width."""
    is_word = column.has(WORD)
    if not cells.is_number(_undressed(column.cells[int(is_word.argmax())].as_py())[0]):
        return column
    spellings, codes = column.distinct
    bare, symbols = zip(*map(_undressed, spellings), strict=True)
    kinds, values = cells.scan(cells.to_strings(list(bare)))
    kinds, values = kinds[codes], values[codes]
    holds = int(np.bitwise_or.reduce(kinds))
    symbol = np.array(symbols)[codes]
    has_symbol = symbol != ""
    if not has_symbol.any() and not column.holds & FINITE and not holds & FINITE & ~INTEGER:
        return column  # (1), (2) and (3) are labels
    if has_symbol.any() and not holds & WORD:
        other = (symbol != symbol[has_symbol][0]) & ((kinds & FINITE) != 0) & (values != 0)
        if other.any():
            raise DataError(
                f"Units differ: {column.cite(has_symbol)}, but {column.cite(other)}. "
                "Write every number in the same unit."
            )
    read = is_word & ((kinds & FINITE) != 0)
    if holds & WORD and read.sum() <= ((kinds & WORD) != 0).sum():
        return column
    notes.append(f"Cells such as {column.cite(read)} were read as numbers ({bare[codes[read.argmax()]]}).")
    return replace(column, kinds=kinds, values=values, holds=holds)


def _undressed(cell: str) -> tuple[str, str]:
    cell = cell.translate(_FULL_WIDTH)
    symbol = _SYMBOL.search(cell)
    if symbol and not (cell[: symbol.start()].strip("(+-") and cell[symbol.end() :].strip(")-")):
        cell = _SYMBOL.sub("", cell, count=1)
    if negative := _NEGATIVE.fullmatch(cell):
        cell = "-" + (negative[1] or negative[2])
    return cell, symbol[1] if symbol else ""


def check_stray_words(column: RawColumn, notes: list[str]) -> None:
    """Refuse numbers with words among them, unless the column is plainly labels, such as 0, 1, 2, 3+."""
    is_word, is_number = column.has(WORD), column.has(FINITE)
    spellings, codes = column.distinct
    words = int(is_word.sum())
    tally = Tally(
        numbers=int(is_number.sum()),
        distinct_numbers=len(np.unique(codes[is_number])),
        all_whole=not column.holds & FINITE & ~INTEGER,
        words=words,
        distinct_words=[spellings[code] for code in np.unique(codes[is_word])],
    )
    found = column_type(tally, in_file=True)
    if found == "labels with numbers":
        notes.append(f"A column with numbers was read as text, because of {column.cite(is_word)}.")
    if found != "stray words":
        return
    others = f" (nor are {words - 1} more cells)" if words > 1 else ""
    header = " If the names are on a later line, give --header-line." if is_word[:3].any() else ""
    raise DataError(
        f"{column.cite(is_word)} is not a number{others}, though the column holds numbers. Correct it, or "
        f"leave the cell empty if it is missing. To read the column as labels, give "
        f"{option('text_columns', column.name)}.{header}"
    )


def decimal_mark(columns: list[RawColumn], given: str | None, notes: list[str]) -> str:
    """The one decimal mark of a file's number columns."""
    point, comma, maybe_point, maybe_comma = (
        _first_of(columns, kind)
        for kind in (POINT | cells.BY_COMMAS, COMMA | cells.BY_POINTS, MAYBE_POINT, MAYBE_COMMA)
    )
    if given is not None:
        if wrong := (comma if given == "." else point):
            raise DataError(f"{wrong} is not a number with decimal={given!r}. Correct it, or the option.")
        return given
    if point and comma:
        raise DataError(
            f"The file mixes decimal marks: {point}, but {comma}. Use one throughout, "
            "or name a column of labels in text_columns (--text-columns)."
        )
    if point or comma:
        mark, grouped = (".", maybe_comma) if point else (",", maybe_point)
        if grouped:
            notes.append(f"The decimal mark is {mark!r}, so the mark in {grouped} groups thousands.")
        return mark
    sep = columns[0].table.sep if columns else ","
    if sep == ",":
        if maybe_comma:
            notes.append(f"The comma in {maybe_comma} was taken to group thousands; see --decimal.")
        elif any(map(_points_group_thousands, columns)):
            notes.append(f"The point in {maybe_point} was taken as the decimal mark; see --decimal.")
        return "."
    if maybe_comma or (maybe_point and (sep == ";" or any(map(_points_group_thousands, columns)))):
        raise DataError(
            f"{maybe_comma or maybe_point} is ambiguous: its mark may start the decimals or group thousands. "
            f"Give {option('decimal', '.')} or {option('decimal', ',')}."
        )
    if maybe_point and sep is not None:
        notes.append(f"The point in {maybe_point} was taken as the decimal mark; see --decimal.")
    return "."


def _first_of(columns: list[RawColumn], kind: int) -> str:
    return next((column.cite(column.has(kind)) for column in columns if column.holds & kind), "")


def _points_group_thousands(column: RawColumn) -> bool:
    """980 beside 12.500: fixed decimals would give 980.000, and trimmed ones 12.5."""
    if not (column.holds & INTEGER and column.holds & MAYBE_POINT):
        return False
    whole, marked = np.abs(column.values[column.has(INTEGER)]), column.values[column.has(MAYBE_POINT)]
    ends_in_zero = (np.rint(marked * 1000) % 10 == 0).any()
    return bool(0 < whole.max() < 1000 and (ends_in_zero or whole.min() > np.abs(marked).max()))


def to_numbers(column: RawColumn, mark: str, notes: list[str]) -> NDArray[Any]:
    """int64 if every cell is written as a whole number, else float64."""
    values = column.values
    grouped = MAYBE_COMMA if mark == "." else MAYBE_POINT
    if column.holds & grouped:
        values = np.where(column.has(grouped), np.rint(values * 1000), values)
    if column.holds & cells.MISSING:
        _note_unusual_missing(column, notes)
    if column.holds & ~(cells.WHOLE | grouped):
        return values
    if np.abs(values).max() < _EXACT_INTEGERS:
        return values.astype(np.int64)
    try:
        return np.array([int(cell) for cell in column.cells.to_pylist()], np.int64)
    except (OverflowError, ValueError):
        return values


def _note_unusual_missing(column: RawColumn, notes: list[str]) -> None:
    marks = column.cells.filter(column.has(cells.MISSING)).unique().to_pylist()
    if column.holds & cells.NUMBER:
        marks = [mark for mark in marks if mark.lower() not in USUAL_MISSING]
    if marks:
        notes.append(f"In column {quoted(column.name)}, {' and '.join(map(repr, marks))} was read as missing.")
